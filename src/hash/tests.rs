//! Each guarantee is checked on a whole small family, so the answer is exact. The same check must
//! also reject a broken family.

use std::collections::HashMap;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;

/// Every member's hash of every key.
type Family = Vec<Vec<u64>>;

fn tabulate<H>(members: impl Iterator<Item = H>, keys: u64, hash: impl Fn(&H, u64) -> u64) -> Family {
    members.map(|member| (0..keys).map(|key| hash(&member, key)).collect()).collect()
}

fn key_pairs(family: &Family) -> impl Iterator<Item = (usize, usize)> {
    (0..family[0].len()).flat_map(|x| (0..x).map(move |y| (x, y)))
}

fn grid(a: std::ops::Range<u64>, b: u64) -> impl Iterator<Item = (u64, u64)> {
    a.flat_map(move |a| (0..b).map(move |b| (a, b)))
}

fn collision_rates(family: &Family) -> Vec<f64> {
    key_pairs(family)
        .map(|(x, y)| family.iter().filter(|h| h[x] == h[y]).count() as f64 / family.len() as f64)
        .collect()
}

fn worst(family: &Family) -> f64 {
    collision_rates(family).into_iter().fold(0.0, f64::max)
}

fn is_strongly_universal(family: &Family, range: usize) -> bool {
    key_pairs(family).all(|(x, y)| {
        let mut counts = HashMap::new();
        for h in family {
            *counts.entry((h[x], h[y])).or_insert(0) += 1;
        }
        counts.values().all(|count| count * range * range == family.len())
    })
}

#[test]
fn multiply_mod_prime_is_universal_only_without_a_zero_multiplier() {
    let family = |from, range| {
        tabulate(grid(from..31, 31), 31, |&(a, b), x| MultiplyModPrime::new(a, b, 31, range).unwrap().hash(x))
    };
    for range in [2, 5, 8, 30] {
        assert!(worst(&family(1, range)) <= 1.0 / range as f64);
        assert!(worst(&family(0, range)) > 1.0 / range as f64);
    }
    assert!(is_strongly_universal(&family(0, 31), 31));
    assert!(!is_strongly_universal(&family(1, 31), 31));
}

#[test]
fn multiply_shift_is_2_universal_and_no_more() {
    for bits in 1..=5 {
        let range = f64::from(1 << bits);
        let family = tabulate(0..256, 256, |&a, x| MultiplyShift::new(a, 8, bits).unwrap().hash(x));
        assert!(family.iter().flatten().all(|&hash| hash < 1 << bits));
        assert!(worst(&family) <= 2.0 / range);
        assert!(!is_strongly_universal(&family, 1 << bits));
    }
    let low_bits = tabulate(0..256, 256, |&a, x| (a | 1) * x % 8);
    assert!(worst(&low_bits) > 2.0 / 8.0);
}

#[test]
fn strong_multiply_shift_is_strongly_universal() {
    let family = tabulate(grid(0..64, 64), 16, |&(a, b), x| {
        StrongMultiplyShift::new(a.into(), b.into(), 4, 3).unwrap().hash(x)
    });
    assert!(is_strongly_universal(&family, 8));
    let one_bit_short = tabulate(grid(0..32, 32), 16, |&(a, b), x| ((a * x + b) % 32) >> 2);
    assert!(!is_strongly_universal(&one_bit_short, 8));
}

#[test]
fn the_served_members_belong_to_the_enumerated_families() {
    assert_eq!(Some(MultiplyShift::of_words::<6>(77)), MultiplyShift::new(77, 64, 6));
    assert_eq!(Some(StrongMultiplyShift::of_words(7, 9)), StrongMultiplyShift::new(7, 9, 64, 64));
}

#[test]
fn a_matrix_collides_with_probability_exactly_two_to_the_minus_rows() {
    let exact = |family: &Family, rate: f64| collision_rates(family).iter().all(|&found| found == rate);
    assert!(exact(&tabulate(0..32, 32, |&row, x| Gf2Matrix::new(&[row]).unwrap().hash(x)), 0.5));
    assert!(exact(
        &tabulate(grid(0..32, 32), 32, |&(a, b), x| Gf2Matrix::new(&[a, b]).unwrap().hash(x)),
        0.25
    ));
    assert!(!exact(&tabulate(0..32, 32, |&a, x| Gf2Matrix::new(&[a, a]).unwrap().hash(x)), 0.25));
}

#[test]
fn subset_parities_are_pairwise_but_not_three_wise_independent() {
    let family = |first: u64| tabulate(0..32, 31, |&bits, x| SubsetParity::new(bits).bit(x + first).into());
    assert!(is_strongly_universal(&family(1), 2));
    assert!(family(1).iter().all(|bit| bit[0] ^ bit[1] == bit[2]));
    assert!(!is_strongly_universal(&family(0), 2), "the empty subset is constant");
}

#[test]
fn a_random_prime_collides_more_as_keys_widen() {
    let primes: Vec<_> = (17..=32).filter_map(RandomPrime::new).collect();
    assert_eq!(primes.iter().map(RandomPrime::prime).collect::<Vec<_>>(), [17, 19, 23, 29, 31]);
    // Keys collide exactly when their difference hashes to zero.
    let most_primes =
        |bits: u32| (1..1u64 << bits).map(|gap| primes.iter().filter(|p| p.hash(gap) == 0).count()).max();
    // log |U| / log N allows 2, 3 and 5.
    assert_eq!([8, 12, 20].map(most_primes), [Some(1), Some(2), Some(4)]);
}

#[test]
fn primes_are_drawn_evenly() {
    let mut rng = StdRng::seed_from_u64(1);
    let mut counts = HashMap::new();
    for _ in 0..5000 {
        *counts.entry(RandomPrime::draw(16, || rng.random()).unwrap().prime()).or_insert(0.0) += 1.0;
    }
    assert_eq!(counts.len(), 5);
    assert!(counts.values().all(|count: &f64| (count - 1000.0).abs() < 4.0 * 800f64.sqrt()));
}

#[test]
fn parameters_outside_a_family_are_refused() {
    assert!(MultiplyShift::new(1, 8, 9).is_none() && MultiplyShift::new(1, 65, 1).is_none());
    assert!(StrongMultiplyShift::new(1, 1, 0, 1).is_none() && Gf2Matrix::new(&[]).is_none());
    assert!(MultiplyModPrime::new(1, 1, 33, 4).is_none() && MultiplyModPrime::new(1, 1, 31, 0).is_none());
    assert!(RandomPrime::new(3_215_031_751).is_none(), "a strong pseudoprime to 2, 3, 5 and 7");
    assert!(RandomPrime::new(MERSENNE_61).is_some() && RandomPrime::draw(0, || 1).is_none());
}

/// The coefficients as docs/reference/formats.md gives them, highest power first.
fn coefficients(key: &[u8]) -> Vec<u64> {
    let number = |bytes: &[u8]| bytes.iter().rev().fold(0, |n, &b| n << 8 | u64::from(b));
    let len = key.len();
    let mut words = vec![number(&key[len.saturating_sub(7)..]), len as u64];
    if len >= 8 {
        let leading = (0..4 * len.div_ceil(28) - 1).map(|i| number(&key[(7 * i).min(len - 8)..][..7]));
        words.splice(..0, leading);
    }
    words
}

/// The collision bound follows from two facts: the hash is this polynomial, and distinct keys give
/// distinct polynomials.
#[test]
fn the_string_hash_is_a_polynomial_that_determines_the_key() {
    let mut rng = StdRng::seed_from_u64(2);
    for len in 0..130 {
        for key in [(0..len).map(|_| rng.random()).collect(), vec![0xff; len], vec![0u8; len]] {
            let words = coefficients(&key);
            assert!(words.len() - 1 <= (4 * len.div_ceil(28)).max(1));
            for point in [0, 1, MERSENNE_61 - 1, rng.random_range(0..MERSENNE_61)] {
                let horner = words
                    .iter()
                    .fold(0, |sum, &w| (sum * u128::from(point) + u128::from(w)) % u128::from(MERSENNE_61));
                assert_eq!(u128::from(Polynomial::new(point).hash(&key)), horner);
            }
            let hasher = Polynomial::new(rng.random());
            for at in 0..len {
                let mut other = key.clone();
                other[at] ^= 1 << (at % 8);
                assert_ne!(hasher.hash(&other), hasher.hash(&key), "byte {at} of {len}");
            }
            assert_ne!(hasher.hash(&[&key[..], &[0]].concat()), hasher.hash(&key));
        }
    }
}

#[test]
fn fixed_functions_match_their_published_vectors() {
    assert_eq!(Fnv1a.hash(b""), 0xcbf2_9ce4_8422_2325);
    assert_eq!(Fnv1a.hash(b"a"), 0xaf63_dc4c_8601_ec8c);
    assert_eq!(Fnv1a.hash(b"foobar"), 0x8594_4171_f739_67e8);
    assert_eq!(expand(0, 1), 0xe220_a839_7b1d_cdaf);
}
