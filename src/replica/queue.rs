//! The requests that wait for the next commit of edits.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

use super::error::Error;
use super::message::{Pending, Verdict};
use super::transaction::SetEdits;
use crate::code::Code;
use crate::log::Unsealed;

/// A group takes no further request once it has this much.
const GROUP_BYTES: u64 = 2 << 20;
const LONGEST_LINGER: Duration = Duration::from_millis(15);

#[derive(Default)]
pub(super) struct Queue {
    waiting: VecDeque<Pending>,
    /// The next group waits until it has this many requests, or until this time.
    linger: Option<(usize, Instant)>,
    /// The weight that has been let into the log since the log became full.
    overrun: u64,
    /// The requests that wait for the log to be sealed.
    blocked: Vec<Pending>,
}

impl Queue {
    pub(super) fn push(&mut self, pending: Pending) {
        self.waiting.push_back(pending);
    }

    pub(super) fn due(&self, now: Instant) -> Option<Instant> {
        match self.linger {
            _ if self.waiting.is_empty() => None,
            Some((expected, until)) if self.waiting.len() < expected => Some(until),
            _ => Some(now),
        }
    }

    pub(super) fn is_busy(&self, now: Instant) -> bool {
        !self.waiting.is_empty() || self.linger.is_some_and(|(_, until)| now < until)
    }

    /// `allowance` is given while the log is full. It is the weight that may still go in during the seal, so
    /// small edits do not wait for a seal, and the log cannot grow faster than it is sealed.
    pub(super) fn take_group(&mut self, allowance: Option<u64>) -> Vec<Pending> {
        let (mut group, mut taken) = (Vec::new(), 0);
        while taken < GROUP_BYTES
            && let Some(pending) = self.waiting.pop_front()
        {
            let bytes = SetEdits::records(&pending.parts).map(|records| records.bytes().len() as u64).sum();
            let weight = Unsealed { batches: pending.parts.len() as u64, bytes }.weight();
            if allowance.is_some_and(|allowance| self.overrun + taken + weight > allowance) {
                self.blocked.push(pending);
            } else if !pending.reply.is_closed() {
                taken += weight;
                group.push(pending);
            }
        }
        self.overrun = if allowance.is_some() { self.overrun + taken } else { 0 };
        group
    }

    /// Clients that have had their replies are often back at once. Without this wait they would fall into two
    /// groups that take turns, and each commit would carry half as much.
    pub(super) fn linger(&mut self, answered: usize, commit_time: Duration) {
        self.linger = Some((answered + self.waiting.len(), Instant::now() + commit_time.min(LONGEST_LINGER)));
    }

    /// A seal has ended. If it failed, the requests that waited for it are refused.
    pub(super) fn unblock(&mut self, failure: Option<Code>) {
        for pending in self.blocked.drain(..).rev() {
            match failure {
                Some(code) => drop(pending.reply.send(Verdict::Refused(Error::LogFull(code)))),
                None => self.waiting.push_front(pending),
            }
        }
    }
}
