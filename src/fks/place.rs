//! The second level: sorts a shard's keys into its buckets and finds each a perfect function.

use super::assembly::{Assembly, Piece};
use super::labelled::{Labelled, Staged, staged};
use super::layout::{BUCKET_BYTES, Bucket, FUNCTIONS, Hashers, Header, length_bytes, write_record};
use super::staging::{KeyStats, Partition};
use crate::output::Output;
use crate::sys::{accelerated, give_way, prefetch};

const KEYS_PER_BUCKET: usize = 6;
const KEYS_PER_TURN: usize = 2048;
const BUCKETS_PER_TURN: usize = 256;
/// How many keys are on their way into the cache while earlier ones are copied.
const KEYS_AHEAD: usize = 32;

/// A staged key with its signature.
type Entry<S> = (u64, S);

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

    /// Places one shard by itself, and gives its labels too. Returns `None` if some bucket has no
    /// collision-free function.
    pub(crate) fn piece(&self, shard: Partition, stats: KeyStats) -> Option<(Piece, Vec<u8>)> {
        let shard = [shard];
        let mut buckets = vec![[0; BUCKET_BYTES]; self.buckets_per_shard];
        let mut records = vec![0; self.record_bytes(&shard, stats)];
        let labels = self.place(&shard, &mut buckets, &mut records, 0)?;
        Some((Piece { buckets, records, key_bytes: stats.key_bytes }, labels))
    }

    /// The exact size of a shard's records, so that shards can be written side by side at once.
    pub(super) fn record_bytes(&self, shard: &[Partition], stats: KeyStats) -> usize {
        if self.width != 0 {
            return stats.key_bytes;
        }
        if stats.longest <= u8::MAX.into() {
            return stats.key_bytes + stats.keys;
        }
        match shard[0].join {
            None => stats.key_bytes + self.all_length_bytes::<&[u8]>(shard),
            Some(_) => stats.key_bytes + self.all_length_bytes::<Labelled<'_>>(shard),
        }
    }

    fn all_length_bytes<'a, S: Staged<'a>>(&self, shard: &'a [Partition]) -> usize {
        let (entries, ends) = self.sort::<S>(shard);
        runs(&entries, &ends).map(|keys| keys.len() * self.length_bytes(keys)).sum()
    }

    /// Writes a shard's buckets and records. The records start at `offset` among all of the table's
    /// records. Returns the keys' labels in the table's order, each after its length. Returns `None` if
    /// some bucket has no collision-free function.
    pub(super) fn place(
        &self,
        shard: &[Partition],
        buckets: &mut [[u8; BUCKET_BYTES]],
        records: &mut [u8],
        offset: usize,
    ) -> Option<Vec<u8>> {
        accelerated(
            #[inline(always)]
            || match shard[0].join {
                None => self.place_as::<&[u8]>(shard, buckets, records, offset),
                Some(_) => self.place_as::<Labelled<'_>>(shard, buckets, records, offset),
            },
        )
    }

    #[inline(always)]
    fn place_as<'a, S: Staged<'a>>(
        &self,
        shard: &'a [Partition],
        buckets: &mut [[u8; BUCKET_BYTES]],
        records: &mut [u8],
        offset: usize,
    ) -> Option<Vec<u8>> {
        let (entries, ends) = self.sort::<S>(shard);
        let label_bytes =
            shard.iter().map(Partition::size_bytes).sum::<usize>().saturating_sub(records.len());
        let mut labels = Vec::with_capacity(if S::HAS_LABEL { label_bytes } else { 0 });
        let mut labels_by_rank: [&[u8]; 64] = [&[]; 64];
        let mut upcoming = entries.iter().skip(KEYS_AHEAD);
        let mut by_rank: [&[u8]; 64] = [&[]; 64];
        let mut at = 0;
        for (index, (keys, bucket)) in runs(&entries, &ends).zip(buckets).enumerate() {
            if index % BUCKETS_PER_TURN == 0 {
                give_way();
            }
            let (function, slots) = self.separate(keys)?;
            let hash = self.hashers.second_level(function);
            for &(signature, key) in keys {
                if let Some((_, later)) = upcoming.next() {
                    prefetch(later.extent(), 0);
                    prefetch(later.extent(), later.extent().len());
                }
                let rank = (slots & ((1 << hash.hash(signature)) - 1)).count_ones() as usize;
                by_rank[rank] = key.key();
                if S::HAS_LABEL {
                    labels_by_rank[rank] = key.stored_label();
                }
            }
            if S::HAS_LABEL {
                labels_by_rank[..keys.len()].iter().for_each(|label| labels.extend_from_slice(label));
            }
            let length_bytes = self.length_bytes(keys);
            Bucket::new(slots, offset + at, function, length_bytes == 2).write(bucket);
            at += write_record(&by_rank[..keys.len()], length_bytes, &mut records[at..]);
        }
        labels.shrink_to_fit();
        Some(labels)
    }

    /// The first function that gives each key a slot of its own, and the bitmap of the occupied slots.
    #[inline(always)]
    fn separate<S: Copy>(&self, keys: &[Entry<S>]) -> Option<(u64, u64)> {
        (0..FUNCTIONS).find_map(|function| {
            let hash = self.hashers.second_level(function);
            let slots = keys.iter().fold(0u64, |slots, &(signature, _)| slots | 1 << hash.hash(signature));
            (slots.count_ones() as usize == keys.len()).then_some((function, slots))
        })
    }

    #[inline(always)]
    fn length_bytes<'a, S: Staged<'a>>(&self, keys: &[Entry<S>]) -> usize {
        length_bytes(keys.iter().map(|&(_, key)| key.key()), self.width)
    }

    /// A counting sort by bucket: the entries, and where each bucket's run ends.
    #[inline(always)]
    fn sort<'a, S: Staged<'a>>(&self, shard: &'a [Partition]) -> (Vec<Entry<S>>, Vec<usize>) {
        let mut hashed = Vec::with_capacity(shard.iter().map(Partition::len).sum());
        let mut cursors = vec![0; self.buckets_per_shard];
        let shards = self.buckets / self.buckets_per_shard;
        for partition in shard {
            for key in staged::<S>(partition.bytes(), partition.len()) {
                if hashed.len() % KEYS_PER_TURN == 0 {
                    give_way();
                }
                let signature = self.hashers.signature(key.key());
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
        let mut entries = vec![(0, S::default()); hashed.len()];
        for (bucket, entry) in hashed {
            entries[cursors[bucket]] = entry;
            cursors[bucket] += 1;
        }
        (entries, cursors)
    }
}

fn runs<'a, S>(entries: &'a [Entry<S>], ends: &'a [usize]) -> impl Iterator<Item = &'a [Entry<S>]> {
    ends.iter().scan(0, |start, &end| Some(&entries[std::mem::replace(start, end)..end]))
}
