//! Where a reader stands in the log.

use tokio::time::Instant;

use crate::log::state::State;

/// The newest entry that a reader knows of. The default is the empty log.
#[derive(Clone, Default)]
pub(crate) struct Head {
    pub(crate) state: State,
    /// The tag of the entry's file, which spares a poll the file's body.
    pub(super) etag: Option<String>,
    /// A time at which no later entry existed. Only format 2 needs it.
    pub(super) confirmed: Option<Instant>,
    /// Only the cache vouches for the entry, so nothing may be built on it.
    pub(super) is_cached: bool,
}

impl Head {
    pub(super) fn new(state: State, etag: Option<String>, confirmed: Option<Instant>) -> Self {
        Self { state, etag, confirmed, is_cached: false }
    }

    pub(crate) fn is_cached(&self) -> bool {
        self.is_cached
    }
}

/// How a new head stands to the head before it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Lineage {
    /// The new head is the same entry, or descends from it.
    Continued,
    /// The earlier head has been emptied or trimmed, so there is no telling.
    Unknown,
    /// The earlier head is no longer in the log.
    Forked,
}
