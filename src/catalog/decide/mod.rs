//! What a change does to the log. Nothing here does I/O, reads a clock or draws a random number.

mod change;
mod compaction;
mod edits;
mod guards;
mod history;
mod precondition;
mod review;
#[cfg(test)]
mod tests;

pub(super) use change::{Change, LogLimits, has_changed, next_entry};
pub(crate) use compaction::Compaction;
pub(super) use compaction::{checkpoint, seal};
pub(super) use edits::{Clearing, carry_edits, clear_edits, edits_dropped_by, has_edits};
pub(crate) use guards::Guards;
pub(super) use history::rollback_target;
pub(crate) use precondition::{Precondition, Versions};
pub(super) use review::{AllowlistRead, Comparison, Plan, Proposal, Review, Screening, SourceRead};
