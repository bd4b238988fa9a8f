//! The second level: sorts a shard's keys into its buckets and finds each a perfect function.

use super::assembly::{Assembly, Output, Piece};
use super::layout::{BUCKET_BYTES, Bucket, FUNCTIONS, Hashers, Header, length_bytes, write_record};
use super::staging::{KeyStats, Partition};
use crate::sys::{accelerated, give_way, prefetch};

const KEYS_PER_BUCKET: usize = 6;
const KEYS_PER_TURN: usize = 2048;
const BUCKETS_PER_TURN: usize = 256;
/// How many keys are on their way into the cache while earlier ones are copied.
const KEYS_AHEAD: usize = 32;

type Entry<'a> = (u64, &'a [u8]);

/// What all shards of one table share.
pub(crate) struct Plan {
    hashers: Hashers,
    buckets: usize,
    pub(super) buckets_per_shard: usize,
    /// The length of every key, or 0 if they vary.
    pub(super) width: usize,
}

impl Plan {
    /// `total` covers all of the table's keys, without duplicates.
    pub(crate) fn new(hashers: Hashers, total: KeyStats, shards: usize) -> Self {
        let buckets_per_shard = total.keys.div_ceil(KEYS_PER_BUCKET * shards).max(1);
        let width = if total.shortest == total.longest { total.longest } else { 0 };
        Self { hashers, buckets: shards * buckets_per_shard, buckets_per_shard, width }
    }

    pub(super) fn header(&self, KeyStats { keys, key_bytes, .. }: KeyStats) -> Header {
        Header { keys, key_bytes, buckets: self.buckets, width: self.width, seeds: self.hashers.seeds }
    }

    /// Starts the table to which the shards' pieces are appended, in shard order.
    pub(crate) fn assembly<O: Output>(&self, total: KeyStats, output: O) -> Assembly<O> {
        Assembly::new(self.header(total), output)
    }

    /// Places one shard by itself. Returns `None` if some bucket has no collision-free function.
    pub(crate) fn piece(&self, shard: Partition, stats: KeyStats) -> Option<Piece> {
        let shard = [shard];
        let mut buckets = vec![[0; BUCKET_BYTES]; self.buckets_per_shard];
        let mut records = vec![0; self.record_bytes(&shard, stats)];
        let is_placed = accelerated(
            #[inline(always)]
            || self.place(&shard, &mut buckets, &mut records, 0),
        );
        is_placed.then_some(Piece { buckets, records, key_bytes: stats.key_bytes })
    }

    /// The exact size of a shard's records, so that shards can be written side by side at once.
    pub(super) fn record_bytes(&self, shard: &[Partition], stats: KeyStats) -> usize {
        if self.width != 0 {
            return stats.key_bytes;
        }
        if stats.longest <= u8::MAX.into() {
            return stats.key_bytes + stats.keys;
        }
        let (entries, ends) = self.sort(shard);
        let lengths: usize = runs(&entries, &ends).map(|keys| keys.len() * self.length_bytes(keys)).sum();
        stats.key_bytes + lengths
    }

    /// Writes a shard's buckets and records. The records start at `offset` among all of the table's
    /// records. Returns false if some bucket has no collision-free function.
    #[inline(always)]
    pub(super) fn place(
        &self,
        shard: &[Partition],
        buckets: &mut [[u8; BUCKET_BYTES]],
        records: &mut [u8],
        offset: usize,
    ) -> bool {
        let (entries, ends) = self.sort(shard);
        let mut upcoming = entries.iter().skip(KEYS_AHEAD);
        let mut by_rank: [&[u8]; 64] = [&[]; 64];
        let mut at = 0;
        for (index, (keys, bucket)) in runs(&entries, &ends).zip(buckets).enumerate() {
            if index % BUCKETS_PER_TURN == 0 {
                give_way();
            }
            let Some((function, slots)) = self.separate(keys) else {
                return false;
            };
            let hash = self.hashers.second_level(function);
            for &(signature, key) in keys {
                if let Some((_, later)) = upcoming.next() {
                    prefetch(later, 0);
                    prefetch(later, later.len());
                }
                by_rank[(slots & ((1 << hash.hash(signature)) - 1)).count_ones() as usize] = key;
            }
            let length_bytes = self.length_bytes(keys);
            Bucket::new(slots, offset + at, function, length_bytes == 2).write(bucket);
            at += write_record(&by_rank[..keys.len()], length_bytes, &mut records[at..]);
        }
        true
    }

    /// The first function that gives each key a slot of its own, and the bitmap of the occupied slots.
    #[inline(always)]
    fn separate(&self, keys: &[Entry<'_>]) -> Option<(u64, u64)> {
        (0..FUNCTIONS).find_map(|function| {
            let hash = self.hashers.second_level(function);
            let slots = keys.iter().fold(0u64, |slots, &(signature, _)| slots | 1 << hash.hash(signature));
            (slots.count_ones() as usize == keys.len()).then_some((function, slots))
        })
    }

    #[inline(always)]
    fn length_bytes(&self, keys: &[Entry<'_>]) -> usize {
        length_bytes(keys.iter().map(|&(_, key)| key), self.width)
    }

    /// A counting sort by bucket: the entries, and where each bucket's run ends.
    #[inline(always)]
    fn sort<'a>(&self, shard: &'a [Partition]) -> (Vec<Entry<'a>>, Vec<usize>) {
        let mut hashed = Vec::with_capacity(shard.iter().map(Partition::len).sum());
        let mut cursors = vec![0; self.buckets_per_shard];
        let shards = self.buckets / self.buckets_per_shard;
        for partition in shard {
            for key in partition.keys() {
                if hashed.len() % KEYS_PER_TURN == 0 {
                    give_way();
                }
                let signature = self.hashers.signature(key);
                let first = self.hashers.bucket(signature, shards) * self.buckets_per_shard;
                let bucket = self.hashers.bucket(signature, self.buckets) - first;
                cursors[bucket] += 1;
                hashed.push((bucket, (signature, key)));
            }
        }
        let mut start = 0;
        for cursor in &mut cursors {
            start += std::mem::replace(cursor, start);
        }
        give_way();
        let mut entries: Vec<Entry<'a>> = vec![(0, &[]); hashed.len()];
        for (bucket, entry) in hashed {
            entries[cursors[bucket]] = entry;
            cursors[bucket] += 1;
        }
        (entries, cursors)
    }
}

fn runs<'a, 'k>(entries: &'a [Entry<'k>], ends: &'a [usize]) -> impl Iterator<Item = &'a [Entry<'k>]> {
    ends.iter().scan(0, |start, &end| Some(&entries[std::mem::replace(start, end)..end]))
}
