//! Getting a new snapshot into the store and the log, whoever else is writing.

use std::time::SystemTime;

use super::commit::{check_store, clearing, commit};
use super::compare::compare;
use super::decide::{Plan, Proposal, Review, Screening};
use super::download::{Loaded, download};
use super::outcome::{Outcome, Timestamp};
use super::sweep::MAX_PUBLISH_TIME;
use super::{Claim, Error, Rebuild, follow};
use crate::build::in_background;
use crate::log::{ListAction, VersionRecord};
use crate::message::{Setting, message};
use crate::store::{StoreError, object_name};

pub(super) struct Published {
    pub(super) outcome: Outcome,
    /// The source was as last applied, and nothing was done.
    pub(super) skipped: bool,
}

/// A snapshot on its way into the log.
struct Draft {
    loaded: Loaded,
    /// It is in the store, and no entry names it yet.
    uploaded: Option<Upload>,
}

struct Upload {
    record: VersionRecord,
    began: SystemTime,
}

pub(super) async fn publish(
    claim: &Claim,
    loaded: Loaded,
    proposal: &Proposal,
    request: &Rebuild,
) -> Result<Published, Error> {
    let mut draft = Draft { loaded, uploaded: None };
    let result = decide_and_commit(claim, &mut draft, proposal, request).await;
    // After a store error an entry may name the upload after all, so that is left to the sweep.
    if let (Some(store), Some(upload)) = (&claim.catalog.store, draft.uploaded)
        && !matches!(result, Err(Error::Store(_)))
    {
        let _ = store.snapshots.delete(&upload.record.object).await;
    }
    result
}

/// Decides against whatever is live, and again each time that another writer gets in first.
async fn decide_and_commit(
    claim: &Claim,
    draft: &mut Draft,
    proposal: &Proposal,
    request: &Rebuild,
) -> Result<Published, Error> {
    let Claim { catalog, slot, .. } = claim;
    loop {
        let head = follow::sync(catalog).await?;
        let record = head.set(slot.name.as_str());
        let report = |difference| Outcome {
            durable: catalog.store.is_some() && !request.dry_run,
            dry_run: request.dry_run,
            ..Outcome::new(&slot.name, record, proposal.meta.version, proposal.meta.keys, difference)
        };
        let review = Review { head: &head, set: &slot.name, config: &slot.config, request, proposal };
        if review.screen()? == Screening::AlreadyApplied {
            return Ok(Published { outcome: report(None), skipped: true });
        }
        let clearing = clearing(claim, request.clear_edits);
        let dropped = clearing.through(&head, &slot.name, proposal.meta.key_type, proposal.exact)?;
        let comparison = compare(claim, &draft.loaded.snapshot, record).await?;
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
            Plan::Nothing => Some(head.clone()),
            Plan::Annotate(notes) => {
                commit(claim, &head, ListAction::Annotate(notes), None, request.clear_edits).await?
            }
            Plan::Publish(notes) => {
                let change = ListAction::Publish(upload_once(claim, draft).await?, notes);
                commit(claim, &head, change, Some(&draft.loaded), request.clear_edits)
                    .await?
                    .inspect(|_| draft.uploaded = None)
            }
        };
        if let Some(entry) = committed {
            outcome.generation = match outcome.edits_cleared {
                Some(true) if !request.dry_run => entry.generation,
                _ => entry.set(slot.name.as_str()).map_or(0, |record| record.generation),
            };
            return Ok(Published { outcome, skipped: false });
        }
    }
}

/// Puts the snapshot in the store, unless it is there, and describes it for the log.
async fn upload_once(claim: &Claim, draft: &mut Draft) -> Result<VersionRecord, Error> {
    let Claim { catalog, slot, .. } = claim;
    let snapshot = draft.loaded.snapshot.clone();
    let meta = snapshot.meta;
    let exact = snapshot.list.is_some();
    let compressed = snapshot.is_compressed();
    let began = catalog.platform.now();
    let describe = |checksum| VersionRecord {
        version: meta.version,
        keys: meta.keys,
        delta: meta.delta,
        key_type: meta.key_type,
        exact,
        compressed,
        created: Timestamp::from(began).0,
        object: object_name(&slot.name, meta.version, checksum, catalog.platform.random() as u32),
        previous: None,
    };
    let Some(store) = &catalog.store else { return Ok(describe(0)) };
    let upload = match &mut draft.uploaded {
        Some(upload) => upload,
        uploaded @ None => {
            check_store(catalog, &slot.name).await?;
            let file = in_background(&*catalog.platform, move || Ok(snapshot.to_file())).await?;
            let record = describe(file.checksum);
            draft.loaded.pin = store.snapshots.pin(&record.object).await;
            store.snapshots.upload(&record.object, &file).await?;
            let upload = uploaded.insert(Upload { record, began });
            if catalog.settings.mmap {
                draft.loaded = download(catalog, slot, &upload.record).await?;
            }
            upload
        }
    };
    let now = catalog.platform.now();
    if now.duration_since(upload.began).is_ok_and(|age| age > MAX_PUBLISH_TIME) {
        return Err(StoreError::Unavailable("publishing took hours".into()).into());
    }
    Ok(VersionRecord { created: Timestamp::from(now).0, ..upload.record.clone() })
}
