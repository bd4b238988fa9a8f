//! The counters that requests update.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::code::Code;

/// The number of bucket bounds. The first bound is 1 µs, each is four times the last, and the largest
/// is about a minute.
pub(super) const BOUNDS: usize = 14;

#[derive(Clone, Copy)]
pub(crate) enum RequestKind {
    Lookup,
    Batch,
    Other,
    Edit,
}

/// A histogram of plain atomics, because the histogram of prometheus-client takes a lock on every
/// request.
#[derive(Default)]
pub(super) struct Latency {
    pub(super) buckets: [AtomicU64; BOUNDS + 1],
    pub(super) nanoseconds: AtomicU64,
}

pub(crate) struct Metrics {
    pub(super) latency: [Latency; 4],
    pub(super) errors: BTreeMap<Code, AtomicU64>,
    pub(super) connections: AtomicU64,
    pub(super) connections_cut: AtomicU64,
    pub(super) certificate_failing: AtomicBool,
    pub(super) token_file_failing: AtomicBool,
    pub(crate) config_failing: AtomicBool,
}

impl Metrics {
    pub(super) fn new() -> Self {
        Self {
            latency: Default::default(),
            errors: Code::ALL.iter().map(|&code| (code, 0.into())).collect(),
            connections: 0.into(),
            connections_cut: 0.into(),
            certificate_failing: false.into(),
            token_file_failing: false.into(),
            config_failing: false.into(),
        }
    }

    #[inline]
    pub(crate) fn observe(&self, kind: RequestKind, time: Duration) {
        self.observe_many(kind, time, 1);
    }

    /// Records `count` requests that each took `time`.
    #[inline]
    pub(crate) fn observe_many(&self, kind: RequestKind, time: Duration, count: u64) {
        let (latency, nanoseconds) = (&self.latency[kind as usize], time.as_nanos() as u64);
        let bucket = (0..BOUNDS).take_while(|&index| nanoseconds > bound(index)).count();
        latency.buckets[bucket].fetch_add(count, Relaxed);
        latency.nanoseconds.fetch_add(nanoseconds.wrapping_mul(count), Relaxed);
    }

    pub(crate) fn connections(&self) -> u64 {
        self.connections.load(Relaxed)
    }

    pub(crate) fn count_error(&self, code: Code) {
        self.errors.get(&code).map(|count| count.fetch_add(1, Relaxed));
    }
}

pub(super) fn bound(index: usize) -> u64 {
    1000 << (2 * index)
}
