//! The approximate place of a bucket's record, known before the bucket is read.
//!
//! Without this index, a single lookup would wait for the bucket and then for the record. The index
//! is small enough to stay in cache, so the bucket and the record are fetched at once. The index is
//! only a hint: it is not stored, and no answer depends on it.

use std::borrow::Cow;
use std::sync::Arc;

use super::layout::{BUCKET_BYTES, Bucket};
use crate::sys::{Backing, prefetch_for_now};

const BUCKETS_PER_ENTRY: usize = 16;
/// Offsets count in this unit, so that 32 bits span 64 GiB. In a larger table the entries wrap,
/// which only makes the hint useless.
const UNIT_BYTES: usize = 16;
const LINE_BYTES: usize = 64;
/// How many buckets are read together from a mapped table. It is a multiple of [`BUCKETS_PER_ENTRY`].
const BUCKETS_PER_READ: usize = 16 << 10;
/// How much is fetched around a guess.
pub(super) const NEARBY_BYTES: usize = 8 * LINE_BYTES;
/// With keys longer than this, a record often lies outside what is fetched.
pub(super) const COVERED_KEY_BYTES: usize = 32;

/// The record offset of every sixteenth bucket, and the end of the records.
#[derive(Clone)]
pub(super) struct SparseIndex(Arc<[u32]>);

impl SparseIndex {
    pub(super) fn new(buckets: &[[u8; BUCKET_BYTES]], record_bytes: usize, backing: &Backing) -> Self {
        let mut block = Cow::default();
        let starts = (0..buckets.len().div_ceil(BUCKETS_PER_ENTRY)).map(|entry| {
            let first = entry * BUCKETS_PER_ENTRY;
            if first.is_multiple_of(BUCKETS_PER_READ) {
                block =
                    backing.read(buckets[first..buckets.len().min(first + BUCKETS_PER_READ)].as_flattened());
            }
            Bucket::read(&block.as_chunks().0[first % BUCKETS_PER_READ]).offset()
        });
        Self(starts.chain([record_bytes]).map(|offset| (offset / UNIT_BYTES) as u32).collect())
    }

    pub(super) fn size_bytes(&self) -> usize {
        size_of_val(&*self.0)
    }

    /// Starts loading the part of `records` where the record of bucket number `bucket` should be.
    #[inline(always)]
    pub(super) fn prefetch_record(&self, records: &[u8], bucket: usize) {
        let first = self.guess_middle(bucket).wrapping_sub((NEARBY_BYTES - LINE_BYTES) / 2);
        for line in 0..NEARBY_BYTES / LINE_BYTES {
            prefetch_for_now(records, first.wrapping_add(line * LINE_BYTES));
        }
    }

    /// The middle of the bucket's record, if the records between two entries were all of one size.
    #[inline(always)]
    pub(super) fn guess_middle(&self, bucket: usize) -> usize {
        let entry = bucket / BUCKETS_PER_ENTRY;
        let (next, first) = (self.0[entry + 1], self.0[entry]);
        let stretch = next.wrapping_sub(first) as usize * UNIT_BYTES;
        let halves = 2 * (bucket % BUCKETS_PER_ENTRY) + 1;
        first as usize * UNIT_BYTES + stretch * halves / (2 * BUCKETS_PER_ENTRY)
    }
}
