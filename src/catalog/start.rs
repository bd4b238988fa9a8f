//! Work on every source at once: at the start, and on a signal.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;

use super::pacer::Pacer;
use super::watch::Watcher;
use super::{Catalog, Claim, Error, Input, Rebuild, edit, follow, rebuild, start_empty, sweep};
use crate::message::{Edge, Setting};

/// Small lists are read in turn. One that takes longer than this goes on beside the next.
const TURN: Duration = Duration::from_millis(500);

/// Reads the store and the sources, and leaves tasks following both. Stored versions may still be
/// loading when it returns. The error says what has nothing to serve, and quotes no key.
pub(crate) async fn start(catalog: &Arc<Catalog>) -> Result<(), String> {
    (follow::first_sync(catalog).await)
        .map_err(|error| format!("the store has nothing to serve: {}", error.redacted()))?;
    if catalog.store.is_some() {
        catalog.platform.spawn(Box::pin(follow::follow(catalog.clone())));
        if catalog.settings.writes_to_store {
            catalog.platform.spawn(Box::pin(sweep::sweep_regularly(catalog.clone())));
        }
    }
    edit::start(catalog);
    start_empty::create_absent_sets(catalog).await?;
    let is_stored = |watcher: &Watcher| catalog.replica.head().sets.contains_key(&watcher.slot.name);
    // With a version to serve, readiness does not wait on somebody else's server.
    let (deferred, awaited): (Vec<_>, Vec<_>) = Watcher::all(catalog)
        .into_iter()
        .partition(|watcher| is_stored(watcher) && watcher.slot.config.has_remote_source());
    let background = catalog.clone();
    catalog.platform.spawn(Box::pin(async move {
        let _ = each(&deferred, first_look, |watcher, _| keep_watching(&background, watcher)).await;
    }));
    let finish = |watcher: &Watcher, result: Result<(), Error>| match result {
        Err(error) if !is_stored(watcher) && !matches!(error, Error::Overridden) => {
            let slot = &watcher.slot;
            Err(format!(
                "the set {} has nothing to serve: {}",
                slot.name,
                error.redacted().spell(slot.config.edge)
            ))
        }
        _ => keep_watching(catalog, watcher),
    };
    each(&awaited, first_look, finish).await?;
    for name in catalog.settings.only_sets.iter().flatten() {
        if !catalog.replica.head().sets.contains_key(name) {
            tracing::warn!(
                set = name.as_str(),
                "{} names a set that does not exist yet",
                Setting::ONLY_SETS.spell(Edge::Flags)
            );
        }
    }
    catalog.started.store(true, Ordering::Release);
    Ok(())
}

/// Rebuilds every set that has a source. The outcomes go to the log and `/stats`.
pub(crate) async fn rebuild_all(catalog: &Arc<Catalog>) {
    let mut watchers = Watcher::all(catalog);
    watchers.retain(|watcher| watcher.slot.config.can_be_read_again());
    let job = async |Watcher { catalog, slot, .. }| {
        let request = Rebuild { edge: slot.config.edge, ..Rebuild::default() };
        rebuild(Claim::when_free(&catalog, &slot.name).await?, Input::Source, request).await.map(drop)
    };
    let _ = each(&watchers, job, |_, _| Ok(())).await;
}

async fn first_look(watcher: Watcher) -> Result<(), Error> {
    watcher.first_look().await
}

fn keep_watching(catalog: &Catalog, watcher: &Watcher) -> Result<(), String> {
    catalog.platform.spawn(Box::pin(watcher.clone().watch()));
    Ok(())
}

/// Runs `job` for each source, and hands its result to `finish`, whose error ends them all.
async fn each<Job: Future<Output = Result<(), Error>>>(
    watchers: &[Watcher],
    job: impl Fn(Watcher) -> Job,
    finish: impl Fn(&Watcher, Result<(), Error>) -> Result<(), String>,
) -> Result<(), String> {
    let pacer = Pacer::new(1, TURN);
    let mut running = FuturesUnordered::new();
    for watcher in watchers {
        let paced = pacer.run(job(watcher.clone()));
        running.push(async move { (watcher, paced.await) });
    }
    // These may have lacked memory only because they ran beside another.
    let mut crowded_out = Vec::new();
    while let Some((watcher, result)) = running.next().await {
        match result {
            Err(error)
                if error.is_out_of_memory()
                    && watchers.len() > 1
                    && watcher.slot.config.can_be_read_again() =>
            {
                crowded_out.push(watcher);
            }
            result => finish(watcher, result)?,
        }
    }
    for watcher in crowded_out {
        finish(watcher, job(watcher.clone()).await)?;
    }
    Ok(())
}
