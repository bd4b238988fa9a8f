//! Taking another configuration of the sets, while lookups go on.
//!
//! Sets are added before any is dropped. Between the two, the caller can move a name from one set to another.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use super::config::SetConfigs;
use super::start::{keep_watching, look_in_background};
use super::watch::Watcher;
use super::{Feed, Feeds, Precondition, SetConfig, WritePermit, delete, protection, start_empty};
use crate::audit::{Line, Requester};
use crate::replica::{Selection, VISIBLE_TIMEOUT, View};
use crate::set::SetName;

/// A request that is under way may have found a set by a name that has just moved. It gets this long to finish.
const DROP_DELAY: Duration = Duration::from_millis(250);

pub(crate) struct Reconfigured {
    /// These sets are being read for the first time.
    pub(crate) added: BTreeSet<SetName>,
    /// What the next start would fail on.
    pub(crate) failures: Vec<String>,
}

/// Adds and changes the sets that differ from `sets`. A changed set keeps its list until it is rebuilt.
///
/// This waits only for a new set that takes over another's Redis key or prefix, so that its clients get no error.
/// Any other wait would send the writes under a new prefix to the set of a shorter one.
pub(crate) async fn add_and_change(feeds: &Arc<Feeds>, sets: &SetConfigs) -> Reconfigured {
    let (replica, before) = (feeds.replica(), feeds.all());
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
    let mut failures = Vec::new();
    for feed in added.iter().chain(&changed) {
        failures.extend(start_empty::create_absent_sets(feeds, vec![feed.clone()]).await.err());
    }
    protection::note_all(feeds).await;
    let watchers = |among: &[Arc<Feed>]| {
        let with_sources = among.iter().filter(|feed| feed.config.has_sources());
        with_sources.map(|feed| Watcher::new(feeds, feed.clone())).collect::<Vec<_>>()
    };
    watchers(&changed).iter().for_each(keep_watching);
    let names = added.iter().map(|feed| feed.name.clone()).collect();
    let (heirs, others): (Vec<_>, Vec<_>) =
        added.into_iter().partition(|feed| before.iter().any(|earlier| takes_over(feed, earlier)));
    drop(look_in_background(feeds, watchers(&others)));
    let _ = look_in_background(feeds, watchers(&heirs)).await;
    let has_settled = |view: &View, feed: &Feed| {
        view.set(feed.name.as_str()).is_none_or(|set| set.served().is_some() || set.load_error().is_some())
    };
    replica.wait(VISIBLE_TIMEOUT, |view| heirs.iter().all(|feed| has_settled(view, feed))).await;
    Reconfigured { added: names, failures }
}

fn takes_over(new: &Feed, earlier: &Feed) -> bool {
    let keys = |feed: &Feed| [Some(feed.name.to_string()), feed.config.redis_key.clone()];
    let shares_key = keys(new).iter().any(|key| key.is_some() && keys(earlier).contains(key));
    let shares_prefix =
        new.config.redis_prefix.is_some() && new.config.redis_prefix == earlier.config.redis_prefix;
    new.name != earlier.name && (shares_key || shares_prefix)
}

/// Stops serving the configured sets that `sets` lacks. What the store has of them stays. With no store there is
/// nowhere else for a set to be, so it is deleted.
pub(crate) async fn drop_others(feeds: &Arc<Feeds>, sets: &SetConfigs) {
    let replica = feeds.replica();
    let is_dropped =
        |feed: &Arc<Feed>| is_wanted(&feed.config) && !sets.get(&feed.name).is_some_and(is_wanted);
    let dropped: Vec<_> = feeds.all().into_iter().filter(is_dropped).map(|feed| feed.name.clone()).collect();
    if !dropped.is_empty() {
        tokio::time::sleep(DROP_DELAY).await;
    }
    let mut selection = Selection::clone(&replica.selection());
    for name in &dropped {
        tracing::info!(set = name.as_str(), "dropped by the config file");
        feeds.configure(name, None);
        selection.sets.remove(name);
        if replica.store().is_durable() {
            selection.dropped.insert(name.clone());
        } else if let Ok(permit) = WritePermit::when_free(feeds, name).await
            && let Ok(generation) = delete(permit, Precondition::default()).await
            && let Some(log) = &feeds.settings().audit_log
        {
            let mut line = Line::new(Requester::default(), Some(name.as_str()), "delete");
            line.generation = Some(generation);
            log.append(vec![line]).await;
        }
    }
    replica.select(selection).await;
    dropped.iter().for_each(|name| feeds.forget_if_unused(name));
}

/// The set `default` has a configuration even if the operator has said nothing of it.
fn is_wanted(config: &SetConfig) -> bool {
    config.is_declared || config.start_empty
}
