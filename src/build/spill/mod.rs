//! Builds that do not fit in memory.
//!
//! Staged keys go to a file, a chunk for each partition, whenever they reach their share of the budget.
//! Then the partitions come back a few at a time: once to be merged and counted, and once to be placed
//! into a table that is itself a file. Every later pass reads that file, and only the filter is ever whole
//! in memory. Each step first reserves what it needs, and takes fewer threads if that is short.

mod chunks;
mod compare;
mod directory;
mod snapshot;
mod table;
#[cfg(test)]
mod tests;
mod workers;

pub(super) use chunks::Chunks;
pub(crate) use compare::difference;
pub(crate) use directory::SpillDir;
pub(super) use snapshot::build;
pub(crate) use workers::within_budget;

use crate::budget::Reservation;

/// Larger chunks would be read no faster.
const MAX_STAGED_BYTES: u64 = 256 << 20;
/// What a thousand partitions take beside their keys: a page each on the heap, and one that is part used.
const STAGING_OVERHEAD_BYTES: u64 = 8 << 20;
const MIN_STAGED_BYTES: u64 = 2 << 20;

/// Whether something of that size had better be on disk. What stays in memory must leave room for a
/// later build on disk, filter and all, and for an estimate to be wrong in.
pub(super) fn is_tight(bytes: u64, memory: &Reservation) -> bool {
    let room = 2 * STAGING_OVERHEAD_BYTES + memory.budget().limit().unwrap_or(0) / 8;
    bytes.saturating_add(room) > memory.available()
}

/// Whether a build on disk would take less memory than `bytes`.
pub(super) fn saves_memory(bytes: u64) -> bool {
    bytes > MIN_STAGED_BYTES
}
