//! The requests that wait for the next commit. While there are any, one task commits them in groups.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::{Notify, oneshot};
use tokio::time::{Instant, timeout};

use super::transaction::{Replay, SetEdits};
use super::{compact, group};
use crate::budget::Reservation;
use crate::catalog::{Catalog, Error, lock};

/// A group takes no further request once it has this much.
const GROUP_BYTES: usize = 2 << 20;
const LONGEST_LINGER: Duration = Duration::from_millis(15);

/// All of it is committed, or none.
pub(super) struct Pending {
    /// At most one for each set.
    pub(super) parts: Arc<[SetEdits]>,
    pub(super) memory: Reservation,
    pub(super) reply: oneshot::Sender<Verdict>,
}

pub(super) enum Verdict {
    /// With a replay for each part, or with none if there was nothing to commit.
    Committed {
        generation: u64,
        replays: Vec<Replay>,
    },
    /// Nothing was done, as this replica is still applying earlier edits of one of the sets.
    NotCurrent,
    Refused(Error),
}

#[derive(Default)]
pub(crate) struct Queue {
    state: Mutex<State>,
    filled: Notify,
    /// This replica has sealed the log, so it is the one to look whether a checkpoint is due.
    pub(super) sealed: Notify,
    /// A load of edits lacks memory, so the requests that wait must let go of their old versions.
    pub(super) needs_room: Notify,
}

#[derive(Default)]
struct State {
    waiting: VecDeque<Pending>,
    has_committer: bool,
    /// How many the committer is waiting for.
    expected: usize,
}

impl Queue {
    pub(crate) fn is_busy(&self) -> bool {
        lock(&self.state).has_committer
    }

    pub(super) fn push(&self, catalog: &Arc<Catalog>, pending: Pending) {
        let mut state = lock(&self.state);
        state.waiting.push_back(pending);
        if !std::mem::replace(&mut state.has_committer, true) {
            catalog.platform.spawn(Box::pin(commit_all(catalog.clone())));
        } else if state.waiting.len() == state.expected {
            self.filled.notify_waiters();
        }
    }

    /// With `None` the committer must end.
    fn next_group(&self) -> Option<Vec<Pending>> {
        let mut state = lock(&self.state);
        let mut group = Vec::new();
        let mut bytes = 0;
        while bytes < GROUP_BYTES
            && let Some(pending) = state.waiting.pop_front()
        {
            if !pending.reply.is_closed() {
                bytes +=
                    SetEdits::records(&pending.parts).map(|records| records.bytes().len()).sum::<usize>();
                group.push(pending);
            }
        }
        state.has_committer = !group.is_empty();
        state.has_committer.then_some(group)
    }

    /// Clients that have had their replies are often back at once. Without this wait they would fall
    /// into two groups that take turns, and each commit would carry half as much.
    async fn linger(&self, expected: usize, longest: Duration) {
        let filled = self.filled.notified();
        let is_filled = {
            let mut state = lock(&self.state);
            state.expected = expected;
            state.waiting.len() >= expected
        };
        if !is_filled {
            let _ = timeout(longest, filled).await;
        }
    }
}

async fn commit_all(catalog: Arc<Catalog>) {
    let queue = &catalog.edit_queue;
    while let Some(requests) = queue.next_group() {
        let began = Instant::now();
        let replies = group::commit(&catalog, requests).await;
        let expected = replies.len() + lock(&queue.state).waiting.len();
        for (reply, verdict) in replies {
            let _ = reply.send(verdict);
        }
        if catalog.store.is_some() {
            let linger = began.elapsed().min(LONGEST_LINGER);
            // Here and not in the background, so that the log cannot grow faster than it is sealed.
            compact::seal_if_due(&catalog, false).await;
            queue.linger(expected, linger).await;
        }
    }
}
