//! When edits move out of the log, and when they are written afresh.
//!
//! *Sealing* moves the log's batches to segments, so that the log can be trimmed. A *checkpoint* replaces
//! a set's segments with its edits in force. Together they keep the store within about twice that size.

use std::time::Duration;

use super::edit_record::{EditRecord, Stored};
use super::generation::EntryId;
use super::state::{State, Unsealed};
use crate::set::SetName;

#[derive(Clone, Copy)]
pub(crate) struct Compaction {
    /// A writer seals the log when it has this many deltas, or batches of this weight.
    pub(crate) deltas: u64,
    pub(crate) bytes: u64,
    /// A set whose batches weigh less than this gets no segment, unless the log is full or idle. Otherwise
    /// edits that are spread over many sets would each cost an upload.
    pub(crate) least_segment: u64,
    /// A set gets a checkpoint when it has this many segments.
    pub(crate) segments: usize,
    /// How long a checkpoint waits, so that followers pass it and need not download it.
    pub(crate) settle: Duration,
    /// About how often a replica looks for work that no writer has done.
    pub(crate) tidy: Duration,
}

impl Default for Compaction {
    fn default() -> Self {
        Self {
            deltas: 1000,
            // A manifest carries up to this much. Reading it takes three times as much, within the overdraft.
            bytes: 3 << 20,
            least_segment: 16 << 10,
            segments: 64,
            settle: Duration::from_secs(5),
            tidy: Duration::from_secs(30),
        }
    }
}

impl Compaction {
    /// An idle log is sealed sooner, as no writer has to wait for that.
    pub(crate) fn needs_seal(&self, state: &State, is_idle: bool) -> bool {
        let deltas = state.manifest.map_or(0, |manifest| state.generation - manifest);
        let is_worth_tidying = is_idle && deltas.max(state.unsealed().batches) >= self.deltas.div_ceil(10);
        deltas >= self.deltas || self.is_full(state) || is_worth_tidying
    }

    /// Whether a manifest would carry as many batches as it may.
    pub(crate) fn is_full(&self, state: &State) -> bool {
        state.unsealed().weight() >= self.bytes
    }

    /// The sets whose batches a seal moves out of the log.
    pub(crate) fn sets_to_seal<'a>(
        &self,
        state: &'a State,
        is_idle: bool,
    ) -> Vec<(&'a SetName, &'a EditRecord)> {
        let least = if is_idle || self.is_full(state) { 0 } else { self.least_segment };
        let sets = state.edits.iter().map(|(name, record)| (name, &**record));
        let weight = |record: &EditRecord| {
            Unsealed { batches: record.batches.len() as u64, bytes: record.batch_bytes() }.weight()
        };
        sets.filter(|(_, record)| weight(record) > least).collect()
    }

    /// `live_bytes` is the size of the edits in force. The batches of a busy set are left to the next seal.
    pub(crate) fn needs_checkpoint(&self, record: &EditRecord, live_bytes: u64, is_idle: bool) -> bool {
        let batch_bytes = if is_idle { record.batch_bytes() } else { 0 };
        let sealed_bytes: u64 = record.segments.iter().map(|segment| segment.bytes).sum();
        record.segments.len() >= self.segments
            || sealed_bytes > record.checkpoint.bytes
            || record.checkpoint.bytes + sealed_bytes + batch_bytes > 2 * live_bytes
    }
}

/// A set's batches from the entry `first` on, as they have been stored.
pub(crate) struct Segment {
    pub(crate) set: SetName,
    pub(crate) first: EntryId,
    pub(crate) stored: Stored,
}

impl Segment {
    /// Puts the segment in the place of its batches. False if another change has taken any of them.
    pub(super) fn apply(&self, next: &mut State) -> bool {
        let replace = |record: &mut EditRecord| {
            let place = |entry| record.batches.iter().position(|batch| batch.entry == entry);
            let (Some(0), Some(last)) = (place(self.first), place(self.stored.last)) else { return false };
            record.batches.drain(..=last);
            record.segments.push(self.stored.clone());
            true
        };
        next.change_edits(&self.set, replace) == Some(true)
    }
}

/// A set's edits in force, as they have been stored. It applies only to the history that it was made in.
pub(crate) struct Checkpoint {
    pub(crate) set: SetName,
    pub(crate) seed: u64,
    /// The set's checkpoint when this one was made.
    pub(crate) replaces: Stored,
    pub(crate) stored: Stored,
}

impl Checkpoint {
    /// Puts the checkpoint in the place of all that it holds. False if it is of no use any more.
    pub(super) fn apply(&self, next: &mut State) -> bool {
        let generation = self.stored.last.generation;
        let replace = |record: &mut EditRecord| {
            let is_useful = record.seed == self.seed
                && record.checkpoint == self.replaces
                && generation >= record.checkpoint.last.generation
                && generation > record.cleared;
            if is_useful {
                record.checkpoint = self.stored.clone();
                record.drop_through(generation);
            }
            is_useful
        };
        next.change_edits(&self.set, replace) == Some(true)
    }
}
