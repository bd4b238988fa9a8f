//! Writing keys that come in order, with their labels, in one pass. Equal keys are merged.

use std::cmp::Ordering;
use std::io;
use std::ops::Range;

use bytes::Bytes;

use super::Sequence;
use super::bits::{common_depth, head, max_depth};
use super::block::{MAX_KEYS, PADDING_BYTES};
use super::directory::Entry;
use super::encode::Keys;
use crate::fks::Join;
use crate::le;
use crate::output::{Output, Spool};
use crate::sys::give_way;

/// A block of this size starts on a cache line, which saves its lookups a miss and costs it little.
const ALIGNED_BLOCK_BYTES: usize = 2048;
const LABEL_PIECE_BYTES: usize = 32 << 10;

/// Sequences end to end, and their labels.
pub(super) struct Spools<O> {
    pub(super) keys: Spool<O>,
    pub(super) labels: Spool<O>,
}

/// Where one sequence is in its [`Spools`].
pub(super) struct Written {
    keys: Range<usize>,
    /// Where the labels start, and then where each piece of them ends.
    label_ends: Vec<usize>,
}

/// A sequence, and its labels in the order of its keys. Each label stands after its length.
pub(crate) struct Sorted {
    pub(crate) sequence: Sequence,
    pub(crate) labels: Vec<Bytes>,
}

impl<O: Output> Spools<O> {
    pub(super) fn in_memory() -> Self {
        Self { keys: Spool::new(None), labels: Spool::new(None) }
    }

    pub(super) fn held_bytes(&self) -> usize {
        self.keys.held_bytes() + self.labels.held_bytes()
    }

    pub(super) fn move_to_files(&mut self, new_file: &dyn Fn() -> io::Result<O>) -> io::Result<()> {
        self.keys.move_to(new_file()?)?;
        self.labels.move_to(new_file()?)
    }

    pub(super) fn open(self, written: Vec<Written>) -> io::Result<Vec<Sorted>> {
        let (keys, labels) = (self.keys.finish()?, self.labels.finish()?);
        let open = |written: Written| {
            let sequence =
                Sequence::from_bytes(keys.slice(written.keys)).ok_or(io::ErrorKind::OutOfMemory)?;
            let pieces = written.label_ends.windows(2).map(|ends| labels.slice(ends[0]..ends[1]));
            Ok(Sorted { sequence, labels: pieces.collect() })
        };
        written.into_iter().map(open).collect()
    }
}

/// One sequence that is being written. Every call must be given the same [`Spools`].
pub(super) struct Writer {
    width: usize,
    join: Option<Join>,
    /// The keys that are in no block yet. The last key is always among them.
    pending: Vec<u8>,
    /// The label of the last key, to which more may be joined.
    label: Vec<u8>,
    /// The piece of labels that is being filled.
    labels: Vec<u8>,
    label_ends: Vec<usize>,
    /// Where the sequence starts in its spool.
    start: usize,
    position: u64,
    entries: Vec<Entry>,
    first: Vec<u8>,
    /// The depth of the entries' heads, which falls as keys come.
    depth: usize,
}

impl Writer {
    pub(super) fn new<O: Output>(join: Option<Join>, spools: &Spools<O>) -> Self {
        Self {
            width: 0,
            join,
            pending: Vec::new(),
            label: Vec::new(),
            labels: Vec::new(),
            label_ends: vec![spools.labels.len()],
            start: spools.keys.len(),
            position: 0,
            entries: Vec::new(),
            first: Vec::new(),
            depth: 0,
        }
    }

    pub(super) fn blocks(&self) -> usize {
        self.entries.len()
    }

    /// Adds `key`, which must have the width of any earlier keys. Returns false if it is out of order.
    #[inline]
    pub(super) fn push<O: Output>(
        &mut self,
        key: &[u8],
        label: &[u8],
        to: &mut Spools<O>,
    ) -> io::Result<bool> {
        let last = &self.pending[self.pending.len() - self.width..];
        match key.cmp(last) {
            Ordering::Less => return Ok(false),
            Ordering::Equal => {
                if let Some(join) = self.join {
                    let earlier = std::mem::take(&mut self.label);
                    join(&[&earlier, label], &mut self.label);
                }
                return Ok(true);
            }
            Ordering::Greater if last.is_empty() => {
                (self.width, self.depth, self.first) = (key.len(), max_depth(key.len()), key.to_vec());
            }
            Ordering::Greater => self.end_label(LABEL_PIECE_BYTES, to)?,
        }
        if self.join.is_some() {
            self.label.extend_from_slice(label);
        }
        self.pending.extend_from_slice(key);
        if self.pending.len() >= 2 * MAX_KEYS * self.width {
            self.write_blocks(MAX_KEYS, to)?;
        }
        Ok(true)
    }

    /// Adds the last key's label to the piece, and ends the piece if it has `piece_bytes`.
    #[inline]
    fn end_label<O: Output>(&mut self, piece_bytes: usize, to: &mut Spools<O>) -> io::Result<()> {
        if self.join.is_none() {
            return Ok(());
        }
        le::put_string(&mut self.labels, &self.label);
        self.label.clear();
        if self.labels.len() >= piece_bytes {
            to.labels.append(&self.labels)?;
            self.label_ends.push(to.labels.len());
            self.labels.clear();
        }
        Ok(())
    }

    /// Writes blocks until at most `left` keys are pending.
    fn write_blocks<O: Output>(&mut self, left: usize, to: &mut Spools<O>) -> io::Result<()> {
        let width = self.width;
        self.reduce_depth(common_depth(&self.first, &self.pending[self.pending.len() - width..]));
        let (mut rest, mut block) = (&self.pending[..], Vec::new());
        while rest.len() > left * width {
            give_way();
            block.clear();
            let keys = Keys { bytes: rest, width }.write_block(self.position, &mut block);
            if block.len() >= ALIGNED_BLOCK_BYTES && !self.entries.is_empty() {
                to.keys.append(&[0; 64][..(to.keys.len() - self.start).wrapping_neg() % 64])?;
            }
            let (head, at) = (head(&rest[..width], self.depth), to.keys.len() - self.start);
            self.entries.push(Entry { head, at, keys });
            to.keys.append(&block)?;
            self.position += keys as u64;
            rest = &rest[keys * width..];
        }
        let done = self.pending.len() - rest.len();
        self.pending.drain(..done);
        Ok(())
    }

    fn reduce_depth(&mut self, depth: usize) {
        for &byte in self.first[depth..self.depth].iter().rev() {
            self.entries.iter_mut().for_each(|entry| entry.head = u64::from(byte) << 56 | entry.head >> 8);
        }
        self.depth = depth;
    }

    pub(super) fn finish<O: Output>(mut self, to: &mut Spools<O>) -> io::Result<Written> {
        if !self.pending.is_empty() {
            self.end_label(0, to)?;
            self.write_blocks(0, to)?;
        }
        to.keys.append(&[0; PADDING_BYTES])?;
        self.entries.iter().try_for_each(|entry| to.keys.append(&entry.to_bytes()))?;
        let trailer = [self.position, self.width as u64, self.entries.len() as u64, self.depth as u64];
        to.keys.append(trailer.map(u64::to_le_bytes).as_flattened())?;
        Ok(Written { keys: self.start..to.keys.len(), label_ends: self.label_ends })
    }
}
