//! When this replica last held the whole log, for users who would rather have no answer than an old one.

use tokio::time::Instant;

use crate::log::Generation;

/// At `time`, the log had nothing after `generation`.
#[derive(Clone, Copy)]
struct Sighting {
    time: Instant,
    generation: Generation,
}

/// The oldest and the newest sighting that the sets have not reached. The oldest is kept so that a replica
/// which is always a little behind still counts as having caught up with something.
#[derive(Default)]
pub(super) struct Freshness(Option<[Sighting; 2]>);

impl Freshness {
    pub(super) fn saw(&mut self, time: Instant, generation: Generation) {
        let sighting = Sighting { time, generation };
        self.0 = Some([self.0.map_or(sighting, |[oldest, _]| oldest), sighting]);
    }

    /// Notes that every set is served as of `generation`. Returns the time at which that was the whole log,
    /// if this is news.
    pub(super) fn reached(&mut self, generation: Generation) -> Option<Instant> {
        let [oldest, newest] = self.0?;
        let reached = [newest, oldest].into_iter().find(|seen| seen.generation <= generation)?;
        self.0 = (newest.generation > generation).then_some([newest; 2]);
        Some(reached.time)
    }
}
