//! What a reader sees: one list with its edits, and the one lookup. Nothing here locks or awaits.

mod decision;
mod draft;
mod effect;
mod filter;
mod lookup;
mod members;
mod name;
mod search;
mod size;
#[cfg(test)]
mod tests;

use std::sync::{Arc, OnceLock};

pub(crate) use draft::{EditRequest, draft};
pub(crate) use effect::Overlay;
pub(crate) use filter::{EditedFilter, edited_filter};
pub(crate) use lookup::{Answer, LookupError, Method, Query, Reason};
pub(crate) use members::Members;
pub(crate) use name::SetName;
pub(crate) use size::Size;

use crate::budget::Reservation;
use crate::edits::{Edits, Time};
use crate::log::SetRecord;
use crate::snapshot::Snapshot;

/// A version of a set's list, loaded.
pub(crate) struct List {
    pub(crate) snapshot: Snapshot,
    /// The version and δ as replies spell them, made once.
    pub(crate) version_text: [u8; 16],
    pub(crate) delta_text: String,
    /// What the log said of the set when this version went live.
    pub(crate) record: SetRecord,
    pub(crate) memory: Arc<Reservation>,
}

impl List {
    pub(crate) fn new(snapshot: Snapshot, memory: Arc<Reservation>, record: SetRecord) -> Self {
        Self {
            version_text: snapshot.meta.version.digits(),
            delta_text: snapshot.meta.delta.to_string(),
            snapshot,
            record,
            memory,
        }
    }
}

/// A set in service.
pub(crate) struct Live {
    pub(crate) list: Arc<List>,
    pub(crate) edits: Edits,
    /// The latest log entry whose edits of this set are among them.
    pub(crate) edits_generation: u64,
    /// Once someone has asked.
    count: OnceLock<size::Count>,
}

impl Live {
    pub(crate) fn new(list: Arc<List>, edits: Edits, edits_generation: u64) -> Self {
        Self { list, edits, edits_generation, count: OnceLock::new() }
    }

    /// `now` is called only if there are edits.
    #[inline]
    pub(crate) fn query(
        &self,
        method: Method,
        max_key_bytes: usize,
        now: impl FnOnce() -> Time,
    ) -> Query<'_> {
        let edits = (!self.edits.is_empty()).then(|| (&self.edits, now()));
        Query { snapshot: &self.list.snapshot, edits, method, max_key_bytes }
    }
}
