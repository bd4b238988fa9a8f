//! The classic ways to store a set, each really built, beside its theory and the lower bounds.

mod approximate;
mod bounds;
mod compare;
mod exact;
mod families;
mod keys;
#[cfg(test)]
mod tests;

use rand::RngExt;
use rand::rngs::StdRng;

pub(crate) use bounds::{Bounds, fano_bits_per_key, one_sided_bits_per_key};
pub(crate) use compare::{Comparison, SchemeRow, compare};

use crate::hash::{MERSENNE_61, MultiplyModPrime, Polynomial};

trait Scheme {
    fn contains(&self, key: &[u8]) -> bool;

    /// The size of everything that the scheme needs in order to answer, keys included.
    fn size_bits(&self) -> u64;

    /// The most cells or keys that any lookup reads, in the structure as it was built.
    fn worst_probes(&self) -> u64;
}

/// A universal hash of strings: a polynomial, then multiply-mod-prime.
#[derive(Clone, Copy)]
struct StringHash {
    string: Polynomial,
    word: MultiplyModPrime,
}

impl StringHash {
    fn draw(rng: &mut StdRng, range: u64) -> Self {
        Self {
            string: Polynomial::new(rng.random_range(0..MERSENNE_61)),
            word: MultiplyModPrime::of_words(rng.random(), rng.random(), range),
        }
    }

    fn hash(&self, key: &[u8]) -> usize {
        self.word.hash(self.string.hash(key)) as usize
    }
}

struct Bits(Vec<u8>);

impl Bits {
    fn new(len: u64, ones: impl Iterator<Item = usize>) -> Self {
        let mut bytes = vec![0; len.div_ceil(8) as usize];
        ones.for_each(|at| bytes[at / 8] |= 1 << (at % 8));
        Self(bytes)
    }

    fn get(&self, at: usize) -> bool {
        self.0.get(at / 8).is_some_and(|byte| byte >> (at % 8) & 1 == 1)
    }

    fn size_bits(&self) -> u64 {
        self.0.len() as u64 * 8
    }
}
