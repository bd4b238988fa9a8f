//! When edits move out of the log, and when they are written afresh.
//!
//! *Sealing* moves the log's batches to segments, so that the log can be trimmed. A *checkpoint* replaces
//! a set's segments with its edits in force. Together they keep the store within about twice that size.

use std::time::Duration;

use crate::store::{EditRecord, Entry, Mark, Stored};

#[derive(Clone, Copy)]
pub(crate) struct Compaction {
    /// A writer seals the log when it has this many steps, or batches of this many bytes.
    pub(crate) steps: u64,
    pub(crate) bytes: u64,
    pub(crate) segments: usize,
    /// How long a checkpoint waits, so that followers pass it and need not download it.
    pub(crate) settle: Duration,
    /// About how often a replica looks for work that no writer has done.
    pub(crate) tidy: Duration,
}

impl Default for Compaction {
    fn default() -> Self {
        Self {
            steps: 1000,
            // A whole entry carries up to this. Reading it takes three times as much, within the overdraft.
            bytes: 3 << 20,
            segments: 64,
            settle: Duration::from_secs(5),
            tidy: Duration::from_secs(30),
        }
    }
}

impl Compaction {
    /// An idle log is sealed sooner, as no writer has to wait for that.
    pub(crate) fn needs_seal(&self, head: &Entry, is_idle: bool) -> bool {
        let steps = head.base.map_or(0, |base| head.generation - base);
        let batches = head.edits.values().map(|record| record.batches.len() as u64).max().unwrap_or(0);
        steps.max(batches) >= if is_idle { self.steps.div_ceil(10) } else { self.steps }
            || head.batch_bytes() >= self.bytes
    }

    /// `live_bytes` is the size of the edits in force.
    pub(crate) fn needs_checkpoint(&self, record: &EditRecord, live_bytes: u64, is_idle: bool) -> bool {
        let slack = if is_idle { 0 } else { self.bytes / 64 };
        let sealed_bytes: u64 = record.segments.iter().map(|segment| segment.bytes).sum();
        record.segments.len() >= self.segments
            || sealed_bytes > record.checkpoint.bytes
            || record.size_bytes() > 2 * live_bytes + slack
    }
}

/// Replaces the batches from `first` to the mark of `segment`. False if another change has taken any.
pub(crate) fn seal(record: &mut EditRecord, first: Mark, segment: &Stored) -> bool {
    let is_at = |mark| record.batches.iter().position(|batch| batch.mark == mark);
    let (Some(0), Some(last)) = (is_at(first), is_at(segment.mark)) else { return false };
    record.batches.drain(..=last);
    record.segments.push(segment.clone());
    true
}

/// Replaces all up to the mark of `checkpoint`, which was made when the record was `earlier`, in the
/// same history. False if it is of no use any more.
pub(crate) fn checkpoint(record: &mut EditRecord, earlier: &EditRecord, checkpoint: &Stored) -> bool {
    let generation = checkpoint.mark.generation;
    let is_useful = record.seed == earlier.seed
        && record.checkpoint == earlier.checkpoint
        && generation >= record.checkpoint.mark.generation
        && generation > record.cleared;
    if is_useful {
        record.checkpoint = checkpoint.clone();
        record.drop_through(generation);
    }
    is_useful
}
