//! The live sets, and every way in which they change.
//!
//! *Deciding* is in `decide`: pure functions from a log entry and a request to the next entry, or a
//! refusal. *Doing* is in small drivers: `rebuild`, `rollback` and `delete` end in `commit`; `follow`
//! and `load` bring in what other replicas committed; `watch` applies sources; `edit` has those of
//! edits. The invariants:
//!
//! - A lookup loads two `ArcSwap`s and takes no lock.
//! - A set's list and edits change only in `Replica`, and only to what the log says. Without a store
//!   the log is a single entry in memory, and the same code runs.
//! - Whatever fails before the swap, the old version keeps serving.
//! - No lock is held across a download or a build. `Catalog::head` is held across requests for log
//!   entries, and `Replica`'s lock across a write of the cache's entry, in that order.
//! - Time, randomness, threads, sources and the store are all handed in, so `simulation` can run this.

mod allowlists;
mod claim;
mod commit;
mod compare;
mod config;
mod contact;
mod decide;
mod delete;
mod download;
mod edit;
mod error;
mod follow;
mod freshness;
mod layer;
mod lease;
mod load;
mod outcome;
mod pacer;
mod parts;
mod propose;
mod publish;
mod rebuild;
mod registry;
mod replica;
mod request;
mod rollback;
#[cfg(test)]
mod simulation;
mod slot;
mod start;
mod start_empty;
mod stats;
mod status;
mod swapper;
mod sweep;
mod watch;

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

pub(crate) use claim::Claim;
pub(crate) use config::{SetConfig, Settings};
pub(crate) use decide::{Guards, Precondition, Versions};
pub(crate) use delete::delete;
pub(crate) use edit::{
    EditOutcome, Filter, Replay, SetEdits, at_one_moment, edit, edit_sets, editable, filter, forget_all,
    is_cause_of,
};
pub(crate) use error::Error;
pub(crate) use follow::{catch_up, newest_generation};
pub(crate) use lease::Lease;
pub(crate) use rebuild::{Input, rebuild};
pub(crate) use request::Rebuild;
pub(crate) use rollback::roll_back;
pub(crate) use slot::Slot;
pub(crate) use start::{rebuild_all, start};
pub(crate) use start_empty::uncreated_set;
pub(crate) use stats::{Stats, stats, store_stats, versions};

use crate::budget::Budget;
use crate::build::ListLimits;
use crate::edits::Time;
use crate::log::{Cached, Head, Log, LogCache, Retention};
use crate::set::Live;
use crate::set::SetName;
use crate::source::Fetch;
use crate::sys::Platform;
use contact::Contact;
use freshness::Freshness;
use pacer::Pacer;
use replica::Replica;

/// All that a catalog uses of the world.
pub(crate) struct Dependencies {
    pub(crate) store: Option<crate::store::Store>,
    pub(crate) retention: Retention,
    pub(crate) sources: Arc<dyn Fetch>,
    pub(crate) platform: Arc<dyn Platform>,
    pub(crate) memory: Arc<Budget>,
}

struct Store {
    log: Log,
    snapshots: crate::store::Store,
}

pub(crate) struct Catalog {
    settings: Settings,
    store: Option<Store>,
    sources: Arc<dyn Fetch>,
    platform: Arc<dyn Platform>,
    memory: Arc<Budget>,
    replica: Replica,
    /// Held to read the log or append to it, so that entries reach `replica` in the log's order.
    head: tokio::sync::Mutex<Head>,
    contact: Mutex<Contact>,
    /// Only if there is a limit to it.
    freshness: Option<Freshness>,
    edit_queue: edit::Queue,
    /// Asks the follower not to wait for its next poll.
    hurry: tokio::sync::Notify,
    first_loads: Pacer,
    /// Each download holds a clone.
    leases: Arc<()>,
    /// The store has been read, and the sources have had their turn.
    started: AtomicBool,
    ready: AtomicBool,
}

impl Catalog {
    /// Reads the cache, if there is one, and nothing else until [`start`].
    pub(crate) async fn new(settings: Settings, dependencies: Dependencies) -> Arc<Self> {
        let Dependencies { store, retention, sources, platform, memory } = dependencies;
        let cache =
            store.as_ref().and_then(|store| Some(LogCache::new(store.cache()?.clone(), memory.clone())));
        let store =
            store.map(|snapshots| Store { log: Log::new(&snapshots, retention, memory.clone()), snapshots });
        let cached = match &cache {
            Some(cache) => cache.load().await,
            None => Cached::default(),
        };
        let has_nothing_to_load =
            store.is_none() && settings.sets.values().all(|set| !set.has_sources() && !set.start_empty);
        Arc::new(Self {
            head: cached.head().into(),
            replica: Replica::new(&settings, platform.clone(), memory.clone(), cache, cached),
            freshness: settings.max_stale.filter(|_| store.is_some()).map(Freshness::new),
            edit_queue: edit::Queue::default(),
            contact: Contact::new().into(),
            hurry: tokio::sync::Notify::new(),
            first_loads: load::pacer(),
            leases: Arc::default(),
            started: has_nothing_to_load.into(),
            ready: false.into(),
            settings,
            store,
            sources,
            platform,
            memory,
        })
    }

    pub(crate) fn limits(&self) -> ListLimits {
        self.settings.limits
    }

    pub(crate) fn memory(&self) -> &Arc<Budget> {
        &self.memory
    }

    /// What must stay spare for the next edits to be taken: a copy of the largest set's.
    pub(crate) fn room_for_edits(&self) -> u64 {
        self.replica.slots.all().values().map(|slot| slot.edit_bytes()).max().unwrap_or(0)
    }

    #[inline]
    pub(crate) fn now(&self) -> Time {
        self.platform.now().into()
    }

    #[inline]
    pub(crate) fn is_too_stale(&self) -> bool {
        self.freshness.as_ref().is_some_and(|freshness| !freshness.is_fresh())
    }

    /// Once true it stays true, unless staleness has a limit: a set that fails to load later must not
    /// take the fleet out of service.
    pub(crate) fn is_ready(&self) -> bool {
        let has_all_sets = || self.has_started() && uncreated_set(self).is_none() && self.has_loaded();
        if !self.ready.load(Ordering::Relaxed) && has_all_sets() {
            self.ready.store(true, Ordering::Relaxed);
        }
        self.ready.load(Ordering::Relaxed) && !self.is_too_stale()
    }

    /// Whether a change is under way, other than the first load, which nobody was promised.
    pub(crate) fn is_changing(&self) -> bool {
        self.has_started() && self.replica.slots.all().values().any(|slot| slot.is_claimed())
    }

    /// Runs `read` on one version of a set.
    #[inline]
    pub(crate) fn with_live<R>(
        &self,
        name: &str,
        read: impl FnOnce(&Arc<Slot>, &Arc<Live>) -> R,
    ) -> Result<R, Error> {
        if self.is_too_stale() {
            return Err(Error::TooStale);
        }
        let slots = self.replica.slots.peek();
        let slot = slots.get(name).ok_or_else(|| self.absent(name))?;
        match &*slot.live.load() {
            Some(live) => Ok(read(slot, live)),
            None if slot.is_expected() => Err(Error::NotLoaded(name.into())),
            None => Err(self.absent(name)),
        }
    }

    /// What a set serves, however stale that is.
    pub(crate) fn last_live(&self, name: &str) -> Result<Arc<Live>, Error> {
        self.set(name)?.live.load_full().ok_or_else(|| Error::NotLoaded(name.into()))
    }

    /// A set that is live, or is on its way.
    pub(crate) fn set(&self, name: &str) -> Result<Arc<Slot>, Error> {
        let slot = self.replica.slots.get(name);
        slot.filter(|slot| slot.is_expected() || slot.has_news()).ok_or_else(|| self.absent(name))
    }

    /// Whether the log has the set, which may not have loaded yet.
    pub(crate) fn is_stored(&self, name: &SetName) -> bool {
        self.replica.head().sets.contains_key(name)
    }

    /// Refuses a set that is left to other replicas.
    pub(crate) fn check_served(&self, name: &str) -> Result<(), Error> {
        self.replica.slots.check_served(name)
    }

    /// The sets worth showing, by name. An unused `default` is not one.
    pub(crate) fn sets(&self) -> Vec<Arc<Slot>> {
        let head = self.replica.head();
        let is_shown = |slot: &&Arc<Slot>| {
            head.sets.contains_key(&slot.name)
                || slot.has_news()
                || slot.config.is_declared && slot.is_expected()
        };
        self.replica.slots.all().values().filter(is_shown).cloned().collect()
    }

    /// Whether every stored set that it serves is live. After a start from the cache, what the cache holds is enough.
    fn has_loaded(&self) -> bool {
        let head = self.replica.head();
        let slots =
            || self.replica.slots.served(&head).map(|(name, _)| self.replica.slots.get(name.as_str()));
        let is_live = |slot: &Slot| slot.live.load().is_some();
        let is_from_cache =
            lock(&self.contact).confirmed.is_none() && slots().flatten().any(|slot| is_live(&slot));
        let has_failed = |slot: &Slot| slot.status().load_error().is_some();
        slots().all(|slot| slot.is_some_and(|slot| is_live(&slot) || is_from_cache && has_failed(&slot)))
    }

    fn has_started(&self) -> bool {
        self.started.load(Ordering::Acquire)
    }

    #[cold]
    fn absent(&self, name: &str) -> Error {
        match self.check_served(name) {
            Err(error) => error,
            Ok(()) if self.has_started() => Error::UnknownSet(name.into()),
            Ok(()) => Error::NotLoaded(name.into()),
        }
    }
}

/// What these mutexes guard is whole between statements, so a panic elsewhere cannot spoil it.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
