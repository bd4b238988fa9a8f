//! Sizes of unions, intersections and subsets, from samples alone.

use std::collections::HashMap;
use std::str::FromStr;

use serde::Serialize;

use super::{Sample, Sampler};
use crate::key::KeyType;

/// How often an interval must cover the truth: between 0 and 1, exclusive.
#[derive(Clone, Copy, Debug, Serialize)]
pub(crate) struct Confidence(pub(crate) f64);

impl Default for Confidence {
    fn default() -> Self {
        Self(0.95)
    }
}

impl FromStr for Confidence {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let level = text.parse().ok().filter(|&level| level > 0.0 && level < 1.0);
        level.map(Self).ok_or("the confidence must be a number between 0 and 1: write 95% as 0.95")
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub(crate) struct Interval {
    pub(crate) estimate: f64,
    pub(crate) low: f64,
    pub(crate) high: f64,
}

#[derive(Debug, Serialize)]
pub(crate) struct Estimates {
    pub(crate) union: Interval,
    pub(crate) intersection: Interval,
    pub(crate) jaccard: f64,
    /// How many keys of the union a predicate picks.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) matching: Option<Interval>,
    pub(crate) confidence: Confidence,
    /// Every list was sampled whole.
    pub(crate) exact: bool,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub(crate) enum Mismatch {
    #[error("the samples have different seeds, {0} and {1}: make them again with one sample seed")]
    Seed(u64, u64),
    #[error("the samples have different key types, {0} and {1}: make them again with one key type")]
    KeyType(KeyType, KeyType),
}

/// Combines `samples` at their smallest threshold. `matches` sees keys in their usual spelling.
pub(crate) fn estimate(
    samples: &[(&Sample, KeyType)],
    matches: Option<&dyn Fn(&str) -> bool>,
    confidence: Confidence,
) -> Result<Estimates, Mismatch> {
    let (seed, key_type) =
        samples.first().map(|&(sample, key_type)| (sample.seed, key_type)).unwrap_or_default();
    let mut ceiling = u64::MAX;
    for &(sample, other_type) in samples {
        if sample.seed != seed {
            return Err(Mismatch::Seed(seed, sample.seed));
        }
        if other_type != key_type {
            return Err(Mismatch::KeyType(key_type, other_type));
        }
        ceiling = ceiling.min(sample.ceiling);
    }
    let sampler = Sampler::new(seed);
    let mut holders: HashMap<&[u8], usize> = HashMap::new();
    for key in samples.iter().flat_map(|(sample, _)| sample.keys()).filter(|key| sampler.hash(key) <= ceiling)
    {
        *holders.entry(key).or_default() += 1;
    }
    let shared = holders.values().filter(|&&count| count == samples.len()).count();
    let interval = |count| chebyshev(count, ceiling, confidence);
    Ok(Estimates {
        union: interval(holders.len()),
        intersection: interval(shared),
        jaccard: if holders.is_empty() { 1.0 } else { shared as f64 / holders.len() as f64 },
        matching: matches
            .map(|matches| interval(holders.keys().filter(|key| matches(&key_type.spell(key))).count())),
        confidence,
        exact: ceiling == u64::MAX,
    })
}

/// The count X has mean μ and variance at most μ, so |X − μ| < q√μ with probability 1 − 1/q².
/// The interval is every μ that satisfies this, which is not empty even for a count of zero.
fn chebyshev(count: usize, ceiling: u64, confidence: Confidence) -> Interval {
    let count = count as f64;
    if ceiling == u64::MAX {
        return Interval { estimate: count, low: count, high: count };
    }
    let scale = 2f64.powi(64) / (ceiling as f64 + 1.0);
    let q_squared = 1.0 / (1.0 - confidence.0);
    let (centre, radius) = (count + q_squared / 2.0, (q_squared * (count + q_squared / 4.0)).sqrt());
    Interval {
        estimate: (count * scale).round(),
        // The sampled keys themselves are certain.
        low: ((centre - radius) * scale).floor().max(count),
        high: ((centre + radius) * scale).ceil(),
    }
}
