//! A label for each position. docs/reference/formats.md gives each byte.
//!
//! Where few labels differ, each distinct label is stored once, and each position has a packed number.
//! Where many differ but a few are common, as counts are, only the common labels have numbers, and the rare
//! ones are inline. Otherwise each position has its label inline. The bytes may come from a file, so every range is checked.

use std::borrow::Cow;
use std::ops::Range;

use bytes::Bytes;

use super::Label;
use crate::le;
use crate::runs::Run;
use crate::sys::{Backing, prefetch_for_now, request_pages};

pub(super) const HEADER_BYTES: usize = 32;
/// How many positions are on their way into the cache while earlier ones are read.
const AHEAD: usize = 16;
/// How many labels have numbers in a column with rare labels. It is also the number that marks a rare label.
pub(super) const COMMON: usize = 255;
/// An offset is stored for the rare labels of every so many positions, whose numbers fill a cache line.
pub(super) const RARE_STRIDE: usize = 64;
/// What the header has in place of the stride, if the column has rare labels.
const HAS_RARE: usize = 256;

/// The shape of a column, from which the place of each part follows.
#[derive(Clone, Copy)]
pub(super) struct Header {
    pub(super) positions: usize,
    /// The number of distinct labels, or 0 if the labels are inline.
    pub(super) distinct: usize,
    /// The length of every stored label, or 0 if each stands after its length.
    pub(super) width: usize,
    /// If lengths vary, one label in 2^`stride_bits` has its offset stored.
    pub(super) stride_bits: usize,
    /// The distinct labels are only the common ones. The rare ones follow them, with offsets of their own.
    pub(super) has_rare: bool,
}

impl Header {
    pub(super) fn with_rare(positions: usize) -> Self {
        Self { positions, distinct: COMMON, width: 0, stride_bits: 0, has_rare: true }
    }

    fn from_words(words: [u64; 4]) -> Option<Self> {
        let [positions, distinct, width, stride_bits] = words.map(|word| word as usize);
        let header = match stride_bits {
            HAS_RARE => Self::with_rare(positions),
            _ => Self { positions, distinct, width, stride_bits, has_rare: false },
        };
        let fits = positions <= 1 << 48 && distinct.max(width) <= 1 << 32 && header.stride_bits <= 8;
        (fits && header.to_words() == words).then_some(header)
    }

    pub(super) fn to_words(self) -> [u64; 4] {
        let stride_bits = if self.has_rare { HAS_RARE } else { self.stride_bits };
        [self.positions, self.distinct, self.width, stride_bits].map(|count| count as u64)
    }

    /// The size of a packed number.
    pub(super) fn bits(self) -> usize {
        (usize::BITS - self.distinct.saturating_sub(1).leading_zeros()) as usize
    }

    pub(super) fn stored_labels(self) -> usize {
        if self.distinct == 0 { self.positions } else { self.distinct }
    }

    /// The numbers end with a spare word, so that each can be read as a part of a word.
    pub(super) fn offsets_at(self) -> usize {
        HEADER_BYTES + 8 * ((self.positions * self.bits()).div_ceil(64) + 1)
    }

    pub(super) fn labels_at(self) -> usize {
        let offsets = if self.width == 0 { self.stored_labels().div_ceil(1 << self.stride_bits) } else { 0 };
        let of_rare = if self.has_rare { self.positions.div_ceil(RARE_STRIDE) } else { 0 };
        self.offsets_at() + 8 * (offsets + of_rare)
    }
}

#[derive(Clone)]
pub(super) struct Column {
    bytes: Bytes,
    backing: Backing,
    header: Header,
    bits: usize,
    numbers: Bytes,
    offsets: Bytes,
    labels: Bytes,
}

impl Column {
    pub(super) fn from_bytes(bytes: Bytes) -> Option<Self> {
        let backing = Backing::of(&bytes);
        let header = Header::from_words(le::words(&backing.read(bytes.get(..HEADER_BYTES)?))?)?;
        if header.labels_at() > bytes.len() {
            return None;
        }
        Some(Self {
            numbers: bytes.slice(HEADER_BYTES..header.offsets_at()),
            offsets: bytes.slice(header.offsets_at()..header.labels_at()),
            labels: bytes.slice(header.labels_at()..),
            bits: header.bits(),
            header,
            backing,
            bytes,
        })
    }

    pub(super) fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    pub(super) fn len(&self) -> u64 {
        self.header.positions as u64
    }

    /// Whether every position has the same label, so that nobody needs a key's position.
    #[inline]
    pub(super) fn is_uniform(&self) -> bool {
        self.header.stored_labels() <= 1
    }

    #[inline(always)]
    pub(super) fn get(&self, position: u64) -> Label<'_> {
        let index = match self.header.distinct {
            0 => position as usize,
            _ => self.number(&self.numbers, (position as usize).wrapping_mul(self.bits)),
        };
        let is_rare = self.header.has_rare && index == COMMON;
        Label(if is_rare { self.rare(position as usize) } else { self.stored(index) }.unwrap_or_default())
    }

    fn rare(&self, position: usize) -> Option<&[u8]> {
        let earlier = self.numbers.get(position / RARE_STRIDE * RARE_STRIDE..position)?;
        le::strings(self.labels.get(self.stride_start(COMMON + position / RARE_STRIDE)?..)?)
            .nth(count_rare(earlier))
    }

    /// The label at each position that is given. The cache misses of the positions overlap.
    pub(super) fn get_batch(&self, positions: &[Option<u64>]) -> Vec<Option<Label<'_>>> {
        let Some(paging) = self.backing.paging() else { return self.get_all(positions) };
        let read = |positions: &[Option<u64>]| {
            let labels = self.get_all(positions);
            // The pages are touched here, where the wait is noticed.
            labels.iter().flatten().for_each(|label| _ = std::hint::black_box(label.0.last().copied()));
            labels
        };
        paging.answer(positions, read, |positions| {
            let parts = positions.iter().flatten().map(|&position| self.first_read(position));
            parts.filter_map(|(bytes, at)| bytes.get(at..at.saturating_add(1))).for_each(request_pages);
        })
    }

    /// What `read` takes from the label at each of `positions`, for a request.
    pub(super) fn read_span<'a, T: Copy>(
        &'a self,
        positions: Range<u64>,
        read: impl Fn(Label<'a>) -> T,
    ) -> Vec<T> {
        let read_all = || {
            // Most labels of a long span are the same few, so each of those is read once.
            let mut known = [None; COMMON];
            let at = |position: u64| {
                let number = self.number(&self.numbers, (position as usize).wrapping_mul(self.bits));
                match known.get_mut(number) {
                    Some(known) if self.header.distinct > 0 => {
                        *known.get_or_insert_with(|| read(self.get(position)))
                    }
                    _ => read(self.get(position)),
                }
            };
            positions.clone().map(at).collect()
        };
        let Some(paging) = self.backing.paging() else { return read_all() };
        let [(bytes, start), (_, end)] = [positions.start, positions.end].map(|end| self.first_read(end));
        paging.answer_one(bytes.get(start..end).unwrap_or_default(), read_all)
    }

    fn get_all(&self, positions: &[Option<u64>]) -> Vec<Option<Label<'_>>> {
        let has_offsets = self.header.distinct == 0 && self.header.width == 0;
        // An inline label may end in the next cache line.
        let to_last_byte = if self.header.distinct == 0 { self.header.width.saturating_sub(1) } else { 0 };
        let ahead = |index: usize| positions.get(index).map(|position| position.unwrap_or(0));
        let get = |(index, position): (usize, &Option<u64>)| {
            if let Some((bytes, at)) = ahead(index + 2 * AHEAD).map(|position| self.first_read(position)) {
                prefetch_for_now(bytes, at);
                prefetch_for_now(bytes, at.wrapping_add(to_last_byte));
            }
            if has_offsets
                && let Some(at) = ahead(index + AHEAD).and_then(|at| self.stride_start(at as usize))
            {
                prefetch_for_now(&self.labels, at);
                prefetch_for_now(&self.labels, at.wrapping_add(64));
            }
            position.map(|position| self.get(position))
        };
        positions.iter().enumerate().map(get).collect()
    }

    /// The part of the column that [`get`](Self::get) reads first, and where in that part.
    #[inline(always)]
    fn first_read(&self, position: u64) -> (&[u8], usize) {
        let (position, Header { distinct, width, stride_bits, .. }) = (position as usize, self.header);
        match (distinct, width) {
            (1.., _) => (&self.numbers, position.wrapping_mul(self.bits) / 8),
            (0, 1..) => (&self.labels, position.wrapping_mul(width)),
            (0, 0) => (&self.offsets, (position >> stride_bits).wrapping_mul(8)),
        }
    }

    /// The number that starts at `bit` in `numbers`.
    #[inline(always)]
    fn number(&self, numbers: &[u8], bit: usize) -> usize {
        let word =
            numbers.get(bit / 8..).and_then(<[u8]>::first_chunk).map_or(0, |&word| u64::from_le_bytes(word));
        (word >> (bit % 8) & ((1 << self.bits) - 1)) as usize
    }

    #[inline(always)]
    fn stride_start(&self, index: usize) -> Option<usize> {
        let offset = self.offsets.as_chunks().0.get(index >> self.header.stride_bits)?;
        Some(u64::from_le_bytes(*offset) as usize)
    }

    #[inline(always)]
    fn stored(&self, index: usize) -> Option<&[u8]> {
        match self.header.width {
            0 => le::strings(self.labels.get(self.stride_start(index)?..)?)
                .nth(index & ((1 << self.header.stride_bits) - 1)),
            width => self.labels.get(index.checked_mul(width)?..)?.get(..width),
        }
    }

    /// The labels of `count` positions from `first` on. Only a dictionary is read through a mapping.
    pub(super) fn run(&self, first: u64, count: usize) -> Run<'_> {
        let first = if self.is_uniform() { 0 } else { self.header.positions.min(first as usize) };
        let run = if self.header.distinct == 0 {
            self.inline_run(first, count)
        } else if self.header.has_rare {
            self.run_with_rare(first, count)
        } else {
            self.numbered_run(first, count)
        };
        let mut run = run.unwrap_or_default();
        run.spans.resize(count, 0..0);
        run
    }

    fn numbered_run(&self, first: usize, count: usize) -> Option<Run<'_>> {
        let start = first * self.bits;
        let numbers = self.backing.read(self.numbers.get(start / 8..(start + count * self.bits) / 8 + 8)?);
        let label = |index| self.stored(self.number(&numbers, start % 8 + index * self.bits));
        let spans = (0..count).map(|index| label(index).map_or(0..0, |label| span_in(&self.labels, label)));
        Some(Run { bytes: self.labels[..].into(), spans: spans.collect(), first: 0 })
    }

    fn run_with_rare(&self, first: usize, count: usize) -> Option<Run<'_>> {
        let strides = first / RARE_STRIDE..(first + count).div_ceil(RARE_STRIDE);
        let numbers = self.backing.read(self.numbers.get(strides.start * RARE_STRIDE..first + count)?);
        let (earlier, numbers) = numbers.split_at(first % RARE_STRIDE);
        let rare = self.read_strides(COMMON + strides.start..COMMON + strides.end)?;
        let mut rare = le::strings(&rare).skip(count_rare(earlier));
        let label =
            |&number: &u8| if number == COMMON as u8 { rare.next() } else { self.stored(number.into()) };
        Some(numbers.iter().map(label).map(Option::unwrap_or_default).collect())
    }

    /// The labels from one stored offset to another.
    fn read_strides(&self, strides: Range<usize>) -> Option<Cow<'_, [u8]>> {
        let offset = |stride: usize| match self.offsets.get(8 * stride..8 * stride + 8) {
            Some(word) => le::u64_at(&self.backing.read(word), 0) as usize,
            None => self.labels.len(),
        };
        Some(self.backing.read(self.labels.get(offset(strides.start)..offset(strides.end))?))
    }

    fn inline_run(&self, first: usize, count: usize) -> Option<Run<'_>> {
        let Header { width, stride_bits, .. } = self.header;
        if width != 0 {
            let bytes =
                self.backing.read(self.labels.get(first.checked_mul(width)?..)?.get(..count * width)?);
            let spans = (0..count).map(|index| index * width..(index + 1) * width).collect();
            return Some(Run { bytes, spans, first: 0 });
        }
        let bytes = self.read_strides(first >> stride_bits..(first + count).div_ceil(1 << stride_bits))?;
        let labels = le::strings(&bytes).skip(first % (1 << stride_bits)).take(count);
        let spans = labels.map(|label| span_in(&bytes, label)).collect();
        Some(Run { bytes, spans, first: 0 })
    }
}

fn count_rare(numbers: &[u8]) -> usize {
    numbers.iter().filter(|&&number| number == COMMON as u8).count()
}

/// Where `part` lies in `whole`.
fn span_in(whole: &[u8], part: &[u8]) -> Range<usize> {
    let start = part.as_ptr().addr() - whole.as_ptr().addr();
    start..start + part.len()
}
