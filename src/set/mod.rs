//! What a reader sees: one list with its edits, and the one lookup. Nothing here locks or awaits.

mod answer;
mod choice;
mod decision;
#[cfg(feature = "service")]
mod details;
mod draft;
#[cfg(feature = "service")]
mod effect;
#[cfg(feature = "service")]
mod effective;
#[cfg(feature = "service")]
mod filter;
#[cfg(feature = "service")]
mod judge;
mod lookup;
#[cfg(feature = "service")]
mod members;
#[cfg(feature = "service")]
mod name;
#[cfg(feature = "service")]
mod range;
mod search;
#[cfg(feature = "service")]
mod size;
#[cfg(all(test, feature = "service"))]
mod tests;

use std::sync::{Arc, OnceLock};

pub(crate) use answer::{Answer, Values};
pub(crate) use choice::Choice;
pub(crate) use draft::{Condition, Draft, DraftRules, EditRequest, name as name_of_request};
#[cfg(feature = "service")]
pub(crate) use effect::Overlay;
#[cfg(feature = "service")]
pub(crate) use effective::Effective;
#[cfg(feature = "service")]
pub(crate) use filter::{EditedFilter, edited_filter};
#[cfg(feature = "service")]
pub(crate) use judge::{Ruling, could_sway, judge, searches_list};
pub(crate) use lookup::{LookupError, Method, Query};
#[cfg(feature = "service")]
pub(crate) use members::Members;
#[cfg(feature = "service")]
pub(crate) use name::SetName;
#[cfg(feature = "service")]
pub(crate) use range::{KeyRange, sorted_hashes};
#[cfg(feature = "service")]
pub(crate) use size::Size;

use crate::budget::Reservation;
use crate::edits::{Edits, Time};
use crate::snapshot::Snapshot;

/// A version of a set's list, loaded.
#[cfg(feature = "service")]
pub(crate) struct List {
    pub(crate) snapshot: Snapshot,
    /// The version and δ as replies spell them. They are spelled once, at load.
    pub(crate) version_text: [u8; 16],
    pub(crate) delta_text: String,
    pub(crate) memory: Arc<Reservation>,
}

#[cfg(feature = "service")]
impl List {
    pub(crate) fn new(snapshot: Snapshot, memory: Arc<Reservation>) -> Self {
        Self {
            version_text: snapshot.meta.version.digits(),
            delta_text: snapshot.meta.delta.to_string(),
            snapshot,
            memory,
        }
    }
}

/// A set in service.
#[cfg(feature = "service")]
pub(crate) struct Live {
    pub(crate) list: Arc<List>,
    pub(crate) edits: Edits,
    /// The exceptions overrule adds, as well as the list.
    pub(crate) protects_exceptions: bool,
    /// The number of entries, cached by the first request that counts them.
    count: OnceLock<size::Count>,
    /// It is made by the first request for a range.
    adds_by_prefix: OnceLock<range::AddsByPrefix>,
}

#[cfg(feature = "service")]
impl Live {
    pub(crate) fn new(list: Arc<List>, edits: Edits) -> Self {
        Self {
            list,
            edits,
            protects_exceptions: false,
            count: OnceLock::new(),
            adds_by_prefix: OnceLock::new(),
        }
    }

    pub(crate) fn protecting(self, protects_exceptions: bool) -> Self {
        Self { protects_exceptions, ..self }
    }

    /// Whether an exception would overrule an add of `entry`.
    pub(crate) fn is_protected(&self, entry: &[u8]) -> bool {
        let exceptions = self.list.snapshot.exceptions.as_ref();
        self.protects_exceptions && exceptions.is_some_and(|exceptions| exceptions.entries.covers(entry))
    }

    /// Starts a query. `now` is called only if the set has edits.
    #[inline]
    pub(crate) fn query(
        &self,
        method: Method,
        max_key_bytes: usize,
        now: impl FnOnce() -> Time,
    ) -> Query<'_> {
        let edits = (!self.edits.is_empty()).then(|| (&self.edits, now()));
        let Self { protects_exceptions, .. } = *self;
        Query {
            snapshot: &self.list.snapshot,
            edits,
            protects_exceptions,
            choice: None,
            method,
            max_key_bytes,
        }
    }
}
