//! Keys waiting to be placed.
//!
//! Keys are scattered by hash into partitions small enough to work on in cache. Equal keys meet in
//! one partition, so each partition can be merged, placed and freed without looking at the others.

use std::io;
use std::ops::Range;

use super::labelled::{self, Join, Labelled, Staged, staged};
use super::layout::Hashers;
use crate::sys::{Buffer, give_way, prefetch};

pub(super) const LENGTH_BYTES: usize = 2;
/// How far ahead keys are prefetched. The processor's own prefetching stops at the end of every page.
pub(super) const READ_AHEAD_BYTES: usize = 1024;
/// How many keys are hashed ahead of a merge, so that their cache misses overlap.
pub(super) const GROUP: usize = 32;
pub(super) const GROUPS_PER_TURN: usize = 64;
/// A merge takes up to 64 bytes a key. Placing takes as much again before the allocator frees the
/// merge's memory.
const WORK_BYTES_PER_KEY: usize = 128;

/// Keys end to end, each after its length.
#[derive(Default)]
pub(crate) struct Partition {
    bytes: Buffer,
    keys: usize,
    /// The partition's largest size before a merge. The pages up to that size stay in use.
    peak_bytes: usize,
    /// With a join, each key is followed by its label.
    pub(super) join: Option<Join>,
}

/// What a partition holds once its duplicates are gone.
#[derive(Clone, Copy)]
pub(crate) struct KeyStats {
    pub(crate) keys: usize,
    pub(crate) key_bytes: usize,
    pub(super) shortest: usize,
    pub(super) longest: usize,
    /// Two distinct keys share a signature, so no second-level function can separate them.
    pub(crate) collision: bool,
}

impl KeyStats {
    pub(super) const EMPTY: Self =
        Self { keys: 0, key_bytes: 0, shortest: usize::MAX, longest: 0, collision: false };

    pub(super) fn of_key(len: usize) -> Self {
        Self { keys: 1, key_bytes: len, shortest: len, longest: len, collision: false }
    }

    pub(super) fn plus(self, other: Self) -> Self {
        Self {
            keys: self.keys + other.keys,
            key_bytes: self.key_bytes + other.key_bytes,
            shortest: self.shortest.min(other.shortest),
            longest: self.longest.max(other.longest),
            collision: self.collision || other.collision,
        }
    }
}

impl std::iter::Sum for KeyStats {
    fn sum<I: Iterator<Item = Self>>(all: I) -> Self {
        all.fold(Self::EMPTY, Self::plus)
    }
}

impl Partition {
    pub(crate) fn new(join: Option<Join>) -> Self {
        Self { join, ..Self::default() }
    }

    /// The most memory that merging or placing takes, for a partition of `keys` keys in `bytes` bytes.
    pub(crate) fn work_bytes(keys: usize, bytes: usize) -> u64 {
        (2 * bytes + WORK_BYTES_PER_KEY * keys) as u64
    }

    /// Adds `keys` keys that take `bytes` bytes. `read` must fill in what [`bytes`](Self::bytes)
    /// gave for those keys.
    pub(crate) fn extend(
        &mut self,
        keys: usize,
        bytes: usize,
        read: impl FnOnce(&mut [u8]) -> io::Result<()>,
    ) -> io::Result<()> {
        read(self.bytes.append(bytes)?).map(|()| self.keys += keys)
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub(super) fn held_bytes(&self) -> usize {
        self.peak_bytes.max(self.bytes.len())
    }

    /// Adds a key. A partition with no join ignores `label`.
    #[inline]
    pub(crate) fn push(&mut self, key: &[u8], label: &[u8]) -> io::Result<()> {
        if self.join.is_some() {
            labelled::append(&mut self.bytes, key, label)?;
        } else {
            let (length, bytes) = self.bytes.append(LENGTH_BYTES + key.len())?.split_at_mut(LENGTH_BYTES);
            length.copy_from_slice(&(key.len() as u16).to_le_bytes());
            bytes.copy_from_slice(key);
        }
        self.keys += 1;
        // Prefetch the cache line that this partition's next key will spill into.
        prefetch(&self.bytes, self.bytes.len() + 48);
        Ok(())
    }

    pub(crate) fn len(&self) -> usize {
        self.keys
    }

    #[inline]
    pub(super) fn size_bytes(&self) -> usize {
        self.bytes.len()
    }

    /// Each key with its label. In a partition with no join, the labels are empty.
    pub(crate) fn entries(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        let (plain, labelled) = if self.join.is_some() { (0, self.keys) } else { (self.keys, 0) };
        let plain = staged::<&[u8]>(&self.bytes, plain).map(|key| (key, &[][..]));
        plain
            .chain(staged::<Labelled<'_>>(&self.bytes, labelled).map(|staged| (staged.key(), staged.label())))
    }

    /// Drops duplicates. Signatures find likely duplicates, and a comparison of the bytes decides.
    pub(crate) fn merge_duplicates(&mut self, hashers: &Hashers) -> io::Result<KeyStats> {
        let Some(join) = self.join else { return Ok(self.merge_in_place(hashers)) };
        let (stats, merged) = labelled::merge(&self.bytes, self.keys, hashers, join);
        if let Some(merged) = merged {
            self.peak_bytes = self.held_bytes();
            self.bytes.truncate(0);
            self.bytes.append(merged.len())?.copy_from_slice(&merged);
            self.keys = stats.keys;
        }
        Ok(stats)
    }

    fn merge_in_place(&mut self, hashers: &Hashers) -> KeyStats {
        let mut merge = Merge { seen: Seen::for_keys(self.keys), kept_bytes: 0, stats: KeyStats::EMPTY };
        let (bytes, mut read): (&mut [u8], _) = (&mut self.bytes, 0);
        let mut hashed = [(0, 0, 0); GROUP];
        for first in (0..self.keys).step_by(GROUP) {
            if first % (GROUP * GROUPS_PER_TURN) == 0 {
                give_way();
            }
            let hashed = &mut hashed[..GROUP.min(self.keys - first)];
            for hashed in &mut *hashed {
                let key = key_at(bytes, read);
                prefetch(bytes, read + READ_AHEAD_BYTES);
                *hashed = (hashers.signature(&bytes[key.clone()]), key.start, key.end);
                merge.seen.prefetch(hashed.0);
                read = key.end;
            }
            for &mut (signature, start, end) in hashed {
                merge.keep_if_new(bytes, start..end, signature, hashers);
            }
        }
        self.peak_bytes = self.held_bytes();
        self.bytes.truncate(merge.kept_bytes);
        self.keys = merge.stats.keys;
        merge.stats
    }
}

/// A merge in progress. The keys that it has kept are at the front of their partition.
struct Merge {
    seen: Seen,
    kept_bytes: usize,
    stats: KeyStats,
}

impl Merge {
    #[inline(always)]
    fn keep_if_new(&mut self, bytes: &mut [u8], key: Range<usize>, signature: u64, hashers: &Hashers) {
        let is_new = self.seen.insert(signature, self.kept_bytes, |other| {
            let other = &bytes[key_at(bytes, other)];
            let is_same = other == &bytes[key.clone()];
            self.stats.collision |= !is_same && hashers.signature(other) == signature;
            is_same
        });
        if !is_new {
            return;
        }
        let entry = key.start - LENGTH_BYTES..key.end;
        if entry.start != self.kept_bytes {
            bytes.copy_within(entry.clone(), self.kept_bytes);
        }
        self.kept_bytes += entry.len();
        self.stats = self.stats.plus(KeyStats::of_key(key.len()));
    }
}

/// The keys that a merge has kept, in a table with linear probing. A slot is one word, so that more slots
/// stay in cache. It holds the top of a signature, and one more than the key's place in its partition.
pub(super) struct Seen(Vec<[u8; 8]>);

impl Seen {
    const OFFSET: u64 = (1 << 48) - 1;

    pub(super) fn for_keys(keys: usize) -> Self {
        Self(vec![[0; 8]; (keys * 4).next_power_of_two()])
    }

    #[inline]
    pub(super) fn prefetch(&self, signature: u64) {
        prefetch(self.0.as_flattened(), (signature as usize & (self.0.len() - 1)) * 8);
    }

    /// Records a key at `offset`, unless `is_same` says that it equals a key already seen.
    /// `is_same` is asked about every seen key with this signature, and about a few others.
    #[inline]
    pub(super) fn insert(
        &mut self,
        signature: u64,
        offset: usize,
        mut is_same: impl FnMut(usize) -> bool,
    ) -> bool {
        let (mask, tag) = (self.0.len() - 1, signature & !Self::OFFSET);
        let mut slot = signature as usize & mask;
        while let other @ 1.. = u64::from_ne_bytes(self.0[slot]) {
            if other & !Self::OFFSET == tag && is_same((other & Self::OFFSET) as usize - 1) {
                return false;
            }
            slot = (slot + 1) & mask;
        }
        self.0[slot] = (tag | (offset as u64 + 1)).to_ne_bytes();
        true
    }
}

#[inline]
fn key_at(bytes: &[u8], entry: usize) -> Range<usize> {
    let start = entry + LENGTH_BYTES;
    start..start + usize::from(u16::from_le_bytes([bytes[entry], bytes[entry + 1]]))
}
