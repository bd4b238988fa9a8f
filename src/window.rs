//! Comparing 64 bytes of text at once. Keys, cells and words are too short for a search each.

use wide::u8x32;

/// Each comparison gives a mask, whose lowest bit is for the first byte.
#[derive(Clone, Copy)]
pub(crate) struct Window([u8x32; 2]);

impl Window {
    pub(crate) const BYTES: usize = 64;

    /// The start of `bytes`, padded with zeros.
    #[inline(always)]
    pub(crate) fn of(bytes: &[u8]) -> Self {
        let halves = |whole: &[u8; Self::BYTES]| {
            let halves = whole.as_chunks::<32>().0;
            Self([halves[0].into(), halves[1].into()])
        };
        if let Some(whole) = bytes.first_chunk() {
            return halves(whole);
        }
        let mut padded = [0; Self::BYTES];
        padded[..bytes.len()].copy_from_slice(bytes);
        halves(&padded)
    }

    #[inline(always)]
    pub(crate) fn equal(self, byte: u8) -> u64 {
        self.any_of([byte])
    }

    #[inline(always)]
    pub(crate) fn any_of<const N: usize>(self, bytes: [u8; N]) -> u64 {
        self.mask(|half| {
            bytes.iter().fold(u8x32::splat(0), |found, &byte| found | half.simd_eq(u8x32::splat(byte)))
        })
    }

    /// The bytes from `low` to `high`, both included.
    #[inline(always)]
    pub(crate) fn between(self, low: u8, high: u8) -> u64 {
        self.mask(|half| is_between(half, low, high))
    }

    #[inline(always)]
    pub(crate) fn to_ascii_lowercase(self) -> Self {
        let lower = |half: u8x32| half | (is_between(half, b'A', b'Z') & u8x32::splat(b'a' - b'A'));
        Self([lower(self.0[0]), lower(self.0[1])])
    }

    /// Appends the first `count` bytes. A copy of the whole window is faster than one of varying length.
    #[inline(always)]
    pub(crate) fn append_to(self, out: &mut Vec<u8>, count: usize) {
        let end = out.len() + count;
        out.extend_from_slice([self.0[0].to_array(), self.0[1].to_array()].as_flattened());
        out.truncate(end);
    }

    #[inline(always)]
    fn mask(self, test: impl Fn(u8x32) -> u8x32) -> u64 {
        u64::from(test(self.0[0]).to_bitmask()) | u64::from(test(self.0[1]).to_bitmask()) << 32
    }
}

#[inline(always)]
fn is_between(bytes: u8x32, low: u8, high: u8) -> u8x32 {
    let above = bytes - u8x32::splat(low);
    above.min(u8x32::splat(high - low)).simd_eq(above)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_byte_is_judged_at_every_place() {
        for (byte, place) in (0..=255).flat_map(|byte| (0..70).map(move |place| (byte, place))) {
            let mut bytes = vec![b'.'; place + 1];
            bytes[place] = byte;
            let (window, bit) = (Window::of(&bytes), 1u64.unbounded_shl(place as u32));
            assert_eq!(window.any_of([b'@', 0xff]), if matches!(byte, b'@' | 0xff) { bit } else { 0 });
            assert_eq!(window.between(b'0', b'9'), if byte.is_ascii_digit() { bit } else { 0 });
            let (mut lower, count) = (vec![b'A'], bytes.len().min(Window::BYTES));
            window.to_ascii_lowercase().append_to(&mut lower, count);
            assert_eq!(lower, [b"A", &bytes[..count].to_ascii_lowercase()[..]].concat());
        }
    }
}
