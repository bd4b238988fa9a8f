//! Finding a key's bucket in an Elias-Fano block, and the key in its bucket.
//!
//! The branch predictor cannot guess a bucket's size or where a key is in it, so the usual case has no branch.

use std::cmp::Ordering;
use std::ops::Range;

use wide::u8x16;

use super::bits::{field, select_one, tail_fields};
use crate::le;
use crate::sys::prefetch;

/// For each word of the sizes, the number of buckets that end before it.
pub(super) const GUIDE_BYTES: usize = 8;
/// A bucket of up to this many keys is searched without a branch.
const FEW_KEYS: usize = 4;

/// The guide to `sizes`. A block has at most 255 buckets, so the number 255 marks a word past their end.
pub(super) fn guide(sizes: &[u8]) -> [u8; GUIDE_BYTES] {
    std::array::from_fn(|word| {
        let ended: u32 = sizes.iter().take(8 * word).map(|byte| byte.count_zeros()).sum();
        if 8 * word < sizes.len() { ended as u8 } else { u8::MAX }
    })
}

/// The numbers of the keys in a bucket. `body` starts with the guide and the buckets' sizes, in which each key
/// is a set bit, and a clear bit ends each bucket.
#[inline(always)]
pub(super) fn keys_of(body: &[u8], bucket: u8) -> Option<Range<usize>> {
    let body = body.first_chunk::<{ GUIDE_BYTES + 64 }>()?;
    let (end, mut count) = end_of(body, bucket);
    if count == 64 {
        count = end.saturating_sub(bucket.checked_sub(1).map_or(0, |earlier| end_of(body, earlier).0 + 1));
    }
    let last = end.saturating_sub(bucket.into());
    Some(last.saturating_sub(count)..last)
}

/// The place of the clear bit that ends `bucket`, and how many set bits lie just before it, up to 64.
#[inline(always)]
fn end_of(body: &[u8; GUIDE_BYTES + 64], bucket: u8) -> (usize, usize) {
    let guide = u8x16::from(*body.first_chunk::<16>().expect("the body is longer"));
    let not_after = guide.min(u8x16::splat(bucket)).simd_eq(guide).to_bitmask() as u8;
    let index = (not_after | 1).ilog2() as usize;
    // The guide stands in for the word before the first, and its bits are not counted.
    let (earlier, word) = (le::u64_at(body, 8 * index), le::u64_at(body, 8 * index + 8));
    let place = select_one(!word, u64::from(bucket.wrapping_sub(body[index]) & 63)) & 63;
    let before = ((u128::from(word) << 64 | u128::from(earlier)) >> place) as u64;
    let end = 64 * index + place;
    (end, end.min(before.leading_ones() as usize))
}

/// The bucket that a key would be in. A record has the low bits of its key's offset, and the tail.
#[derive(Clone, Copy, Default)]
pub(super) struct Bucket {
    /// The bit at which the first of `keys` records starts, and that record's position.
    pub(super) start: usize,
    pub(super) position: u64,
    pub(super) keys: u16,
    /// What the key's record would start with.
    pub(super) low: u64,
    pub(super) record_bits: u16,
    pub(super) low_bits: u8,
    pub(super) depth: u8,
}

impl Bucket {
    #[inline(always)]
    pub(super) fn prefetch(&self, bytes: &[u8]) {
        prefetch(bytes, self.start / 8);
        prefetch(bytes, self.record(self.keys.into()) / 8 + 7);
    }

    #[inline(always)]
    fn record(&self, number: usize) -> usize {
        self.start + number * usize::from(self.record_bits)
    }

    /// The position of `key`. Every bit of it that the bucket does not imply is compared, which is why the
    /// answer is never wrong.
    #[inline(always)]
    pub(super) fn find(&self, bytes: &[u8], key: &[u8]) -> Option<u64> {
        let (keys, low_bits) = (usize::from(self.keys), usize::from(self.low_bits));
        let last = keys.checked_sub(1)?;
        let has_low = |number: usize| field(bytes, self.record(number.min(last)), low_bits) == self.low;
        let matches = (0..FEW_KEYS).fold(0u32, |all, number| all | u32::from(has_low(number)) << number);
        let matches = matches & !(u32::MAX << keys.min(FEW_KEYS));
        if keys > FEW_KEYS || matches & matches.wrapping_sub(1) != 0 {
            return self.search(bytes, key);
        }
        let number = last.min(matches.trailing_zeros() as usize);
        let (mut at, mut differences) = (self.record(number) + low_bits, u64::from(matches == 0));
        for (wanted, bits) in tail_fields(key, self.depth.into()) {
            differences |= field(bytes, at, bits) ^ wanted;
            at += bits;
        }
        (differences == 0).then_some(self.position + number as u64)
    }

    #[inline(never)]
    fn search(&self, bytes: &[u8], key: &[u8]) -> Option<u64> {
        let compare = |number: usize| {
            let mut at = self.record(number);
            for (wanted, bits) in
                [(self.low, self.low_bits.into())].into_iter().chain(tail_fields(key, self.depth.into()))
            {
                match field(bytes, at, bits).cmp(&wanted) {
                    Ordering::Equal => at += bits,
                    other => return other,
                }
            }
            Ordering::Equal
        };
        let (mut start, mut end) = (0, usize::from(self.keys));
        while start < end {
            let middle = start.midpoint(end);
            match compare(middle) {
                Ordering::Less => start = middle + 1,
                Ordering::Greater => end = middle,
                Ordering::Equal => return Some(self.position + middle as u64),
            }
        }
        None
    }
}
