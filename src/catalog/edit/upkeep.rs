//! The background tasks that look after a store with edits.

use std::sync::Arc;

use tokio::time::{sleep, timeout};

use super::{compact, until_edited};
use crate::catalog::Catalog;
use crate::store::{Entry, Mark};

/// A checkpoint is first the business of the replica that sealed the log. The others come later, each at
/// a time of its own, so that they seldom do the same work.
pub(super) async fn compact_regularly(catalog: Arc<Catalog>) {
    until_edited(&catalog).await;
    let replica = &catalog.replica;
    loop {
        let before = replica.head();
        let jitter = 1.0 + (catalog.platform.random() % 1000) as f64 / 1000.0;
        let sealed = catalog.edit_queue.sealed.notified();
        let has_sealed = timeout(catalog.settings.compaction.tidy.mul_f64(jitter), sealed).await.is_ok();
        let head = replica.head();
        let is_idle = head.generation == before.generation;
        if !has_sealed && head.base != before.base {
            continue;
        }
        for slot in head.edits.keys().filter_map(|name| replica.slots.get(name.as_str())) {
            compact::checkpoint_if_due(&catalog, &slot, is_idle).await;
        }
        if !has_sealed {
            compact::seal_if_due(&catalog, is_idle).await;
        }
    }
}

pub(super) async fn trim_regularly(catalog: Arc<Catalog>) {
    let Some(store) = &catalog.store else { return };
    let mut trimmed = base(&Entry::default());
    loop {
        catalog.replica.until(|| base(&catalog.replica.head()) != trimmed).await;
        let seen = catalog.replica.head();
        sleep(store.log.timing.trim_lag).await;
        match store.log.trim(&seen).await {
            Ok(()) => trimmed = base(&seen),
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
    let mut warmed = base(&Entry::default());
    loop {
        catalog.replica.until(|| base(&catalog.replica.head()) != warmed).await;
        let head = catalog.replica.head();
        let mut is_warm = true;
        for object in head.edit_objects().map(str::to_owned).collect::<Vec<_>>() {
            is_warm = is_warm && store.snapshots.warm(&object).await.is_ok();
        }
        match is_warm {
            true => warmed = base(&head),
            false => sleep(catalog.settings.poll).await,
        }
    }
}

/// Changes with every whole entry of format 2.
fn base(entry: &Entry) -> (Option<Mark>, Option<u64>) {
    (entry.bridge, entry.base)
}
