//! Writing segments and checkpoints. Edits go on meanwhile, and wait only for the manifest at the end.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures_util::future::join_all;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};

use super::upload::{Upload, side_by_side, upload};
use crate::edits::Time;
use crate::log::{Change, Checkpoint, EditRecord, EntryId, Segment, State};
use crate::planted::{Fault, is_planted};
use crate::replica::error::Error;
use crate::replica::handle::{MAX_PUBLISH_TIME, REQUESTS_AT_ONCE, Replica};
use crate::replica::machine::{Layer, View};
use crate::replica::message::Commit;
use crate::set::SetName;
use crate::store::StoreError;

/// A replica whose clock is further ahead of the store's than this writes no checkpoint.
const CLOCK_TOLERANCE: Duration = Duration::from_secs(60);
/// The replica that seals may be unable to write a checkpoint, so now and then the others look regardless.
const ROUNDS_TO_STEP_IN: u64 = 4;

pub(crate) struct Compactor {
    replica: Arc<Replica>,
    /// This replica has sealed the log, so it is the one to look whether a checkpoint is due.
    sealed: Notify,
}

/// How far a set's edits have got, without the batches that its record would keep in memory.
struct Progress {
    last: EntryId,
    objects: Vec<String>,
}

impl Compactor {
    pub(super) fn new(replica: Arc<Replica>) -> Self {
        Self { replica, sealed: Notify::new() }
    }

    /// A checkpoint is first the business of the replica that sealed the log. The other replicas come later,
    /// each at a time of its own, so that they seldom do the same work.
    pub(super) async fn compact_regularly(self: Arc<Self>) {
        let replica = &self.replica;
        replica.until(|view| view.log.redirect.is_some()).await;
        for round in 1u64.. {
            let before = progress(&replica.log());
            let jitter = 1.0 + (replica.platform().random() % 1000) as f64 / 1000.0;
            let pause = replica.settings().compaction.tidy.mul_f64(jitter);
            let has_sealed = timeout(pause, self.sealed.notified()).await.is_ok();
            let (mut due, mut are_all_idle) = (Vec::new(), true);
            for (name, now) in progress(&replica.log()) {
                let earlier = before.get(&name);
                let is_idle = earlier.is_some_and(|earlier| earlier.last == now.last);
                let is_being_tended = earlier.is_none_or(|earlier| earlier.objects != now.objects);
                let is_our_turn = has_sealed || !is_being_tended || round.is_multiple_of(ROUNDS_TO_STEP_IN);
                are_all_idle &= is_idle;
                if is_our_turn && let Some(bytes) = self.checkpoint_bytes_if_due(&name, is_idle) {
                    due.push((name, bytes));
                }
            }
            if !due.is_empty()
                && let Err(error) = self.checkpoint(&due).await
            {
                tracing::warn!(error = %error.redacted(), "no checkpoint of the edits was written; that will be tried again");
            }
            if !has_sealed {
                let _ = self.seal_if_due(are_all_idle).await;
            }
        }
    }

    pub(crate) async fn seal_if_due(&self, is_idle: bool) -> Result<(), Error> {
        let log = self.replica.log();
        if !self.replica.settings().compaction.needs_seal(&log, is_idle) {
            return Ok(());
        }
        self.seal(log, is_idle).await.inspect_err(|error| {
            tracing::warn!(error = %error.redacted(), "edits could not be moved out of the log; that will be tried again");
        })
    }

    async fn seal(&self, log: State, is_idle: bool) -> Result<(), Error> {
        let began = self.replica.platform().now();
        let sets = self.replica.settings().compaction.sets_to_seal(&log, is_idle);
        let jobs = sets.iter().map(|&(set, record)| {
            let edits = Box::new(record.batches.iter().flat_map(|batch| batch.records.iter()));
            (record.batch_bytes(), upload(&self.replica, set, record.last, record.batch_bytes(), edits))
        });
        let uploads = side_by_side(jobs.collect()).await?;
        let segments = sets.into_iter().zip(&uploads).map(|((set, record), upload)| Segment {
            set: set.clone(),
            first: record.batches[0].entry,
            stored: upload.stored.clone(),
        });
        let segments = segments.collect();
        if self.commit(Change::Seal { manifest: log.manifest, segments }.into(), uploads, began).await? {
            self.sealed.notify_one();
        }
        Ok(())
    }

    fn checkpoint_bytes_if_due(&self, set: &SetName, is_idle: bool) -> Option<u64> {
        let view = self.replica.view();
        let (layer, record) = checkpoint_source(&view, set)?;
        let bytes = layer.edits.totals().bytes;
        self.replica.settings().compaction.needs_checkpoint(record, bytes, is_idle).then_some(bytes)
    }

    /// Gives all of `sets` their checkpoints with one manifest. Each set comes with the size of its edits.
    async fn checkpoint(&self, sets: &[(SetName, u64)]) -> Result<(), Error> {
        let replica = &self.replica;
        let (began, epoch) = (replica.platform().now(), replica.view().epoch);
        let clock = (Time::from(replica.store().clock(replica.nonce()).await?), Instant::now());
        let jobs = sets.iter().map(|(set, bytes)| (*bytes, self.upload_checkpoint(set, clock)));
        let (checkpoints, uploads): (Vec<_>, _) =
            side_by_side(jobs.collect()).await?.into_iter().flatten().unzip();
        if !checkpoints.is_empty() {
            sleep(replica.settings().compaction.settle).await;
            self.commit(
                Commit { epoch: Some(epoch), ..Change::Checkpoint(checkpoints).into() },
                uploads,
                began,
            )
            .await?;
        }
        Ok(())
    }

    /// The store's clock showed `store_time` at the moment `read_at`. `None` leaves this one set out.
    async fn upload_checkpoint(
        &self,
        set: &SetName,
        (store_time, read_at): (Time, Instant),
    ) -> Result<Option<(Checkpoint, Upload)>, StoreError> {
        let source = checkpoint_source(&self.replica.view(), set)
            .map(|(layer, record)| (layer.clone(), record.checkpoint.clone()));
        let Some((Layer { edits, seed, last, .. }, replaces)) = source else { return Ok(None) };
        // An edit that this replica has dropped as expired would be gone for all replicas, and for good.
        let is_clock_ahead = edits.swept() > store_time.after(read_at.elapsed() + CLOCK_TOLERANCE);
        let error = if is_clock_ahead && !is_planted(Fault::CheckpointByLocalClock) {
            Error::ClockAhead
        } else {
            match upload(&self.replica, set, last, edits.totals().bytes, Box::new(edits.in_force(Time(0))))
                .await
            {
                Ok(upload) => {
                    return Ok(Some((
                        Checkpoint { set: set.clone(), seed, replaces, stored: upload.stored.clone() },
                        upload,
                    )));
                }
                Err(error @ StoreError::NoMemory(_)) => error.into(),
                Err(error) => return Err(error),
            }
        };
        tracing::warn!(set = set.as_str(), error = %error.redacted(), "no checkpoint of the edits was written; that will be tried again");
        Ok(None)
    }

    /// Commits a change that names `uploads`, and deletes those that it did not use. False if it used none.
    async fn commit(&self, commit: Commit, uploads: Vec<Upload>, began: SystemTime) -> Result<bool, Error> {
        let replica = &self.replica;
        let mut objects: Vec<_> = uploads.iter().flat_map(|upload| upload.stored.objects.clone()).collect();
        if objects.len() > REQUESTS_AT_ONCE {
            replica.require(&objects).await?;
        }
        if replica.platform().now().duration_since(began).is_ok_and(|age| age > MAX_PUBLISH_TIME) {
            return Err(StoreError::Unavailable("compacting took hours".into()).into());
        }
        let after = replica.commit(commit).await?.after;
        let named: BTreeSet<_> = after.iter().flat_map(State::edit_objects).collect();
        objects.retain(|object| !named.contains(object.as_str()));
        for unused in objects.chunks(REQUESTS_AT_ONCE) {
            join_all(unused.iter().map(|object| replica.store().delete(object))).await;
        }
        Ok(after.is_some())
    }
}

/// The set's layer and its record, if a checkpoint of that layer would replace all of the set's segments.
fn checkpoint_source<'a>(view: &'a View, set: &SetName) -> Option<(&'a Layer, &'a EditRecord)> {
    let (layer, record) = (view.set(set.as_str())?.layer()?, view.log.edits.get(set)?);
    let has_segments =
        record.segments.last().is_none_or(|segment| layer.last.generation >= segment.last.generation);
    (layer.is_exact() && layer.seed == record.seed && has_segments).then_some((layer, record))
}

fn progress(log: &State) -> BTreeMap<SetName, Progress> {
    let of = |record: &EditRecord| Progress {
        last: record.last,
        objects: record.objects().map(Into::into).collect(),
    };
    log.edits.iter().map(|(name, record)| (name.clone(), of(record))).collect()
}
