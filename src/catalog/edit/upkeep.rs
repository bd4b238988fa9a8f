//! The background tasks that look after a store with edits.

use std::collections::BTreeMap;
use std::sync::Arc;

use tokio::time::{sleep, timeout};

use super::{compact, until_edited};
use crate::catalog::Catalog;
use crate::log::{EditRecord, EntryId, State, TrimPoint};
use crate::planted::{Fault, is_planted};
use crate::set::SetName;

/// The replica that seals may be unable to write a checkpoint, so now and then the others look regardless.
const ROUNDS_TO_STEP_IN: u64 = 4;

/// A checkpoint is first the business of the replica that sealed the log. The others come later, each at
/// a time of its own, so that they seldom do the same work.
pub(super) async fn compact_regularly(catalog: Arc<Catalog>) {
    until_edited(&catalog).await;
    let replica = &catalog.replica;
    for round in 1u64.. {
        let before = progress(&replica.head());
        let jitter = 1.0 + (catalog.platform.random() % 1000) as f64 / 1000.0;
        let sealed = catalog.edit_queue.sealed.notified();
        let has_sealed = timeout(catalog.settings.compaction.tidy.mul_f64(jitter), sealed).await.is_ok();
        let mut are_all_idle = true;
        let after = progress(&replica.head());
        for (name, now) in after {
            let earlier = before.get(&name);
            let is_idle = earlier.is_some_and(|earlier| earlier.mark == now.mark);
            let is_being_tended = earlier.is_none_or(|earlier| earlier.objects != now.objects);
            are_all_idle &= is_idle;
            if let Some(slot) = replica.slots.get(name.as_str())
                && (has_sealed || !is_being_tended || round.is_multiple_of(ROUNDS_TO_STEP_IN))
            {
                compact::checkpoint_if_due(&catalog, &slot, is_idle).await;
            }
        }
        if !has_sealed {
            compact::seal_if_due(&catalog, are_all_idle).await;
        }
    }
}

/// How far a set's edits have got, without the batches that its record would keep in memory.
struct Progress {
    mark: EntryId,
    objects: Vec<String>,
}

fn progress(entry: &State) -> BTreeMap<SetName, Progress> {
    let of = |record: &EditRecord| Progress {
        mark: record.last,
        objects: record.objects().map(Into::into).collect(),
    };
    entry.edits.iter().map(|(name, record)| (name.clone(), of(record))).collect()
}

/// Each replica waits a time of its own, so that the first does the work and the others find none.
pub(super) async fn trim_regularly(catalog: Arc<Catalog>) {
    let Some(store) = &catalog.store else { return };
    let mut trimmed = base(&State::default());
    loop {
        catalog.replica.until(|| base(&catalog.replica.head()) != trimmed).await;
        let (seen_base, seen) = {
            let head = catalog.replica.head();
            (base(&head), TrimPoint::of(&head))
        };
        let jitter = 1.0 + (catalog.platform.random() % 1000) as f64 / 3000.0;
        if !is_planted(Fault::TrimAtOnce) {
            sleep(store.log.retention.trim_lag.mul_f64(jitter)).await;
        }
        let outcome = match seen {
            Some(seen) => store.log.trim(seen).await,
            None => Ok(true),
        };
        match outcome {
            Ok(true) => trimmed = seen_base,
            Ok(false) => {}
            Err(error) => {
                tracing::warn!(%error, "old log entries could not be deleted; that will be tried again")
            }
        }
    }
}

/// A follower applies batches from the log, and so never reads the objects that they are moved to. Its
/// cache needs those for a restart while the store is down.
pub(super) async fn keep_cache_warm(catalog: Arc<Catalog>) {
    let Some(store) = &catalog.store else { return };
    let mut warmed = base(&State::default());
    loop {
        catalog.replica.until(|| base(&catalog.replica.head()) != warmed).await;
        let head = catalog.replica.head();
        let mut is_warm = true;
        let served = head.edits.iter().filter(|(name, _)| catalog.replica.slots.serves(name.as_str()));
        let objects: Vec<_> = served.flat_map(|(_, record)| record.objects()).map(str::to_owned).collect();
        for object in objects {
            is_warm = is_warm && store.snapshots.warm(&object).await.is_ok();
        }
        match is_warm {
            true => warmed = base(&head),
            false => sleep(catalog.settings.poll).await,
        }
    }
}

/// Changes with every whole entry of format 2.
fn base(entry: &State) -> (Option<EntryId>, Option<u64>) {
    (entry.redirect, entry.manifest)
}
