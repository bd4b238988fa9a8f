//! What the log says of one set's edits.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::generation::{EntryId, Generation};
use crate::edits::Records;
use crate::set::SetName;

/// The edits of one commit, by set. Their generations are left at 0.
pub(crate) type Batches = BTreeMap<SetName, Records>;

/// A set's edits are `checkpoint`, `segments` and `batches`, applied in that order. The first two may
/// overlap what follows them. That does no harm, since each key's last edit is still applied last.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct EditRecord {
    /// The seed of the layer's hash. With it, a checkpoint is in the order that its readers want.
    pub(crate) seed: u64,
    /// Edits made in this generation or before do not count.
    pub(crate) cleared: Generation,
    /// The generation of the oldest list that these edits may be served with. Once an edit has been
    /// forgotten, an older list would give an answer that was never right.
    pub(crate) needs_list: Generation,
    /// The latest entry that edited the set.
    #[serde(rename = "mark")]
    pub(crate) last: EntryId,
    /// The edits that were in force at one entry.
    pub(crate) checkpoint: Stored,
    /// Earlier batches, moved out of the log as they were.
    pub(crate) segments: Vec<Stored>,
    pub(crate) batches: Vec<Batch>,
    /// Some of these edits may have fields, such as a value.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) has_fields: bool,
}

/// Edits up to the entry `last`, in objects under `snapshots/`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Stored {
    #[serde(rename = "mark")]
    pub(crate) last: EntryId,
    pub(crate) objects: Vec<String>,
    /// The size of the objects' records.
    pub(crate) bytes: u64,
}

/// The edits that one entry brought.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Batch {
    #[serde(rename = "mark")]
    pub(crate) entry: EntryId,
    pub(crate) records: Records,
}

/// The entry's ID stands for the records, which may be megabytes.
impl PartialEq for Batch {
    fn eq(&self, other: &Self) -> bool {
        self.entry == other.entry
    }
}

impl Eq for Batch {}

impl EditRecord {
    /// The record of a set that has no edit before the entry `generation`.
    pub(super) fn new(seed: u64, generation: Generation, needs_list: Generation) -> Self {
        Self { seed, cleared: generation - 1, needs_list, ..Self::default() }
    }

    /// Whether there is nothing to apply. Otherwise every edit may still have expired.
    pub(crate) fn is_empty(&self) -> bool {
        self.objects().next().is_none() && self.batches.is_empty()
    }

    /// The checkpoint, and then the segments.
    pub(crate) fn stored(&self) -> impl Iterator<Item = &Stored> {
        [&self.checkpoint].into_iter().chain(&self.segments)
    }

    pub(crate) fn objects(&self) -> impl Iterator<Item = &str> {
        self.stored().flat_map(|stored| &stored.objects).map(String::as_str)
    }

    pub(crate) fn batch_bytes(&self) -> u64 {
        self.batches.iter().map(|batch| batch.records.bytes().len() as u64).sum()
    }

    /// Whether `entry` is known to be in this record's history.
    pub(crate) fn has(&self, entry: EntryId) -> bool {
        entry == self.last
            || self.stored().any(|stored| stored.last == entry)
            || self.batches.iter().any(|batch| batch.entry == entry)
    }

    pub(crate) fn batches_after(&self, generation: Generation) -> &[Batch] {
        &self.batches[self.batches.partition_point(|batch| batch.entry.generation <= generation)..]
    }

    /// Drops the segments and batches that hold nothing after `generation`.
    pub(super) fn drop_through(&mut self, generation: Generation) {
        self.segments.retain(|segment| segment.last.generation > generation);
        self.batches.retain(|batch| batch.entry.generation > generation);
    }
}
