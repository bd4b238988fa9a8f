//! Reading many of a sequence's keys at once: runs, ranges, and the keys that another set has too.

use std::cmp::Ordering;
use std::ops::Range;

use super::Sequence;
use super::block::Block;
use crate::runs::{KeyRuns, Run};
use crate::sys::{accelerated, give_way};

/// The most that is read at once, to look for the keys of another set's run.
const WINDOW_BYTES: usize = 256 << 10;

impl KeyRuns for Sequence {
    fn key_count(&self) -> u64 {
        self.len()
    }

    fn run_count(&self) -> usize {
        self.directory.run_count()
    }

    /// The runs, and the keys in each, are in ascending order.
    fn run(&self, index: usize) -> Run<'_> {
        let (first, keys) = self.read_blocks(self.directory.blocks_of_run(index));
        self.run_of(first, keys, 0..usize::MAX)
    }
}

impl Sequence {
    /// The position of the first key in `blocks`, and the keys end to end. It touches no mapped page.
    pub(super) fn read_blocks(&self, blocks: Range<usize>) -> (u64, Vec<u8>) {
        give_way();
        self.decode(&self.backing.read(&self.blocks[self.span_of(blocks.clone())]), blocks)
    }

    /// `bytes` start with the first of `blocks`.
    fn decode(&self, bytes: &[u8], blocks: Range<usize>) -> (u64, Vec<u8>) {
        let start = self.span_of(blocks.clone()).start;
        let mut keys = Vec::with_capacity(self.count_keys(blocks.clone()) * self.width);
        let first = Block::read(bytes, 0, self.width).map_or(0, |block| block.position());
        accelerated(
            #[inline(always)]
            || {
                for entry in blocks.filter_map(|block| self.directory.entry(block)) {
                    if let Some(block) = Block::read(bytes, entry.at - start, self.width) {
                        // A damaged block may hold more keys than the directory has made room for.
                        let most = keys.len() + entry.keys * self.width;
                        block.decode(&mut keys);
                        keys.truncate(most);
                    }
                }
            },
        );
        (first, keys)
    }

    fn count_keys(&self, blocks: Range<usize>) -> usize {
        blocks.map_while(|block| self.directory.entry(block)).map(|entry| entry.keys).sum()
    }

    /// A run of those of `keys` that have `numbers`. The first of `keys` has the position `first`.
    fn run_of(&self, first: u64, keys: Vec<u8>, numbers: Range<usize>) -> Run<'static> {
        let width = self.width.max(1);
        let numbers = numbers.start..numbers.end.min(keys.len() / width);
        let spans = numbers.clone().map(|number| number * width..(number + 1) * width).collect();
        Run { bytes: keys.into(), spans, first: first + numbers.start as u64 }
    }

    /// The keys from `low` to `high`, which have the sequence's width. Returns `None` if they are more than
    /// `most`.
    pub(crate) fn range(&self, low: &[u8], high: &[u8], most: usize) -> Option<Run<'static>> {
        let block_near = |key: &[u8]| match key.get(..self.depth).map(|own| own.cmp(&self.prefix)) {
            Some(Ordering::Equal) => self.block_of(key),
            Some(Ordering::Greater) => self.directory.len().saturating_sub(1),
            _ => 0,
        };
        let blocks = block_near(low)..block_near(high) + 1;
        if self.count_keys(blocks.start + 1..blocks.end - 1) > most {
            return None;
        }
        let bytes = &self.blocks[self.span_of(blocks.clone())];
        let (first, keys) = match self.backing.paging() {
            None => self.decode(bytes, blocks),
            Some(paging) => paging.answer_one(bytes, || self.decode(bytes, blocks.clone())),
        };
        let all = keys.chunks_exact(self.width.max(1));
        let start = all.clone().take_while(|&key| key < low).count();
        let end = all.len() - all.rev().take_while(|&key| key > high).count();
        Some(self.run_of(first, keys, start..end)).filter(|run| run.spans.len() <= most)
    }

    /// The position of each key of `run` that is in the set. If the set is on disk, it reads the file, and is
    /// fast only for keys in ascending order.
    pub(crate) fn positions_of_run(&self, run: &Run<'_>) -> Vec<Option<u64>> {
        let keys = run.keys();
        if !self.is_on_disk() {
            return self.positions(&keys);
        }
        let spans: Vec<_> =
            keys.iter().map(|key| self.block_of(key)).map(|block| self.span_of(block..block + 1)).collect();
        let mut positions = Vec::with_capacity(keys.len());
        while let [first, ..] = &spans[positions.len()..] {
            give_way();
            let is_near =
                |span: &&Range<usize>| (first.start..first.start + WINDOW_BYTES).contains(&span.start);
            let near = spans[positions.len()..].iter().take_while(is_near);
            let end = near.clone().map(|span| span.end).max().unwrap_or(first.end);
            let bytes = self.backing.read(&self.blocks[first.start..end]);
            for (span, key) in near.zip(&keys[positions.len()..]) {
                let block = Block::read(&bytes, span.start - first.start, self.width);
                positions.push(block.and_then(|block| block.find(&bytes, key)));
            }
        }
        positions
    }
}
