//! Reading one block. docs/reference/formats.md gives each byte.
//!
//! A block's keys are the same before its depth. It codes each key's *offset*, which is the key's head less
//! the first key's head. The bytes may come from a file, so every range is checked.

use std::hint::select_unpredictable;
use std::ops::Range;

use super::bits::{MAX_FIELD_BITS, field, head, max_depth, ones, share_prefix};
use super::bucket::{Bucket, GUIDE_BYTES, keys_of};
use crate::le;

pub(super) const HEADER_BYTES: usize = 11;
/// The most keys, words or runs in a block.
pub(super) const MAX_ITEMS: usize = 256;
pub(super) const MAX_KEYS: usize = 1 << 14;
/// The size of the count of keys that each run has.
pub(super) const COUNT_BITS: usize = 15;
/// A read may go this far past the end of a block.
pub(super) const PADDING_BYTES: usize = GUIDE_BYTES + 64;

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Kind {
    /// An item is a key. The offset's high bits pick a bucket, and the buckets' sizes are in unary. A record
    /// has the offset's low bits, and the key's tail.
    #[default]
    EliasFano = 0,
    /// An item is a word, with a bit for each offset.
    Bitmap = 1,
    /// An item is a run of consecutive keys: its first offset, and the number of keys up to its end.
    Runs = 2,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Header {
    /// The position of the block's first key.
    pub(super) position: u64,
    pub(super) kind: Kind,
    pub(super) depth: usize,
    /// How many bits of an offset each item stores.
    pub(super) bits: usize,
    pub(super) items: usize,
    pub(super) last_bucket: usize,
}

impl Header {
    pub(super) fn to_bytes(self) -> [u8; HEADER_BYTES] {
        let mut bytes = [0; HEADER_BYTES];
        bytes[..8].copy_from_slice(&self.position.to_le_bytes());
        let fields = [self.kind as usize, self.depth, self.bits, self.items - 1, self.last_bucket];
        bytes[6..].copy_from_slice(&fields.map(|field| field as u8));
        bytes
    }

    /// The size of the buckets' unary sizes, and of their guide.
    #[inline(always)]
    pub(super) fn bucket_bytes(self) -> usize {
        GUIDE_BYTES + (self.items + self.last_bucket + 1).div_ceil(8)
    }

    #[inline(always)]
    fn record_bits(self, width: usize) -> usize {
        self.bits + 8 * (max_depth(width) - self.depth)
    }

    pub(super) fn block_bytes(self, width: usize) -> usize {
        let body = match self.kind {
            Kind::EliasFano => self.bucket_bytes() + (self.items * self.record_bits(width)).div_ceil(8),
            Kind::Bitmap => 8 * self.items,
            Kind::Runs => (self.items * (self.bits + COUNT_BITS)).div_ceil(8),
        };
        HEADER_BYTES + width + body
    }
}

#[derive(Clone, Copy)]
pub(super) struct Block<'a> {
    header: Header,
    pub(super) first: &'a [u8],
    /// It goes on past the block's end.
    body: &'a [u8],
    /// Where `body` starts in the bytes that the block was read from.
    body_at: usize,
}

/// What the start of a block tells of a key.
pub(super) enum Probe {
    /// The key's position, if the block has the key.
    Decided(Option<u64>),
    /// The key must be compared with some records.
    Among(Bucket),
}

impl<'a> Block<'a> {
    /// The block at byte `at`, or `None` if it is damaged.
    #[inline(always)]
    pub(super) fn read(bytes: &'a [u8], at: usize, width: usize) -> Option<Self> {
        let (header, rest) = bytes.get(at..)?.split_first_chunk::<HEADER_BYTES>()?;
        let (first, body) = rest.split_at_checked(width)?;
        let [.., kind, depth, bits, last_item, last_bucket] = *header;
        let header = Header {
            position: le::u64_at(header, 0) & ((1 << 48) - 1),
            kind: *[Kind::EliasFano, Kind::Bitmap, Kind::Runs].get(usize::from(kind))?,
            depth: depth.into(),
            bits: bits.into(),
            items: usize::from(last_item) + 1,
            last_bucket: last_bucket.into(),
        };
        (header.depth <= max_depth(width) && header.bits <= MAX_FIELD_BITS).then_some(Self {
            header,
            first,
            body,
            body_at: at + HEADER_BYTES + width,
        })
    }

    pub(super) fn position(&self) -> u64 {
        self.header.position
    }

    /// The position of `key`. `bytes` are those that the block was read from.
    #[inline(always)]
    pub(super) fn find(&self, bytes: &[u8], key: &[u8]) -> Option<u64> {
        match self.probe::<true>(key) {
            Probe::Decided(position) => position,
            Probe::Among(bucket) => bucket.find(bytes, key),
        }
    }

    /// Without `NUMBERED`, a position that it gives is meaningless.
    #[inline(always)]
    pub(super) fn probe<const NUMBERED: bool>(&self, key: &[u8]) -> Probe {
        let Header { depth, position, .. } = self.header;
        if key.len() != self.first.len() || !share_prefix(key, self.first, depth) {
            return Probe::Decided(None);
        }
        let offset = head(key, depth).wrapping_sub(head(self.first, depth));
        let number = match self.header.kind {
            Kind::EliasFano => return self.bucket(offset).map_or(Probe::Decided(None), Probe::Among),
            Kind::Bitmap => self.find_bit::<NUMBERED>(offset),
            Kind::Runs => self.find_run(offset),
        };
        Probe::Decided(number.map(|number| position + number as u64))
    }

    #[inline(always)]
    fn bucket(&self, offset: u64) -> Option<Bucket> {
        let Header { position, depth, bits, last_bucket, .. } = self.header;
        let number = Some(offset >> bits).filter(|&number| number <= last_bucket as u64)?;
        let (keys, record_bits) =
            (keys_of(self.body, number as u8)?, self.header.record_bits(self.first.len()));
        Some(Bucket {
            start: 8 * (self.body_at + self.header.bucket_bytes()) + keys.start * record_bits,
            position: position + keys.start as u64,
            keys: keys.len() as u16,
            low: offset & ((1 << bits) - 1),
            record_bits: record_bits as u16,
            low_bits: bits as u8,
            depth: depth as u8,
        })
    }

    #[inline(always)]
    fn find_bit<const NUMBERED: bool>(&self, offset: u64) -> Option<usize> {
        let words = self.body.as_chunks().0.get(..self.header.items)?;
        let (&word, before) = words.get(..=usize::try_from(offset / 64).ok()?)?.split_last()?;
        let from_key_down = u64::from_le_bytes(word) << (63 - offset % 64);
        let before = if NUMBERED { before } else { &[] };
        let earlier: u32 = before.iter().map(|&word| u64::from_le_bytes(word).count_ones()).sum();
        (from_key_down >> 63 == 1).then_some((earlier + (from_key_down << 1).count_ones()) as usize)
    }

    #[inline(always)]
    fn find_run(&self, offset: u64) -> Option<usize> {
        let (mut run, mut count) = (0, self.header.items);
        while count > 1 {
            let half = count / 2;
            run = select_unpredictable(self.run_start(run + half) <= offset, run + half, run);
            count -= half;
        }
        let (numbers, step) = (self.run_numbers(run), offset.wrapping_sub(self.run_start(run)));
        (step < numbers.len() as u64).then_some(numbers.start.wrapping_add(step as usize))
    }

    #[inline(always)]
    fn run_start(&self, run: usize) -> u64 {
        field(self.body, run * (self.header.bits + COUNT_BITS), self.header.bits)
    }

    /// The numbers of a run's keys in the block.
    #[inline(always)]
    fn run_numbers(&self, run: usize) -> Range<usize> {
        let size = self.header.bits + COUNT_BITS;
        let keys_in = |runs: usize| field(self.body, (runs * size).saturating_sub(COUNT_BITS), COUNT_BITS);
        select_unpredictable(run == 0, 0, keys_in(run) as usize)..keys_in(run + 1) as usize
    }

    /// Appends the block's keys, end to end.
    #[inline(always)]
    pub(super) fn decode(&self, out: &mut Vec<u8>) {
        let (items, words) = (self.header.items, self.body.as_chunks().0);
        match self.header.kind {
            Kind::EliasFano => self.decode_records(out),
            Kind::Bitmap => {
                let offsets = ones(&words[..items.min(words.len())]);
                offsets.for_each(|offset| self.append_key(offset as u64, out));
            }
            Kind::Runs => {
                let of_run = |run| (self.run_start(run)..).take(self.run_numbers(run).len());
                (0..items).flat_map(of_run).take(MAX_KEYS).for_each(|offset| self.append_key(offset, out));
            }
        }
    }

    #[inline(always)]
    fn append_key(&self, offset: u64, out: &mut Vec<u8>) {
        let at = out.len();
        out.extend_from_slice(self.first);
        self.set_head(head(self.first, self.header.depth).wrapping_add(offset), &mut out[at..]);
    }

    #[inline(always)]
    fn set_head(&self, head: u64, key: &mut [u8]) {
        match key[self.header.depth..].first_chunk_mut() {
            Some(place) => *place = head.to_be_bytes(),
            None => key.copy_from_slice(&head.to_be_bytes()[8 - self.first.len()..]),
        }
    }

    /// Each pass writes one word of every key, from the tails' ends to the heads. A word may spill into the
    /// bytes before it, which a later pass writes.
    #[inline(always)]
    fn decode_records(&self, out: &mut Vec<u8>) {
        const STEP: usize = MAX_FIELD_BITS / 8;
        let (Header { depth, bits, items, .. }, width) = (self.header, self.first.len());
        let (records_at, record_bits) = (8 * self.header.bucket_bytes(), self.header.record_bits(width));
        let (start, tail_at) = (out.len(), depth + 8);
        out.extend(self.first.repeat(items));
        let keys = &mut out[start..];
        for at in (tail_at..width).step_by(STEP).rev() {
            let (end, mut bit) = (width.min(at + STEP), records_at + bits + 8 * (at - tail_at));
            for key in keys.chunks_exact_mut(width) {
                key[end - 8..end].copy_from_slice(&field(self.body, bit, 8 * (end - at)).to_be_bytes());
                bit += record_bits;
            }
        }
        let base = head(self.first, depth);
        let places = ones(self.body.as_chunks().0.get(GUIDE_BYTES / 8..).unwrap_or_default());
        for (number, (key, place)) in keys.chunks_exact_mut(width).zip(places).enumerate() {
            let low = field(self.body, records_at + number * record_bits, bits);
            self.set_head(base.wrapping_add(((place - number) as u64) << bits | low), key);
        }
    }
}
