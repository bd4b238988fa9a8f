//! Builds a sequence from keys in any order.
//!
//! A key that is in order goes straight into the sequence. Any other key waits in a batch, and each full batch
//! is sorted into a sequence of its own. Only if there are such *batches* is everything merged at the end.

use std::{fmt, io};

use super::bits::{common_depth, head};
use super::directory::BYTES_PER_BLOCK;
use super::merge::merge;
use super::writer::{Sorted, Spools, Writer, Written};
use super::{MAX_KEY_BYTES, Sequence};
use crate::fks::Join;
use crate::output::Output;
use crate::sys::{Buffer, give_way, prefetch_for_now};

pub(crate) const MAX_BATCH_BYTES: usize = 64 << 20;
/// What sorting takes for each key of a batch: its head and its place.
const SORTING_BYTES: usize = 16;
/// What merging takes for each batch, as a rule: some blocks' keys, and a piece of labels.
const CURSOR_BYTES: usize = 64 << 10;
/// A writer's entries may take twice their size while they grow, and are then copied to the directory.
const WRITING_BYTES_PER_BLOCK: usize = 48 + BYTES_PER_BLOCK;

/// Why a sequence was not built.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum BuildError {
    /// A key of this many bytes is empty, or longer than [`MAX_KEY_BYTES`].
    #[error(
        "a key has {0} bytes, and the sorted layout holds keys of 1 to {MAX_KEY_BYTES} bytes: use a table"
    )]
    Length(usize),
    /// The keys have these two lengths.
    #[error(
        "the keys have {0} and {1} bytes, and the sorted layout holds keys of one length: split the list, or use a table"
    )]
    TwoLengths(usize, usize),
    /// The system refused memory.
    #[error("the system refused memory for the keys ({0}): free some, or split the list")]
    Memory(#[from] io::Error),
}

/// Collects keys of one length for a [`Sequence`]. Duplicates are merged. Keys in ascending order are the
/// fastest, and take no more memory than the result.
pub struct Builder(Sorter<Buffer>);

impl Builder {
    /// A builder with no keys.
    pub fn new() -> Self {
        Self(Sorter::new(None, MAX_BATCH_BYTES))
    }

    /// Adds `key` to the set.
    #[inline]
    pub fn insert(&mut self, key: &[u8]) -> Result<(), BuildError> {
        self.0.insert(key, &[])
    }

    /// Builds the sequence.
    pub fn build(self) -> Result<Sequence, BuildError> {
        Ok(self.0.build(drop)?.sequence)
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

type NewFile<O> = Box<dyn Fn() -> io::Result<O> + Send>;

/// A builder that may keep labels, and may move to files of the type `O`.
pub(crate) struct Sorter<O> {
    join: Option<Join>,
    width: Option<usize>,
    /// The number of keys, counting duplicates.
    keys: u64,
    in_order: Writer,
    in_order_spools: Spools<O>,
    /// The keys that wait to be sorted, each followed by any label after its length.
    batch: Buffer,
    batch_keys: usize,
    max_batch_bytes: usize,
    batches: Vec<Written>,
    batch_spools: Spools<O>,
    blocks_in_batches: usize,
    /// It is `None` while everything is in memory.
    new_file: Option<NewFile<O>>,
}

impl<O: Output> Sorter<O> {
    /// With a `join`, each key keeps a label. A batch takes up to `max_batch_bytes`, its sorting included.
    pub(crate) fn new(join: Option<Join>, max_batch_bytes: usize) -> Self {
        let in_order_spools = Spools::in_memory();
        Self {
            join,
            width: None,
            keys: 0,
            in_order: Writer::new(join, &in_order_spools),
            in_order_spools,
            batch: Buffer::default(),
            batch_keys: 0,
            max_batch_bytes,
            batches: Vec::new(),
            batch_spools: Spools::in_memory(),
            blocks_in_batches: 0,
            new_file: None,
        }
    }

    /// The length of every key, or 0 if there are none yet.
    pub(crate) fn width(&self) -> usize {
        self.width.unwrap_or(0)
    }

    /// The number of keys so far, counting duplicates.
    pub(crate) fn keys(&self) -> u64 {
        self.keys
    }

    pub(crate) fn is_on_disk(&self) -> bool {
        self.new_file.is_some()
    }

    /// About the most memory that the keys so far take, from now until they are built.
    pub(crate) fn peak_bytes(&self) -> u64 {
        let batch = self.batch.len() + SORTING_BYTES * self.batch_keys;
        let batch = if self.batches.is_empty() { batch } else { self.max_batch_bytes };
        let blocks = self.in_order.blocks() + self.blocks_in_batches;
        let spooled = self.in_order_spools.held_bytes() + self.batch_spools.held_bytes();
        // A merge writes everything a second time.
        let copies = if batch == 0 { 1 } else { 2 };
        let pending = self.width() * self.keys.min(1 << 16) as usize;
        let others = batch + pending + self.batches.len() * CURSOR_BYTES;
        (copies * (spooled + blocks * WRITING_BYTES_PER_BLOCK) + others) as u64
    }

    /// Moves what has been written to files, where the rest will follow.
    pub(crate) fn move_to_disk(&mut self, new_file: NewFile<O>) -> io::Result<()> {
        self.in_order_spools.move_to_files(&new_file)?;
        self.batch_spools.move_to_files(&new_file)?;
        self.new_file = Some(new_file);
        Ok(())
    }

    #[inline]
    pub(crate) fn insert(&mut self, key: &[u8], label: &[u8]) -> Result<(), BuildError> {
        match self.width {
            Some(width) if width == key.len() => {}
            Some(width) => return Err(BuildError::TwoLengths(width, key.len())),
            None if (1..=MAX_KEY_BYTES).contains(&key.len()) => self.width = Some(key.len()),
            None => return Err(BuildError::Length(key.len())),
        }
        self.keys += 1;
        // The keys that are in order only rise. So a key's labels there came before its labels in any batch.
        if self.in_order.push(key, label, &mut self.in_order_spools)? {
            return Ok(());
        }
        self.batch.append(key.len())?.copy_from_slice(key);
        if self.join.is_some() {
            let out = self.batch.append(4 + label.len())?;
            out[..4].copy_from_slice(&(label.len() as u32).to_le_bytes());
            out[4..].copy_from_slice(label);
        }
        self.batch_keys += 1;
        if self.batch.len() + SORTING_BYTES * self.batch_keys >= self.max_batch_bytes {
            self.sort_batch()?;
        }
        Ok(())
    }

    fn sort_batch(&mut self) -> io::Result<()> {
        let (batch, width, has_labels) = (&self.batch[..], self.width(), self.join.is_some());
        let key = |at: usize| &batch[at..at + width];
        // The key's label, and where the next key is.
        let label = |at: usize| match batch[at + width..].split_first_chunk() {
            Some((&len, rest)) if has_labels => {
                let label = &rest[..u32::from_le_bytes(len) as usize];
                (label, at + width + 4 + label.len())
            }
            _ => (&[][..], at + width),
        };
        let places =
            || std::iter::successors(Some(0), |&at| Some(label(at).1).filter(|&at| at < batch.len()));
        let depth = places().map(|at| common_depth(key(0), key(at))).min().unwrap_or(0);
        let mut order = Vec::with_capacity(self.batch_keys);
        order.extend(places().map(|at| (head(key(at), depth), at)));
        let mut comparisons = 0u16;
        order.sort_unstable_by(|&(head, at), &(other_head, other)| {
            comparisons = comparisons.wrapping_add(4);
            if comparisons == 0 {
                give_way();
            }
            head.cmp(&other_head).then_with(|| (key(at), at).cmp(&(key(other), other)))
        });
        let mut writer = Writer::new(self.join, &self.batch_spools);
        for (number, &(_, at)) in order.iter().enumerate() {
            order.get(number + 16).inspect(|&&(_, later)| prefetch_for_now(batch, later));
            writer.push(key(at), label(at).0, &mut self.batch_spools)?;
        }
        self.blocks_in_batches += writer.blocks();
        self.batches.push(writer.finish(&mut self.batch_spools)?);
        self.batch.truncate(0);
        self.batch_keys = 0;
        Ok(())
    }

    /// If there is a merge, `report` is called with the share of it that is done.
    pub(crate) fn build(mut self, report: impl Fn(f64)) -> io::Result<Sorted> {
        if self.batch_keys > 0 {
            self.sort_batch()?;
        }
        self.batch = Buffer::default();
        let written = self.in_order.finish(&mut self.in_order_spools)?;
        let mut parts = self.in_order_spools.open(vec![written])?;
        if self.batches.is_empty() {
            return Ok(parts.remove(0));
        }
        parts.extend(self.batch_spools.open(self.batches)?);
        let mut spools = Spools::in_memory();
        self.new_file.iter().try_for_each(|new_file| spools.move_to_files(new_file))?;
        let (mut writer, mut merged) = (Writer::new(self.join, &spools), 0u64);
        let all: u64 = parts.iter().map(|part| part.sequence.len()).sum();
        merge(&parts, |key, label| {
            if merged.is_multiple_of(1 << 16) {
                report(merged as f64 / all as f64);
            }
            merged += 1;
            writer.push(key, label, &mut spools).map(drop)
        })?;
        drop(parts);
        let written = writer.finish(&mut spools)?;
        Ok(spools.open(vec![written])?.remove(0))
    }
}
