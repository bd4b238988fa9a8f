//! Reading the log, so that this replica keeps in step with it.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

use super::freshness::Sighting;
use super::{Catalog, Error, load, lock};
use crate::log::{Head, Lineage, State};
use crate::planted::{Fault, is_planted};
use crate::store::StoreError;

pub(super) const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(3);
/// However many clients ask for a generation that does not exist, the store is polled no faster.
const MIN_POLL_GAP: Duration = Duration::from_millis(25);

/// Adopts the store's newest entry; or, if the store is down, the cache's.
pub(super) async fn first_sync(catalog: &Arc<Catalog>) -> Result<(), Error> {
    let mut head = catalog.head.lock().await;
    match poll(catalog, &mut head).await {
        Err(_) if head.state.generation > 0 => {
            catalog.replica.adopt_cached(&head.state).await;
            load::start_loads(catalog).await;
            Ok(())
        }
        outcome => Ok(outcome?),
    }
}

/// Polls for as long as the server runs.
pub(super) async fn follow(catalog: Arc<Catalog>) {
    loop {
        let jitter = 0.8 + (catalog.platform.random() % 200) as f64 / 1000.0;
        let is_hurried =
            timeout(catalog.settings.poll.mul_f64(jitter), catalog.hurry.notified()).await.is_ok();
        // A commit of edits brings the news as a poll does, and would have to wait for one.
        let is_committing =
            catalog.edit_queue.is_busy() && lock(&catalog.contact).staleness() < catalog.settings.poll;
        if is_committing && !is_hurried {
            continue;
        }
        // A failure is noted in `contact`, and the next poll is the retry.
        let _ = sync(&catalog).await;
        sleep(MIN_POLL_GAP).await;
    }
}

/// Returns the newest entry. The versions that it names may still be loading.
pub(super) async fn sync(catalog: &Arc<Catalog>) -> Result<State, Error> {
    let mut head = catalog.head.lock().await;
    poll(catalog, &mut head).await?;
    Ok(head.state.clone())
}

/// That of the store's newest entry.
pub(crate) async fn newest_generation(catalog: &Arc<Catalog>) -> Result<u64, Error> {
    Ok(sync(catalog).await?.generation)
}

pub(super) async fn poll(catalog: &Arc<Catalog>, head: &mut Head) -> Result<(), StoreError> {
    let Some(store) = &catalog.store else { return Ok(()) };
    let began = Instant::now();
    let known = head.state.generation;
    let was_cached = head.is_cached();
    let polled = store.log.poll(head).await;
    if let Ok(lineage) = polled
        && head.state.generation > 0
        && (lineage != Lineage::Continued || was_cached || head.state != catalog.replica.head())
    {
        catalog.replica.adopt(&head.state, lineage, None).await;
        if lineage == Lineage::Forked {
            let generation = head.state.generation;
            tracing::warn!(known, generation, "the log has been replaced, as by a restore; following it");
            // The restored log may have applied another state of each source.
            catalog.replica.slots.all().values().for_each(|slot| slot.status().forget_stamps());
        }
    }
    if let Ok(_) | Err(StoreError::BegunAnew(_)) = polled {
        catalog.replica.is_disowned.store(polled.is_err(), Ordering::Release);
    }
    match &polled {
        Ok(_) => note_contact(catalog, began, &head.state),
        Err(error) => lock(&catalog.contact).failed(&error.clone().into()),
    }
    load::start_loads(catalog).await;
    polled.map(drop)
}

/// At `time` the log had nothing after `head`, which has been adopted.
pub(super) fn note_contact(catalog: &Catalog, time: Instant, head: &State) {
    lock(&catalog.contact).succeeded(time);
    if let Some(freshness) = &catalog.freshness {
        freshness.saw(Sighting { time, generation: head.generation });
        note_progress(catalog);
    }
}

/// A set may have caught up.
pub(super) fn note_progress(catalog: &Catalog) {
    if let Some(freshness) = &catalog.freshness {
        let is_blind = is_planted(Fault::FreshBeforeLoaded);
        freshness.reached(if is_blind { u64::MAX } else { catalog.replica.reached_by_all() });
    }
}

/// Returns once the set `name` is at least as new as the log's entry `generation`.
pub(crate) async fn catch_up(catalog: &Catalog, name: &str, generation: u64) -> Result<(), Error> {
    let deadline = Instant::now() + CATCH_UP_TIMEOUT;
    let has_reached = || catalog.replica.has_reached(name, generation);
    while !has_reached() {
        if catalog.store.is_none() || Instant::now() >= deadline {
            return Err(Error::Behind(generation));
        }
        catalog.hurry.notify_one();
        let _ = timeout(4 * MIN_POLL_GAP, catalog.replica.until(has_reached)).await;
    }
    Ok(())
}
