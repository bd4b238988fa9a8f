//! How one draw from each hash family spreads the user's keys.

use rand::RngExt;
use rand::rngs::StdRng;
use serde::Serialize;

use super::keys::Keys;
use crate::hash::{
    Fnv1a, Gf2Matrix, MultiplyModPrime, MultiplyShift, Polynomial, RandomPrime, StrongMultiplyShift,
    SubsetParity,
};

#[derive(Serialize)]
pub(crate) struct FamilyRow {
    pub(crate) family: &'static str,
    pub(crate) guarantee: &'static str,
    pub(crate) buckets: u64,
    /// The number of pairs of keys that share a bucket.
    pub(crate) collisions: u64,
    /// The number of collisions that a truly random function would give on average.
    pub(crate) random_collisions: f64,
    pub(crate) longest_chain: u64,
}

/// Families of words hash integer keys as they are, and other keys by their polynomial signature.
pub(super) fn survey(keys: &Keys<'_>, rng: &mut StdRng) -> Option<Vec<FamilyRow>> {
    let buckets = (keys.list.len() as u64).next_power_of_two().max(2);
    let bits = buckets.ilog2();
    let string = Polynomial::new(rng.random());
    let word = |key: &[u8]| {
        keys.integers.and_then(|range| range.numbering.value(key)).unwrap_or_else(|| string.hash(key))
    };
    let row = |family, guarantee, buckets: u64, hash: &dyn Fn(&[u8]) -> u64| {
        let mut sizes = vec![0u32; buckets as usize];
        keys.list.iter().for_each(|key| sizes[hash(key) as usize] += 1);
        let pairs = |size: u64| size * size.saturating_sub(1) / 2;
        FamilyRow {
            family,
            guarantee,
            buckets,
            collisions: sizes.iter().map(|&size| pairs(size.into())).sum(),
            random_collisions: pairs(keys.list.len() as u64) as f64 / buckets as f64,
            longest_chain: sizes.into_iter().max().unwrap_or(0).into(),
        }
    };
    let mod_prime = MultiplyModPrime::of_words(rng.random(), rng.random(), buckets);
    let shift = MultiplyShift::new(rng.random(), 64, bits)?;
    let strong = StrongMultiplyShift::new(rng.random(), rng.random(), 64, bits)?;
    let matrix = Gf2Matrix::new(&(0..bits).map(|_| rng.random()).collect::<Vec<_>>())?;
    let parity = SubsetParity::new(rng.random());
    let prime = RandomPrime::draw(buckets, || rng.random())?;
    Some(vec![
        row("multiply-mod-prime", "universal", buckets, &|key| mod_prime.hash(word(key))),
        row("multiply-shift", "2-universal", buckets, &|key| shift.hash(word(key))),
        row("strong multiply-shift", "strongly universal", buckets, &|key| strong.hash(word(key))),
        row("GF(2) matrix", "collides at exactly 1/m", buckets, &|key| matrix.hash(word(key))),
        row("subset parity", "pairwise independent bits", 2, &|key| parity.bit(word(key)).into()),
        row("random prime", "weakens with log |U|", prime.prime(), &|key| prime.hash(word(key))),
        row("polynomial", "weakens with key length", buckets, &|key| string.hash(key) % buckets),
        row("FNV-1a", "none", buckets, &|key| Fnv1a.hash(key) % buckets),
    ])
}
