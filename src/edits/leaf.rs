//! One leaf of a layer: its totals, a word for each of 64 buckets, and its records.
//!
//! A bucket's word has the offset of its records, and a 32-bit Bloom filter of them. So a key that has
//! no edit, which is the usual case, costs one cache line.

use std::ops::{AddAssign, SubAssign};

use bytes::Bytes;

use super::{Action, Edit, Time};
use crate::le::{put_words, u64_at};
use crate::sys::{Buffer, prefetch};

pub(super) const BUCKET_BITS: u32 = 6;
pub(super) const BUCKETS: usize = 1 << BUCKET_BITS;
const WORDS_AT: usize = 16;
/// One word more than there are buckets, which ends the last.
const RECORDS_AT: usize = WORDS_AT + 8 * (BUCKETS + 1);

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Totals {
    pub(crate) adds: u64,
    pub(crate) removes: u64,
    /// Of the records alone.
    pub(crate) bytes: u64,
}

impl Totals {
    #[inline]
    pub(crate) fn edits(self) -> u64 {
        self.adds + self.removes
    }
}

impl AddAssign for Totals {
    fn add_assign(&mut self, other: Self) {
        self.adds += other.adds;
        self.removes += other.removes;
        self.bytes += other.bytes;
    }
}

impl SubAssign for Totals {
    fn sub_assign(&mut self, other: Self) {
        self.adds -= other.adds;
        self.removes -= other.removes;
        self.bytes -= other.bytes;
    }
}

/// Its records are in the order of their hashes.
#[derive(Clone)]
pub(super) struct Leaf(Bytes);

impl Leaf {
    /// What one takes beside its records.
    pub(super) const OVERHEAD_BYTES: u64 = RECORDS_AT as u64 + 64;

    #[inline(always)]
    pub(super) fn prefetch_word(&self, bucket: usize) {
        prefetch(&self.0, WORDS_AT + 8 * bucket);
    }

    /// False if no entry in `bucket` has that hash.
    #[inline(always)]
    pub(super) fn may_hold(&self, bucket: usize, hash: u64) -> bool {
        self.word(bucket) & signature(hash) == signature(hash)
    }

    #[inline(always)]
    pub(super) fn bucket(&self, bucket: usize) -> &[u8] {
        &self.0[(self.word(bucket) >> 32) as usize..(self.word(bucket + 1) >> 32) as usize]
    }

    pub(super) fn edits(&self) -> impl Iterator<Item = Edit<'_>> {
        Edit::all(&self.0[RECORDS_AT..])
    }

    pub(super) fn totals(&self) -> Totals {
        let counts = u64_at(&self.0, 0);
        Totals {
            adds: counts >> 32,
            removes: counts as u32 as u64,
            bytes: (self.0.len() - RECORDS_AT) as u64,
        }
    }

    pub(super) fn first_expiry(&self) -> Time {
        Time(u64_at(&self.0, 8))
    }

    /// Whether the two lie as [`pack`] left them.
    pub(super) fn is_packed_before(&self, next: &Self) -> bool {
        self.0.as_ptr().wrapping_add(self.packed_bytes()) == next.0.as_ptr()
    }

    /// So that no word lies across two cache lines.
    fn packed_bytes(&self) -> usize {
        self.0.len().next_multiple_of(8)
    }

    #[inline(always)]
    fn word(&self, bucket: usize) -> u64 {
        u64_at(&self.0, WORDS_AT + 8 * bucket)
    }
}

/// Copies of `leaves`, end to end in memory that goes back to the system when the last of them does.
///
/// Leaves grow through the allocator's size classes, and leave its pages half empty. That cost millions
/// of edits two thirds as much again as their records.
pub(super) fn pack(leaves: &[&Leaf]) -> Option<Vec<Leaf>> {
    let mut buffer = Buffer::default();
    buffer.append(leaves.iter().map(|leaf| leaf.packed_bytes()).sum()).ok()?;
    let mut places = Vec::new();
    let mut at = 0;
    for leaf in leaves {
        places.push(at..at + leaf.0.len());
        buffer[at..at + leaf.0.len()].copy_from_slice(&leaf.0);
        at += leaf.packed_bytes();
    }
    let bytes = buffer.freeze();
    Some(places.into_iter().map(|place| Leaf(bytes.slice(place))).collect())
}

#[inline(always)]
fn signature(hash: u64) -> u64 {
    1 << (hash & 31) | 1 << (hash >> 5 & 31)
}

/// Makes leaves one after another, each from its buckets in order.
pub(super) struct LeafBuilder {
    bytes: Vec<u8>,
    signatures: [u64; BUCKETS],
    sizes: [u64; BUCKETS],
}

impl LeafBuilder {
    pub(super) fn new() -> Self {
        Self { bytes: vec![0; RECORDS_AT], signatures: [0; BUCKETS], sizes: [0; BUCKETS] }
    }

    #[inline]
    pub(super) fn push(&mut self, bucket: usize, hash: u64, edit: Edit<'_>) {
        self.append(bucket, signature(hash), edit.bytes());
    }

    #[inline]
    pub(super) fn copy_bucket(&mut self, bucket: usize, from: &Leaf) {
        self.append(bucket, from.word(bucket) as u32 as u64, from.bucket(bucket));
    }

    /// Takes the leaf, and begins the next.
    pub(super) fn finish(&mut self) -> Leaf {
        let mut counts = 0;
        let mut first_expiry = Time::NEVER;
        for edit in Edit::all(&self.bytes[RECORDS_AT..]) {
            counts += if edit.action() == Action::Add { 1 << 32 } else { 1 };
            first_expiry = first_expiry.min(edit.expires());
        }
        let mut words = [0; BUCKETS + 3];
        words[..2].copy_from_slice(&[counts, first_expiry.0]);
        let mut offset = RECORDS_AT as u64;
        for bucket in 0..BUCKETS {
            words[2 + bucket] = offset << 32 | std::mem::take(&mut self.signatures[bucket]);
            offset += std::mem::take(&mut self.sizes[bucket]);
        }
        words[2 + BUCKETS] = offset << 32;
        put_words(&mut self.bytes, &words);
        let leaf = Leaf(Bytes::copy_from_slice(&self.bytes));
        self.bytes.truncate(RECORDS_AT);
        leaf
    }

    #[inline(always)]
    fn append(&mut self, bucket: usize, signature: u64, records: &[u8]) {
        self.signatures[bucket] |= signature;
        self.sizes[bucket] += records.len() as u64;
        self.bytes.extend_from_slice(records);
    }
}
