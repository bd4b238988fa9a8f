//! What all parts of one simulation share.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::time::Instant;

use super::model::Model;
use crate::edits::Time;
use crate::sys::lock;

pub(super) struct World {
    began: Instant,
    traced: bool,
    /// A frozen process's monotonic clock stops too, so that leases protect nothing. Otherwise the
    /// store may receive a create twice, against which only leases protect.
    pub(super) stops_clocks: bool,
    /// Some edits have values or authors, so that the log takes the format for those.
    pub(super) has_values: bool,
    state: Mutex<State>,
    model: Mutex<Model>,
}

struct State {
    rng: StdRng,
    /// How many requests in 1,000 meet each kind of fault.
    fault_rate: u64,
    /// Time that the wall clock has jumped.
    skipped: Duration,
    /// The latest time that any replica's clock has shown.
    latest_shown: Time,
    report: Report,
}

#[derive(Default)]
pub(super) struct Report {
    /// The first invariant that broke.
    pub(super) violation: Option<String>,
    pub(super) counts: BTreeMap<&'static str, u64>,
    pub(super) trace: Vec<String>,
}

impl World {
    pub(super) fn new(seed: u64, traced: bool) -> Arc<Self> {
        let state = State {
            rng: StdRng::seed_from_u64(seed),
            fault_rate: 0,
            skipped: Duration::ZERO,
            latest_shown: Time(0),
            report: Report::default(),
        };
        Arc::new(Self {
            began: Instant::now(),
            traced,
            stops_clocks: seed.is_multiple_of(2),
            has_values: !seed.is_multiple_of(3),
            state: state.into(),
            model: Model::new().into(),
        })
    }

    pub(super) fn model(&self) -> MutexGuard<'_, Model> {
        lock(&self.model)
    }

    pub(super) fn draw(&self, range: Range<u64>) -> u64 {
        lock(&self.state).rng.random_range(range)
    }

    pub(super) fn chance(&self, percent: u64) -> bool {
        self.draw(0..100) < percent
    }

    pub(super) fn pick<'a, T>(&self, choices: &'a [T]) -> &'a T {
        &choices[self.draw(0..choices.len() as u64) as usize]
    }

    pub(super) fn millis(&self, range: Range<u64>) -> Duration {
        Duration::from_millis(self.draw(range))
    }

    pub(super) fn flip_a_bit(&self, bytes: &[u8]) -> Bytes {
        let mut flipped = bytes.to_vec();
        flipped[self.draw(0..bytes.len() as u64) as usize] ^= 1 << self.draw(0..8);
        flipped.into()
    }

    pub(super) fn set_fault_rate(&self, per_mille: u64) {
        lock(&self.state).fault_rate = per_mille;
    }

    pub(super) fn is_faulty(&self) -> bool {
        lock(&self.state).fault_rate > 0
    }

    /// Whether to inject a fault here.
    pub(super) fn fault(&self) -> bool {
        let rate = lock(&self.state).fault_rate;
        self.draw(0..1000) < rate
    }

    /// Usually short, and now and then longer than any timeout for a request.
    pub(super) fn latency(&self) -> Duration {
        if self.fault() { self.millis(200..7000) } else { self.millis(1..30) }
    }

    pub(super) fn now(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH
            + Duration::from_secs(1 << 31)
            + self.began.elapsed()
            + lock(&self.state).skipped
    }

    pub(super) fn show(&self, time: Time) {
        let mut state = lock(&self.state);
        state.latest_shown = state.latest_shown.max(time);
    }

    /// A checkpoint may lack the edits that expire by then.
    pub(super) fn horizon(&self) -> Time {
        let by_the_store = Time::from(self.now()).after(Duration::from_secs(60));
        by_the_store.min(lock(&self.state).latest_shown)
    }

    pub(super) fn skip(&self, time: Duration) {
        lock(&self.state).skipped += time;
    }

    /// Counts an event, and traces it with its details.
    pub(super) fn note(&self, event: &'static str, details: impl FnOnce() -> String) {
        let line =
            self.traced.then(|| format!("{:8.3} {event}: {}", self.began.elapsed().as_secs_f64(), details()));
        self.count(event);
        lock(&self.state).report.trace.extend(line);
    }

    pub(super) fn count(&self, event: &'static str) {
        *lock(&self.state).report.counts.entry(event).or_default() += 1;
    }

    pub(super) fn counted(&self, event: &str) -> u64 {
        lock(&self.state).report.counts.get(event).copied().unwrap_or(0)
    }

    pub(super) fn check(&self, verdict: Result<(), String>) {
        if let Err(violation) = verdict {
            self.note("VIOLATION", || violation.clone());
            lock(&self.state).report.violation.get_or_insert(violation);
        }
    }

    pub(super) fn report(&self) -> Report {
        std::mem::take(&mut lock(&self.state).report)
    }
}
