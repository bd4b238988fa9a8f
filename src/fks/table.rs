//! Lookups over a table's bytes.

use std::fmt;

use bytes::Bytes;
use rayon::prelude::*;

use super::MAX_KEY_BYTES;
use super::layout::{BUCKET_BYTES, Bucket, HASH_ID, HEADER_BYTES, Hashers, Records};
use crate::le;
use crate::sys::{accelerated, prefetch};

/// Keys in flight in a batch: enough that a line has arrived by the time its stage comes round.
const GROUP: usize = 64;
/// The share of a parallel pass that one thread takes at a time.
const BUCKETS_PER_RUN: usize = 1024;

/// An immutable set of byte strings. Clones share their memory.
#[derive(Clone)]
pub struct Table {
    bytes: Bytes,
    buckets: Bytes,
    records: Bytes,
    hashers: Hashers,
    keys: u64,
    key_bytes: u64,
    width: usize,
    mean_key_bytes: usize,
}

impl Table {
    /// Reads the header. Damage past it can make answers wrong, but cannot make a lookup panic.
    pub(crate) fn from_bytes(bytes: Bytes) -> Option<Self> {
        let [hash_id, keys, key_bytes, buckets, width, seeds @ ..] = le::words::<8>(&bytes)?;
        let records_at =
            usize::try_from(buckets).ok()?.checked_mul(BUCKET_BYTES)?.checked_add(HEADER_BYTES)?;
        let record_bytes = bytes.len().checked_sub(records_at)? as u64;
        let plausible = buckets > 0 && width <= MAX_KEY_BYTES as u64 && keys.max(key_bytes) <= record_bytes;
        (hash_id == HASH_ID && plausible).then(|| Self {
            buckets: bytes.slice(HEADER_BYTES..records_at),
            records: bytes.slice(records_at..),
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
        self.bytes.len() as u64
    }

    /// Whether `key` is in the set.
    pub fn contains(&self, key: &[u8]) -> bool {
        accelerated(
            #[inline(always)]
            || self.contains_portable(key),
        )
    }

    /// Whether each of `keys` is in the set. Faster than a loop on a large table, since the keys'
    /// cache misses overlap.
    pub fn contains_batch<K: AsRef<[u8]>>(&self, keys: &[K]) -> Vec<bool> {
        accelerated(
            #[inline(always)]
            || self.contains_batch_portable(keys),
        )
    }

    #[inline(always)]
    pub(super) fn contains_portable(&self, key: &[u8]) -> bool {
        let signature = self.hashers.signature(key);
        let bucket = Bucket::read(&self.buckets()[self.hashers.bucket(signature, self.buckets().len())]);
        let (occupied, rank) = self.probe(bucket, signature);
        if !occupied {
            return false;
        }
        // Guess where the key is, so that it arrives together with the lengths that say so.
        let guess = bucket.offset() + rank * self.mean_key_bytes;
        prefetch(&self.records, guess);
        prefetch(&self.records, guess + bucket.len() + key.len());
        self.records().locate(bucket, rank).and_then(|range| self.records.get(range)) == Some(key)
    }

    #[inline(always)]
    pub(super) fn contains_batch_portable<K: AsRef<[u8]>>(&self, keys: &[K]) -> Vec<bool> {
        let (buckets, records) = (self.buckets(), self.records());
        let mut answers = vec![false; keys.len()];
        let mut hashed = [(0, 0); GROUP];
        let mut candidates = [(0, Bucket::default(), 0); GROUP];
        let mut places = [const { 0..0 }; GROUP];
        for (keys, answers) in keys.chunks(GROUP).zip(answers.chunks_mut(GROUP)) {
            for (key, hashed) in keys.iter().zip(&mut hashed) {
                let signature = self.hashers.signature(key.as_ref());
                let index = self.hashers.bucket(signature, buckets.len());
                prefetch(&self.buckets, index * BUCKET_BYTES);
                *hashed = (signature, index);
            }
            // Whether a slot is occupied is a coin toss to the branch predictor, so the list of
            // candidates grows by arithmetic.
            let mut count = 0;
            for (position, &(signature, index)) in hashed[..keys.len()].iter().enumerate() {
                let bucket = Bucket::read(&buckets[index]);
                let (occupied, rank) = self.probe(bucket, signature);
                prefetch(records.bytes, (bucket.offset() + rank * self.width) * usize::from(occupied));
                candidates[count] = (position, bucket, rank);
                count += usize::from(occupied);
            }
            for (&(_, bucket, rank), place) in candidates[..count].iter().zip(&mut places) {
                *place = records.locate(bucket, rank).unwrap_or(usize::MAX..usize::MAX);
                prefetch(records.bytes, place.start);
                prefetch(records.bytes, place.end.wrapping_sub(1));
            }
            for (&(position, ..), place) in candidates[..count].iter().zip(&places) {
                answers[position] = records.bytes.get(place.clone()) == Some(keys[position].as_ref());
            }
        }
        answers
    }

    /// All keys, in no useful order, as runs that threads can share out.
    pub(crate) fn key_runs(&self) -> impl IndexedParallelIterator<Item = Vec<&[u8]>> {
        self.buckets().par_chunks(BUCKETS_PER_RUN).map(|buckets| {
            let mut keys = Vec::with_capacity(buckets.len() * 7);
            accelerated(
                #[inline(always)]
                || self.records().for_each_key(buckets, |key| keys.push(key)),
            );
            keys
        })
    }

    /// Whether the signature's slot is occupied, and how many occupied slots precede it.
    #[inline(always)]
    fn probe(&self, bucket: Bucket, signature: u64) -> (bool, usize) {
        let bit = 1 << self.hashers.second_level(bucket.function()).hash(signature);
        (bucket.slots & bit != 0, (bucket.slots & (bit - 1)).count_ones() as usize)
    }

    #[inline(always)]
    fn buckets(&self) -> &[[u8; BUCKET_BYTES]] {
        self.buckets.as_chunks().0
    }

    #[inline(always)]
    fn records(&self) -> Records<'_> {
        Records { bytes: &self.records, width: self.width }
    }
}

impl fmt::Debug for Table {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Table").field("keys", &self.keys).finish_non_exhaustive()
    }
}
