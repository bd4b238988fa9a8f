//! The position of each key: how many keys lie before it in the table.
//!
//! Positions let something else store one item for each key, with no gaps and in a section of its own.
//! The number of keys before every eighth bucket is stored. The other buckets are counted from the nearer
//! of those, and so within one cache line.

use std::io;

use bytes::Bytes;

use super::Table;
use super::layout::{BUCKET_BYTES, Bucket};
use crate::output::Output;
use crate::sys::{Backing, prefetch_for_now};

const BUCKETS_PER_RANK: usize = 8;
const BUCKETS_PER_WRITE: usize = 16 << 10;

/// A word for every eighth bucket, and one for the end. A table that does not number its keys has none.
#[derive(Clone)]
pub(super) struct Ranks {
    pub(super) bytes: Bytes,
    backing: Backing,
}

impl Ranks {
    pub(super) fn new(bytes: Bytes) -> Self {
        Self { backing: Backing::of(&bytes), bytes }
    }

    #[inline(always)]
    pub(super) fn prefetch(&self, bucket: usize) {
        prefetch_for_now(&self.bytes, 8 * nearest_rank(bucket));
    }

    /// The position of the first key of bucket number `bucket`. Without ranks it is meaningless.
    #[inline(always)]
    pub(super) fn position(&self, bucket: usize, buckets: &[[u8; BUCKET_BYTES]]) -> u64 {
        let rank = nearest_rank(bucket);
        let before = self.bytes.as_chunks().0.get(rank).map_or(0, |&word| u64::from_le_bytes(word));
        let anchor = buckets.len().min(rank * BUCKETS_PER_RANK);
        let between = count_keys(&buckets[anchor.min(bucket)..anchor.max(bucket)]);
        if anchor <= bucket { before.wrapping_add(between) } else { before.wrapping_sub(between) }
    }

    /// Like [`position`](Self::position), but touches no mapped page. Without ranks it gives 0.
    pub(super) fn first_position(
        &self,
        bucket: usize,
        buckets: &[[u8; BUCKET_BYTES]],
        table: &Backing,
    ) -> u64 {
        let rank = bucket / BUCKETS_PER_RANK;
        let Some(word) = self.bytes.get(8 * rank..8 * rank + 8) else { return 0 };
        let between = table.read(buckets[rank * BUCKETS_PER_RANK..bucket].as_flattened());
        crate::le::u64_at(&self.backing.read(word), 0).wrapping_add(count_keys(between.as_chunks().0))
    }
}

#[inline(always)]
fn nearest_rank(bucket: usize) -> usize {
    (bucket + BUCKETS_PER_RANK / 2) / BUCKETS_PER_RANK
}

#[inline(always)]
fn count_keys(buckets: &[[u8; BUCKET_BYTES]]) -> u64 {
    buckets.iter().map(|bucket| Bucket::read(bucket).len() as u64).sum()
}

impl Table {
    /// The size of the ranks that [`numbered`](Self::numbered) writes.
    pub(crate) fn ranks_size(&self) -> usize {
        8 * (self.buckets().len().div_ceil(BUCKETS_PER_RANK) + 1)
    }

    /// The same table, with a position for each key.
    pub(crate) fn numbered(mut self, mut output: impl Output) -> io::Result<Self> {
        let (mut keys, mut at) = (0u64, 0);
        for buckets in self.buckets().chunks(BUCKETS_PER_WRITE) {
            let mut words = Vec::new();
            for group in self.backing.read(buckets.as_flattened()).as_chunks().0.chunks(BUCKETS_PER_RANK) {
                words.extend(keys.to_le_bytes());
                keys += count_keys(group);
            }
            output.write_at(at, &words)?;
            at += words.len();
        }
        output.write_at(at, &keys.to_le_bytes())?;
        self.ranks = Ranks::new(output.finish(at + 8)?);
        Ok(self)
    }

    /// The stored form of the positions. It is empty if the keys are not numbered.
    pub(crate) fn rank_bytes(&self) -> &Bytes {
        &self.ranks.bytes
    }

    /// Numbers the keys by what [`rank_bytes`](Self::rank_bytes) gave.
    pub(crate) fn with_ranks(mut self, bytes: Bytes) -> Option<Self> {
        let fits = bytes.is_empty() || bytes.len() == self.ranks_size();
        self.ranks = Ranks::new(bytes);
        fits.then_some(self)
    }
}
