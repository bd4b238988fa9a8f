//! Reading one block. docs/reference/formats.md gives each byte.
//!
//! A block's keys are the same before its depth. It codes each key's *offset*, which is the key's head less
//! the first key's head. The bytes may come from a file, so every range is checked.

use std::cmp::Ordering;
use std::hint::select_unpredictable;
use std::ops::Range;

use super::bits::{MAX_FIELD_BITS, field, head, max_depth, ones, select_zero, share_prefix, tail_fields};
use crate::le;
use crate::sys::prefetch_for_now;

pub(super) const HEADER_BYTES: usize = 11;
/// The most keys, words or runs in a block.
pub(super) const MAX_ITEMS: usize = 256;
pub(super) const MAX_KEYS: usize = 1 << 14;
/// The size of the count of keys that each run has.
pub(super) const COUNT_BITS: usize = 15;
/// A read may go this far past the end of a block.
pub(super) const PADDING_BYTES: usize = 72;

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

    /// The size of the buckets' unary sizes.
    #[inline(always)]
    pub(super) fn bucket_bytes(self) -> usize {
        (self.items + self.last_bucket + 1).div_ceil(8)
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
}

/// Where in a block a key would be.
#[derive(Clone, Default)]
pub(super) struct Spot {
    offset: u64,
    /// The items that could stand for the key. It is never empty.
    items: Range<usize>,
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
        })
    }

    pub(super) fn position(&self) -> u64 {
        self.header.position
    }

    /// The position of `key`, which must have the block's width.
    #[inline(always)]
    pub(super) fn find(&self, key: &[u8]) -> Option<u64> {
        self.find_at::<true>(key, self.locate(key)?)
    }

    /// The first half of a lookup, which reads only the start of the block and prefetches the rest.
    #[inline(always)]
    pub(super) fn locate(&self, key: &[u8]) -> Option<Spot> {
        let Header { depth, bits, items, last_bucket, .. } = self.header;
        if key.len() != self.first.len() || !share_prefix(key, self.first, depth) {
            return None;
        }
        let offset = head(key, depth).wrapping_sub(head(self.first, depth));
        let items = match self.header.kind {
            Kind::EliasFano if offset >> bits > last_bucket as u64 => return None,
            Kind::EliasFano => {
                let keys = self.bucket((offset >> bits) as usize)?;
                let (records, size) = (self.header.bucket_bytes(), self.header.record_bits(key.len()));
                prefetch_for_now(self.body, records + keys.start * size / 8);
                prefetch_for_now(self.body, records + keys.end * size / 8);
                keys
            }
            Kind::Bitmap if offset / 64 >= items as u64 => return None,
            Kind::Bitmap => {
                let word = offset as usize / 64;
                prefetch_for_now(self.body, 8 * word);
                word..word + 1
            }
            Kind::Runs => 0..items,
        };
        Some(Spot { offset, items })
    }

    /// The numbers of the keys in a bucket. Each key is a set bit, and a clear bit ends each bucket.
    #[inline(always)]
    fn bucket(&self, bucket: usize) -> Option<Range<usize>> {
        let sizes = self.body.first_chunk()?;
        let end = select_zero(sizes, bucket);
        // The bucket's keys are the set bits just before its end.
        let before = field(self.body, end.saturating_sub(MAX_FIELD_BITS), end.min(MAX_FIELD_BITS));
        let mut count = (before << 1 << (63 - end.min(MAX_FIELD_BITS))).leading_ones() as usize;
        if count == MAX_FIELD_BITS {
            count = end.saturating_sub(bucket.checked_sub(1).map_or(0, |last| select_zero(sizes, last) + 1));
        }
        let last = end.saturating_sub(bucket);
        (count > 0).then_some(last.saturating_sub(count)..last.max(1))
    }

    /// The second half of a lookup. Without `NUMBERED`, the position that it gives is meaningless.
    #[inline(always)]
    pub(super) fn find_at<const NUMBERED: bool>(&self, key: &[u8], spot: Spot) -> Option<u64> {
        let number = match self.header.kind {
            Kind::EliasFano => self.find_record(key, spot),
            Kind::Bitmap => self.find_bit::<NUMBERED>(spot),
            Kind::Runs => self.find_run(spot),
        };
        number.map(|number| self.header.position + number as u64)
    }

    /// Every bit of the key that the block does not imply is compared, which is why it is never wrong.
    #[inline(always)]
    fn find_record(&self, key: &[u8], Spot { offset, items }: Spot) -> Option<usize> {
        let Header { depth, bits, .. } = self.header;
        let (records, size) = (8 * self.header.bucket_bytes(), self.header.record_bits(key.len()));
        let low = offset & ((1 << bits) - 1);
        let compare = |number: usize| {
            let mut at = records + number * size + bits;
            field(self.body, at - bits, bits).cmp(&low).then_with(|| {
                for (wanted, bits) in tail_fields(key, depth) {
                    let stored = field(self.body, at, bits);
                    if stored != wanted {
                        return stored.cmp(&wanted);
                    }
                    at += bits;
                }
                Ordering::Equal
            })
        };
        let (mut start, mut end) = (items.start, items.end);
        while start < end {
            let middle = (start + end - 1) / 2;
            match compare(middle) {
                Ordering::Less => start = middle + 1,
                Ordering::Greater => end = middle,
                Ordering::Equal => return Some(middle),
            }
        }
        None
    }

    #[inline(always)]
    fn find_bit<const NUMBERED: bool>(&self, Spot { offset, items }: Spot) -> Option<usize> {
        let (&word, before) = self.body.as_chunks().0.get(..items.end)?.split_last()?;
        let from_key_down = u64::from_le_bytes(word) << (63 - offset % 64);
        let before = if NUMBERED { before } else { &[] };
        let earlier: u32 = before.iter().map(|&word| u64::from_le_bytes(word).count_ones()).sum();
        (from_key_down >> 63 == 1).then_some((earlier + (from_key_down << 1).count_ones()) as usize)
    }

    #[inline(always)]
    fn find_run(&self, Spot { offset, items }: Spot) -> Option<usize> {
        let (mut run, mut count) = (0, items.end);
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
        let (depth, at) = (self.header.depth, out.len());
        out.extend_from_slice(self.first);
        let head = head(self.first, depth).wrapping_add(offset).to_be_bytes();
        match out[at + depth..].first_chunk_mut() {
            Some(place) => *place = head,
            None => out[at..].copy_from_slice(&head[8 - self.first.len()..]),
        }
    }

    /// Each key is written a word at a time. A word may spill into the next key, which is written later.
    #[inline(always)]
    fn decode_records(&self, out: &mut Vec<u8>) {
        let (Header { depth, bits, items, .. }, width) = (self.header, self.first.len());
        let (base, start) = (head(self.first, depth), out.len());
        let (mut bit, mut at) = (8 * self.header.bucket_bytes(), start);
        out.resize(start + items * width + 8, 0);
        let mut put = |at: usize, word: u64| out[at..at + 8].copy_from_slice(&word.to_be_bytes());
        for (number, place) in ones(self.body.as_chunks().0).take(items).enumerate() {
            for prefix in (0..depth).step_by(8) {
                put(at + prefix, head(self.first, prefix));
            }
            let offset = ((place - number) as u64) << bits | field(self.body, bit, bits);
            put(at + depth, base.wrapping_add(offset) << (8 * 8usize.saturating_sub(width)));
            bit += bits;
            let mut done = depth + 8;
            while done < width {
                let count = MAX_FIELD_BITS.min(8 * (width - done));
                put(at + done, field(self.body, bit, count) << (64 - count));
                (bit, done) = (bit + count, done + count / 8);
            }
            at += width;
        }
        out.truncate(at);
    }
}
