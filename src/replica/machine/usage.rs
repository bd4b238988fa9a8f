//! What requests keep for one set, across its versions.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use tokio::time::Instant;

use super::event::Now;
use crate::budget::Reservation;
use crate::edits::{Action, Edits, Records};
use crate::set::{EditedFilter, Live, Method};
use crate::snapshot::Snapshot;
use crate::sys::lock;

/// Tidying gets this long after it has waited for a download. Otherwise downloads that follow each other
/// would stop it for ever.
const TIME_TO_TIDY: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(crate) struct Usage {
    /// Lookups by method, and then by answer.
    lookups: [[AtomicU64; 2]; 2],
    /// The edits that this replica has committed, by action.
    edits: [AtomicU64; 3],
    pub(crate) spared: Spared,
    /// The lock is held across a build, so that many edge nodes cause only one build at a time.
    pub(crate) filter: Arc<tokio::sync::Mutex<FilterCache>>,
}

impl Usage {
    #[inline]
    pub(crate) fn count_lookups(&self, method: Method, answer: bool, count: u64) {
        self.lookups[method as usize][usize::from(answer)].fetch_add(count, Relaxed);
    }

    pub(crate) fn lookups(&self, method: Method, answer: bool) -> u64 {
        self.lookups[method as usize][usize::from(answer)].load(Relaxed)
    }

    pub(in crate::replica) fn count_edits(&self, records: &Records) {
        for edit in records.iter() {
            self.edits[edit.action() as usize - 1].fetch_add(1, Relaxed);
        }
    }

    pub(crate) fn edits(&self, action: Action) -> u64 {
        self.edits[action as usize - 1].load(Relaxed)
    }
}

#[derive(Default)]
pub(crate) struct FilterCache {
    /// The version that `plan` was made from.
    pub(crate) live: Weak<Live>,
    pub(crate) plan: Option<EditedFilter>,
    pub(crate) built: Option<Filter>,
}

/// A snapshot with a filter, and the reservation that counts it for as long as a download holds it.
#[derive(Clone)]
pub(crate) struct Filter {
    pub(crate) snapshot: Snapshot,
    pub(crate) memory: Arc<Reservation>,
}

/// The versions of a set's edits that tidying waits for. A copy of what a download keeps would free nothing.
#[derive(Default)]
pub(crate) struct Spared(Mutex<Versions>);

#[derive(Default)]
struct Versions {
    kept: Vec<Weak<Edits>>,
    last_waited: Option<Instant>,
}

impl Spared {
    pub(crate) fn offer(&self, edits: &Arc<Edits>, now: Instant) {
        let mut versions = lock(&self.0);
        versions.kept.retain(|edits| edits.strong_count() > 0);
        if versions.last_waited.is_none_or(|waited| now - waited >= TIME_TO_TIDY) {
            versions.kept.push(Arc::downgrade(edits));
        }
    }

    /// Whether those `runs` of `edits` need sweeping or packing, which must wait for a download.
    pub(super) fn puts_off_tidying(&self, edits: &Edits, runs: Range<usize>, now: Now) -> bool {
        let mut versions = lock(&self.0);
        let mut kept = versions.kept.iter().filter_map(Weak::upgrade);
        let is_shared = edits.is_large() && kept.any(|kept| kept.shares_any(edits, runs.clone()));
        let waits = is_shared && edits.is_untidy(runs, now.wall);
        if waits {
            versions.last_waited = Some(now.monotonic);
        }
        waits
    }
}
