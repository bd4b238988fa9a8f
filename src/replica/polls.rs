//! When the log is next polled, and who waits for that. A commit brings the news as a poll does.

use std::time::Duration;

use tokio::sync::oneshot::Sender;
use tokio::time::Instant;

use super::message::Pace;
use crate::store::StoreError;

/// However many clients ask for a generation or a set that does not exist, the store is polled no faster.
const SHARED_GAP: Duration = Duration::from_millis(25);

#[derive(Default)]
pub(super) struct Polls {
    /// The waiting requests by their pace, each in the order of their arrival.
    waiting: [Vec<Sender<Result<(), StoreError>>>; 2],
    last_ended: Option<Instant>,
    next_regular: Option<Instant>,
}

/// The requests that had arrived when a poll or a commit began. Later requests need a later one.
#[derive(Clone, Copy)]
pub(super) struct Round {
    pub(super) began: Instant,
    asked: [usize; 2],
}

impl Polls {
    pub(super) fn ask(&mut self, pace: Pace, reply: Sender<Result<(), StoreError>>) {
        self.waiting[pace as usize].push(reply);
    }

    pub(super) fn due(&self, now: Instant) -> Option<Instant> {
        match self.waiting.each_ref().map(Vec::is_empty) {
            [false, _] => Some(now),
            [true, false] => Some(self.last_ended.map_or(now, |ended| ended + SHARED_GAP)),
            [true, true] => self.next_regular,
        }
    }

    pub(super) fn begin(&self) -> Round {
        Round { began: Instant::now(), asked: self.waiting.each_ref().map(Vec::len) }
    }

    /// `pause` is the time until the next regular poll.
    pub(super) fn end(&mut self, round: Round, outcome: &Result<(), StoreError>, pause: Duration) {
        for (waiting, asked) in self.waiting.iter_mut().zip(round.asked) {
            waiting.drain(..asked).for_each(|reply| drop(reply.send(outcome.clone())));
        }
        let now = Instant::now();
        (self.last_ended, self.next_regular) = (Some(now), Some(now + pause.max(SHARED_GAP)));
    }
}
