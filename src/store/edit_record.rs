//! What a log entry says of one set's edits. No I/O.

use std::fmt;

use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use xxhash_rust::xxh3::xxh3_64;

use crate::edits::Records;

/// The edits are those of `checkpoint`, `segments` and `batches`, applied in that order. The first two
/// may overlap what follows them, which does no harm, since each entry's last edit is still its last.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct EditRecord {
    /// Of the layer's hash, so that a checkpoint is in the order that its readers want.
    pub(crate) seed: u64,
    /// Edits made in this generation or before do not count.
    pub(crate) cleared: u64,
    /// The generation of the oldest list that these edits may be served with. Once an edit has been
    /// forgotten, an older list would give an answer that was never right.
    pub(crate) needs_list: u64,
    /// The latest entry that brought the set edits.
    pub(crate) mark: Mark,
    /// The edits that were in force at its mark.
    pub(crate) checkpoint: Stored,
    /// Earlier batches, moved out of the log as they were.
    pub(crate) segments: Vec<Stored>,
    pub(crate) batches: Vec<Batch>,
}

/// One log entry, in a way that a restore cannot confuse with another.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Mark {
    pub(crate) generation: u64,
    pub(crate) nonce: u32,
}

/// Edits up to `mark`, in objects under `snapshots/`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Stored {
    pub(crate) mark: Mark,
    pub(crate) objects: Vec<String>,
    /// Of their records.
    pub(crate) bytes: u64,
}

/// The edits that one entry brought.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Batch {
    pub(crate) mark: Mark,
    pub(crate) records: Records,
}

/// The mark stands for the records, which may be megabytes.
impl PartialEq for Batch {
    fn eq(&self, other: &Self) -> bool {
        self.mark == other.mark
    }
}

impl EditRecord {
    /// That of a set which has no edit before the entry `generation`.
    pub(crate) fn new(seed: u64, generation: u64, needs_list: u64) -> Self {
        Self { seed, cleared: generation - 1, needs_list, ..Self::default() }
    }

    /// Whether there is nothing to apply. Otherwise every edit may still have expired.
    pub(crate) fn is_empty(&self) -> bool {
        self.objects().next().is_none() && self.batches.is_empty()
    }

    pub(crate) fn objects(&self) -> impl Iterator<Item = &str> {
        self.stored().flat_map(|stored| &stored.objects).map(String::as_str)
    }

    pub(crate) fn batch_bytes(&self) -> u64 {
        self.batches.iter().map(|batch| batch.records.bytes().len() as u64).sum()
    }

    /// What a restart reads.
    pub(crate) fn size_bytes(&self) -> u64 {
        self.stored().map(|stored| stored.bytes).sum::<u64>() + self.batch_bytes()
    }

    /// Whether the entry `mark` is known to be in this record's history.
    pub(crate) fn has(&self, mark: Mark) -> bool {
        let mut marks =
            self.stored().map(|stored| stored.mark).chain(self.batches.iter().map(|batch| batch.mark));
        mark == self.mark || marks.any(|own| own == mark)
    }

    pub(crate) fn batches_after(&self, generation: u64) -> &[Batch] {
        &self.batches[self.batches.partition_point(|batch| batch.mark.generation <= generation)..]
    }

    /// Drops the segments and batches that hold nothing after `generation`.
    pub(crate) fn drop_through(&mut self, generation: u64) {
        self.segments.retain(|segment| segment.mark.generation > generation);
        self.batches.retain(|batch| batch.mark.generation > generation);
    }

    /// This record with only the batches that `earlier` lacks, unless more than that has changed.
    pub(super) fn since(&self, earlier: &Self) -> Option<Self> {
        let (shared, later) = self.batches.split_at_checked(earlier.batches.len())?;
        let marks_agree = shared.last().is_none_or(|batch| batch.mark == earlier.mark);
        (marks_agree && self.stored().eq(earlier.stored())).then(|| Self {
            checkpoint: self.checkpoint.clone(),
            segments: self.segments.clone(),
            batches: later.to_vec(),
            ..*self
        })
    }

    pub(super) fn is_in_order(&self, generation: u64) -> bool {
        let segments = self.segments.iter().map(|segment| segment.mark);
        let marks = segments.chain(self.batches.iter().map(|batch| batch.mark)).chain([self.mark]);
        marks.map(|mark| mark.generation).chain([generation]).is_sorted()
    }

    fn stored(&self) -> impl Iterator<Item = &Stored> {
        [&self.checkpoint].into_iter().chain(&self.segments)
    }
}

/// In hex, and then their checksum: JSON alone would not notice a changed digit.
impl Serialize for Records {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&fmt::from_fn(|out| {
            self.bytes().chunks(4096).try_for_each(|chunk| out.write_str(&const_hex::encode(chunk)))?;
            write!(out, "{:016x}", xxh3_64(self.bytes()))
        }))
    }
}

impl<'de> Deserialize<'de> for Records {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let decode = |text: &str| {
            let mut bytes = const_hex::decode(text).ok()?;
            let checksum = u64::from_be_bytes(*bytes.last_chunk()?);
            bytes.truncate(bytes.len() - 8);
            (xxh3_64(&bytes) == checksum).then(|| Self::parse(bytes.into()))?
        };
        decode(Deserialize::deserialize(deserializer)?)
            .ok_or_else(|| D::Error::custom("its edits do not match their checksum"))
    }
}
