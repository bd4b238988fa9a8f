//! Bringing in the versions that the log names. Each set has a task of its own, so that none waits
//! for another.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::download::download;
use super::outcome::ErrorReport;
use super::pacer::Pacer;
use super::replica::Target;
use super::status::LoadFailure;
use super::{Catalog, Error, Slot, edit, follow};
use crate::log::SetRecord;
use crate::store::StoreError;

/// A start with a thousand sets must not open a thousand connections at once.
pub(super) fn pacer() -> Pacer {
    Pacer::new(4, Duration::from_millis(100))
}

pub(super) async fn start_loads(catalog: &Arc<Catalog>) {
    let is_due = |slot: &Slot, record: &SetRecord| {
        let status = slot.status();
        let failure = status.load_failure.as_ref().filter(|failure| failure.object == record.live.object);
        failure.is_none_or(|failure| Instant::now() >= failure.retry_at)
    };
    for slot in catalog.replica.begin_loads(is_due).await {
        let task = catalog.clone();
        catalog.platform.spawn(Box::pin(async move {
            let is_first = slot.live.load().is_none();
            let load = load_newest(&task, &slot);
            if is_first { task.first_loads.run(load).await } else { load.await }
        }));
    }
    edit::start_loads(catalog).await;
}

/// Ends when the set is up to date, or its newest version has failed to load.
async fn load_newest(catalog: &Catalog, slot: &Slot) {
    let replica = &catalog.replica;
    let mut failed = None;
    // Never twice in a row, or frequent writes would leave a large set with no version at all.
    let mut may_skip = true;
    while let Some(target) = replica.next_target(slot, failed.take().as_deref()).await {
        let object = &target.record.live.object;
        let is_obsolete = || {
            let is_newest =
                replica.head().set(slot.name.as_str()).is_some_and(|new| new.live.object == *object);
            !replica.wants(slot, &target) || may_skip && !is_newest
        };
        let started = Instant::now();
        let outcome = tokio::select! {
            biased;
            downloaded = download(catalog, slot, &target.record.live) => Some(downloaded),
            () = replica.until(is_obsolete) => None,
        };
        may_skip = outcome.is_some();
        match outcome {
            Some(Ok(loaded)) if replica.install(slot, &target, &loaded).await => {
                follow::note_progress(catalog);
                announce(slot, &target);
            }
            Some(Err(error)) => {
                let spent = started.elapsed();
                // First, since readiness does not wait for a set that is known to have failed.
                fall_back(catalog, slot, object).await;
                note_failure(slot, &target.record, &error, spent);
                failed = Some(object.clone());
            }
            _ => {}
        }
    }
}

/// Serves what was served before the restart, if the set has nothing better.
async fn fall_back(catalog: &Catalog, slot: &Slot, failed: &str) {
    if let Some(target) = catalog.replica.fallback(slot).await
        && target.record.live.object != failed
        && let Ok(loaded) = download(catalog, slot, &target.record.live).await
        && catalog.replica.install(slot, &target, &loaded).await
    {
        announce(slot, &target);
    }
}

fn announce(slot: &Slot, target: &Target) {
    let SetRecord { generation, live, .. } = &target.record;
    let set = slot.name.as_str();
    tracing::info!(set, version = %live.version, generation, keys = live.keys, "serving from the store");
}

fn note_failure(slot: &Slot, record: &SetRecord, error: &Error, spent: Duration) {
    // A large damaged snapshot must not keep the replica downloading.
    let pause =
        if matches!(error, Error::Store(StoreError::Unavailable(_))) { Duration::ZERO } else { spent * 10 };
    let object = record.live.object.clone();
    let error = ErrorReport::new(error, slot.config.edge);
    let mut status = slot.status();
    if status.load_failure.as_ref().is_none_or(|earlier| earlier.object != object) {
        tracing::error!(
            set = slot.name.as_str(),
            version = %record.live.version,
            error = error.detail,
            "the store's version would not load; the set is as it was"
        );
    }
    status.load_failure = Some(LoadFailure { object, error, retry_at: Instant::now() + pause });
}
