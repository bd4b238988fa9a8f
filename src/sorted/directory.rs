//! Which block could hold a key. The directory is always in memory, so a lookup reads only that block.
//!
//! It has the head of each block's first key, at the depth that all keys share. The heads' range is cut into
//! equal *cells*, a few more than there are blocks. If the keys are spread evenly, a cell has at most one head.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::block::MAX_KEYS;
use crate::hash::scale;
use crate::le;
use crate::sys::prefetch_for_now;

pub(super) const ENTRY_BYTES: usize = 16;
/// An entry, and its share of the cells.
pub(super) const BYTES_PER_BLOCK: usize = ENTRY_BYTES + 5;
const OFFSET_BITS: u32 = 48;
/// A run of a pass ends with the block that brings it to this size.
const RUN_BYTES: usize = 128 << 10;

/// What the directory says of one block.
#[derive(Clone, Copy)]
pub(super) struct Entry {
    pub(super) head: u64,
    /// Where the block starts.
    pub(super) at: usize,
    pub(super) keys: usize,
}

impl Entry {
    #[inline(always)]
    fn read(bytes: &[u8; ENTRY_BYTES]) -> Self {
        let packed = le::u64_at(bytes, 8);
        let (at, keys) = (packed & ((1 << OFFSET_BITS) - 1), packed >> OFFSET_BITS);
        Self { head: le::u64_at(bytes, 0), at: at as usize, keys: keys as usize }
    }

    pub(super) fn to_bytes(self) -> [u8; ENTRY_BYTES] {
        let mut bytes = [0; ENTRY_BYTES];
        le::put_words(&mut bytes, &[self.head, self.at as u64 | (self.keys as u64) << OFFSET_BITS]);
        bytes
    }
}

#[derive(Clone)]
pub(super) struct Directory {
    entries: Bytes,
    /// The number of entries before each cell, and then the number of all.
    cells: Arc<[u32]>,
    lowest: u64,
    span: u64,
    /// Together these scale a head's distance from `lowest` to a cell.
    shift: u32,
    factor: u64,
    /// The first block of each run, and then the number of blocks.
    runs: Arc<[u32]>,
}

impl Directory {
    /// Returns `None` unless the entries are in order, and count `keys` keys.
    pub(super) fn new(entries: Bytes, keys: u64, width: usize) -> Option<Self> {
        let all = || entries.as_chunks().0.iter().map(Entry::read);
        let blocks = u32::try_from(all().len()).ok()?;
        let is_in_order = all().is_sorted_by(|one, next| one.head <= next.head && one.at < next.at);
        let has_bad_count = all().any(|entry| !(1..=MAX_KEYS).contains(&entry.keys));
        if !is_in_order || has_bad_count || all().map(|entry| entry.keys as u64).sum::<u64>() != keys {
            return None;
        }
        let (mut runs, mut bytes) = (vec![0], 0);
        for (entry, end) in all().zip(1..) {
            bytes += entry.keys * (width + size_of::<Range<usize>>());
            if bytes >= RUN_BYTES || end == blocks {
                runs.push(end);
                bytes = 0;
            }
        }
        let lowest = all().next().map_or(0, |first| first.head);
        let span = all().next_back().map_or(0, |last| last.head) - lowest;
        let (count, shift) = (all().len() * 5 / 4 + 1, (span | 1).leading_zeros());
        let factor = (((count as u128) << 64) / (u128::from((span | 1) << shift) + 1)) as u64;
        let mut directory = Self {
            entries: entries.clone(),
            cells: Arc::default(),
            lowest,
            span,
            shift,
            factor,
            runs: runs.into(),
        };
        let mut cells_of_entries = all().map(|entry| directory.cell(entry.head)).peekable();
        let mut before = 0;
        let count_before = |cell| {
            while cells_of_entries.next_if(|&own| own < cell).is_some() {
                before += 1;
            }
            before
        };
        directory.cells = (0..count + 1).map(count_before).collect();
        Some(directory)
    }

    /// The memory of what is derived from the entries.
    pub(super) fn derived_bytes(&self) -> usize {
        size_of_val(&*self.cells) + size_of_val(&*self.runs)
    }

    #[inline(always)]
    pub(super) fn len(&self) -> usize {
        self.entries.len() / ENTRY_BYTES
    }

    #[inline(always)]
    pub(super) fn entry(&self, block: usize) -> Option<Entry> {
        self.entries.as_chunks().0.get(block).map(Entry::read)
    }

    pub(super) fn run_count(&self) -> usize {
        self.runs.len() - 1
    }

    pub(super) fn blocks_of_run(&self, run: usize) -> Range<usize> {
        self.runs.get(run..run + 2).map_or(0..0, |ends| ends[0] as usize..ends[1] as usize)
    }

    #[inline(always)]
    pub(super) fn cell(&self, head: u64) -> usize {
        scale(head.saturating_sub(self.lowest).min(self.span) << self.shift, self.factor) as usize
    }

    #[inline(always)]
    pub(super) fn prefetch_cell(&self, cell: usize) {
        prefetch_for_now(&self.cells, cell);
    }

    /// Starts loading the entries that [`count_up_to`](Self::count_up_to) is likely to read.
    #[inline(always)]
    pub(super) fn prefetch_entries(&self, cell: usize) {
        let at = self.cells[cell] as usize * ENTRY_BYTES;
        prefetch_for_now(&self.entries, at.wrapping_sub(ENTRY_BYTES));
        prefetch_for_now(&self.entries, at);
    }

    /// How many blocks have a head of at most `head`, which is in `cell`.
    #[inline(always)]
    pub(super) fn count_up_to(&self, head: u64, cell: usize) -> usize {
        let (start, end) = (self.cells[cell] as usize, self.cells[cell + 1] as usize);
        if end - start <= 1 {
            // If the cell is empty, this entry is in a later cell, and does not count.
            return start + usize::from(self.entry(start).is_some_and(|entry| entry.head <= head));
        }
        let entries = &self.entries.as_chunks().0[start..end];
        start + entries.partition_point(|entry| Entry::read(entry).head <= head)
    }
}
