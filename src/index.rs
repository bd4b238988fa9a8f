//! The exact structure that holds a list's entries, in whichever layout. Nothing above this names a layout's
//! own type, except to build one.

use std::{fmt, io};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::fks::Table;
use crate::key::KeyType;
use crate::message::{Message, Setting, message};
use crate::output::Output;
use crate::runs::{KeyRuns, KeySet, Run};
use crate::sorted::Sequence;

/// How a set's list is stored. Both layouts are exact, and give the same answers and the same version.
// The variants' comments are the command's help.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "service", derive(clap::ValueEnum))]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Layout {
    /// A perfect hash table, which is the fastest, and takes any keys
    #[default]
    Table,
    /// In order, which is the smallest, for int, uuid, and hex of one length
    Sorted,
}

impl Layout {
    pub(crate) fn is_table(&self) -> bool {
        *self == Self::Table
    }

    /// Refuses a key type that the layout cannot hold.
    pub(crate) fn check(self, key_type: KeyType) -> Result<(), Message> {
        if self.is_table() || matches!(key_type, KeyType::Int | KeyType::Uuid | KeyType::Hex) {
            return Ok(());
        }
        Err(message!(
            "the sorted layout is for the key types int, uuid and hex, and this set has {key_type}: give one of them with {}, or give {}",
            Setting::KEY_TYPE,
            Setting::LAYOUT.set_to("table")
        ))
    }
}

impl fmt::Display for Layout {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(out)
    }
}

/// Clones share their memory.
#[derive(Clone)]
pub(crate) enum Index {
    Table(Table),
    Sorted(Sequence),
}

macro_rules! either {
    ($index:expr, $inner:ident => $body:expr) => {
        match $index {
            Index::Table($inner) => $body,
            Index::Sorted($inner) => $body,
        }
    };
}

impl Index {
    pub(crate) fn layout(&self) -> Layout {
        match self {
            Self::Table(_) => Layout::Table,
            Self::Sorted(_) => Layout::Sorted,
        }
    }

    pub(crate) fn as_table(&self) -> Option<&Table> {
        if let Self::Table(table) = self { Some(table) } else { None }
    }

    pub(crate) fn as_sorted(&self) -> Option<&Sequence> {
        if let Self::Sorted(sequence) = self { Some(sequence) } else { None }
    }

    pub(crate) fn len(&self) -> u64 {
        either!(self, inner => inner.len())
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub(crate) fn bytes(&self) -> &Bytes {
        either!(self, inner => inner.bytes())
    }

    /// The total length of the keys.
    pub(crate) fn key_bytes(&self) -> u64 {
        match self {
            Self::Table(table) => table.key_bytes(),
            Self::Sorted(sequence) => sequence.len() * sequence.width() as u64,
        }
    }

    pub(crate) fn size_bytes(&self) -> u64 {
        either!(self, inner => inner.size_bytes())
    }

    /// The memory that the index takes in addition to its [`bytes`](Self::bytes).
    pub(crate) fn derived_bytes(&self) -> u64 {
        either!(self, inner => inner.derived_bytes())
    }

    /// Whether the index is in a large mapped file.
    pub(crate) fn is_on_disk(&self) -> bool {
        either!(self, inner => inner.is_on_disk())
    }

    pub(crate) fn is_compressed(&self) -> bool {
        self.as_table().is_some_and(Table::is_compressed)
    }

    #[inline]
    pub(crate) fn contains(&self, key: &[u8]) -> bool {
        either!(self, inner => inner.contains(key))
    }

    #[inline]
    pub(crate) fn contains_batch<K: AsRef<[u8]>>(&self, keys: &[K]) -> Vec<bool> {
        either!(self, inner => inner.contains_batch(keys))
    }

    /// The position of each of `keys` that is in the index, which must be [numbered](Self::numbered).
    pub(crate) fn positions(&self, keys: &[&[u8]]) -> Vec<Option<u64>> {
        either!(self, inner => inner.positions(keys))
    }

    /// Like [`positions`](Self::positions), as a part of a pass over another index.
    pub(crate) fn positions_of_run(&self, run: &Run<'_>) -> Vec<Option<u64>> {
        match self {
            Self::Table(table) => table.positions(&run.keys()),
            Self::Sorted(sequence) => sequence.positions_of_run(run),
        }
    }

    /// The same index, with a position for each key. `output` makes a place for a number of bytes.
    pub(crate) fn numbered<O: Output>(self, output: impl Fn(usize) -> io::Result<O>) -> io::Result<Self> {
        let Self::Table(table) = self else { return Ok(self) };
        let ranks = output(table.ranks_size())?;
        table.numbered(ranks).map(Self::Table)
    }

    /// The stored form of the positions. It is empty for sorted keys, whose order numbers them.
    pub(crate) fn rank_bytes(&self) -> Bytes {
        self.as_table().map(|table| table.rank_bytes().clone()).unwrap_or_default()
    }

    /// Takes what [`rank_bytes`](Self::rank_bytes) gave, for an index that `is_numbered` or is not.
    pub(crate) fn with_ranks(self, ranks: Bytes, is_numbered: bool) -> Option<Self> {
        match self {
            Self::Table(table) if is_numbered != ranks.is_empty() => table.with_ranks(ranks).map(Self::Table),
            Self::Sorted(_) if ranks.is_empty() => Some(self),
            _ => None,
        }
    }
}

impl From<Table> for Index {
    fn from(table: Table) -> Self {
        Self::Table(table)
    }
}

impl KeyRuns for Index {
    fn key_count(&self) -> u64 {
        self.len()
    }

    fn run_count(&self) -> usize {
        either!(self, inner => inner.run_count())
    }

    fn run(&self, index: usize) -> Run<'_> {
        either!(self, inner => inner.run(index))
    }
}

impl KeySet for Index {
    fn contains_run(&self, run: &Run<'_>) -> Vec<bool> {
        match self {
            Self::Table(table) => table.contains_run(run),
            Self::Sorted(sequence) => sequence.positions_of_run(run).iter().map(Option::is_some).collect(),
        }
    }
}
