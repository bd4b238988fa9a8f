//! The least space that any scheme can take, in bits a key.

use serde::Serialize;

#[derive(Serialize)]
pub(crate) struct Bounds {
    /// The bound for any scheme that errs, either way, with probability at most δ.
    pub(crate) any_error: f64,
    /// The bound for a filter with no false negatives, over a large universe.
    pub(crate) one_sided: f64,
    /// The bound for a structure that can hold any n keys of the universe exactly.
    pub(crate) exact: f64,
    pub(crate) log2_universe: f64,
}

impl Bounds {
    pub(super) fn new(keys: u64, delta: f64, log2_universe: f64) -> Self {
        Self {
            any_error: fano_bits_per_key(delta),
            one_sided: one_sided_bits_per_key(delta),
            exact: log2_binomial(log2_universe, keys) / keys as f64,
            log2_universe,
        }
    }
}

/// 1 − h(δ), by Fano's inequality.
pub(crate) fn fano_bits_per_key(delta: f64) -> f64 {
    1.0 + delta * delta.log2() + (1.0 - delta) * (1.0 - delta).log2()
}

pub(crate) fn one_sided_bits_per_key(delta: f64) -> f64 {
    -delta.log2()
}

/// log₂ C(U, n), with U given by its logarithm because it is often beyond any float.
fn log2_binomial(log2_universe: f64, keys: u64) -> f64 {
    let share = (-log2_universe).exp2();
    let terms =
        (0..keys).map(|taken| log2_universe + ((1.0 - taken as f64 * share) / (keys - taken) as f64).log2());
    terms.sum::<f64>().max(0.0)
}
