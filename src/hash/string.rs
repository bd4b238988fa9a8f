//! Hashes of byte strings.

use super::MERSENNE_61;
use crate::le::u64_at;

/// A block is four words of seven bytes, so that each word is below the prime.
const BLOCK_BYTES: usize = 28;
const WORD_MASK: u64 = (1 << 56) - 1;

/// A key's words as the coefficients of a polynomial, evaluated at a random point mod 2⁶¹ − 1.
///
/// The constant term is the key's length, so `a` and `a\0` differ. Snapshots depend on the exact
/// function, which docs/reference/formats.md spells out.
///
/// **Guarantee:** two distinct keys of at most L bytes collide at no more than 4⌈L/28⌉ of the
/// 2⁶¹ − 1 points, since their difference is a non-zero polynomial of that degree.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Polynomial {
    /// x, x², x³ and x⁴, so that a block's multiplications do not wait for each other.
    powers: [u64; 4],
}

impl Polynomial {
    /// The member that evaluates at `point` mod 2⁶¹ − 1.
    pub fn new(point: u64) -> Self {
        let x = point % MERSENNE_61;
        let square = reduce(product(x, x));
        Self { powers: [x, square, reduce(product(square, x)), reduce(product(square, square))] }
    }

    /// The hash of `key`, below 2⁶¹ − 1.
    #[inline]
    pub fn hash(&self, key: &[u8]) -> u64 {
        reduce(self.unreduced(key).into())
    }

    /// A word congruent to the hash. It collides only where the hash does, and is ready sooner.
    #[inline(always)]
    pub(crate) fn unreduced(&self, key: &[u8]) -> u64 {
        let sum = match key.len() {
            8..=BLOCK_BYTES => self.last_block(0, key, 0),
            0..8 => product(short_word(key), self.powers[0]),
            _ => self.blocks(key),
        };
        fold(sum) + key.len() as u64
    }

    #[inline(never)]
    fn blocks(&self, key: &[u8]) -> u128 {
        let (mut carry, mut at) = (0, 0);
        while key.len() - at > BLOCK_BYTES {
            let block = &key[at..=at + BLOCK_BYTES];
            let word = |at: usize| u64_at(block, at) & WORD_MASK;
            carry = reduce(self.block(carry, [word(0), word(7), word(14), word(21)]));
            at += BLOCK_BYTES;
        }
        self.last_block(carry, key, at)
    }

    /// Hashes the final block. Its words overlap instead of being padded, so there is no branch on
    /// the length.
    #[inline(always)]
    fn last_block(&self, carry: u64, key: &[u8], at: usize) -> u128 {
        let last = key.len() - 8;
        let word = |at: usize| u64_at(key, at.min(last)) & WORD_MASK;
        self.block(carry, [word(at), word(at + 7), word(at + 14), u64_at(key, last) >> 8])
    }

    /// Four steps of Horner's rule.
    #[inline(always)]
    fn block(&self, carry: u64, words: [u64; 4]) -> u128 {
        let [x, x2, x3, x4] = self.powers;
        product(carry + words[0], x4) + product(words[1], x3) + product(words[2], x2) + product(words[3], x)
    }
}

/// Up to seven bytes as a little-endian number.
#[inline(always)]
fn short_word(key: &[u8]) -> u64 {
    match (key.first_chunk(), key.last_chunk()) {
        (Some(&low), Some(&high)) => {
            u64::from(u32::from_le_bytes(low)) | u64::from(u32::from_le_bytes(high)) << (8 * (key.len() - 4))
        }
        _ => key.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte)),
    }
}

#[inline(always)]
fn product(a: u64, b: u64) -> u128 {
    u128::from(a) * u128::from(b)
}

/// A word congruent to `value` mod 2⁶¹ − 1, for values below 2¹²⁴.
#[inline(always)]
fn fold(value: u128) -> u64 {
    (value as u64 & MERSENNE_61) + (value >> 61) as u64
}

/// `value` mod 2⁶¹ − 1, for values below 2¹²⁴.
#[inline(always)]
fn reduce(value: u128) -> u64 {
    let small = fold(fold(value).into());
    small.min(small.wrapping_sub(MERSENNE_61))
}

/// FNV-1a with 64 bits.
///
/// **Guarantee:** none. It has no seed, so keys that collide once collide always.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Fnv1a;

impl Fnv1a {
    /// The hash of `key`.
    pub fn hash(&self, key: &[u8]) -> u64 {
        key.iter().fold(14_695_981_039_346_656_037, |hash, &byte| {
            (hash ^ u64::from(byte)).wrapping_mul(1_099_511_628_211)
        })
    }
}
