//! Where a key's bits are.

use xxhash_rust::xxh3::xxh3_128_with_seed;

use crate::hash::scale;

/// A key's sequence of bit positions.
///
/// Each position is fully mixed, since plain double hashing overshoots δ on tiny filters and on
/// sizes that are a power of two. The hash has 128 bits, since the collisions of a 64-bit hash
/// alone would give n keys a rate of n/2⁶⁴.
#[derive(Clone, Copy, Default)]
pub(super) struct Probe {
    state: u64,
    step: u64,
}

impl Probe {
    #[inline(always)]
    pub(super) fn new(key: &[u8], seed: u64) -> Self {
        let hash = xxh3_128_with_seed(key, seed);
        Self { state: hash as u64, step: (hash >> 64) as u64 | 1 }
    }

    #[inline(always)]
    pub(super) fn next(&mut self, bits: u64) -> usize {
        // The output function of wyrand: every bit of the state reaches every bit of the result.
        let product = u128::from(self.state) * u128::from(self.state ^ 0xe703_7ed1_a0b4_28db);
        let position = scale(product as u64 ^ (product >> 64) as u64, bits);
        self.state = self.state.wrapping_add(self.step);
        position as usize
    }
}
