//! One named set: its live version, and what has lately happened to it.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;

use super::describe::{Attempt, ErrorReport, Outcome, unix_now};
use super::{Catalog, Error, SetConfig, lock};
use crate::set::{Live, Method};
use crate::source::{Progress, Stamp};
use crate::store::SetName;

pub(crate) struct Set {
    pub(crate) name: SetName,
    pub(super) config: SetConfig,
    pub(super) live: ArcSwapOption<Live>,
    /// The newest log entry that `live` is known to agree with.
    pub(super) synced: AtomicU64,
    /// The set is in the log, or is configured and has not been deleted.
    pub(super) exists: AtomicBool,
    busy: AtomicBool,
    pub(super) status: Mutex<Status>,
    pub(super) progress: Arc<Progress>,
    /// By method, then by answer.
    lookups: [[AtomicU64; 2]; 2],
}

#[derive(Default)]
pub(super) struct Status {
    pub(super) last_rebuild: Option<Attempt>,
    /// Changed, unchanged, refused by a guard, and failed.
    pub(super) rebuilds: [u64; 4],
    pub(super) source_checked: Option<u64>,
    /// The state of the source that needs no further attempt, whoever made the last one.
    source_stamp: Option<Stamp>,
    pub(super) source_failure: Option<ErrorReport>,
    pub(super) load_failure: Option<LoadFailure>,
}

/// The version that the log names could not be loaded.
pub(super) struct LoadFailure {
    pub(super) object: String,
    pub(super) failure: ErrorReport,
    pub(super) retry_at: Instant,
}

impl Set {
    pub(super) fn new(name: SetName, config: SetConfig, exists: bool) -> Self {
        Self {
            name,
            config,
            live: ArcSwapOption::empty(),
            synced: AtomicU64::new(0),
            exists: exists.into(),
            busy: false.into(),
            status: Mutex::default(),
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

    pub(crate) fn rebuilds(&self) -> impl Iterator<Item = (&'static str, u64)> + use<> {
        ["changed", "unchanged", "refused", "failed"].into_iter().zip(lock(&self.status).rebuilds)
    }

    pub(super) fn is_busy(&self) -> bool {
        self.busy.load(Ordering::Acquire)
    }

    /// Whether having no live version means "not yet", as opposed to "no such set".
    pub(super) fn is_expected(&self) -> bool {
        self.exists.load(Ordering::Acquire) || self.is_busy()
    }

    pub(super) fn has_status(&self) -> bool {
        let status = lock(&self.status);
        self.is_busy() || status.last_rebuild.is_some() || status.load_failure.is_some()
    }

    /// The swap. Readers finish on the version that they started with.
    pub(super) fn replace_live(&self, live: Option<Live>) {
        crate::sys::protect_lookups();
        if let Some(old) = self.live.swap(live.map(Arc::new)) {
            // The last holder frees it, which takes milliseconds; that must not be a request.
            tokio::task::spawn_blocking(move || {
                while Arc::strong_count(&old) > 1 {
                    std::thread::sleep(Duration::from_millis(1));
                }
            });
        }
    }

    /// Shows the end of a change in the log, `/stats` and the metrics.
    pub(super) fn record(&self, result: Result<&Outcome, &Error>, edge: crate::message::Edge) {
        let set = self.name.as_str();
        let (kind, attempt) = match result {
            Ok(outcome) => {
                let Outcome { version, generation, keys, changed, seconds, .. } = *outcome;
                tracing::info!(set, %version, generation, keys, changed, seconds, "serving");
                outcome.warnings.iter().for_each(|warning| tracing::warn!(set, "{warning}"));
                (
                    usize::from(!changed),
                    Attempt::Done { ok: true, finished: unix_now(), outcome: Box::new(outcome.clone()) },
                )
            }
            Err(error) => {
                let failure = ErrorReport::new(error, edge);
                tracing::warn!(
                    set,
                    code = failure.code.name(),
                    detail = failure.detail,
                    "rebuild failed; the set is as it was"
                );
                (
                    if matches!(error, Error::Guard(_)) { 2 } else { 3 },
                    Attempt::Failed { ok: false, finished: unix_now(), error: failure },
                )
            }
        };
        let mut status = lock(&self.status);
        status.rebuilds[kind] += 1;
        status.last_rebuild = Some(attempt);
    }

    pub(super) fn source_stamp(&self) -> Option<Stamp> {
        lock(&self.status).source_stamp.clone()
    }

    pub(super) fn set_source_stamp(&self, stamp: Option<Stamp>) {
        lock(&self.status).source_stamp = stamp;
    }

    /// Forgets a deleted set's past, but not its source's: that comes back only when it changes.
    pub(super) fn clear_status(&self) {
        let mut status = lock(&self.status);
        *status = Status { source_stamp: status.source_stamp.take(), ..Status::default() };
    }

    pub(super) fn note_source(&self, failure: Option<&Error>) {
        let mut status = lock(&self.status);
        status.source_failure = failure.map(|error| ErrorReport::new(error, self.config.edge));
        if failure.is_none() {
            status.source_checked = Some(unix_now());
        }
    }
}

/// The right to change a set, held by one task at a time.
pub(crate) struct Claim {
    pub(super) catalog: Arc<Catalog>,
    pub(super) set: Arc<Set>,
    /// Nobody awaits the outcome, so even a set that never came to be must stay to show it.
    pub(crate) unattended: bool,
}

impl Claim {
    pub(super) fn new(catalog: Arc<Catalog>, set: Arc<Set>) -> Result<Self, Error> {
        if set.busy.swap(true, Ordering::AcqRel) {
            return Err(Error::Busy);
        }
        set.progress.start(None);
        Ok(Self { catalog, set, unattended: false })
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.set.busy.store(false, Ordering::Release);
        if !self.unattended {
            self.catalog.tidy(&self.set);
        }
    }
}
