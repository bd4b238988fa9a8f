//! Lookups over a sequence's bytes: blocks, padding, the directory's entries, and a trailer.

use std::fmt;
use std::ops::Range;

use bytes::Bytes;

use super::MAX_KEY_BYTES;
use super::bits::{head, max_depth};
use super::block::{Block, HEADER_BYTES, PADDING_BYTES, Probe};
use super::bucket::Bucket;
use super::directory::{Directory, ENTRY_BYTES};
use crate::le;
use crate::sys::{Backing, accelerated, prefetch, prefetch_later_key, request_pages};

const TRAILER_BYTES: usize = 32;
/// How many keys go through each step of a lookup before the next step starts, so that their misses overlap.
const GROUP: usize = 64;

/// An immutable set of byte strings of one length, in ascending order. Clones share their memory.
#[derive(Clone)]
pub struct Sequence {
    bytes: Bytes,
    /// The blocks, and their padding.
    pub(super) blocks: Bytes,
    pub(super) backing: Backing,
    pub(super) directory: Directory,
    keys: u64,
    pub(super) width: usize,
    /// All keys are the same before this depth, at which the directory has its heads.
    pub(super) depth: usize,
    /// The bytes that all keys start with.
    pub(super) prefix: Bytes,
}

impl Sequence {
    /// Opens a sequence, and checks its directory. Damage in a block can make answers wrong, but cannot make
    /// a lookup panic.
    pub(crate) fn from_bytes(bytes: Bytes) -> Option<Self> {
        let backing = Backing::of(&bytes);
        let trailer_at = bytes.len().checked_sub(TRAILER_BYTES)?;
        let [keys, counts @ ..] = le::words::<4>(&backing.read(&bytes[trailer_at..]))?;
        let [width, blocks, depth] = counts.map(|count| usize::try_from(count).unwrap_or(usize::MAX));
        let entries_at = trailer_at.checked_sub(blocks.checked_mul(ENTRY_BYTES)?)?;
        if width > MAX_KEY_BYTES || depth > max_depth(width) || (width == 0 && blocks > 0) {
            return None;
        }
        let entries = backing.read_large(&bytes.slice(entries_at..trailer_at)).ok()?;
        let directory = Directory::new(entries, keys, width)?;
        let prefix = Bytes::copy_from_slice(&backing.read(bytes.get(HEADER_BYTES..HEADER_BYTES + depth)?));
        Some(Self {
            blocks: bytes.slice(..entries_at),
            bytes,
            backing,
            directory,
            keys,
            width,
            depth,
            prefix,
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

    /// The length of every key, or 0 if there are no keys.
    pub fn width(&self) -> usize {
        self.width
    }

    /// The memory that the sequence takes, keys included.
    pub fn size_bytes(&self) -> u64 {
        (self.bytes.len() + self.directory.derived_bytes()) as u64
    }

    /// The memory that the sequence takes in addition to its [`bytes`](Self::bytes).
    pub(crate) fn derived_bytes(&self) -> u64 {
        let copied = if self.is_on_disk() { self.directory.len() * ENTRY_BYTES } else { 0 };
        (self.directory.derived_bytes() + copied) as u64
    }

    /// Whether the sequence is in a large mapped file.
    pub(crate) fn is_on_disk(&self) -> bool {
        self.backing.is_file()
    }

    /// Whether `key` is in the set. A key of another length is not.
    pub fn contains(&self, key: &[u8]) -> bool {
        let find = || {
            accelerated(
                #[inline(always)]
                || self.block(self.block_of(key))?.find(&self.blocks, key),
            )
        };
        match self.backing.paging() {
            None => find().is_some(),
            Some(paging) => paging.answer_one(self.bytes_for(key), find).is_some(),
        }
    }

    /// Whether each of `keys` is in the set. Faster than a loop, since the keys' cache misses overlap.
    pub fn contains_batch<K: AsRef<[u8]>>(&self, keys: &[K]) -> Vec<bool> {
        self.look_up_batch::<false, _, _>(keys, |position| position.is_some())
    }

    /// For each of `keys` that is in the set, how many keys come before it.
    pub(crate) fn positions<K: AsRef<[u8]>>(&self, keys: &[K]) -> Vec<Option<u64>> {
        self.look_up_batch::<true, _, _>(keys, |position| position)
    }

    fn look_up_batch<const NUMBERED: bool, K: AsRef<[u8]>, T: Copy>(
        &self,
        keys: &[K],
        answer: impl Fn(Option<u64>) -> T + Copy,
    ) -> Vec<T> {
        let look_up = |keys: &[K]| {
            let mut answers = vec![answer(None); keys.len()];
            accelerated(
                #[inline(always)]
                || {
                    for (group, answers) in answers.chunks_mut(GROUP).enumerate() {
                        self.look_up_group::<NUMBERED, _, _>(&keys[group * GROUP..], answers, answer);
                    }
                },
            );
            answers
        };
        let request = |keys: &[K]| keys.iter().for_each(|key| request_pages(self.bytes_for(key.as_ref())));
        match self.backing.paging() {
            None => look_up(keys),
            Some(paging) => paging.answer(keys, look_up, request),
        }
    }

    /// Answers for the first of `keys`. A lookup is four dependent reads: cell, entry, block and record. Each
    /// step prefetches for the next.
    #[inline(always)]
    fn look_up_group<const NUMBERED: bool, K: AsRef<[u8]>, T>(
        &self,
        keys: &[K],
        answers: &mut [T],
        answer: impl Fn(Option<u64>) -> T,
    ) {
        let directory = &self.directory;
        let mut places = [(0, 0); GROUP];
        let places = &mut places[..answers.len()];
        for (number, (key, (own_head, cell))) in keys.iter().zip(&mut *places).enumerate() {
            prefetch_later_key(keys, number);
            *own_head = head(key.as_ref(), self.depth);
            *cell = directory.cell(*own_head);
            directory.prefetch_cell(*cell);
        }
        places.iter().for_each(|&(_, cell)| directory.prefetch_entries(cell));
        for (key, (head, place)) in keys.iter().zip(&mut *places) {
            let block = self.block_in_cell(key.as_ref(), *head, *place);
            *place = directory.entry(block).map_or(usize::MAX, |entry| entry.at);
            for offset in [0, 64, HEADER_BYTES + self.width + PADDING_BYTES - 1] {
                prefetch(&self.blocks, place.wrapping_add(offset));
            }
        }
        // An empty bucket needs no last step. The list of the others grows by arithmetic, and not by a branch.
        let (mut undecided, mut count) = ([(0, Bucket::default()); GROUP], 0);
        for (number, (key, &(_, at))) in keys.iter().zip(&*places).enumerate() {
            let Some(block) = Block::read(&self.blocks, at, self.width) else { continue };
            match block.probe::<NUMBERED>(key.as_ref()) {
                Probe::Decided(position) => answers[number] = answer(position),
                Probe::Among(bucket) => {
                    bucket.prefetch(&self.blocks);
                    undecided[count % GROUP] = (number, bucket);
                    count += usize::from(bucket.keys > 0);
                }
            }
        }
        for &(number, bucket) in &undecided[..count] {
            answers[number] = answer(bucket.find(&self.blocks, keys[number].as_ref()));
        }
    }

    #[inline(always)]
    fn block(&self, number: usize) -> Option<Block<'_>> {
        Block::read(&self.blocks, self.directory.entry(number)?.at, self.width)
    }

    /// The last block whose first key is at most `key`, or else the first block. If `key` differs from the
    /// sequence's keys before the depth that they share, it is any block.
    #[inline(always)]
    pub(super) fn block_of(&self, key: &[u8]) -> usize {
        let head = head(key, self.depth);
        self.block_in_cell(key, head, self.directory.cell(head))
    }

    #[inline(always)]
    fn block_in_cell(&self, key: &[u8], head: u64, cell: usize) -> usize {
        let last = self.directory.count_up_to(head, cell).saturating_sub(1);
        let is_tied = self.directory.entry(last).is_some_and(|entry| entry.head == head);
        if is_tied && self.depth < max_depth(self.width) { self.break_tie(key, head, last) } else { last }
    }

    /// Searches the first keys of the blocks up to `last` that have `head`.
    #[inline(never)]
    fn break_tie(&self, key: &[u8], head: u64, last: usize) -> usize {
        let count_up_to = |head| self.directory.count_up_to(head, self.directory.cell(head));
        let (mut start, mut end) = (head.checked_sub(1).map_or(0, count_up_to), last + 1);
        while start < end {
            let middle = start.midpoint(end);
            if self.block(middle).is_some_and(|block| block.first <= key) {
                start = middle + 1;
            } else {
                end = middle;
            }
        }
        start.saturating_sub(1)
    }

    /// Where `blocks` are, with the padding that reading them needs.
    pub(super) fn span_of(&self, blocks: Range<usize>) -> Range<usize> {
        let at = |block| self.directory.entry(block).map_or(self.blocks.len(), |entry| entry.at);
        let end = (at(blocks.end) + PADDING_BYTES).min(self.blocks.len());
        at(blocks.start).min(end)..end
    }

    /// The bytes that a lookup of `key` may read.
    fn bytes_for(&self, key: &[u8]) -> &[u8] {
        let block = self.block_of(key);
        &self.blocks[self.span_of(block..block + 1)]
    }
}

impl fmt::Debug for Sequence {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Sequence").field("keys", &self.len()).finish_non_exhaustive()
    }
}
