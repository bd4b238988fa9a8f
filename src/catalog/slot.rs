//! One named set on this replica.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};

use arc_swap::ArcSwapOption;

use super::status::Status;
use super::{SetConfig, lock};
use crate::set::{Live, Method};
use crate::source::Progress;
use crate::store::{SetName, SetRecord};

pub(crate) struct Slot {
    pub(crate) name: SetName,
    pub(super) config: SetConfig,
    pub(super) live: ArcSwapOption<Live>,
    /// The newest log entry that `live` is known to agree with.
    pub(super) synced: AtomicU64,
    /// The set is in the log, or is configured and has not been deleted.
    pub(super) exists: AtomicBool,
    /// This replica is changing the set.
    pub(super) claimed: AtomicBool,
    /// A task is loading what the log names.
    pub(super) loading: AtomicBool,
    pub(super) progress: Arc<Progress>,
    status: Mutex<Status>,
    /// By method, then by answer.
    lookups: [[AtomicU64; 2]; 2],
}

impl Slot {
    pub(super) fn new(name: SetName, config: SetConfig) -> Self {
        Self {
            status: Status::new(name.clone(), config.edge).into(),
            name,
            config,
            live: ArcSwapOption::empty(),
            synced: 0.into(),
            exists: false.into(),
            claimed: false.into(),
            loading: false.into(),
            progress: Arc::default(),
            lookups: Default::default(),
        }
    }

    #[inline]
    pub(crate) fn count_lookups(&self, method: Method, answer: bool, count: u64) {
        self.lookups[method as usize][usize::from(answer)].fetch_add(count, Ordering::Relaxed);
    }

    pub(crate) fn lookups(&self, method: Method, answer: bool) -> u64 {
        self.lookups[method as usize][usize::from(answer)].load(Ordering::Relaxed)
    }

    /// How many rebuilds have had each outcome.
    pub(crate) fn rebuilds(&self) -> [(&'static str, u64); 4] {
        self.status().rebuilds()
    }

    pub(super) fn status(&self) -> MutexGuard<'_, Status> {
        lock(&self.status)
    }

    /// The live version, if it is the one that `record` names.
    pub(super) fn serving(&self, record: &SetRecord) -> Option<Arc<Live>> {
        self.live.load_full().filter(|live| live.record.live.object == record.live.object)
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
        self.is_claimed() || status.last_rebuild.is_some() || status.load_failure.is_some()
    }
}
