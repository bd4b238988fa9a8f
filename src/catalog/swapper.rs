//! Changing what one set serves. Only `Replica` does so, while it holds its lock.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::Slot;
use super::download::Loaded;
use super::layer::{Backlog, Layer};
use crate::budget::Budget;
use crate::log::{Lineage, SetRecord, State};
use crate::planted::{Fault, is_planted};
use crate::set::{List, Live};
use crate::sys::Platform;

pub(super) struct Swapper {
    pub(super) platform: Arc<dyn Platform>,
    pub(super) memory: Arc<Budget>,
}

impl Swapper {
    /// Generations may have changed their meaning, so only what `entry` names is still of use.
    pub(super) fn begin_epoch(&self, slot: &Slot, entry: &State, lineage: Lineage) {
        for synced in [&slot.synced, &slot.list_synced, &slot.edits_synced] {
            synced.store(0, Ordering::Release);
        }
        let layer = slot.layer().filter(|layer| layer.is_in(entry, &slot.name));
        slot.set_layer(layer.map(Layer::unsynced));
        if lineage == Lineage::Forked {
            slot.list.store(entry.set(slot.name.as_str()).and_then(|record| slot.loaded(record)));
        }
    }

    /// Takes the set as near to `entry` as it can get with no wait.
    pub(super) fn bring_up(&self, slot: &Slot, entry: &State) {
        let Some(record) = entry.set(slot.name.as_str()) else { return };
        if let Some(list) = slot.loaded(record) {
            if list.record.generation != record.generation {
                slot.list.store(Some(
                    List::new(list.snapshot.clone(), list.memory.clone(), record.clone()).into(),
                ));
            }
            slot.status().load_failure = None;
            slot.list_synced.store(entry.generation, Ordering::Release);
        }
        let backlog = Backlog::new(slot.layer().as_ref(), entry, &slot.name).filter(Backlog::is_short);
        if let Some(backlog) = backlog
            && let Some(memory) = self.memory.try_reserve(backlog.extra_bytes())
        {
            slot.set_layer(Some(backlog.apply(self.platform.now().into(), &memory)));
            slot.status().edits_failure = None;
        }
        self.pair(slot);
    }

    /// Serves the set's list with its layer, unless the two would give an answer that was never right.
    pub(super) fn pair(&self, slot: &Slot) {
        let (Some(list), Some(layer)) = (slot.list.load_full(), slot.layer()) else { return };
        if !layer.fits(&list) && !is_planted(Fault::AnyListFits) {
            return;
        }
        let is_served = |live: &Arc<Live>| {
            Arc::ptr_eq(&live.list, &list)
                && live.edits.is_same(&layer.edits)
                && live.edits_generation == layer.mark.generation
        };
        if !slot.live.load().as_ref().is_some_and(is_served) {
            self.swap(slot, Some(Live::new(list, layer.edits, layer.mark.generation)));
        }
        slot.edits_synced.store(layer.synced, Ordering::Release);
        slot.synced.store(layer.synced.min(slot.list_synced()), Ordering::Release);
    }

    pub(super) fn hold(&self, slot: &Slot, loaded: &Loaded, record: &SetRecord) {
        slot.list
            .store(Some(List::new(loaded.snapshot.clone(), loaded.memory.clone(), record.clone()).into()));
    }

    pub(super) fn withdraw(&self, slot: &Slot, generation: u64) {
        tracing::info!(set = slot.name.as_str(), "deleted");
        slot.exists.store(false, Ordering::Release);
        slot.list.store(None);
        self.swap(slot, None);
        slot.set_layer(None);
        slot.filter.clear();
        for synced in [&slot.synced, &slot.list_synced, &slot.edits_synced] {
            synced.store(generation, Ordering::Release);
        }
        slot.status().clear();
    }

    /// Readers finish on the version that they started with.
    pub(super) fn swap(&self, slot: &Slot, live: Option<Live>) {
        crate::sys::protect_lookups();
        let live = live.map(Arc::new);
        let Some(old) = slot.live.swap(live.clone()) else { return };
        let keeps_list = live.as_ref().is_some_and(|live| Arc::ptr_eq(&live.list, &old.list));
        if keeps_list && live.is_some_and(|live| live.edits.shares_most_of(&old.edits)) {
            return;
        }
        // The last holder frees it, which takes milliseconds; that must not be a request.
        let platform = self.platform.clone();
        self.platform.spawn(Box::pin(async move {
            while Arc::strong_count(&old) > 1 {
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
            platform.discard(Box::new(old));
        }));
    }
}
