//! Coordinated samples: small stand-ins that let lists in different places be compared.
//!
//! Every sample keeps the keys whose shared, strongly universal hash is under a threshold. A key is
//! thus either in the sample of every list that has the key, or in none. So samples commute with
//! union and intersection.

mod estimate;
#[cfg(test)]
mod tests;

use std::io;
use std::ops::Range;
use std::sync::Mutex;

use bytes::Bytes;
use rayon::prelude::*;

pub(crate) use estimate::{Confidence, Interval, estimate};

use crate::hash::{Polynomial, StrongMultiplyShift, expand, mix};
use crate::le;
use crate::output::Output;
use crate::runs::KeyRuns;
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
    /// The largest hash that is kept. It is the threshold less one, so that a sample of every key
    /// fits a word.
    ceiling: u64,
}

impl Sample {
    pub(crate) fn of_keys(keys: &impl KeyRuns, seed: u64) -> Self {
        Self::write(keys, seed, Vec::new(), Vec::new()).expect("a vector takes every write")
    }

    /// Samples `keys`. Sampled keys go to `scratch` as they are found, and from there to `output`.
    /// Both may be files.
    pub(crate) fn write<O: Output + Send>(
        keys: &impl KeyRuns,
        seed: u64,
        scratch: O,
        mut output: O,
    ) -> io::Result<Self> {
        let threshold = (u128::from(TARGET_KEYS) << 64) / u128::from(keys.key_count().max(TARGET_KEYS));
        let ceiling = (threshold - 1) as u64;
        let (found, mut spans) = collect(keys, &Sampler::new(seed), ceiling, scratch)?;
        let backing = Backing::of(&found);
        let key = |span: &Range<usize>| backing.read(&found[span.clone()]);
        spans.sort_unstable_by(|a, b| key(a).cmp(&key(b)));
        output
            .write_at(0, [HASH_ID, seed, ceiling, spans.len() as u64].map(u64::to_le_bytes).as_flattened())?;
        let mut end = HEADER_BYTES;
        for key in spans.iter().map(key) {
            output.write_at(end, &(key.len() as u16).to_le_bytes())?;
            output.write_at(end + 2, &key)?;
            end += 2 + key.len();
        }
        Ok(Self { bytes: output.finish(end)?, seed, ceiling })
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

    /// A copy that keeps no other memory from being freed. A sample on disk holds no memory, so it
    /// is only cloned.
    pub(crate) fn detached(&self) -> Self {
        if Backing::of(&self.bytes).is_file() {
            return self.clone();
        }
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

/// The keys whose hash is at most `ceiling`, end to end, and where each is.
fn collect(
    keys: &impl KeyRuns,
    sampler: &Sampler,
    ceiling: u64,
    output: impl Output + Send,
) -> io::Result<(Bytes, Vec<Range<usize>>)> {
    let found = Mutex::new((output, Vec::new()));
    let end = |spans: &[Range<usize>]| spans.last().map_or(0, |last| last.end);
    keys.par_runs().try_for_each(|run| {
        run.iter().filter(|key| sampler.hash(key) <= ceiling).try_for_each(|key| {
            let (output, spans) = &mut *found.lock().expect("no holder panics");
            let start = end(spans);
            spans.push(start..start + key.len());
            output.write_at(start, key)
        })
    })?;
    let (output, spans) = found.into_inner().expect("no holder panics");
    Ok((output.finish(end(&spans))?, spans))
}
