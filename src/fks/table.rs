//! Lookups over a table's bytes.

use std::fmt;

use bytes::Bytes;
use rayon::prelude::*;

use super::layout::{BUCKET_BYTES, Bucket, HASH_ID, HEADER_BYTES, Hashers, Records};
use super::sparse_index::{COVERED_KEY_BYTES, SparseIndex};
use super::{MAX_KEY_BYTES, Run, batch};
use crate::le;
use crate::sys::{accelerated, give_way, prefetch_for_now};

/// The share of a parallel pass that one thread takes at a time.
const BUCKETS_PER_RUN: usize = 1024;

/// An immutable set of byte strings. Clones share their memory.
#[derive(Clone)]
pub struct Table {
    bytes: Bytes,
    buckets: Bytes,
    records: Bytes,
    sparse_index: SparseIndex,
    pub(super) hashers: Hashers,
    keys: u64,
    key_bytes: u64,
    width: usize,
    mean_key_bytes: usize,
}

impl Table {
    /// Checks the header. Damage past it can make answers wrong, but cannot make a lookup panic.
    pub(crate) fn from_bytes(bytes: Bytes) -> Option<Self> {
        let [hash_id, keys, key_bytes, buckets, width, seeds @ ..] = le::words::<8>(&bytes)?;
        let records_at =
            usize::try_from(buckets).ok()?.checked_mul(BUCKET_BYTES)?.checked_add(HEADER_BYTES)?;
        let record_bytes = bytes.len().checked_sub(records_at)? as u64;
        let plausible = buckets > 0 && width <= MAX_KEY_BYTES as u64 && keys.max(key_bytes) <= record_bytes;
        (hash_id == HASH_ID && plausible).then(|| Self {
            buckets: bytes.slice(HEADER_BYTES..records_at),
            records: bytes.slice(records_at..),
            sparse_index: SparseIndex::new(
                bytes[HEADER_BYTES..records_at].as_chunks().0,
                record_bytes as usize,
            ),
            bytes,
            hashers: Hashers::new(seeds),
            keys,
            key_bytes,
            width: width as usize,
            mean_key_bytes: (key_bytes / keys.max(1)) as usize,
        })
    }

    pub(crate) fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    /// The number of keys.
    pub fn len(&self) -> u64 {
        self.keys
    }

    /// Whether there are no keys.
    pub fn is_empty(&self) -> bool {
        self.keys == 0
    }

    /// The total length of the keys.
    pub fn key_bytes(&self) -> u64 {
        self.key_bytes
    }

    /// The memory that the table takes, keys included.
    pub fn size_bytes(&self) -> u64 {
        (self.bytes.len() + self.sparse_index.size_bytes()) as u64
    }

    /// Whether `key` is in the set.
    #[inline]
    pub fn contains(&self, key: &[u8]) -> bool {
        let signature = self.hashers.signature(key);
        let index = self.hashers.bucket(signature, self.buckets().len());
        let bucket = Bucket::read(&self.buckets()[index]);
        self.sparse_index.prefetch_record(&self.records, index);
        let slot = self.hashers.second_level(bucket.function()).hash(signature);
        // Kept short, so that the processor can run on into a caller's next lookup during the miss.
        bucket.is_occupied(slot) && self.holds(bucket, slot, key)
    }

    /// Whether each of `keys` is in the set. Faster than a loop on a large table, since the keys'
    /// cache misses overlap.
    pub fn contains_batch<K: AsRef<[u8]>>(&self, keys: &[K]) -> Vec<bool> {
        accelerated(
            #[inline(always)]
            || batch::contains(self, keys),
        )
    }

    #[inline]
    fn holds(&self, bucket: Bucket, slot: u64, key: &[u8]) -> bool {
        accelerated(
            #[inline(always)]
            move || {
                let (records, rank) = (self.records(), bucket.rank(slot));
                if self.mean_key_bytes > COVERED_KEY_BYTES {
                    let guess = self.guess_key_start(bucket, rank);
                    prefetch_for_now(records.bytes, guess);
                    prefetch_for_now(records.bytes, guess + key.len());
                }
                records.locate(bucket, rank).is_some_and(|place| records.has_at(place, key))
            },
        )
    }

    /// About where a key is, so that it can be fetched along with the lengths that locate it.
    #[inline(always)]
    pub(super) fn guess_key_start(&self, bucket: Bucket, rank: usize) -> usize {
        bucket.offset() + bucket.len() * usize::from(self.width == 0) + rank * self.mean_key_bytes
    }

    /// All keys, in no useful order, as runs that threads can share out.
    pub(crate) fn par_runs(&self) -> impl IndexedParallelIterator<Item = Run<'_>> {
        (0..self.run_count()).into_par_iter().map(|index| self.run(index))
    }

    /// The same on one thread.
    pub(crate) fn runs(&self) -> impl Iterator<Item = Run<'_>> {
        (0..self.run_count()).map(|index| self.run(index))
    }

    pub(crate) fn run_count(&self) -> usize {
        self.buckets().len().div_ceil(BUCKETS_PER_RUN)
    }

    /// Empty past the last.
    pub(crate) fn run(&self, index: usize) -> Run<'_> {
        give_way();
        let buckets = self.buckets().chunks(BUCKETS_PER_RUN).nth(index).unwrap_or_default();
        let mut spans = Vec::with_capacity(buckets.len() * 7);
        accelerated(
            #[inline(always)]
            || {
                for bucket in buckets.iter().map(Bucket::read) {
                    self.records().for_each_place(bucket, |place| spans.push(place));
                }
            },
        );
        Run { bytes: (*self.records).into(), spans }
    }

    /// Calls `visit` with each key, on one thread, until it fails.
    pub(crate) fn try_for_each<E>(&self, mut visit: impl FnMut(&[u8]) -> Result<(), E>) -> Result<(), E> {
        self.runs().try_for_each(|run| run.iter().try_for_each(&mut visit))
    }

    /// How many of its keys are `wanted`, on one thread.
    pub(crate) fn count(&self, wanted: impl Fn(&[u8]) -> bool) -> u64 {
        self.runs().map(|run| run.iter().filter(|key| wanted(key)).count() as u64).sum()
    }

    #[inline(always)]
    pub(super) fn buckets(&self) -> &[[u8; BUCKET_BYTES]] {
        self.buckets.as_chunks().0
    }

    #[inline(always)]
    pub(super) fn records(&self) -> Records<'_> {
        Records { bytes: &self.records, width: self.width }
    }
}

impl fmt::Debug for Table {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Table").field("keys", &self.keys).finish_non_exhaustive()
    }
}
