//! The live sets, and every way in which they change.
//!
//! A lookup loads two `ArcSwap`s and takes no lock. A change flows one way: source, keys, snapshot,
//! guards, store, swap. The invariants:
//!
//! - A set's live version changes only while `writing` is held, and only to what the log says.
//!   Without a store the log is a single entry in memory, and the same code runs.
//! - Whatever fails before the swap, the old version keeps serving.

mod config;
mod describe;
mod error;
mod follow;
mod guards;
mod history;
mod rebuild;
mod set;
mod watch;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use arc_swap::ArcSwap;

pub(crate) use config::{SetConfig, Settings};
pub(crate) use describe::Stats;
pub(crate) use error::Error;
pub(crate) use guards::{Guards, Precondition};
pub(crate) use rebuild::{Input, Rebuild};
pub(crate) use set::{Claim, Set};

use crate::build::{Budget, ListLimits};
use crate::set::Live;
use crate::source::Network;
use crate::store::{Entry, SetName, Store};

pub(crate) struct Catalog {
    sets: ArcSwap<BTreeMap<SetName, Arc<Set>>>,
    /// Held to add a set to `sets`, to remove one, or to claim one for a change.
    membership: Mutex<()>,
    /// The newest log entry that has been applied, or at least attempted.
    head: tokio::sync::watch::Sender<Arc<Entry>>,
    writing: tokio::sync::Mutex<()>,
    store: Option<Store>,
    contact: Mutex<follow::Contact>,
    /// Asks the follower not to wait for its next poll.
    hurry: tokio::sync::Notify,
    network: Arc<Network>,
    memory: Arc<Budget>,
    settings: Settings,
    /// The store has been read, and the sources have had their turn.
    started: AtomicBool,
    ready: AtomicBool,
}

impl Catalog {
    pub(crate) fn new(
        settings: Settings,
        store: Option<Store>,
        network: Arc<Network>,
        memory: Arc<Budget>,
    ) -> Arc<Self> {
        let configured = settings
            .sets
            .iter()
            .map(|(name, config)| (name.clone(), Arc::new(Set::new(name.clone(), config.clone(), true))));
        Arc::new(Self {
            sets: ArcSwap::from_pointee(configured.collect()),
            membership: Mutex::default(),
            head: tokio::sync::watch::Sender::default(),
            writing: tokio::sync::Mutex::default(),
            contact: Mutex::default(),
            hurry: tokio::sync::Notify::new(),
            started: AtomicBool::new(
                store.is_none() && settings.sets.values().all(|set| set.source.is_none()),
            ),
            ready: AtomicBool::new(false),
            store,
            network,
            memory,
            settings,
        })
    }

    pub(crate) fn limits(&self) -> ListLimits {
        self.settings.limits
    }

    pub(crate) fn memory(&self) -> &Budget {
        &self.memory
    }

    /// Once true it stays true: a set that fails to load later must not take the fleet out of service.
    pub(crate) fn is_ready(&self) -> bool {
        let loaded = |name: &SetName| self.with_live(name.as_str(), |_, _| ()).is_ok();
        if !self.ready.load(Ordering::Relaxed)
            && self.started.load(Ordering::Acquire)
            && self.head().sets.keys().all(loaded)
        {
            self.ready.store(true, Ordering::Relaxed);
        }
        self.ready.load(Ordering::Relaxed)
    }

    /// Whether a change is under way, other than the first load, which nobody was promised.
    pub(crate) fn is_changing(&self) -> bool {
        self.started.load(Ordering::Acquire) && self.sets.load().values().any(|set| set.is_busy())
    }

    /// Runs `read` on one version of a set.
    #[inline]
    pub(crate) fn with_live<R>(
        &self,
        name: &str,
        read: impl FnOnce(&Arc<Set>, &Arc<Live>) -> R,
    ) -> Result<R, Error> {
        let sets = self.sets.load();
        let set = sets.get(name).ok_or_else(|| self.absent(name))?;
        match &*set.live.load() {
            Some(live) => Ok(read(set, live)),
            None if set.is_expected() => Err(Error::NotLoaded(name.into())),
            None => Err(self.absent(name)),
        }
    }

    /// A set that is live, or is on its way.
    pub(crate) fn set(&self, name: &str) -> Result<Arc<Set>, Error> {
        self.sets
            .load()
            .get(name)
            .filter(|set| set.is_expected() || set.has_status())
            .cloned()
            .ok_or_else(|| self.absent(name))
    }

    /// The sets worth showing, by name. An unused `default` is not one.
    pub(crate) fn sets(&self) -> Vec<Arc<Set>> {
        let shown = |set: &&Arc<Set>| {
            set.live.load().is_some() || set.has_status() || set.config.source.is_some() && set.is_expected()
        };
        self.sets.load().values().filter(shown).cloned().collect()
    }

    /// The sole right to change a set, which need not exist yet.
    pub(crate) fn claim(self: &Arc<Self>, name: SetName) -> Result<Claim, Error> {
        let membership = lock(&self.membership);
        let sets = self.sets.load();
        // Sets in the log are limited exactly when they are published; this bounds the attempts.
        if !sets.contains_key(&name) && sets.len() > self.settings.max_sets {
            return Err(Error::TooManySets(self.settings.max_sets));
        }
        Claim::new(self.clone(), self.slot(&name, &membership))
    }

    fn slot(&self, name: &SetName, _membership: &MutexGuard<'_, ()>) -> Arc<Set> {
        if let Some(set) = self.sets.load().get(name) {
            return set.clone();
        }
        let set = Arc::new(Set::new(name.clone(), self.settings.other_sets.clone(), false));
        let mut sets = BTreeMap::clone(&self.sets.load());
        sets.insert(name.clone(), set.clone());
        self.sets.store(Arc::new(sets));
        set
    }

    /// Forgets a set that is not configured, not in the log and not being changed.
    fn tidy(&self, set: &Set) {
        let _membership = lock(&self.membership);
        if !set.is_expected() && !self.settings.sets.contains_key(&set.name) {
            let mut sets = BTreeMap::clone(&self.sets.load());
            sets.retain(|_, other| !std::ptr::eq(&**other, set));
            self.sets.store(Arc::new(sets));
        }
    }

    fn head(&self) -> Arc<Entry> {
        self.head.borrow().clone()
    }

    #[cold]
    fn absent(&self, name: &str) -> Error {
        if self.started.load(Ordering::Acquire) {
            Error::UnknownSet(name.into())
        } else {
            Error::NotLoaded(name.into())
        }
    }
}

/// What these mutexes guard is whole between statements, so a panic elsewhere cannot spoil it.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
