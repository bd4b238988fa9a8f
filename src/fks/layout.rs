//! The bytes of a table, shared by the writer and the reader: header, buckets, records, padding.
//!
//! The bytes may come from a file, so reading a record checks every range.

use std::ops::Range;

use super::MAX_KEY_BYTES;
use super::fsst::{Scratch, Symbols};
use crate::hash::{MultiplyShift, Polynomial, scale, stir};
use crate::le;

pub(super) const HEADER_BYTES: usize = 64;
pub(super) const BUCKET_BYTES: usize = 16;
/// Lets the last record's lengths be read a word at a time.
pub(super) const PADDING_BYTES: usize = 8;
/// How many second-level functions a bucket can choose from.
pub(super) const FUNCTIONS: u64 = 1 << 15;
/// Names the functions of [`Hashers`] in a stored table.
const HASH_ID: u64 = 1;

const OFFSET_BITS: u32 = 48;

/// What a table says of itself.
#[derive(Clone, Copy)]
pub(super) struct Header {
    pub(super) keys: usize,
    /// The total length of the keys as they are stored, which may be coded.
    pub(super) key_bytes: usize,
    pub(super) buckets: usize,
    /// The length of every key, or 0 if they vary.
    pub(super) width: usize,
    pub(super) seeds: [u64; 3],
}

impl Header {
    /// Reads the header from `bytes`, the start of a table of `table_bytes` bytes. Returns `None`
    /// if the header is implausible.
    pub(super) fn read(bytes: &[u8], table_bytes: usize) -> Option<Self> {
        let [hash_id, counts @ .., first, second, third] = le::words::<8>(bytes)?;
        let [keys, key_bytes, buckets, width] =
            counts.map(|count| usize::try_from(count).unwrap_or(usize::MAX));
        let record_bytes = (table_bytes - HEADER_BYTES).checked_sub(buckets.checked_mul(BUCKET_BYTES)?)?;
        let plausible = buckets > 0 && width <= MAX_KEY_BYTES && keys.max(key_bytes) <= record_bytes;
        (hash_id == HASH_ID && plausible).then_some(Self {
            keys,
            key_bytes,
            buckets,
            width,
            seeds: [first, second, third],
        })
    }

    pub(super) fn to_bytes(self) -> [u8; HEADER_BYTES] {
        let mut bytes = [0; HEADER_BYTES];
        le::put_words(&mut bytes, &[HASH_ID]);
        le::put_words(
            &mut bytes[8..],
            &[self.keys, self.key_bytes, self.buckets, self.width].map(|count| count as u64),
        );
        le::put_words(&mut bytes[40..], &self.seeds);
        bytes
    }

    pub(super) fn records_at(self) -> usize {
        HEADER_BYTES + self.buckets * BUCKET_BYTES
    }
}

/// One random draw of all of a table's hash functions.
#[derive(Clone, Copy)]
pub(crate) struct Hashers {
    pub(super) seeds: [u64; 3],
    string: Polynomial,
    first_level: MultiplyShift,
}

impl Hashers {
    pub(super) fn new(seeds: [u64; 3]) -> Self {
        Self {
            seeds,
            string: Polynomial::new(seeds[0]),
            first_level: MultiplyShift::of_words::<64>(seeds[1]),
        }
    }

    #[inline(always)]
    pub(super) fn signature(&self, key: &[u8]) -> u64 {
        stir(self.string.unreduced(key))
    }

    /// The bucket of `signature`. The mapping keeps the order of hashes, so each of a few buckets
    /// corresponds to a consecutive run of many buckets.
    #[inline(always)]
    pub(super) fn bucket(&self, signature: u64, buckets: usize) -> usize {
        scale(self.first_level.product(signature), buckets as u64) as usize
    }

    #[inline(always)]
    pub(super) fn second_level(&self, function: u64) -> MultiplyShift {
        MultiplyShift::of_words::<6>(stir(self.seeds[2] ^ function))
    }
}

/// A second-level table, and where its keys are.
#[derive(Clone, Copy, Default)]
pub(super) struct Bucket {
    pub(super) slots: u64,
    /// From the low end: 48 bits of record offset, 15 of function, 1 for two-byte lengths.
    packed: u64,
}

const _: () = assert!(size_of::<Bucket>() == BUCKET_BYTES);

impl Bucket {
    pub(super) fn new(slots: u64, offset: usize, function: u64, wide: bool) -> Self {
        Self { slots, packed: offset as u64 | function << OFFSET_BITS | u64::from(wide) << 63 }
    }

    #[inline(always)]
    pub(super) fn read(bytes: &[u8; BUCKET_BYTES]) -> Self {
        Self { slots: le::u64_at(bytes, 0), packed: le::u64_at(bytes, 8) }
    }

    pub(super) fn write(self, bytes: &mut [u8; BUCKET_BYTES]) {
        le::put_words(bytes, &[self.slots, self.packed]);
    }

    /// A copy of the bucket whose record is at `offset`.
    #[inline(always)]
    pub(super) fn at(self, offset: usize) -> Self {
        Self::new(self.slots, offset, self.function(), self.is_wide())
    }

    #[inline(always)]
    pub(super) fn offset(self) -> usize {
        (self.packed & ((1 << OFFSET_BITS) - 1)) as usize
    }

    #[inline(always)]
    pub(super) fn function(self) -> u64 {
        self.packed >> OFFSET_BITS & (FUNCTIONS - 1)
    }

    #[inline(always)]
    pub(super) fn len(self) -> usize {
        self.slots.count_ones() as usize
    }

    #[inline(always)]
    pub(super) fn is_occupied(self, slot: u64) -> bool {
        self.slots >> slot & 1 == 1
    }

    /// How many occupied slots precede `slot`.
    #[inline(always)]
    pub(super) fn rank(self, slot: u64) -> usize {
        (self.slots & ((1 << slot) - 1)).count_ones() as usize
    }

    #[inline(always)]
    fn is_wide(self) -> bool {
        self.packed >> 63 == 1
    }
}

/// The records of all buckets. A record is its keys' lengths and then their bytes, in slot order.
#[derive(Clone, Copy)]
pub(super) struct Records<'a> {
    pub(super) bytes: &'a [u8],
    /// The length of every key, or 0 if the lengths vary. Lengths are stored only if they vary.
    pub(super) width: usize,
}

impl<'a> Records<'a> {
    /// Where the bucket's key number `rank` is. In a damaged table the result may be out of range.
    #[inline(always)]
    pub(super) fn locate(self, bucket: Bucket, rank: usize) -> Option<Range<usize>> {
        if self.width != 0 {
            let start = bucket.offset() + rank * self.width;
            return Some(start..start + self.width);
        }
        let record = self.bytes.get(bucket.offset()..)?;
        let (skip, len) = if bucket.is_wide() {
            let (&len, before) = record.as_chunks().0.get(..=rank)?.split_last()?;
            let before: usize = before.iter().map(|&len| usize::from(u16::from_le_bytes(len))).sum();
            (2 * bucket.len() + before, usize::from(u16::from_le_bytes(len)))
        } else {
            (bucket.len() + sum_bytes(record, rank)?, usize::from(*record.get(rank)?))
        };
        let start = bucket.offset() + skip;
        Some(start..start + len)
    }

    /// Whether `key` is stored at `place`. Every byte is compared, which is why a table is never wrong.
    #[inline(always)]
    pub(super) fn has_at(self, place: Range<usize>, key: &[u8]) -> bool {
        self.bytes.get(place).is_some_and(
            #[inline(always)]
            |stored| is_same(stored, key),
        )
    }

    /// Like [`has_at`](Self::has_at), for records that hold codes.
    #[inline(always)]
    pub(super) fn has_coded_at(
        self,
        place: Range<usize>,
        key: &[u8],
        symbols: &Symbols,
        text: &mut Scratch,
    ) -> bool {
        let Some(codes) = self.bytes.get(place.clone()) else { return false };
        match symbols.decode_short(&self.bytes[place.start..], codes.len(), text) {
            Some(stored) => is_same(stored, key),
            None => symbols.spells(codes, key),
        }
    }

    /// Calls `visit` with the place of each of the bucket's keys. Returns `None` if a damaged
    /// record is cut short.
    #[inline(always)]
    pub(super) fn for_each_place(self, bucket: Bucket, mut visit: impl FnMut(Range<usize>)) -> Option<()> {
        let length_bytes = if self.width != 0 { 0 } else { 1 + usize::from(bucket.is_wide()) };
        let lengths = self.bytes.get(bucket.offset()..)?.get(..bucket.len() * length_bytes)?;
        let mut start = bucket.offset() + lengths.len();
        for rank in 0..bucket.len() {
            let len = match length_bytes {
                0 => self.width,
                1 => lengths[rank].into(),
                _ => u16::from_le_bytes([lengths[2 * rank], lengths[2 * rank + 1]]).into(),
            };
            let end = Some(start + len).filter(|&end| end <= self.bytes.len())?;
            visit(std::mem::replace(&mut start, end)..end);
        }
        Some(())
    }
}

/// How many bytes each length takes in the record of `keys`. `width` is the table's [`Header::width`].
#[inline(always)]
pub(super) fn length_bytes<'a>(mut keys: impl Iterator<Item = &'a [u8]>, width: usize) -> usize {
    if width != 0 { 0 } else { 1 + usize::from(keys.any(|key| key.len() > u8::MAX.into())) }
}

/// Writes `keys`, which are in slot order, at the start of `record`, and returns the bytes that they take.
#[inline(always)]
pub(super) fn write_record(keys: &[&[u8]], length_bytes: usize, record: &mut [u8]) -> usize {
    let mut at = keys.len() * length_bytes;
    for (rank, key) in keys.iter().enumerate() {
        match length_bytes {
            0 => {}
            1 => record[rank] = key.len() as u8,
            _ => record[2 * rank..][..2].copy_from_slice(&(key.len() as u16).to_le_bytes()),
        }
        record[at..][..key.len()].copy_from_slice(key);
        at += key.len();
    }
    at
}

/// Compares two keys by overlapping words, which read no byte past the key. The vector loads of
/// memcmp would take another cache miss.
#[inline(always)]
fn is_same(stored: &[u8], key: &[u8]) -> bool {
    if stored.len() != key.len() || !(8..=32).contains(&key.len()) {
        return stored == key;
    }
    let last = key.len() - 8;
    let differ = |at: usize| le::u64_at(stored, at.min(last)) ^ le::u64_at(key, at.min(last));
    differ(0) | differ(8) | differ(16) | differ(last) == 0
}

/// The sum of the first `count` bytes, eight at a time.
#[inline(always)]
fn sum_bytes(mut bytes: &[u8], mut count: usize) -> Option<usize> {
    const EVEN: u64 = 0x00ff_00ff_00ff_00ff;
    let pair_up = |word: u64| (word & EVEN) + (word >> 8 & EVEN);
    let mut lanes = 0;
    while count >= 8 {
        let (&word, rest) = bytes.split_first_chunk()?;
        lanes += pair_up(u64::from_le_bytes(word));
        (bytes, count) = (rest, count - 8);
    }
    lanes += pair_up(u64::from_le_bytes(*bytes.first_chunk()?) & ((1 << (8 * count)) - 1));
    Some((lanes.wrapping_mul(0x0001_0001_0001_0001) >> 48) as usize)
}
