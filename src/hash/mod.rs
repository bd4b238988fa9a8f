//! Universal hash families, each with its guarantee.
//!
//! A value of one of these types is one member of its family. The guarantee holds for any keys
//! chosen before the member is, when the constructor's parameters are drawn uniformly at random.
//! A family into m values is *c-universal* if two distinct keys collide with probability at most
//! c/m, and *strongly universal* if their two hashes are uniform and independent.
//!
//! Constructors return `None` for parameters outside the family.
//!
//! ```
//! use memberd::hash::{MultiplyShift, Polynomial};
//!
//! let signature = Polynomial::new(rand::random()).hash(b"example.com");
//! let into_1024 = MultiplyShift::new(rand::random(), 64, 10).unwrap();
//! assert!(into_1024.hash(signature) < 1024);
//! ```

mod parity;
mod prime;
mod shift;
mod string;
#[cfg(test)]
mod tests;

pub use parity::{Gf2Matrix, SubsetParity};
pub use prime::{MultiplyModPrime, RandomPrime};
pub use shift::{MultiplyShift, StrongMultiplyShift};
pub use string::{Fnv1a, Polynomial};

/// The Mersenne prime 2⁶¹ − 1.
pub const MERSENNE_61: u64 = (1 << 61) - 1;

/// The SplitMix64 finaliser. It is a bijection, so it neither adds nor removes collisions. It only
/// breaks up the arithmetic patterns that linear families pass on from keys such as 1, 2, 3.
#[inline(always)]
pub(crate) fn mix(mut x: u64) -> u64 {
    x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ (x >> 31)
}

/// A cheaper bijection than [`mix`], good enough where a random multiplication follows it.
#[inline(always)]
pub(crate) fn stir(x: u64) -> u64 {
    let product = x.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    product ^ (product >> 32)
}

/// Word number `index` of the SplitMix64 stream that starts at `seed`.
#[inline(always)]
pub(crate) fn expand(seed: u64, index: u64) -> u64 {
    mix(seed.wrapping_add(index.wrapping_mul(0x9e37_79b9_7f4a_7c15)))
}

/// Scales a 64-bit hash to `0..range` by its top bits, keeping the order of hashes.
#[inline(always)]
pub(crate) fn scale(hash: u64, range: u64) -> u64 {
    ((u128::from(hash) * u128::from(range)) >> 64) as u64
}
