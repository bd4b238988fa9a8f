//! Taking another configuration of the sets, while lookups go on.
//!
//! Sets are added before any is dropped. Between the two, the caller can move a name from one set to another.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::config::SetConfigs;
use super::start::{keep_watching, look_in_background};
use super::watch::Watcher;
use super::{Feed, Feeds, Precondition, SetConfig, WritePermit, delete, protection, start_empty};
use crate::replica::{Selection, VISIBLE_TIMEOUT, View};
use crate::set::SetName;

/// Adds and changes the sets that differ from `sets`. Returns the sets that it has added, once they have had
/// their first turn. A changed set keeps its list until it is rebuilt.
pub(crate) async fn add_and_change(feeds: &Arc<Feeds>, sets: &SetConfigs) -> BTreeSet<SetName> {
    let replica = feeds.replica();
    let mut selection = Selection::clone(&replica.selection());
    let (mut added, mut changed) = (Vec::new(), Vec::new());
    for (name, config) in sets.iter().filter(|(_, config)| is_wanted(config)) {
        selection.dropped.remove(name);
        let earlier = feeds.get(name.as_str()).filter(|feed| is_wanted(&feed.config));
        if selection.serves(name.as_str()) && earlier.as_ref().is_none_or(|feed| feed.config != *config) {
            let (kind, what) =
                if earlier.is_some() { (&mut changed, "changed") } else { (&mut added, "added") };
            tracing::info!(set = name.as_str(), "{what} by the config file");
            selection.sets.insert(name.clone(), config.load_options());
            kind.push(feeds.configure(name, Some(config.clone())));
        }
    }
    replica.select(selection).await;
    for feed in added.iter().chain(&changed) {
        if let Err(error) = start_empty::create_absent_sets(feeds, vec![feed.clone()]).await {
            tracing::warn!("{error}");
        }
    }
    protection::note_all(feeds).await;
    let watchers = |among: &[Arc<Feed>]| {
        let with_sources = among.iter().filter(|feed| feed.config.has_sources());
        with_sources.map(|feed| Watcher::new(feeds, feed.clone())).collect::<Vec<_>>()
    };
    for watcher in watchers(&changed) {
        let _ = keep_watching(&watcher);
    }
    let _ = look_in_background(feeds, watchers(&added)).await;
    let has_settled = |view: &View, feed: &Feed| {
        view.set(feed.name.as_str()).is_none_or(|set| set.served().is_some() || set.load_error().is_some())
    };
    replica.wait(VISIBLE_TIMEOUT, |view| added.iter().all(|feed| has_settled(view, feed))).await;
    added.iter().map(|feed| feed.name.clone()).collect()
}

/// Stops serving the configured sets that `sets` lacks. What the store has of them stays. With no store there is
/// nowhere else for a set to be, so it is deleted.
pub(crate) async fn drop_others(feeds: &Arc<Feeds>, sets: &SetConfigs) {
    let replica = feeds.replica();
    let is_dropped =
        |feed: &Arc<Feed>| is_wanted(&feed.config) && !sets.get(&feed.name).is_some_and(is_wanted);
    let dropped: Vec<_> = feeds.all().into_iter().filter(is_dropped).map(|feed| feed.name.clone()).collect();
    let mut selection = Selection::clone(&replica.selection());
    for name in &dropped {
        tracing::info!(set = name.as_str(), "dropped by the config file");
        feeds.configure(name, None);
        selection.sets.remove(name);
        if replica.store().is_durable() {
            selection.dropped.insert(name.clone());
        } else if let Ok(permit) = WritePermit::when_free(feeds, name).await {
            let _ = delete(permit, Precondition::default()).await;
        }
    }
    replica.select(selection).await;
    dropped.iter().for_each(|name| feeds.forget_if_unused(name));
}

/// The set `default` has a configuration even if the operator has said nothing of it.
fn is_wanted(config: &SetConfig) -> bool {
    config.is_declared || config.start_empty
}
