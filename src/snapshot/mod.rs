//! One immutable version of a set, in memory and as a file.
//!
//! The file's sections are the structures' own bytes, so saving copies nothing and loading builds
//! nothing.

mod describe;
mod export;
mod file;
mod read;
#[cfg(test)]
mod tests;
mod version;

use std::io;

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

pub(crate) use describe::{Description, FilterDescription};
pub(crate) use export::KeyWriter;
pub(crate) use file::{Contents, Encoded, SnapshotError, declared_bytes, is_snapshot};
pub(crate) use version::{KeyDigest, Version};

use crate::bloom::{Delta, Filter};
use crate::fks::Table;
use crate::key::KeyType;
use crate::sample::Sample;

/// What every file says of its set, whichever structures it holds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Meta {
    pub(crate) version: Version,
    pub(crate) keys: u64,
    pub(crate) delta: Delta,
    pub(crate) key_type: KeyType,
}

/// The choices that shape a snapshot.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct BuildOptions {
    pub(crate) delta: Delta,
    pub(crate) key_type: KeyType,
    pub(crate) sample_seed: u64,
}

/// The options that someone asked for in so many words.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct ExplicitOptions {
    pub(crate) delta: Option<Delta>,
    pub(crate) key_type: Option<KeyType>,
}

/// Clones share their memory.
#[derive(Clone)]
pub(crate) struct Snapshot {
    pub(crate) meta: Meta,
    pub(crate) filter: Filter,
    /// Absent, like the sample, when the set is approximate only and so holds no keys.
    pub(crate) table: Option<Table>,
    pub(crate) sample: Option<Sample>,
}

/// How many keys one version has that another lacks, and the reverse.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Difference {
    pub(crate) added: u64,
    pub(crate) removed: u64,
}

impl Snapshot {
    /// Completes a snapshot around the table of its canonical keys.
    pub(crate) fn build(table: Table, digest: KeyDigest, options: BuildOptions) -> io::Result<Self> {
        let BuildOptions { delta, key_type, sample_seed } = options;
        let version = Version::new(digest, key_type, delta);
        Ok(Self {
            meta: Meta { version, keys: table.len(), delta, key_type },
            // Seeded by the version, so that every replica has the same false positives.
            filter: Filter::of_table(&table, delta, version.0)?,
            sample: Some(Sample::of_table(&table, sample_seed)),
            table: Some(table),
        })
    }

    /// The filter alone, in memory of its own: a loaded file's sections share one allocation.
    pub(crate) fn without_keys(self) -> io::Result<Self> {
        if self.table.is_none() && self.sample.is_none() {
            return Ok(self);
        }
        Ok(Self { meta: self.meta, filter: self.filter.detached()?, table: None, sample: None })
    }

    pub(crate) fn size_bytes(&self) -> u64 {
        let sample = self.sample.as_ref().map_or(0, |sample| sample.bytes().len());
        self.table.as_ref().map_or(0, Table::size_bytes) + (self.filter.bytes().len() + sample) as u64
    }

    /// Whether swapping one for the other would change nothing that a client can see.
    pub(crate) fn is_equivalent(&self, other: &Self) -> bool {
        let shape = |snapshot: &Self| {
            (snapshot.meta, snapshot.table.is_some(), snapshot.sample.as_ref().map(Sample::seed))
        };
        shape(self) == shape(other)
    }

    /// Exact, or `None` if it would take keys that one side does not hold.
    pub(crate) fn difference_from(&self, old: &Self) -> Option<Difference> {
        let shared = match (&self.table, &old.table) {
            (Some(new), Some(old)) => {
                let (smaller, larger) = if new.len() <= old.len() { (new, old) } else { (old, new) };
                smaller
                    .key_runs()
                    .map(|keys| larger.contains_batch(&keys).into_iter().map(u64::from).sum::<u64>())
                    .sum()
            }
            _ if self.meta.version == old.meta.version => self.meta.keys,
            _ => return None,
        };
        Some(Difference {
            added: self.meta.keys.saturating_sub(shared),
            removed: old.meta.keys.saturating_sub(shared),
        })
    }

    pub(crate) fn to_file(&self) -> Encoded {
        Contents::from(self.clone()).encode()
    }

    pub(crate) fn to_filter_file(&self) -> Encoded {
        Contents { meta: self.meta, table: None, filter: Some(self.filter.clone()), sample: None }.encode()
    }
}

impl From<Snapshot> for Contents {
    fn from(Snapshot { meta, filter, table, sample }: Snapshot) -> Self {
        Self { meta, table, filter: Some(filter), sample }
    }
}

impl TryFrom<Contents> for Snapshot {
    type Error = SnapshotError;

    fn try_from(contents: Contents) -> Result<Self, SnapshotError> {
        let Contents { meta, table, filter, sample } = contents;
        Ok(Self { meta, filter: filter.ok_or(SnapshotError::SampleOnly)?, table, sample })
    }
}

pub(crate) fn sample_file(meta: Meta, sample: Sample) -> Encoded {
    Contents { meta, table: None, filter: None, sample: Some(sample) }.encode()
}
