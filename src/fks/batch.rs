//! Many lookups at once, as a pipeline.
//!
//! A lookup is three dependent reads: bucket, lengths, key. Each stage prefetches for the next, and
//! the stages work on different groups of keys, so that the hashing of one group hides the memory
//! latency of the others. The time left is mostly spent waiting to issue prefetches, since a core can
//! have only so many misses in flight.

use super::Table;
use super::fsst::Scratch;
use super::layout::{BUCKET_BYTES, Bucket};
use crate::sys::{prefetch, prefetch_later_key};

const GROUP: usize = 32;
const STAGES: usize = 4;

/// What a lookup tells of one key. The default stands for a key that is absent.
pub(super) trait Answer: Copy + Default {
    /// Starts loading what [`new`](Self::new) will read.
    #[inline(always)]
    fn prefetch(_table: &Table, _bucket: usize) {}

    /// The answer for a key that has been compared with key number `rank` of bucket number `bucket`.
    fn new(is_same: bool, table: &Table, bucket: usize, rank: usize) -> Self;
}

impl Answer for bool {
    #[inline(always)]
    fn new(is_same: bool, _: &Table, _: usize, _: usize) -> Self {
        is_same
    }
}

/// The key's position.
impl Answer for Option<u64> {
    #[inline(always)]
    fn prefetch(table: &Table, bucket: usize) {
        table.ranks.prefetch(bucket);
    }

    #[inline(always)]
    fn new(is_same: bool, table: &Table, bucket: usize, rank: usize) -> Self {
        is_same.then_some(table.ranks.position(bucket, table.buckets()).wrapping_add(rank as u64))
    }
}

/// The state of one group of keys as it passes through the stages.
#[derive(Default)]
struct Flight {
    /// Each key's signature and bucket number.
    hashed: [(u64, usize); GROUP],
    /// The keys whose slot is occupied: position in the group, bucket and rank.
    candidates: [(usize, Bucket, usize); GROUP],
    places: [(usize, usize); GROUP],
    count: usize,
}

#[inline(always)]
pub(super) fn look_up<K: AsRef<[u8]>, T: Answer>(table: &Table, keys: &[K]) -> Vec<T> {
    let mut answers = vec![T::default(); keys.len()];
    let mut flights: [Flight; STAGES] = Default::default();
    let groups = keys.len().div_ceil(GROUP);
    let span = |group: usize| group * GROUP..keys.len().min(group * GROUP + GROUP);
    for step in 0..groups + STAGES - 1 {
        let in_stage = |stage: usize| step.checked_sub(stage).filter(|&group| group < groups);
        if let Some(group) = in_stage(0) {
            flights[group % STAGES].hash(table, &keys[span(group).start..]);
        }
        if let Some(group) = in_stage(2) {
            flights[group % STAGES].locate::<T>(table);
        }
        if let Some(group) = in_stage(1) {
            flights[group % STAGES].probe(table, span(group).len());
        }
        if let Some(group) = in_stage(3) {
            flights[group % STAGES].compare(table, &keys[span(group)], &mut answers[span(group)]);
        }
    }
    answers
}

impl Flight {
    /// Hashes the first group of `keys`, and prefetches their buckets.
    #[inline(always)]
    fn hash<K: AsRef<[u8]>>(&mut self, table: &Table, keys: &[K]) {
        let buckets = table.buckets();
        for (position, (key, hashed)) in keys.iter().zip(&mut self.hashed).enumerate() {
            prefetch_later_key(keys, position);
            let signature = table.hashers.signature(key.as_ref());
            let index = table.hashers.bucket(signature, buckets.len());
            prefetch(buckets.as_flattened(), index * BUCKET_BYTES);
            *hashed = (signature, index);
        }
    }

    /// Lists the keys whose slot is occupied. The branch predictor cannot guess which slots are
    /// occupied, so the list grows by arithmetic.
    #[inline(always)]
    fn probe(&mut self, table: &Table, keys: usize) {
        let (buckets, records) = (table.buckets(), table.records());
        let mut count = 0;
        for (position, &(signature, index)) in self.hashed[..keys].iter().enumerate() {
            let bucket = Bucket::read(&buckets[index]);
            let slot = table.hashers.second_level(bucket.function()).hash(signature);
            self.candidates[count % GROUP] = (position, bucket, bucket.rank(slot));
            count += usize::from(bucket.is_occupied(slot));
        }
        for &(_, bucket, rank) in &self.candidates[..count] {
            // The lengths are read as a word, which may lie across two cache lines.
            let start = bucket.offset() + rank * records.width;
            prefetch(records.bytes, start);
            prefetch(records.bytes, start + 7);
            prefetch(records.bytes, table.guess_key_start(bucket, rank) + 16);
        }
        self.count = count;
    }

    #[inline(always)]
    fn locate<T: Answer>(&mut self, table: &Table) {
        let records = table.records();
        for (&(position, bucket, rank), place) in self.candidates[..self.count].iter().zip(&mut self.places) {
            T::prefetch(table, self.hashed[position % GROUP].1);
            let found = records.locate(bucket, rank).unwrap_or(usize::MAX..usize::MAX);
            prefetch(records.bytes, found.start);
            prefetch(records.bytes, found.end.wrapping_sub(1));
            *place = (found.start, found.end);
        }
    }

    #[inline(always)]
    fn compare<K: AsRef<[u8]>, T: Answer>(&self, table: &Table, keys: &[K], answers: &mut [T]) {
        let records = table.records();
        let candidates = self.candidates[..self.count].iter().zip(&self.places);
        if let Some(symbols) = &table.symbols {
            let mut text = Scratch::default();
            for (&(position, _, rank), &(start, end)) in candidates {
                let is_same = records.has_coded_at(start..end, keys[position].as_ref(), symbols, &mut text);
                answers[position] = T::new(is_same, table, self.hashed[position % GROUP].1, rank);
            }
        } else {
            for (&(position, _, rank), &(start, end)) in candidates {
                let is_same = records.has_at(start..end, keys[position].as_ref());
                answers[position] = T::new(is_same, table, self.hashed[position % GROUP].1, rank);
            }
        }
    }
}
