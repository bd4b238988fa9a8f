//! Coordinated samples: small stand-ins that let lists in different places be compared.
//!
//! Everyone keeps the keys whose shared, strongly universal hash is under a threshold. A key is
//! thus in every sample of a list that has it, or in none, so samples commute with union and
//! intersection.

mod estimate;
#[cfg(test)]
mod tests;

use bytes::Bytes;
use rayon::prelude::*;

pub(crate) use estimate::{Confidence, Interval, estimate};

use crate::fks::Table;
use crate::hash::{Polynomial, StrongMultiplyShift, expand, mix};
use crate::le;
use crate::sys::Backing;

pub(crate) const DEFAULT_SEED: u64 = 0;
const TARGET_KEYS: u64 = 16_000;
const HEADER_BYTES: usize = 32;
/// Names the function of [`Sampler`] in a stored sample.
const HASH_ID: u64 = 1;

/// The shared hash.
struct Sampler {
    string: Polynomial,
    word: StrongMultiplyShift,
}

impl Sampler {
    fn new(seed: u64) -> Self {
        let wide = |index| u128::from(expand(seed, index)) << 64 | u128::from(expand(seed, index + 1));
        Self {
            string: Polynomial::new(expand(seed, 1)),
            word: StrongMultiplyShift::of_words(wide(2), wide(4)),
        }
    }

    #[inline]
    fn hash(&self, key: &[u8]) -> u64 {
        self.word.hash(mix(self.string.hash(key)))
    }
}

/// A header, then the sampled keys in byte order, each after its two-byte length.
#[derive(Clone)]
pub(crate) struct Sample {
    bytes: Bytes,
    seed: u64,
    /// The largest hash that is kept: t − 1, so that "everything" fits a word.
    ceiling: u64,
}

impl Sample {
    pub(crate) fn of_table(table: &Table, seed: u64) -> Self {
        let threshold = (u128::from(TARGET_KEYS) << 64) / u128::from(table.len().max(TARGET_KEYS));
        let ceiling = (threshold - 1) as u64;
        let sampler = Sampler::new(seed);
        let sampled = table.par_runs().flat_map_iter(|run| {
            run.iter().filter(|key| sampler.hash(key) <= ceiling).map(<[u8]>::to_vec).collect::<Vec<_>>()
        });
        let mut keys: Vec<Vec<u8>> = sampled.collect();
        keys.sort_unstable();
        let mut bytes =
            Vec::with_capacity(HEADER_BYTES + keys.iter().map(|key| 2 + key.len()).sum::<usize>());
        bytes.extend([HASH_ID, seed, ceiling, keys.len() as u64].map(u64::to_le_bytes).as_flattened());
        for key in keys {
            bytes.extend((key.len() as u16).to_le_bytes());
            bytes.extend(key);
        }
        Self { bytes: bytes.into(), seed, ceiling }
    }

    pub(crate) fn from_bytes(bytes: Bytes) -> Option<Self> {
        let backing = Backing::of(&bytes);
        let (header, mut rest) = bytes.split_at_checked(HEADER_BYTES)?;
        let [hash_id, seed, ceiling, count] = le::words(&backing.read(header))?;
        let keys = std::iter::from_fn(|| {
            let len = u16::from_le_bytes(*backing.read(rest.split_off(..2)?).first_chunk()?);
            Some(backing.read(rest.split_off(..usize::from(len))?))
        });
        let mut found = 0;
        let is_sorted = keys.inspect(|_| found += 1).is_sorted_by(|a, b| a < b);
        (hash_id == HASH_ID && is_sorted && found == count).then_some(Self { bytes, seed, ceiling })
    }

    pub(crate) fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    /// A copy that shares no memory with this one.
    pub(crate) fn detached(&self) -> Self {
        Self { bytes: Bytes::copy_from_slice(&self.bytes), ..*self }
    }

    pub(crate) fn seed(&self) -> u64 {
        self.seed
    }

    pub(crate) fn keys(&self) -> impl Iterator<Item = &[u8]> {
        let mut rest = &self.bytes[HEADER_BYTES..];
        std::iter::from_fn(move || {
            let (&len, after) = rest.split_first_chunk()?;
            let key;
            (key, rest) = after.split_at_checked(u16::from_le_bytes(len).into())?;
            Some(key)
        })
    }
}
