//! Merging sequences, each of which is read a few blocks at a time.

use std::borrow::Cow;
use std::cmp::{Ordering, Reverse};
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::io;

use super::bits::head;
use super::writer::Sorted;
use crate::le;
use crate::sys::Backing;

const BLOCKS_PER_READ: usize = 4;

/// Calls `visit` with each key and its label, in order. Equal keys come in the order of `parts`.
pub(super) fn merge(
    parts: &[Sorted],
    mut visit: impl FnMut(&[u8], &[u8]) -> io::Result<()>,
) -> io::Result<()> {
    let cursors = parts.iter().enumerate().filter_map(|(rank, part)| Cursor::new(part, rank));
    let mut heap: BinaryHeap<_> = cursors.map(|cursor| Reverse((cursor.head(), Box::new(cursor)))).collect();
    while let Some(mut least) = heap.peek_mut() {
        let Reverse((head, cursor)) = &mut *least;
        cursor.visit(&mut visit)?;
        if cursor.advance() {
            *head = cursor.head();
        } else {
            PeekMut::pop(least);
        }
    }
    Ok(())
}

/// A place in one part. Cursors are ordered by their keys, and then by their parts.
struct Cursor<'a> {
    part: &'a Sorted,
    rank: usize,
    keys: Vec<u8>,
    /// Where the cursor's key ends in `keys`.
    key_end: usize,
    next_block: usize,
    labels: Cow<'a, [u8]>,
    label_at: usize,
    next_piece: usize,
}

impl<'a> Cursor<'a> {
    fn new(part: &'a Sorted, rank: usize) -> Option<Self> {
        let (keys, labels) = Default::default();
        let mut cursor =
            Self { part, rank, keys, key_end: 0, next_block: 0, labels, label_at: 0, next_piece: 0 };
        cursor.advance().then_some(cursor)
    }

    #[inline]
    fn key(&self) -> &[u8] {
        &self.keys[self.key_end - self.part.sequence.width..self.key_end]
    }

    /// It orders most keys, with no need to follow a pointer.
    #[inline]
    fn head(&self) -> u64 {
        head(self.key(), 0)
    }

    #[inline]
    fn visit(&mut self, visit: &mut impl FnMut(&[u8], &[u8]) -> io::Result<()>) -> io::Result<()> {
        if self.label_at == self.labels.len()
            && let Some(piece) = self.part.labels.get(self.next_piece)
        {
            (self.labels, self.label_at) = (Backing::of(piece).read(piece), 0);
            self.next_piece += 1;
        }
        let mut rest = &self.labels[self.label_at..];
        let label = le::take_string(&mut rest).unwrap_or_default();
        self.label_at = self.labels.len() - rest.len();
        visit(self.key(), label)
    }

    /// Returns false at the end of the part.
    #[inline]
    fn advance(&mut self) -> bool {
        let sequence = &self.part.sequence;
        if self.key_end == self.keys.len() {
            (_, self.keys) = sequence.read_blocks(self.next_block..self.next_block + BLOCKS_PER_READ);
            (self.key_end, self.next_block) = (0, self.next_block + BLOCKS_PER_READ);
        }
        self.key_end += sequence.width;
        !self.keys.is_empty()
    }
}

impl Ord for Cursor<'_> {
    fn cmp(&self, other: &Self) -> Ordering {
        (self.key(), self.rank).cmp(&(other.key(), other.rank))
    }
}

impl PartialOrd for Cursor<'_> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Cursor<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Cursor<'_> {}
