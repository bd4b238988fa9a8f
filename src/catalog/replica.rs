//! What this replica serves, and the only place where that changes.
//!
//! An entry is adopted at once, and so are a few new edits. Otherwise a set's list and its edits each
//! catch up by themselves, and go live as a pair. The cache is told before every swap, so a restart
//! never serves anything older than was being served.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use arc_swap::ArcSwap;
use tokio::sync::{Mutex, Notify};

use super::download::Loaded;
use super::layer::{Backlog, Layer};
use super::registry::Registry;
use super::swapper::Swapper;
use super::{Settings, Slot};
use crate::budget::Budget;
use crate::edits::Edits;
use crate::log::LogCache;
use crate::log::{Cached, EditRecord, Lineage, SetRecord, State};
use crate::planted::{Fault, is_planted};
use crate::set::SetName;
use crate::sys::Platform;

/// For each set that has not loaded yet, what was served before the restart.
type Fallbacks = BTreeMap<SetName, SetRecord>;

/// What only the holder of the replica's lock uses.
struct Guarded {
    fallbacks: Fallbacks,
    /// The store has not been read yet, so all that is held has come from the cache.
    is_from_cache: bool,
    is_cache_damaged: bool,
}

impl Guarded {
    /// A damaged cache may lack edits that were served before the restart.
    fn may_serve(&self) -> bool {
        !(self.is_from_cache && self.is_cache_damaged)
    }
}

pub(super) struct Replica {
    pub(super) slots: Registry,
    /// The newest entry that has been adopted.
    head: ArcSwap<State>,
    /// Goes up whenever generations may have changed their meaning.
    epoch: AtomicU64,
    /// The store has a log that this replica will not follow, whose generations mean something else.
    pub(super) is_disowned: AtomicBool,
    /// Held for every change to `head` and `epoch`, and to what a slot holds or is loading.
    changing: Mutex<Guarded>,
    changed: Notify,
    cache: Option<Mutex<LogCache>>,
    swapper: Swapper,
}

/// A version to load, with the point in the log that it stands for.
pub(super) struct Target {
    pub(super) record: SetRecord,
    generation: u64,
    epoch: u64,
}

impl Replica {
    pub(super) fn new(
        settings: &Settings,
        platform: Arc<dyn Platform>,
        memory: Arc<Budget>,
        cache: Option<LogCache>,
        cached: Cached,
    ) -> Self {
        let stored = cached.state.sets.into_iter().map(|(name, record)| (name, SetRecord::clone(&record)));
        let guarded = Guarded {
            fallbacks: stored.chain(cached.behind).collect(),
            is_from_cache: false,
            is_cache_damaged: cached.is_damaged,
        };
        Self {
            slots: Registry::new(settings),
            head: ArcSwap::default(),
            epoch: 0.into(),
            is_disowned: false.into(),
            changing: Mutex::new(guarded),
            changed: Notify::new(),
            cache: cache.map(Mutex::new),
            swapper: Swapper { platform, memory },
        }
    }

    pub(super) fn head(&self) -> State {
        State::clone(&self.head.load())
    }

    pub(super) fn epoch(&self) -> u64 {
        self.epoch.load(Ordering::Acquire)
    }

    /// The newest entry that every set has reached.
    pub(super) fn reached_by_all(&self) -> u64 {
        let head = self.head();
        let synced = self
            .slots
            .served(&head)
            .map(|(name, _)| self.slots.get(name.as_str()).map_or(0, |slot| slot.synced()));
        synced.fold(head.generation, u64::min)
    }

    /// Whether what is served of the set `name` is at least as new as the entry `generation`.
    pub(super) fn has_reached(&self, name: &str, generation: u64) -> bool {
        let head = self.head();
        match head.sets.contains_key(name) {
            _ if !self.slots.serves(name) => true,
            _ if self.is_disowned.load(Ordering::Acquire) => generation == 0,
            true => self.slots.get(name).is_some_and(|slot| slot.synced() >= generation),
            false => head.generation >= generation,
        }
    }

    /// Returns once `holds`, which is tried after every change.
    pub(super) async fn until(&self, holds: impl Fn() -> bool) {
        loop {
            let changed = self.changed.notified();
            if holds() {
                return;
            }
            changed.await;
        }
    }

    /// Makes the cache's `entry` the head, until the store answers.
    pub(super) async fn adopt_cached(&self, entry: &State) {
        let mut guarded = self.changing.lock().await;
        guarded.is_from_cache = true;
        self.move_to(entry, None);
    }

    /// Makes the store's `entry` the head. `written` is the version that this replica put in it, if any.
    pub(super) async fn adopt(&self, entry: &State, lineage: Lineage, written: Option<(&SetName, &Loaded)>) {
        let mut guarded = self.changing.lock().await;
        guarded.fallbacks.retain(|name, _| lineage != Lineage::Forked && entry.sets.contains_key(name));
        let arriving = written.and_then(|(name, _)| Some((name, entry.set(name.as_str())?)));
        self.tell_cache(entry, &guarded.fallbacks, arriving).await;
        let was_from_cache = std::mem::take(&mut guarded.is_from_cache);
        if was_from_cache {
            // A checkpoint is written from a layer, so no layer from the cache may last.
            self.slots.all().values().for_each(|slot| slot.set_layer(None));
        }
        if was_from_cache || lineage != Lineage::Continued {
            self.epoch.fetch_add(1, Ordering::AcqRel);
            self.slots.all().values().for_each(|slot| self.swapper.begin_epoch(slot, entry, lineage));
        }
        self.move_to(entry, written);
    }

    /// The caller holds the lock.
    fn move_to(&self, entry: &State, written: Option<(&SetName, &Loaded)>) {
        for (name, record) in self.slots.served(entry) {
            let slot = self.slots.admit(name);
            if let Some((_, loaded)) = written.filter(|&(written, _)| written == name) {
                self.swapper.hold(&slot, loaded, record);
            }
            self.swapper.bring_up(&slot, entry);
        }
        let deleted = self.head();
        let deleted = deleted.sets.keys().filter(|name| !entry.sets.contains_key(*name));
        for slot in deleted.filter_map(|name| self.slots.get(name.as_str())) {
            self.swapper.withdraw(&slot, entry.generation);
            self.slots.remove_if_unused(&slot);
        }
        self.head.store(entry.clone().into());
        self.changed.notify_waiters();
    }

    /// Marks as loading, and returns, each set that is behind, has no loader, and is `due`.
    pub(super) async fn begin_loads(&self, due: impl Fn(&Slot, &SetRecord) -> bool) -> Vec<Arc<Slot>> {
        let guarded = self.changing.lock().await;
        if !guarded.may_serve() {
            return Vec::new();
        }
        let head = self.head();
        let behind = head.sets.iter().filter_map(|(name, record)| {
            self.slots.get(name.as_str()).filter(|slot| slot.loaded(record).is_none() && due(slot, record))
        });
        behind.filter(|slot| !slot.loading.swap(true, Ordering::AcqRel)).collect()
    }

    /// What a loader should load next, unless that is the object which has just `failed`.
    /// With `None` the set stops loading.
    pub(super) async fn next_target(&self, slot: &Slot, failed: Option<&str>) -> Option<Target> {
        let _changing = self.changing.lock().await;
        let head = self.head();
        let record =
            head.set(slot.name.as_str()).filter(|record| Some(record.live.object.as_str()) != failed);
        let target = record.filter(|record| slot.loaded(record).is_none()).map(|record| Target {
            record: record.clone(),
            generation: head.generation,
            epoch: self.epoch(),
        });
        let target = target.filter(|target| self.wants(slot, target));
        if target.is_none() {
            slot.loading.store(false, Ordering::Release);
            self.changed.notify_waiters();
        }
        target
    }

    /// What the set served before the restart. It satisfies no `min_generation`.
    pub(super) async fn fallback(&self, slot: &Slot) -> Option<Target> {
        let record = self.changing.lock().await.fallbacks.get(&slot.name)?.clone();
        let target = Target { record, generation: 0, epoch: self.epoch() };
        self.wants(slot, &target).then_some(target)
    }

    /// Whether serving `target` would be a step forward.
    pub(super) fn wants(&self, slot: &Slot, target: &Target) -> bool {
        let is_blank = slot.list_synced() == 0 && slot.list.load().is_none();
        target.epoch == self.epoch()
            && (target.generation > slot.list_synced() || is_blank)
            && slot.exists.load(Ordering::Acquire)
    }

    /// Swaps `loaded` in, unless something newer has got there first.
    pub(super) async fn install(&self, slot: &Slot, target: &Target, loaded: &Loaded) -> bool {
        let guarded = self.changing.lock().await;
        if !self.wants(slot, target) {
            return false;
        }
        let head = self.head();
        if !is_planted(Fault::CacheNotTold) {
            self.tell_cache(&head, &guarded.fallbacks, Some((&slot.name, &target.record))).await;
        }
        self.swapper.hold(slot, loaded, &target.record);
        slot.list_synced.store(target.generation, Ordering::Release);
        self.swapper.bring_up(slot, &head);
        self.changed.notify_waiters();
        true
    }

    /// Marks as loading, and returns, each set whose edits are behind, have no loader, and are `due`.
    pub(super) async fn begin_edit_loads(&self, due: impl Fn(&Slot) -> bool) -> Vec<Arc<Slot>> {
        let _changing = self.changing.lock().await;
        let head = self.head();
        let slots = head.edits.keys().filter_map(|name| self.slots.get(name.as_str()));
        let behind = slots.filter(|slot| slot.layer().is_none_or(|layer| layer.synced < head.generation));
        behind.filter(|slot| due(slot) && !slot.loading_edits.swap(true, Ordering::AcqRel)).collect()
    }

    /// What the loader of edits should apply next, with the epoch. With `None` it has stopped.
    pub(super) async fn next_backlog(&self, slot: &Slot, has_failed: bool) -> Option<(Backlog, u64)> {
        let _changing = self.changing.lock().await;
        let head = self.head();
        let layer = slot.layer();
        let is_behind = !has_failed && layer.as_ref().is_none_or(|layer| layer.synced < head.generation);
        let is_in_log = is_behind && slot.exists.load(Ordering::Acquire);
        let backlog = is_in_log.then(|| Backlog::new(layer.as_ref(), &head, &slot.name)).flatten();
        if backlog.is_none() {
            slot.loading_edits.store(false, Ordering::Release);
            self.changed.notify_waiters();
        }
        Some((backlog?, self.epoch()))
    }

    /// Swaps `layer` in, unless something newer has got there first.
    pub(super) async fn install_layer(&self, slot: &Slot, layer: Layer, epoch: u64) {
        let _changing = self.changing.lock().await;
        let held = slot.layer().map_or(0, |held| held.synced).max(slot.edits_synced());
        if epoch == self.epoch() && layer.synced >= held && slot.exists.load(Ordering::Acquire) {
            slot.set_layer(Some(layer));
            self.swapper.bring_up(slot, &self.head());
            self.changed.notify_waiters();
        }
    }

    /// The set's layer, what the newest entry says of its edits, and the epoch of both.
    pub(super) async fn layer_with_record(&self, slot: &Slot) -> Option<(Layer, EditRecord, u64)> {
        let _changing = self.changing.lock().await;
        let record = EditRecord::clone(self.head().edits.get(&slot.name)?);
        Some((slot.layer().filter(|layer| layer.has_seed_of(&record))?, record, self.epoch()))
    }

    /// Swaps in what `tidy` makes of the set's edits, which must give the same answers.
    pub(super) async fn tidy_layer(&self, slot: &Slot, tidy: impl FnOnce(&Edits) -> Option<Edits>) {
        let _changing = self.changing.lock().await;
        if let Some(layer) = slot.layer()
            && let Some(edits) = tidy(&layer.edits)
        {
            slot.set_layer(Some(layer.with_edits(edits)));
            self.swapper.pair(slot);
        }
    }

    /// Has the set's edits loaded afresh. Until then it is served as it is.
    pub(super) async fn distrust_layer(&self, slot: &Slot) {
        let _changing = self.changing.lock().await;
        slot.set_layer(None);
    }

    /// Stops serving edits that are being loaded afresh, so that the load has their memory. False if the
    /// set serves no such edits.
    pub(super) async fn drop_distrusted_edits(&self, slot: &Slot) -> bool {
        let _changing = self.changing.lock().await;
        let serves_edits = slot.live.load().as_ref().is_some_and(|live| !live.edits.is_empty());
        let is_dropped = serves_edits && slot.layer().is_none();
        if is_dropped {
            self.swapper.swap(slot, None);
        }
        is_dropped
    }

    /// `arriving` is a version that is about to be swapped in.
    async fn tell_cache(
        &self,
        entry: &State,
        fallbacks: &Fallbacks,
        arriving: Option<(&SetName, &SetRecord)>,
    ) {
        let Some(cache) = &self.cache else { return };
        let mut behind = BTreeMap::new();
        for (name, record) in &entry.sets {
            let list = self.slots.get(name.as_str()).and_then(|slot| slot.newest_list());
            let served = (arriving.filter(|&(arriving, _)| arriving == name).map(|(_, record)| record))
                .or(list.as_ref().map(|list| &list.record))
                .or(fallbacks.get(name));
            if let Some(served) = served.filter(|served| served.live.object != record.live.object) {
                behind.insert(name.clone(), served.clone());
            }
        }
        cache.lock().await.save(Cached { state: entry.clone(), behind, is_damaged: false }).await;
    }
}
