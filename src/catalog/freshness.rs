//! When this replica last held the whole log, for those who would rather have no answer than an old one.

use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use tokio::time::Instant;

use super::lock;

pub(super) struct Freshness {
    max_stale: Duration,
    began: Instant,
    /// In nanoseconds after `began`.
    fresh_until: AtomicU64,
    /// The oldest and the newest that have not been reached. The oldest is kept so that a replica which
    /// is always a little behind still counts as having caught up with something.
    awaited: Mutex<Option<[Sighting; 2]>>,
}

/// At `time`, the log had nothing after `generation`.
#[derive(Clone, Copy)]
pub(super) struct Sighting {
    pub(super) time: Instant,
    pub(super) generation: u64,
}

impl Freshness {
    pub(super) fn new(max_stale: Duration) -> Self {
        Self { max_stale, began: Instant::now(), fresh_until: 0.into(), awaited: Mutex::default() }
    }

    #[inline]
    pub(super) fn is_fresh(&self) -> bool {
        (self.began.elapsed().as_nanos() as u64) < self.fresh_until.load(Ordering::Relaxed)
    }

    pub(super) fn saw(&self, sighting: Sighting) {
        let mut awaited = lock(&self.awaited);
        *awaited = Some([awaited.map_or(sighting, |[oldest, _]| oldest), sighting]);
    }

    /// Every set is served as of the entry `generation`, or a later one.
    pub(super) fn reached(&self, generation: u64) {
        let mut awaited = lock(&self.awaited);
        let Some([oldest, newest]) = *awaited else { return };
        let Some(reached) = [newest, oldest].into_iter().find(|seen| seen.generation <= generation) else {
            return;
        };
        *awaited = (newest.generation > generation).then_some([newest; 2]);
        let until = reached.time - self.began + self.max_stale;
        self.fresh_until.fetch_max(until.as_nanos() as u64, Ordering::Relaxed);
    }
}
