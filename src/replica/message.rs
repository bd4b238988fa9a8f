//! What the driver is sent. A request awaits its reply, so cancelling it cannot interrupt the driver.

use std::sync::Arc;

use tokio::sync::oneshot::Sender;

use super::error::Error;
use super::machine::{Outcome, Ticket};
use super::settings::Selection;
use super::transaction::{Replay, SetEdits};
use crate::budget::Reservation;
use crate::log::{Change, Generation, State};
use crate::set::{List, Live, SetName};
use crate::store::{Pin, StoreError};

pub(super) enum Message {
    /// Asks to be told the outcome of a poll or a commit that begins after this message.
    Poll(Pace, Sender<Result<(), StoreError>>),
    Commit(Commit, Sender<Result<Committed, Error>>),
    Edit(Pending),
    /// The pin keeps a list in the cache until the cache has been told of it.
    Finished(Ticket, Outcome, Pin),
    /// The seal that the driver started has ended.
    Sealed(Result<(), Error>),
    /// Asks for these sets to be tidied, in that round.
    Tick(Vec<SetName>, usize, Sender<()>),
    Select(Selection, Sender<()>),
    Observe(Arc<dyn Observer>),
}

/// The driver calls an observer just before readers see the change, so the observer must not block.
pub(crate) trait Observer: Send + Sync {
    fn deleted(&self, set: &SetName);

    /// The log has been replaced, as by a restore.
    fn replaced(&self);
}

#[derive(Clone, Copy)]
pub(super) enum Pace {
    Now,
    /// For polls that any client can cause. They wait a moment, so that many clients share one poll.
    Shared,
}

/// A change that takes a manifest.
pub(super) struct Commit {
    pub(super) change: Change,
    /// The list that the change makes live.
    pub(super) written: Option<(SetName, Arc<List>)>,
    /// The change holds only in this epoch of the view.
    pub(super) epoch: Option<u64>,
}

pub(super) struct Committed {
    /// The entry that the change was applied to.
    pub(super) before: State,
    /// `None` if the change had been overtaken, or had nothing left to do.
    pub(super) after: Option<State>,
    /// The version whose edits the change has cleared.
    pub(super) cleared: Option<Arc<Live>>,
}

/// A request to edit. All of it is committed, or none.
pub(super) struct Pending {
    /// Each set has at most one part.
    pub(super) parts: Arc<[SetEdits]>,
    pub(super) memory: Reservation,
    pub(super) reply: Sender<Verdict>,
}

pub(super) enum Verdict {
    /// There is a replay for each part, or none if there was nothing to commit.
    Committed {
        generation: Generation,
        replays: Vec<Replay>,
    },
    /// Nothing was done, since one of the sets is still catching up on this replica.
    NotCurrent,
    Refused(Error),
}

impl From<Change> for Commit {
    fn from(change: Change) -> Self {
        Self { change, written: None, epoch: None }
    }
}
