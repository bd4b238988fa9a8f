//! Families that need one multiplication and no division.

/// The top l bits of ax mod 2ʷ, for odd a.
///
/// **Guarantee:** 2-universal on w-bit keys. It is not strongly universal: 0 always hashes to 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MultiplyShift {
    /// The multiplier is aligned to the top of the word, so that overflow does the reduction mod 2ʷ.
    multiplier: u64,
    shift: u32,
}

impl MultiplyShift {
    /// The member with the low `key_bits` of `a`, made odd. Needs 1 ≤ `hash_bits` ≤ `key_bits` ≤ 64.
    pub fn new(a: u64, key_bits: u32, hash_bits: u32) -> Option<Self> {
        (key_bits <= 64 && (1..=key_bits).contains(&hash_bits))
            .then(|| Self { multiplier: (a | 1) << (64 - key_bits), shift: 64 - hash_bits })
    }

    /// The member for 64-bit keys and `BITS`-bit hashes.
    #[inline(always)]
    pub(crate) fn of_words<const BITS: u32>(a: u64) -> Self {
        Self { multiplier: a | 1, shift: 64 - BITS }
    }

    /// The product before the shift: the top l bits are the hash, for every l at once.
    #[inline(always)]
    pub(crate) fn product(&self, key: u64) -> u64 {
        self.multiplier.wrapping_mul(key)
    }

    /// The hash of `key`.
    #[inline(always)]
    pub fn hash(&self, key: u64) -> u64 {
        self.product(key) >> self.shift
    }
}

/// The top l bits of (ax + b) mod 2ᵛ, with v = w + l − 1.
///
/// **Guarantee:** strongly universal on w-bit keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StrongMultiplyShift {
    multiplier: u128,
    addend: u128,
    shift: u32,
}

impl StrongMultiplyShift {
    /// The member with the low v bits of `a` and `b`. Both widths must be from 1 to 64.
    pub fn new(a: u128, b: u128, key_bits: u32, hash_bits: u32) -> Option<Self> {
        ((1..=64).contains(&key_bits) && (1..=64).contains(&hash_bits))
            .then(|| Self::with_widths(a, b, key_bits, hash_bits))
    }

    /// The member for 64-bit keys and hashes.
    pub(crate) fn of_words(a: u128, b: u128) -> Self {
        Self::with_widths(a, b, 64, 64)
    }

    fn with_widths(a: u128, b: u128, key_bits: u32, hash_bits: u32) -> Self {
        let unused = 128 - (key_bits + hash_bits - 1);
        Self { multiplier: a << unused, addend: b << unused, shift: 128 - hash_bits }
    }

    /// The hash of `key`.
    #[inline]
    pub fn hash(&self, key: u64) -> u64 {
        (self.multiplier.wrapping_mul(key.into()).wrapping_add(self.addend) >> self.shift) as u64
    }
}
