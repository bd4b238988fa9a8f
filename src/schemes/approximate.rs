//! The schemes that keep no keys, and so may say yes to an absent one.

use rand::rngs::StdRng;

use super::{Bits, Scheme, StringHash};
use crate::bloom::Filter;
use crate::hash::MERSENNE_61;

/// A filter of n/δ bits with a single hash function.
pub(super) struct OneHash {
    hash: StringHash,
    bits: Bits,
}

impl OneHash {
    pub(super) fn new(keys: &[&[u8]], delta: f64, rng: &mut StdRng) -> Self {
        let len = (keys.len() as f64 / delta).ceil() as u64;
        let hash = StringHash::draw(rng, len);
        Self { hash, bits: Bits::new(len, keys.iter().map(|key| hash.hash(key))) }
    }
}

impl Scheme for OneHash {
    fn contains(&self, key: &[u8]) -> bool {
        self.bits.get(self.hash.hash(key))
    }

    fn size_bits(&self) -> u64 {
        self.bits.size_bits()
    }

    fn worst_probes(&self) -> u64 {
        1
    }
}

/// Each key's hash into n³ values, sorted and packed in whole bytes.
pub(super) struct Signatures {
    /// There are two hashes, since n³ passes 2⁶¹ at about a million keys.
    hashes: [StringHash; 2],
    range: u128,
    width: usize,
    packed: Vec<u8>,
}

impl Signatures {
    pub(super) fn new(keys: &[&[u8]], rng: &mut StdRng) -> Self {
        let range = (keys.len().max(1) as u128).pow(3);
        let width = (range.next_power_of_two().ilog2().div_ceil(8) as usize).max(1);
        let mut scheme = Self {
            hashes: [(); 2].map(|()| StringHash::draw(rng, MERSENNE_61)),
            range,
            width,
            packed: Vec::new(),
        };
        let mut signatures: Vec<u128> = keys.iter().map(|key| scheme.signature(key)).collect();
        signatures.sort_unstable();
        signatures.dedup();
        scheme.packed = signatures
            .iter()
            .flat_map(|signature| signature.to_be_bytes().into_iter().skip(16 - width))
            .collect();
        scheme
    }

    /// How many distinct signatures there are.
    pub(super) fn len(&self) -> usize {
        self.packed.len() / self.width
    }

    fn signature(&self, key: &[u8]) -> u128 {
        let [high, low] = self.hashes.map(|hash| hash.hash(key) as u128);
        (high * u128::from(MERSENNE_61) + low) % self.range
    }
}

impl Scheme for Signatures {
    fn contains(&self, key: &[u8]) -> bool {
        let wanted = &self.signature(key).to_be_bytes()[16 - self.width..];
        let (mut low, mut high) = (0, self.len());
        while low < high {
            let middle = low.midpoint(high);
            match self.packed[middle * self.width..][..self.width].cmp(wanted) {
                std::cmp::Ordering::Less => low = middle + 1,
                std::cmp::Ordering::Greater => high = middle,
                std::cmp::Ordering::Equal => return true,
            }
        }
        false
    }

    fn size_bits(&self) -> u64 {
        self.packed.len() as u64 * 8
    }

    fn worst_probes(&self) -> u64 {
        (self.len() + 1).next_power_of_two().ilog2().into()
    }
}

impl Scheme for Filter {
    fn contains(&self, key: &[u8]) -> bool {
        self.may_contain(key)
    }

    fn size_bits(&self) -> u64 {
        self.bits()
    }

    fn worst_probes(&self) -> u64 {
        self.hashes().into()
    }
}
