//! Builds that do not fit in memory.
//!
//! For a table, whenever staged keys reach their share of the budget, they go to a file, as a chunk for each
//! partition. The partitions are then read back twice, a few at a time. The first pass merges and
//! counts them. The second places them into a table that is itself a file. Every later pass reads
//! the table's file, and only the filter is ever whole in memory.
//!
//! Sorted keys go to their file as they come, and need a merge only if some were out of order.
//!
//! Each step first reserves the memory that it needs, and takes fewer threads if memory is short.

mod chunks;
mod compare;
mod directory;
mod snapshot;
mod sorted;
mod table;
#[cfg(test)]
mod tests;
mod workers;

pub(super) use chunks::Chunks;
pub(crate) use compare::difference;
pub(crate) use directory::{SpillDir, SpillFile};
pub(super) use snapshot::complete;
pub(super) use sorted::build_sorted;
pub(super) use table::build_table;
pub(crate) use workers::within_budget;

use crate::budget::Reservation;

/// Larger chunks would be read no faster.
const MAX_STAGED_BYTES: u64 = 256 << 20;
/// What a thousand partitions take in addition to their keys: a page each on the heap, and a partly
/// used page each.
const STAGING_OVERHEAD_BYTES: u64 = 8 << 20;
const MIN_STAGED_BYTES: u64 = 2 << 20;

/// Whether `bytes` should go to disk. What stays in memory must leave room for a later build on
/// disk, with its filter. It must also leave a margin for a wrong estimate.
pub(super) fn is_tight(bytes: u64, memory: &Reservation) -> bool {
    let room = 2 * STAGING_OVERHEAD_BYTES + memory.budget().limit().unwrap_or(0) / 8;
    bytes.saturating_add(room) > memory.available()
}

/// Whether a build on disk would take less memory than `bytes`.
pub(super) fn saves_memory(bytes: u64) -> bool {
    bytes > MIN_STAGED_BYTES
}
