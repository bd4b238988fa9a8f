//! What this replica serves, and the only place where that changes.
//!
//! An entry is adopted at once, and each set whose version it changes catches up by itself. The
//! cache is told before every swap, so a restart never serves less than was being served.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use arc_swap::ArcSwap;
use tokio::sync::{Mutex, Notify};

use super::download::Loaded;
use super::registry::Registry;
use super::{Settings, Slot};
use crate::set::Live;
use crate::store::{Cache, Entry, Lineage, Served, SetName, SetRecord};
use crate::sys::Platform;

/// For each set that has not loaded yet, what was served before the restart.
type Fallbacks = BTreeMap<SetName, SetRecord>;

pub(super) struct Replica {
    pub(super) slots: Registry,
    /// The newest entry that has been adopted.
    head: ArcSwap<Entry>,
    /// Goes up whenever generations may have changed their meaning.
    epoch: AtomicU64,
    /// The store has a log that this replica will not follow, whose generations mean something else.
    pub(super) is_disowned: AtomicBool,
    /// Held for every change to `head` and `epoch`, and to a slot's `live`, `synced` and `loading`.
    changing: Mutex<Fallbacks>,
    changed: Notify,
    cache: Option<Arc<Cache>>,
    platform: Arc<dyn Platform>,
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
        cache: Option<Arc<Cache>>,
        cached: Option<Served>,
    ) -> Self {
        let fallbacks =
            cached.map(|cached| cached.entry.sets.clone().into_iter().chain(cached.behind).collect());
        Self {
            slots: Registry::new(settings),
            head: ArcSwap::default(),
            epoch: 0.into(),
            is_disowned: false.into(),
            changing: Mutex::new(fallbacks.unwrap_or_default()),
            changed: Notify::new(),
            cache,
            platform,
        }
    }

    pub(super) fn head(&self) -> Arc<Entry> {
        self.head.load_full()
    }

    /// Whether what is served of the set `name` is at least as new as the entry `generation`.
    pub(super) fn has_reached(&self, name: &str, generation: u64) -> bool {
        let head = self.head();
        match head.sets.contains_key(name) {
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

    /// Makes `entry` the head. `written` is the version that this replica put in it, if any.
    pub(super) async fn adopt(
        &self,
        entry: &Arc<Entry>,
        lineage: Lineage,
        written: Option<(&SetName, &Loaded)>,
    ) {
        let mut fallbacks = self.changing.lock().await;
        fallbacks.retain(|name, _| lineage != Lineage::Forked && entry.sets.contains_key(name));
        let arriving = written.and_then(|(name, _)| entry.sets.get_key_value(name));
        self.tell_cache(entry, &fallbacks, arriving).await;
        if lineage != Lineage::Continued {
            self.epoch.fetch_add(1, Ordering::AcqRel);
            self.slots.all().values().for_each(|slot| slot.synced.store(0, Ordering::Release));
        }
        for (name, record) in &entry.sets {
            let slot = self.slots.admit(name);
            if let Some((_, loaded)) = written.filter(|&(written, _)| written == name) {
                self.serve(&slot, loaded, record);
            }
            self.confirm(&slot, entry);
        }
        let deleted = self.head();
        let deleted = deleted.sets.keys().filter(|name| !entry.sets.contains_key(*name));
        for slot in deleted.filter_map(|name| self.slots.get(name.as_str())) {
            self.withdraw(&slot, entry.generation);
        }
        self.head.store(entry.clone());
        self.changed.notify_waiters();
    }

    /// Marks as loading, and returns, each set that is behind, has no loader, and is `due`.
    pub(super) async fn begin_loads(&self, due: impl Fn(&Slot, &SetRecord) -> bool) -> Vec<Arc<Slot>> {
        let _changing = self.changing.lock().await;
        let head = self.head();
        let behind = head.sets.iter().filter_map(|(name, record)| {
            self.slots.get(name.as_str()).filter(|slot| slot.serving(record).is_none() && due(slot, record))
        });
        behind.filter(|slot| !slot.loading.swap(true, Ordering::AcqRel)).collect()
    }

    /// What a loader should load next, unless that is the object which has just `failed`.
    /// With `None` the set stops loading.
    pub(super) async fn next_target(&self, slot: &Slot, failed: Option<&str>) -> Option<Target> {
        let _changing = self.changing.lock().await;
        let head = self.head();
        let record = head.sets.get(&slot.name).filter(|record| Some(record.live.object.as_str()) != failed);
        let target = record.filter(|record| slot.serving(record).is_none()).map(|record| Target {
            record: record.clone(),
            generation: head.generation,
            epoch: self.epoch.load(Ordering::Acquire),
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
        let record = self.changing.lock().await.get(&slot.name)?.clone();
        let target = Target { record, generation: 0, epoch: self.epoch.load(Ordering::Acquire) };
        self.wants(slot, &target).then_some(target)
    }

    /// Whether serving `target` would be a step forward.
    pub(super) fn wants(&self, slot: &Slot, target: &Target) -> bool {
        let is_blank = slot.synced() == 0 && slot.live.load().is_none();
        target.epoch == self.epoch.load(Ordering::Acquire)
            && (target.generation > slot.synced() || is_blank)
            && slot.exists.load(Ordering::Acquire)
    }

    /// Swaps `loaded` in, unless something newer has got there first.
    pub(super) async fn install(&self, slot: &Slot, target: &Target, loaded: &Loaded) -> bool {
        let fallbacks = self.changing.lock().await;
        if !self.wants(slot, target) {
            return false;
        }
        let head = self.head();
        self.tell_cache(&head, &fallbacks, Some((&slot.name, &target.record))).await;
        self.serve(slot, loaded, &target.record);
        slot.synced.store(target.generation, Ordering::Release);
        self.confirm(slot, &head);
        self.changed.notify_waiters();
        true
    }

    /// Notes that the set agrees with `entry`, if it does.
    fn confirm(&self, slot: &Slot, entry: &Entry) {
        let Some(record) = entry.sets.get(&slot.name) else { return };
        let Some(live) = slot.serving(record) else { return };
        if live.record.generation != record.generation {
            self.swap(slot, Some(Live::new(live.snapshot.clone(), live.memory.clone(), record.clone())));
        }
        slot.status().load_failure = None;
        slot.synced.store(entry.generation, Ordering::Release);
    }

    fn serve(&self, slot: &Slot, loaded: &Loaded, record: &SetRecord) {
        self.swap(slot, Some(Live::new(loaded.snapshot.clone(), loaded.memory.clone(), record.clone())));
    }

    fn withdraw(&self, slot: &Slot, generation: u64) {
        tracing::info!(set = slot.name.as_str(), "deleted");
        slot.exists.store(false, Ordering::Release);
        self.swap(slot, None);
        slot.synced.store(generation, Ordering::Release);
        slot.status().clear();
        self.slots.remove_if_unused(slot);
    }

    /// Readers finish on the version that they started with.
    fn swap(&self, slot: &Slot, live: Option<Live>) {
        crate::sys::protect_lookups();
        let Some(old) = slot.live.swap(live.map(Arc::new)) else { return };
        // The last holder frees it, which takes milliseconds; that must not be a request.
        let platform = self.platform.clone();
        self.platform.spawn(Box::pin(async move {
            while Arc::strong_count(&old) > 1 {
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
            platform.discard(Box::new(old));
        }));
    }

    /// `arriving` is a version that is about to be swapped in.
    async fn tell_cache(
        &self,
        entry: &Arc<Entry>,
        fallbacks: &Fallbacks,
        arriving: Option<(&SetName, &SetRecord)>,
    ) {
        let Some(cache) = &self.cache else { return };
        let mut behind = BTreeMap::new();
        for (name, record) in &entry.sets {
            let live = self.slots.get(name.as_str()).and_then(|slot| slot.live.load_full());
            let served = (arriving.filter(|&(arriving, _)| arriving == name).map(|(_, record)| record))
                .or(live.as_ref().map(|live| &live.record))
                .or(fallbacks.get(name));
            if let Some(served) = served.filter(|served| served.live.object != record.live.object) {
                behind.insert(name.clone(), served.clone());
            }
        }
        cache.save(Served { entry: entry.clone(), behind }).await;
    }
}
