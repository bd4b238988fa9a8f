//! What readers get of one set, and how new it is.

use std::sync::Arc;

use crate::log::{Generation, SetRecord};
use crate::set::Live;

/// The newest log entry that something is known to agree with.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum AsOf {
    /// It is from the cache, or from a log that may have been replaced.
    Unknown,
    At(Generation),
    /// It agrees with every entry until one touches its set. So an entry costs nothing for other sets.
    Newest,
}

impl AsOf {
    /// `newest` is the generation of the replica's newest entry.
    pub(super) fn generation(self, newest: Generation) -> Generation {
        match self {
            Self::Unknown => Generation::EMPTY,
            Self::At(generation) => generation,
            Self::Newest => newest,
        }
    }
}

#[derive(Clone)]
pub(crate) struct Served {
    pub(crate) live: Arc<Live>,
    /// What the log said of the set while this list was live.
    pub(crate) record: Arc<SetRecord>,
    /// The latest entry whose edits of this set are served.
    pub(crate) last_edit: Generation,
    /// The list is too old for some forgets or clears of the log, so the edits that they end are still served.
    pub(crate) keeps_ended_edits: bool,
    /// No entry after this one has brought any of what is served.
    pub(super) since: Generation,
    pub(super) list_as_of: AsOf,
    pub(super) edits_as_of: AsOf,
}

impl Served {
    pub(super) fn as_of(&self) -> AsOf {
        self.list_as_of.min(self.edits_as_of)
    }
}
