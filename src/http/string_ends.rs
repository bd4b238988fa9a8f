//! Where a JSON string stops being plain text.
//!
//! Keys are so short that a separate search for each would be slow. So one pass of vector instructions
//! marks the whole body.

use wide::u8x32;

use crate::le::u64_at;
use crate::sys::accelerated;

/// A bit for each byte: set for a quote, a backslash or a control character, and past the end.
pub(super) struct StringEnds(Vec<[u8; 4]>);

impl StringEnds {
    pub(super) fn of(bytes: &[u8]) -> Self {
        let (blocks, tail) = bytes.as_chunks();
        let mut last = [0; 32];
        last[..tail.len()].copy_from_slice(tail);
        let mut bits = vec![[u8::MAX; 4]; blocks.len() + 3];
        accelerated(
            #[inline(always)]
            || {
                for (bits, &block) in bits.iter_mut().zip(blocks) {
                    *bits = mark(block);
                }
            },
        );
        bits[blocks.len()] = mark(last);
        Self(bits)
    }

    /// The position of the first marked byte at or after `at`. `at` must not exceed the body's length.
    #[inline(always)]
    pub(super) fn next(&self, mut at: usize) -> usize {
        loop {
            match u64_at(self.0.as_flattened(), at / 8) >> (at % 8) {
                0 => at += 56,
                word => return at + word.trailing_zeros() as usize,
            }
        }
    }
}

#[inline(always)]
fn mark(block: [u8; 32]) -> [u8; 4] {
    let block = u8x32::from(block);
    let is = |byte: u8| block.simd_eq(u8x32::splat(byte));
    let is_control = block.min(u8x32::splat(b' ' - 1)).simd_eq(block);
    (is(b'"') | is(b'\\') | is_control).to_bitmask().to_le_bytes()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sys::portably;

    #[test]
    fn every_byte_is_judged_at_every_place_on_both_paths() {
        let check = || {
            for (byte, place) in (0..=255).flat_map(|byte| (0..130).map(move |place| (byte, place))) {
                let mut bytes = vec![b'a'; place + 1 + usize::from(byte) % 70];
                bytes[place] = byte;
                let (string_ends, is_end) = (StringEnds::of(&bytes), matches!(byte, 0..32 | b'"' | b'\\'));
                for at in 0..=bytes.len() {
                    assert_eq!(string_ends.next(at), if is_end && at <= place { place } else { bytes.len() });
                }
            }
        };
        check();
        portably(check);
    }
}
