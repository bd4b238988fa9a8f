//! The log, which is all that replicas share.
//!
//! [`State`] is what the log says at one entry, and a [`Change`] gives the next state. Neither does I/O, reads
//! a clock or draws a random number. `files` keeps the entries in a store, and knows their formats.

mod change;
mod clearing;
mod compaction;
mod edit_record;
mod files;
mod generation;
mod history;
mod list_change;
mod refusal;
mod set_record;
mod state;
#[cfg(test)]
pub(crate) mod tests;

pub(crate) use change::Change;
pub(crate) use clearing::Clearing;
pub(crate) use compaction::{Checkpoint, Compaction, Segment};
pub(crate) use edit_record::{Batches, EditRecord, Stored};
pub(crate) use files::{Cached, Head, Lineage, Log, LogCache, Retention, TrimPoint};
pub(crate) use generation::{EntryId, Generation};
pub(crate) use list_change::{ListAction, ListChange, LogLimits, Notes};
pub(crate) use refusal::Refusal;
pub(crate) use set_record::{AllowlistMark, PartMark, SetRecord, SourceMark, TrackedPart, VersionRecord};
pub(crate) use state::{Revision, State, Unsealed};
