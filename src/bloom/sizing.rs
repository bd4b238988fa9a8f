//! From a false-positive rate to a number of bits and hashes.
//!
//! Replicas must arrive at the same size, so this uses only arithmetic that IEEE 754 rounds
//! exactly, and none of the platform's logarithms or powers.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// The limit is above the 49 hashes that the smallest rate needs when a query shares that rate
/// among its probes.
pub(super) const MAX_HASHES: u32 = 64;

/// A false-positive rate δ, from 10⁻¹² to 0.5. The default is 0.01.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "f64")]
pub struct Delta(f64);

/// A rate that is out of range, or not a number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the false-positive rate must be a number from 1e-12 to 0.5: write 1% as 0.01")]
#[non_exhaustive]
pub struct DeltaError;

impl Delta {
    /// Checks the range of `rate`.
    pub fn new(rate: f64) -> Result<Self, DeltaError> {
        (1e-12..=0.5).contains(&rate).then_some(Self(rate)).ok_or(DeltaError)
    }

    /// The rate for one probe, if a query makes `probes` probes and must keep the rate `self`.
    ///
    /// Queries share their parents and networks, so false positives come in clusters. Half of the
    /// rate is held back for a filter that is unlucky in a large cluster.
    pub(crate) fn shared_by(self, probes: u32) -> Self {
        Self(self.0 / f64::from(2 * probes.max(1)))
    }

    /// The rate.
    pub fn get(self) -> f64 {
        self.0
    }
}

impl Default for Delta {
    fn default() -> Self {
        Self(0.01)
    }
}

impl TryFrom<f64> for Delta {
    type Error = DeltaError;

    fn try_from(rate: f64) -> Result<Self, DeltaError> {
        Self::new(rate)
    }
}

impl FromStr for Delta {
    type Err = DeltaError;

    fn from_str(text: &str) -> Result<Self, DeltaError> {
        Self::new(text.parse().map_err(|_| DeltaError)?)
    }
}

impl fmt::Display for Delta {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{:?}", self.0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Shape {
    pub(crate) bits: u64,
    pub(crate) hashes: u32,
}

impl Shape {
    /// The fewest whole words of bits whose predicted rate is at most δ, with its best k.
    ///
    /// The prediction is for a share of set bits three standard deviations above the mean. Sizing
    /// for the mean would have every other build miss δ by a hair and start again.
    pub(crate) fn for_rate(keys: u64, delta: Delta) -> Self {
        let shapes = (1..=MAX_HASHES).map(|hashes| {
            let shape = |words: u64| Self { bits: words * 64, hashes };
            let (mut too_few, mut enough) = (0, keys + 1);
            while enough - too_few > 1 {
                let words = too_few.midpoint(enough);
                if shape(words).unlucky_rate(keys) <= delta.get() {
                    enough = words;
                } else {
                    too_few = words;
                }
            }
            shape(enough)
        });
        let fitting = shapes.filter(|shape| shape.unlucky_rate(keys) <= delta.get());
        // 64 bits a key with 40 hashes are always below 10⁻¹², unless the keys are very few.
        fitting.min_by_key(|shape| shape.bits).unwrap_or(Self { bits: (keys + 1) * 128, hashes: 40 })
    }

    /// A shape with about a hundredth more bits.
    pub(super) fn grown(self) -> Self {
        Self { bits: self.bits + (self.bits / 128 + 1).next_multiple_of(64), ..self }
    }

    /// The expected false-positive rate with `keys` keys: about (1 − e^(−kn/m))^k.
    #[cfg(test)]
    pub(super) fn predicted_rate(self, keys: u64) -> f64 {
        self.rate_at_share(self.mean_share(keys))
    }

    /// The false-positive rate when this share of the bits is set.
    pub(super) fn rate_at_share(self, share: f64) -> f64 {
        (0..self.hashes).fold(1.0, |rate, _| rate * share)
    }

    fn unlucky_rate(self, keys: u64) -> f64 {
        // The count of set bits has a variance of about 0.077 m when half are set.
        let deviation = (0.077 / self.bits as f64).sqrt();
        self.rate_at_share(self.mean_share(keys) + 3.0 * deviation)
    }

    /// 1 − (1 − 1/m)^(kn), by squaring. It tracks the small complement, to keep its precision.
    fn mean_share(self, keys: u64) -> f64 {
        let either = |a: f64, b: f64| a + b - a * b;
        let (mut share, mut step, mut throws) = (0.0, 1.0 / self.bits as f64, keys * u64::from(self.hashes));
        while throws > 0 {
            if throws & 1 == 1 {
                share = either(share, step);
            }
            (step, throws) = (either(step, step), throws >> 1);
        }
        share
    }
}
