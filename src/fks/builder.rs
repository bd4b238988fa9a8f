//! Builds a table from a stream of keys, in parallel and in little more than its own size.
//!
//! Every key inserted is at all times either staged or placed, so a failed draw loses none.

use std::{fmt, io, mem, thread};

use rayon::prelude::*;

use super::labelled::Join;
use super::layout::{BUCKET_BYTES, Bucket, HEADER_BYTES, Hashers, PADDING_BYTES, Records};
use super::place::Plan;
use super::staging::{KeyStats, Partition};
use super::{MAX_KEY_BYTES, Table};
use crate::le;
use crate::sys::{Buffer, enter_background};

pub(crate) const PARTITIONS: usize = 1024;
/// Small sets use fewer shards than partitions, as each shard rounds its buckets up.
const MIN_KEYS_PER_SHARD: usize = 2048;
const FIRST_MERGE_BYTES: usize = 16 << 10;
/// At 10⁹ keys, about one draw in five has a signature collision. With fewer keys, hardly any draw has one.
pub(crate) const MAX_DRAWS: u32 = 64;

/// Labels in the order of their keys' positions, each after its length.
type LabelPieces = Vec<Vec<u8>>;

/// Why a table was not built.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum BuildError {
    /// A key of this many bytes is longer than [`MAX_KEY_BYTES`].
    #[error("a key has {0} bytes and a table holds at most {MAX_KEY_BYTES}: store a hash of it")]
    KeyTooLong(usize),
    /// The system refused memory.
    #[error("the system refused memory for the table ({0}): free some, or split the list")]
    Memory(#[from] io::Error),
    /// No draw of hash functions separated the keys.
    #[error("{MAX_DRAWS} draws of hash functions all collided on these keys: split the list")]
    Unseparated,
}

/// Collects keys for a [`Table`]. Duplicates are merged, and take no lasting memory.
pub struct Builder {
    draw: Box<dyn FnMut() -> [u64; 3] + Send>,
    hashers: Hashers,
    partitions: Vec<Partition>,
    /// A partition that outgrows this size merges its duplicates. Distinct keys spread evenly, so
    /// one partition's size after a merge sets the threshold for all. A list without duplicates
    /// thus pays for only a few merges.
    merge_at_bytes: usize,
    /// How many threads may merge duplicates while keys are inserted.
    merge_threads: usize,
}

impl Builder {
    /// A builder with freshly drawn hash functions.
    pub fn new() -> Self {
        Self::with_draws(Box::new(rand::random))
    }

    pub(crate) fn with_draws(mut draw: Box<dyn FnMut() -> [u64; 3] + Send>) -> Self {
        Self {
            hashers: Hashers::new(draw()),
            draw,
            partitions: empty_partitions(None),
            merge_at_bytes: FIRST_MERGE_BYTES,
            merge_threads: 1,
        }
    }

    /// A builder that partitions keys as `table` does.
    pub(crate) fn like(table: &Table) -> Self {
        Self { hashers: table.hashers, ..Self::new() }
    }

    /// Makes this builder, which must be empty, keep a label with each key. With `None` it keeps no labels.
    pub(crate) fn joining(self, join: Option<Join>) -> Self {
        let merge_threads = if join.is_some() { rayon::current_num_threads() } else { 1 };
        Self { partitions: empty_partitions(join), merge_threads, ..self }
    }

    pub(crate) fn join(&self) -> Option<Join> {
        self.partitions[0].join
    }

    /// Adds `key` to the set.
    #[inline]
    pub fn insert(&mut self, key: &[u8]) -> Result<(), BuildError> {
        self.insert_labelled(key, &[])
    }

    /// Adds `key`, and `label` too if the builder keeps labels.
    #[inline]
    pub(crate) fn insert_labelled(&mut self, key: &[u8], label: &[u8]) -> Result<(), BuildError> {
        if key.len() > MAX_KEY_BYTES {
            return Err(BuildError::KeyTooLong(key.len()));
        }
        let index = self.hashers.bucket(self.hashers.signature(key), PARTITIONS);
        let partition = &mut self.partitions[index];
        partition.push(key, label)?;
        if partition.size_bytes() > self.merge_at_bytes {
            self.merge(index)?;
        }
        Ok(())
    }

    #[inline(never)]
    fn merge(&mut self, index: usize) -> io::Result<()> {
        let (hashers, limit) = (&self.hashers, self.merge_at_bytes);
        let partition = &mut self.partitions[index];
        partition.merge_duplicates(hashers)?;
        self.merge_at_bytes = limit.max(partition.size_bytes() * 3 / 2);
        let had_duplicates = self.merge_at_bytes < limit + limit / 4;
        // A list that repeats a few keys fills only their partitions.
        let is_among_many = partition.size_bytes() > limit / 2;
        if self.merge_threads == 1 || !had_duplicates || !is_among_many {
            return Ok(());
        }
        // Joining labels is slow enough to hold up the reader. So the partitions that would soon follow
        // this one are merged now, side by side. The inserting thread may belong to no pool.
        let merge_nearly_full = |partitions: &mut [Partition]| {
            enter_background();
            let mut nearly_full =
                partitions.iter_mut().filter(|other| other.size_bytes() > limit - limit / 4);
            nearly_full.try_for_each(|other| other.merge_duplicates(hashers).map(drop))
        };
        thread::scope(|scope| {
            let shares = self.partitions.chunks_mut(PARTITIONS.div_ceil(self.merge_threads));
            let spawn = |share| thread::Builder::new().spawn_scoped(scope, move || merge_nearly_full(share));
            let threads = shares.map(spawn).collect::<io::Result<Vec<_>>>()?;
            threads.into_iter().try_for_each(|thread| thread.join().expect("a merge panicked"))
        })
    }

    /// How many keys are staged, unmerged duplicates included, and the bytes they take.
    pub(crate) fn staged(&self) -> (u64, u64) {
        self.partitions
            .iter()
            .fold((0, 0), |(keys, bytes), part| (keys + part.len() as u64, bytes + part.held_bytes() as u64))
    }

    pub(crate) fn hashers(&self) -> Hashers {
        self.hashers
    }

    /// Draws new hash functions. The caller must take any staged keys, and insert them again.
    pub(crate) fn draw_again(&mut self) {
        self.hashers = Hashers::new((self.draw)());
    }

    /// Hands over the keys that are staged.
    pub(crate) fn take_partitions(&mut self) -> Vec<Partition> {
        let empty = empty_partitions(self.join());
        mem::replace(&mut self.partitions, empty)
    }

    /// Builds the table, on rayon's threads.
    pub fn build(self) -> Result<Table, BuildError> {
        self.build_labelled().map(|(table, _)| table)
    }

    /// Builds the table, and gives its keys' labels too.
    pub(crate) fn build_labelled(mut self) -> Result<(Table, LabelPieces), BuildError> {
        for _ in 0..MAX_DRAWS {
            if let Some(built) = self.try_draw()? {
                return Ok(built);
            }
        }
        Err(BuildError::Unseparated)
    }

    /// Builds with the current hash functions. If they fail, stages all keys again under new functions.
    fn try_draw(&mut self) -> Result<Option<(Table, LabelPieces)>, BuildError> {
        let hashers = self.hashers;
        let stats: Vec<KeyStats> = self
            .partitions
            .par_iter_mut()
            .map(|part| part.merge_duplicates(&hashers))
            .collect::<io::Result<_>>()?;
        let total = sum(&stats);
        if total.collision {
            self.redraw()?;
            return Ok(None);
        }

        let shards = (total.keys / MIN_KEYS_PER_SHARD).next_power_of_two().min(PARTITIONS);
        let partitions_per_shard = PARTITIONS / shards;
        let plan = Plan::new(hashers, total, shards);
        let Plan { buckets_per_shard, width, .. } = plan;
        let sizes: Vec<usize> = (self.partitions.par_chunks(partitions_per_shard))
            .zip(stats.par_chunks(partitions_per_shard))
            .map(|(shard, stats)| plan.record_bytes(shard, sum(stats)))
            .collect();

        let header = plan.header(total);
        let records_at = header.records_at();
        let mut bytes = Buffer::zeroed(records_at + sizes.iter().sum::<usize>() + PADDING_BYTES)?;
        bytes[..HEADER_BYTES].copy_from_slice(&header.to_bytes());
        let (front, records) = bytes.split_at_mut(records_at);
        let buckets = front[HEADER_BYTES..].as_chunks_mut().0;

        let join = self.join();
        let labels: Vec<_> = (self.partitions.par_chunks_mut(partitions_per_shard))
            .zip(buckets.par_chunks_mut(buckets_per_shard))
            .zip(carve(records, &sizes))
            .map(|((shard, buckets), (offset, records))| {
                let labels = plan.place(shard, buckets, records, offset);
                if labels.is_some() {
                    shard.fill_with(|| Partition::new(join));
                } else {
                    buckets.fill([0; BUCKET_BYTES]);
                }
                labels
            })
            .collect();
        if labels.iter().all(Option::is_some) {
            let table = Table::from_bytes(bytes.freeze()).expect("the header was just written");
            return Ok(Some((table, labels.into_iter().flatten().collect())));
        }

        self.redraw()?;
        let mut places = Vec::new();
        let mut labels = labels.iter().flatten().flat_map(|piece| le::strings(piece));
        for bucket in buckets.iter().map(Bucket::read) {
            Records { bytes: records, width }.for_each_place(bucket, |place| places.push(place));
            for place in places.drain(..) {
                self.insert_labelled(&records[place], labels.next().unwrap_or_default())?;
            }
        }
        Ok(None)
    }

    fn redraw(&mut self) -> Result<(), BuildError> {
        self.draw_again();
        for partition in self.take_partitions() {
            partition.entries().try_for_each(|(key, label)| self.insert_labelled(key, label))?;
        }
        Ok(())
    }
}

impl Default for Builder {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Builder {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Builder").finish_non_exhaustive()
    }
}

fn empty_partitions(join: Option<Join>) -> Vec<Partition> {
    (0..PARTITIONS).map(|_| Partition::new(join)).collect()
}

fn sum(stats: &[KeyStats]) -> KeyStats {
    stats.iter().copied().sum()
}

/// Cuts `bytes` into consecutive pieces of these sizes, each with its offset.
fn carve<'a>(mut bytes: &'a mut [u8], sizes: &[usize]) -> Vec<(usize, &'a mut [u8])> {
    let mut end = 0;
    let pieces = sizes.iter().map(|&size| {
        let piece;
        (piece, bytes) = mem::take(&mut bytes).split_at_mut(size);
        end += size;
        (end - size, piece)
    });
    pieces.collect()
}
