//! Work on every source at once: at the start, and on a signal.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::watch::Watcher;
use super::{Error, Feeds, Input, Rebuild, protection, rebuild, start_empty};
use crate::message::{Edge, Setting};
use crate::replica::Pacer;
use crate::set::SetName;

/// Small lists are read in turn. A list that takes longer than this goes on beside the next.
const TURN: Duration = Duration::from_millis(500);
/// How long the start waits for the sets that are not required, so that a good one is there from the first.
const OPTIONAL_PATIENCE: Duration = Duration::from_secs(3);

/// Reads the store and the sources, and leaves tasks following both. Stored versions may still be
/// loading when it returns. The error says what has nothing to serve, and quotes no key.
pub(crate) async fn start(feeds: &Arc<Feeds>) -> Result<(), String> {
    let replica = feeds.replica();
    // While the store is down, the replica serves what its cache holds.
    if let Err(error) = replica.sync().await
        && replica.log().is_empty()
    {
        return Err(format!("the store has nothing to serve: {error}"));
    }
    start_empty::create_absent_sets(feeds, feeds.all()).await?;
    protection::note_all(feeds).await;
    let is_stored = |watcher: &Watcher| feeds.is_stored(watcher.feed.name.as_str());
    // With a version to serve, readiness does not wait on somebody else's server.
    let (deferred, awaited): (Vec<_>, Vec<_>) = Watcher::all(feeds)
        .into_iter()
        .partition(|watcher| is_stored(watcher) && watcher.feed.config.has_remote_source());
    let (optional, awaited): (Vec<_>, Vec<_>) =
        awaited.into_iter().partition(|watcher| watcher.feed.config.is_optional && !is_stored(watcher));
    drop(look_in_background(feeds, deferred));
    let finish = |watcher: &Watcher, result: Result<(), Error>| match result {
        Err(error) if !is_stored(watcher) && !matches!(error, Error::Overridden) => {
            let feed = &watcher.feed;
            Err(format!(
                "the set {} has nothing to serve: {}",
                feed.name,
                error.redacted().spell(feed.config.edge)
            ))
        }
        _ => {
            keep_watching(watcher);
            Ok(())
        }
    };
    each(&awaited, first_look, finish).await?;
    if !optional.is_empty() {
        let _ = timeout(OPTIONAL_PATIENCE, look_in_background(feeds, optional)).await;
    }
    for name in replica.selection().only_sets.iter().flatten() {
        if !replica.log().sets.contains_key(name) {
            tracing::warn!(
                set = name.as_str(),
                "{} names a set that does not exist yet",
                Setting::ONLY_SETS.spell(Edge::Flags)
            );
        }
    }
    feeds.note_started();
    Ok(())
}

/// Applies each source, and then watches it, whether or not that worked. The receiver is told when each has had
/// its first turn.
pub(super) fn look_in_background(feeds: &Feeds, watchers: Vec<Watcher>) -> oneshot::Receiver<()> {
    let (done, receiver) = oneshot::channel();
    feeds.replica().platform().spawn(Box::pin(async move {
        let finish = |watcher: &Watcher, _| {
            keep_watching(watcher);
            Ok(())
        };
        let _ = each(&watchers, first_look, finish).await;
        let _ = done.send(());
    }));
    receiver
}

/// Rebuilds every set that has a source, but for those `to_skip`. Of a set that is held, only the allowlists are
/// read. The outcomes go to the log and `/stats`.
pub(crate) async fn rebuild_all(feeds: &Arc<Feeds>, to_skip: &BTreeSet<SetName>) {
    let mut watchers = Watcher::all(feeds);
    watchers.retain(|Watcher { feed, .. }| feed.config.can_be_read_again() && !to_skip.contains(&feed.name));
    let job = async |watcher: Watcher| {
        let feed = &watcher.feed;
        let input = match watcher.is_held() {
            true if feed.config.allowlists.is_empty() => return Ok(()),
            true => Input::Allowlists,
            false => Input::Source,
        };
        let request = Rebuild { edge: feed.config.edge, ..Rebuild::default() };
        rebuild(watcher.permit().await?, input, request).await.map(drop)
    };
    let _ = each(&watchers, job, |_, _| Ok(())).await;
}

async fn first_look(watcher: Watcher) -> Result<(), Error> {
    watcher.first_look().await
}

pub(super) fn keep_watching(watcher: &Watcher) {
    watcher.feeds.replica().platform().spawn(Box::pin(watcher.clone().watch()));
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
    // These jobs may have lacked memory only because they ran beside another job.
    let mut crowded_out = Vec::new();
    while let Some((watcher, result)) = running.next().await {
        match result {
            Err(error)
                if error.is_out_of_memory()
                    && watchers.len() > 1
                    && watcher.feed.config.can_be_read_again() =>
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
