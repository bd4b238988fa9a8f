//! A builder's partitions, on disk.

use std::io;

use xxhash_rust::xxh3::xxh3_64;

use super::directory::SpillFile;
use super::{MAX_STAGED_BYTES, MIN_STAGED_BYTES, STAGING_OVERHEAD_BYTES, SpillDir};
use crate::budget::Reservation;
use crate::fks::{Builder, Hashers, Join, KeyStats, PARTITIONS, Partition};
use crate::le;
use crate::output::Output;

const LINK_BYTES: usize = 40;
/// Bounds the duplicates that a partition holds while it is read back.
const FIRST_MERGE_BYTES: usize = 256 << 10;

/// The chunks of every partition, in one file. A chunk is a link to its partition's previous chunk, and then
/// its keys. So memory holds only the last link of each partition, however many chunks there are.
pub(crate) struct Chunks {
    pub(super) directory: SpillDir,
    file: SpillFile,
    len: usize,
    last: Vec<Link>,
    /// The number of keys in each partition, counting duplicates.
    keys: Vec<usize>,
    /// How much a builder may stage before it is drained.
    max_staged_bytes: u64,
    /// How the drained builder joins its labels, if it has any.
    pub(super) join: Option<Join>,
}

/// The place and checksums of a chunk. A link of all zeros ends a chain.
#[derive(Clone, Copy, Default)]
struct Link {
    at: usize,
    keys: usize,
    bytes: usize,
    link_checksum: u64,
    keys_checksum: u64,
}

impl Link {
    fn to_bytes(self) -> [u8; LINK_BYTES] {
        let Self { at, keys, bytes, link_checksum, keys_checksum } = self;
        let mut link = [0; LINK_BYTES];
        le::put_words(&mut link, &[at as u64, keys as u64, bytes as u64, link_checksum, keys_checksum]);
        link
    }

    fn from_bytes(link: &[u8; LINK_BYTES]) -> Self {
        let [at, keys, bytes, link_checksum, keys_checksum] =
            [0, 8, 16, 24, 32].map(|at| le::u64_at(link, at));
        Self { at: at as usize, keys: keys as usize, bytes: bytes as usize, link_checksum, keys_checksum }
    }
}

impl Chunks {
    /// Starts an empty file of chunks. Staging may take half of the memory that `memory` can get.
    pub(crate) fn new(directory: &SpillDir, memory: &Reservation) -> io::Result<Self> {
        let share = memory.available().saturating_sub(STAGING_OVERHEAD_BYTES) / 2;
        Ok(Self {
            directory: directory.clone(),
            file: directory.file()?,
            len: 0,
            last: vec![Link::default(); PARTITIONS],
            keys: vec![0; PARTITIONS],
            max_staged_bytes: share.clamp(MIN_STAGED_BYTES, MAX_STAGED_BYTES),
            join: None,
        })
    }

    /// What a builder takes at most, if [`drain_if_full`](Self::drain_if_full) is called often.
    pub(crate) fn staging_bytes(&self) -> u64 {
        self.max_staged_bytes + STAGING_OVERHEAD_BYTES
    }

    pub(crate) fn drain_if_full(&mut self, builder: &mut Builder) -> io::Result<()> {
        if builder.staged().1 > self.max_staged_bytes { self.drain(builder) } else { Ok(()) }
    }

    pub(super) fn drain(&mut self, builder: &mut Builder) -> io::Result<()> {
        self.join = builder.join();
        let partitions = builder.take_partitions().into_iter().zip(self.last.iter_mut().zip(&mut self.keys));
        for (partition, (last, count)) in partitions.filter(|(partition, _)| partition.len() > 0) {
            *count += partition.len();
            let link = last.to_bytes();
            let keys = partition.bytes();
            self.file.write_at(self.len, &link)?;
            self.file.write_at(self.len + LINK_BYTES, keys)?;
            *last = Link {
                at: self.len,
                keys: partition.len(),
                bytes: keys.len(),
                link_checksum: xxh3_64(&link),
                keys_checksum: xxh3_64(keys),
            };
            self.len += LINK_BYTES + keys.len();
        }
        Ok(())
    }

    pub(super) fn keys(&self, index: usize) -> usize {
        self.keys[index]
    }

    /// Reads the keys of one partition. Before the partition grows, `admit` is told the memory that
    /// working on it will take.
    ///
    /// With `hashers`, duplicates are merged during the read. Some duplicates may remain.
    pub(super) fn read(
        &self,
        index: usize,
        hashers: Option<&Hashers>,
        mut admit: impl FnMut(u64) -> io::Result<()>,
    ) -> io::Result<Partition> {
        let mut partition = Partition::new(self.join);
        let mut merge_at_bytes = FIRST_MERGE_BYTES;
        for link in self.links(index)? {
            if let Some(hashers) = hashers
                && partition.bytes().len() > merge_at_bytes
            {
                let before = partition.len();
                let KeyStats { keys, .. } = partition.merge_duplicates(hashers)?;
                // Merges are spaced further apart if this merge found few duplicates.
                let factor = if keys > before - before / 8 { 4 } else { 2 };
                merge_at_bytes = merge_at_bytes.max(factor * partition.bytes().len());
            }
            admit(Partition::work_bytes(partition.len() + link.keys, partition.bytes().len() + link.bytes))?;
            let read = |keys: &mut [u8]| self.file.read_at(link.at + LINK_BYTES, keys, link.keys_checksum);
            partition.extend(link.keys, link.bytes, read)?;
        }
        Ok(partition)
    }

    /// The chunks of one partition, in the order in which they were written, since the first value counts.
    fn links(&self, index: usize) -> io::Result<Vec<Link>> {
        let (mut links, mut link) = (Vec::new(), self.last[index]);
        while link.keys > 0 {
            links.push(link);
            let mut earlier = [0; LINK_BYTES];
            self.file.read_at(link.at, &mut earlier, link.link_checksum)?;
            link = Link::from_bytes(&earlier);
        }
        links.reverse();
        Ok(links)
    }
}
