//! One named set on this replica.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};

use arc_swap::ArcSwapOption;

use super::edit::FilterCache;
use super::layer::Layer;
use super::lease::Spared;
use super::status::Status;
use super::{SetConfig, lock};
use crate::edits::{Action, Records};
use crate::log::SetRecord;
use crate::set::SetName;
use crate::set::{List, Live, Method};
use crate::source::Progress;

pub(crate) struct Slot {
    pub(crate) name: SetName,
    pub(super) config: SetConfig,
    /// The last `list` and `layer` that could be served together.
    pub(super) live: ArcSwapOption<Live>,
    /// The newest log entries that `live`, and its edits alone, are known to agree with.
    pub(super) synced: AtomicU64,
    pub(super) edits_synced: AtomicU64,
    /// The newest that has been loaded, and the newest entry that it is known to agree with.
    pub(super) list: ArcSwapOption<List>,
    pub(super) list_synced: AtomicU64,
    layer: Mutex<Option<Layer>>,
    pub(super) filter: FilterCache,
    pub(super) spared: Spared,
    /// The set is in the log, or is configured and has not been deleted.
    pub(super) exists: AtomicBool,
    /// This replica is changing the set.
    pub(super) claimed: AtomicBool,
    /// A task is loading the list that the log names, and one its edits.
    pub(super) loading: AtomicBool,
    pub(super) loading_edits: AtomicBool,
    pub(super) progress: Arc<Progress>,
    status: Mutex<Status>,
    /// By method, then by answer.
    lookups: [[AtomicU64; 2]; 2],
    /// Those committed by this replica, by action.
    edits: [AtomicU64; 3],
}

impl Slot {
    pub(super) fn new(name: SetName, config: SetConfig) -> Self {
        Self {
            status: Status::new(name.clone(), config.edge).into(),
            name,
            config,
            live: ArcSwapOption::empty(),
            synced: 0.into(),
            edits_synced: 0.into(),
            list: ArcSwapOption::empty(),
            list_synced: 0.into(),
            layer: Mutex::default(),
            filter: FilterCache::default(),
            spared: Spared::default(),
            exists: false.into(),
            claimed: false.into(),
            loading: false.into(),
            loading_edits: false.into(),
            progress: Arc::default(),
            lookups: Default::default(),
            edits: Default::default(),
        }
    }

    #[inline]
    pub(crate) fn count_lookups(&self, method: Method, answer: bool, count: u64) {
        self.lookups[method as usize][usize::from(answer)].fetch_add(count, Ordering::Relaxed);
    }

    pub(crate) fn lookups(&self, method: Method, answer: bool) -> u64 {
        self.lookups[method as usize][usize::from(answer)].load(Ordering::Relaxed)
    }

    pub(super) fn count_edits(&self, records: &Records) {
        for edit in records.iter() {
            self.edits[edit.action() as usize - 1].fetch_add(1, Ordering::Relaxed);
        }
    }

    pub(crate) fn edits(&self, action: Action) -> u64 {
        self.edits[action as usize - 1].load(Ordering::Relaxed)
    }

    /// How many rebuilds have had each outcome.
    pub(crate) fn rebuilds(&self) -> [(&'static str, u64); 4] {
        self.status().rebuilds()
    }

    pub(super) fn status(&self) -> MutexGuard<'_, Status> {
        lock(&self.status)
    }

    /// The list that `record` names, if it has been loaded.
    pub(super) fn loaded(&self, record: &SetRecord) -> Option<Arc<List>> {
        self.list.load_full().filter(|list| list.record.live.object == record.live.object)
    }

    /// What is served, or waits only for its edits.
    pub(super) fn newest_list(&self) -> Option<Arc<List>> {
        self.list.load_full().or_else(|| Some(self.live.load().as_ref()?.list.clone()))
    }

    pub(super) fn layer(&self) -> Option<Layer> {
        lock(&self.layer).clone()
    }

    pub(super) fn set_layer(&self, layer: Option<Layer>) {
        *lock(&self.layer) = layer;
    }

    /// What a copy of the set's edits takes.
    pub(super) fn edit_bytes(&self) -> u64 {
        let served = || self.live.load().as_ref().map_or(0, |live| live.edits.size_bytes());
        lock(&self.layer).as_ref().map_or_else(served, |layer| layer.edits.size_bytes())
    }

    pub(super) fn is_loading_edits(&self) -> bool {
        self.loading_edits.load(Ordering::Acquire)
    }

    pub(super) fn list_synced(&self) -> u64 {
        self.list_synced.load(Ordering::Acquire)
    }

    pub(super) fn edits_synced(&self) -> u64 {
        self.edits_synced.load(Ordering::Acquire)
    }

    pub(super) fn synced(&self) -> u64 {
        self.synced.load(Ordering::Acquire)
    }

    pub(super) fn is_claimed(&self) -> bool {
        self.claimed.load(Ordering::Acquire)
    }

    /// Whether having no live version means "not yet", as opposed to "no such set".
    pub(super) fn is_expected(&self) -> bool {
        self.exists.load(Ordering::Acquire) || self.is_claimed()
    }

    /// Whether there is a change, or a failure, to tell of.
    pub(super) fn has_news(&self) -> bool {
        let status = self.status();
        self.is_claimed() || status.last_rebuild.is_some() || status.load_error().is_some()
    }
}
