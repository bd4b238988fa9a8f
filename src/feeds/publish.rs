//! Getting a new snapshot into the store and the log, whoever else is writing.

use std::time::SystemTime;

use super::compare::compare;
use super::outcome::{Outcome, Timestamp};
use super::review::{Plan, Proposal, Review, Screening};
use super::{Error, Rebuild, WritePermit, audit};
use crate::build::in_background;
use crate::log::{Generation, ListAction, VersionRecord};
use crate::message::{Setting, message};
use crate::replica::{Loaded, MAX_PUBLISH_TIME, download};
use crate::store::{StoreError, object_name};

pub(super) struct Published {
    pub(super) outcome: Outcome,
    /// The source was as last applied, and nothing was done.
    pub(super) skipped: bool,
}

/// A snapshot on its way into the log.
struct Unpublished {
    loaded: Loaded,
    /// The snapshot is in the store, and no entry names it yet.
    uploaded: Option<Upload>,
}

struct Upload {
    record: VersionRecord,
    began: SystemTime,
}

pub(super) async fn publish(
    permit: &WritePermit,
    loaded: Loaded,
    proposal: &Proposal,
    request: &Rebuild,
) -> Result<Published, Error> {
    let mut unpublished = Unpublished { loaded, uploaded: None };
    let result = decide_and_commit(permit, &mut unpublished, proposal, request).await;
    // After a store error an entry may name the upload after all, so that is left to the sweep.
    if let Some(upload) = unpublished.uploaded
        && !result.as_ref().is_err_and(Error::is_store_failure)
    {
        let _ = permit.replica().store().delete(&upload.record.object).await;
    }
    result
}

/// Decides against whatever is live, and again each time that another writer gets in first.
async fn decide_and_commit(
    permit: &WritePermit,
    unpublished: &mut Unpublished,
    proposal: &Proposal,
    request: &Rebuild,
) -> Result<Published, Error> {
    let (replica, feed) = (permit.replica(), permit.feed());
    loop {
        let log = replica.sync().await?;
        let record = log.set(feed.name.as_str());
        let report = |difference| Outcome {
            durable: replica.store().is_durable() && !request.dry_run,
            dry_run: request.dry_run,
            ..Outcome::new(&feed.name, record, proposal.meta.version, proposal.meta.keys, difference)
        };
        if proposal.keeps_list_of.is_none() {
            request.check_hold(record, replica.now())?;
        }
        let review = Review { log: &log, set: &feed.name, config: &feed.config, request, proposal };
        if review.screen()? == Screening::AlreadyApplied {
            if let Some(notes) = review.renewal()?
                && permit.commit(&log, ListAction::Annotate(notes), None, None).await?.is_none()
            {
                continue;
            }
            return Ok(Published { outcome: report(None), skipped: true });
        }
        audit::note_sources(permit, proposal, record);
        let clearing = permit.clearing(request.clear_edits);
        let dropped = clearing.through(&log, &feed.name, proposal.meta.key_type, proposal.exact)?;
        let comparison = compare(permit, &unpublished.loaded.list.snapshot, record).await?;
        let mut outcome = Outcome { changed: !comparison.is_same, ..report(comparison.difference) };
        outcome.edits_cleared = request.clear_edits.map(|_| dropped.is_some());
        if review.drops_allowlists(comparison) {
            let warning = message!(
                "this version lacks the exceptions of the set's allowlists, as this replica has none: if they are still wanted, give it {}",
                Setting::EXCEPT
            );
            outcome.warn(&warning, request.edge);
        }
        let committed = match review.plan(comparison)? {
            Plan::Nothing => Some(log.clone()),
            Plan::Annotate(notes) => {
                permit.commit(&log, ListAction::Annotate(notes), None, request.clear_edits).await?
            }
            Plan::Publish(notes) => {
                let published = request.attribution.clone();
                let change = ListAction::Publish(
                    VersionRecord { published, ..upload_once(permit, unpublished).await? },
                    notes,
                );
                permit
                    .commit(&log, change, Some(unpublished.loaded.list.clone()), request.clear_edits)
                    .await?
                    .inspect(|_| unpublished.uploaded = None)
            }
        };
        if let Some(entry) = committed {
            outcome.generation = match outcome.edits_cleared {
                Some(true) if !request.dry_run => entry.generation,
                _ => entry.set(feed.name.as_str()).map_or(Generation::EMPTY, |record| record.generation),
            };
            return Ok(Published { outcome, skipped: false });
        }
    }
}

/// Puts the snapshot in the store, unless it is there, and describes it for the log.
async fn upload_once(permit: &WritePermit, unpublished: &mut Unpublished) -> Result<VersionRecord, Error> {
    let (replica, feed) = (permit.replica(), permit.feed());
    let snapshot = unpublished.loaded.list.snapshot.clone();
    let meta = snapshot.meta;
    let exact = snapshot.list.is_some();
    let compressed = snapshot.is_compressed();
    let tracks_sources = snapshot.names().is_some();
    let (layout, no_filter) = (snapshot.layout(), snapshot.filter.is_none());
    let began = replica.platform().now();
    let describe = |checksum| VersionRecord {
        version: meta.version,
        keys: meta.keys,
        delta: meta.delta,
        key_type: meta.key_type,
        exact,
        compressed,
        tracks_sources,
        layout,
        no_filter,
        created: Timestamp::from(began).0,
        object: object_name(&feed.name, meta.version, checksum, replica.nonce()),
        previous: None,
        published: None,
        restored: None,
    };
    let store = replica.store();
    if !store.is_durable() {
        return Ok(describe(0));
    }
    let upload = match &mut unpublished.uploaded {
        Some(upload) => upload,
        uploaded @ None => {
            store.require_atomic_create(replica.nonce()).await?;
            let file = in_background(&**replica.platform(), move || Ok(snapshot.to_file())).await?;
            let record = describe(file.checksum);
            unpublished.loaded.pin = store.pin(&record.object).await;
            store.upload(&record.object, &file).await?;
            let upload = uploaded.insert(Upload { record, began });
            if replica.settings().mmap {
                unpublished.loaded = download(replica, &feed.name, &upload.record).await?;
            }
            upload
        }
    };
    let now = replica.platform().now();
    if now.duration_since(upload.began).is_ok_and(|age| age > MAX_PUBLISH_TIME) {
        return Err(StoreError::Unavailable("publishing took hours".into()).into());
    }
    Ok(VersionRecord { created: Timestamp::from(now).0, ..upload.record.clone() })
}
