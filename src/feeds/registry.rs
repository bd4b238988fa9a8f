//! The feeds by name, and what they add to the replica's knowledge of which sets exist.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use super::config::{SetConfig, SetConfigs, Settings};
use super::error::Error;
use super::feed::Feed;
use crate::message::Edge;
use crate::replica::{self, Observer, Replica};
use crate::set::SetName;
use crate::source::Fetch;
use crate::sys::lock;

pub(crate) struct Feeds {
    settings: Settings,
    replica: Arc<Replica>,
    sources: Arc<dyn Fetch>,
    /// The sets that are configured, and the sets that this replica has changed or tried to change.
    feeds: Mutex<BTreeMap<SetName, Arc<Feed>>>,
    /// The store has been read, and the sources have had their first turn.
    has_started: AtomicBool,
    was_ready: AtomicBool,
}

impl Feeds {
    /// Nothing is read until [`start`](super::start()).
    pub(crate) fn new(
        settings: Settings,
        sets: SetConfigs,
        replica: Arc<Replica>,
        sources: Arc<dyn Fetch>,
    ) -> Arc<Self> {
        let served = sets.iter().filter(|(name, _)| replica.selection().serves(name.as_str()));
        let feeds =
            served.map(|(name, config)| (name.clone(), Feed::new(name.clone(), config.clone(), true).into()));
        let has_work =
            replica.store().is_durable() || sets.values().any(|set| set.has_sources() || set.start_empty);
        let (feeds, has_started) = (Mutex::new(feeds.collect()), (!has_work).into());
        let feeds =
            Arc::new(Self { settings, replica, sources, feeds, has_started, was_ready: false.into() });
        feeds.replica.observe(feeds.clone());
        feeds
    }

    #[inline]
    pub(crate) fn settings(&self) -> &Settings {
        &self.settings
    }

    /// Reads the configuration of a set, which need not exist.
    pub(crate) fn with_config<R>(&self, name: &str, read: impl FnOnce(&SetConfig) -> R) -> R {
        read(self.get(name).as_ref().map_or(&self.settings.other_sets, |feed| &feed.config))
    }

    /// Whether any set is described at `edge`.
    pub(crate) fn has_sets_from(&self, edge: Edge) -> bool {
        self.all().iter().any(|feed| feed.config.is_declared && feed.config.edge == edge)
    }

    pub(crate) fn replica(&self) -> &Arc<Replica> {
        &self.replica
    }

    /// Once true it stays true, unless staleness has a limit. A set that fails to load later must not take the
    /// fleet out of service.
    pub(crate) fn is_ready(&self) -> bool {
        let has_all_sets =
            || self.has_started() && self.uncreated_set().is_none() && self.replica.view().has_loaded();
        if !self.was_ready.load(Ordering::Relaxed) && has_all_sets() {
            self.was_ready.store(true, Ordering::Relaxed);
        }
        self.was_ready.load(Ordering::Relaxed) && !self.replica.is_too_stale()
    }

    /// Whether a change is under way, other than the first load, which nobody was promised.
    pub(crate) fn is_changing(&self) -> bool {
        self.has_started() && self.all().iter().any(|feed| feed.is_changing())
    }

    /// A set that is to start empty, and that the store has not taken yet. A deleted set does not count.
    pub(crate) fn uncreated_set(&self) -> Option<SetName> {
        let is_uncreated = |feed: &Arc<Feed>| feed.is_to_start_empty() && !self.is_stored(feed.name.as_str());
        self.all().into_iter().find(is_uncreated).map(|feed| feed.name.clone())
    }

    /// Whether the log has the set, which may not have loaded yet.
    pub(crate) fn is_stored(&self, name: &str) -> bool {
        self.replica.view().log.sets.contains_key(name)
    }

    /// The sets worth showing, by name. An unused `default` is not among them.
    pub(crate) fn shown_sets(&self) -> BTreeSet<SetName> {
        let is_shown = |feed: &Arc<Feed>| feed.has_news() || (feed.config.is_declared && feed.is_expected());
        let mut names: BTreeSet<_> =
            self.all().into_iter().filter(is_shown).map(|feed| feed.name.clone()).collect();
        names.extend(self.replica.view().sets().map(|(name, _)| name.clone()));
        names
    }

    /// The sets that this replica serves, and those that it waits for. Until the store has been read there is
    /// no telling which those are, and the result is `None`.
    pub(crate) fn all_sets(&self) -> Option<BTreeSet<SetName>> {
        let coming = self.all().into_iter().filter(|feed| feed.config.is_declared && feed.is_expected());
        let mut names: BTreeSet<_> = coming.map(|feed| feed.name.clone()).collect();
        let view = self.replica.view();
        names.extend(view.sets().map(|(name, _)| name.clone()));
        let is_late =
            |name: &str| view.served(name).is_none() && self.get(name).is_some_and(|feed| feed.may_be_late);
        names.retain(|name| !is_late(name.as_str()));
        self.has_started().then_some(names)
    }

    /// Turns the replica's "no such set" into "not yet", if the set is on its way.
    #[cold]
    pub(crate) fn explain(&self, error: replica::Error) -> replica::Error {
        let is_coming = |name: &str, is_coming: fn(&Feed) -> bool| {
            // The set may have been stored since the replica missed it.
            !self.has_started() || self.get(name).is_some_and(|feed| is_coming(&feed)) || self.is_stored(name)
        };
        match error {
            replica::Error::UnknownSet(name) if is_coming(&name, Feed::is_expected) => {
                replica::Error::NotLoaded(name)
            }
            replica::Error::NoSetToEdit(name)
                if is_coming(&name, |feed| {
                    feed.is_to_start_empty()
                        || (feed.may_be_late && feed.config.has_sources() && feed.is_expected())
                }) =>
            {
                replica::Error::NotLoaded(name)
            }
            other => other,
        }
    }

    /// Fails unless the set is stored, is on its way, or has a failure to show.
    pub(crate) fn check_known(&self, name: &str) -> Result<(), replica::Error> {
        self.known(name).map(drop)
    }

    pub(super) fn known(&self, name: &str) -> Result<Arc<Feed>, replica::Error> {
        self.replica.check_served(name)?;
        let stored = self.replica.view().log.sets.get_key_value(name).map(|(name, _)| name.clone());
        match (self.get(name), stored) {
            (Some(feed), stored) if stored.is_some() || feed.is_expected() || feed.has_news() => Ok(feed),
            (_, Some(name)) => Ok(self.unconfigured(name)),
            _ => Err(self.explain(replica::Error::UnknownSet(name.into()))),
        }
    }

    pub(super) fn sources(&self) -> &dyn Fetch {
        &*self.sources
    }

    pub(super) fn all(&self) -> Vec<Arc<Feed>> {
        lock(&self.feeds).values().cloned().collect()
    }

    pub(super) fn note_started(&self) {
        self.has_started.store(true, Ordering::Release);
    }

    /// Marks a set, which need not exist yet, as being changed.
    pub(super) fn begin_change(&self, name: &SetName) -> Result<Arc<Feed>, Error> {
        self.replica.check_served(name.as_str())?;
        let (mut feeds, view) = (lock(&self.feeds), self.replica.view());
        // The log limits its sets exactly, when one is published. This check bounds the attempts.
        let known =
            || view.sets().count() + feeds.keys().filter(|name| !view.log.sets.contains_key(*name)).count();
        if !feeds.contains_key(name) && !view.log.sets.contains_key(name) && known() > self.settings.max_sets
        {
            return Err(replica::Error::TooManySets(self.settings.max_sets).into());
        }
        let feed = feeds.entry(name.clone()).or_insert_with(|| self.unconfigured(name.clone()));
        if feed.set_changing(true) { Err(Error::Busy) } else { Ok(feed.clone()) }
    }

    /// Forgets a set that is not configured and not being changed.
    pub(super) fn forget_if_unused(&self, name: &SetName) {
        let mut feeds = lock(&self.feeds);
        if feeds.get(name).is_some_and(|feed| !feed.is_configured && !feed.is_changing()) {
            feeds.remove(name);
        }
    }

    /// Gives a set `config`, or with `None` the configuration of the sets that an upload creates.
    pub(super) fn configure(&self, name: &SetName, config: Option<SetConfig>) -> Arc<Feed> {
        let mut feeds = lock(&self.feeds);
        let earlier = feeds.get(name).cloned().unwrap_or_else(|| self.unconfigured(name.clone()));
        let is_configured = config.is_some();
        let feed = Arc::new(
            earlier.reconfigured(config.unwrap_or_else(|| self.settings.other_sets.clone()), is_configured),
        );
        feeds.insert(name.clone(), feed.clone());
        feed
    }

    /// Whether `feed` has the configuration that its set has now.
    pub(super) fn is_current(&self, feed: &Feed) -> bool {
        self.get(feed.name.as_str()).is_some_and(|current| std::ptr::eq(&*current, feed))
    }

    pub(super) fn get(&self, name: &str) -> Option<Arc<Feed>> {
        lock(&self.feeds).get(name).cloned()
    }

    fn unconfigured(&self, name: SetName) -> Arc<Feed> {
        Feed::new(name, self.settings.other_sets.clone(), false).into()
    }

    fn has_started(&self) -> bool {
        self.has_started.load(Ordering::Acquire)
    }
}

impl Observer for Feeds {
    fn deleted(&self, set: &SetName) {
        self.get(set.as_str()).inspect(|feed| feed.note_deleted());
        self.forget_if_unused(set);
    }

    /// The restored log may have applied another state of each source, so every source is read again.
    fn replaced(&self) {
        self.all().iter().for_each(|feed| feed.status().forget_stamps());
    }
}
