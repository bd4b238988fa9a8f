//! Each guarantee is an average over seeded draws, held to four standard errors.

use rand::SeedableRng;

use super::approximate::{OneHash, Signatures};
use super::exact::{Chaining, Quadratic, TextbookFks};
use super::*;
use crate::bloom::Delta;
use crate::key::KeyType;
use crate::testing::{most_hits, numbered, table_of};

/// The mean of `measure` over `draws` sets of `count` random keys, and four standard errors of it.
fn mean(draws: usize, count: usize, mut measure: impl FnMut(&[&[u8]], &mut StdRng) -> f64) -> (f64, f64) {
    let mut rng = StdRng::seed_from_u64(1);
    let values: Vec<f64> = (0..draws)
        .map(|_| {
            let keys: Vec<[u8; 12]> = (0..count).map(|_| rng.random()).collect();
            measure(&keys.iter().map(|key| &key[..]).collect::<Vec<_>>(), &mut rng)
        })
        .collect();
    let mean = values.iter().sum::<f64>() / draws as f64;
    let variance = values.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / draws as f64;
    (mean, 4.0 * (variance / draws as f64).sqrt())
}

#[test]
fn one_hash_errs_at_most_at_delta_and_not_far_below() {
    let (rate, error) = mean(20_000, 50, |keys, rng| OneHash::new(keys, 0.1, rng).contains(b"absent").into());
    assert!(rate <= 0.1 + error && rate >= 1.0 - (-0.1f64).exp() - error, "{rate}");
}

#[test]
fn chains_are_short() {
    let (absent, error) =
        mean(4000, 256, |keys, rng| Chaining::new(keys, rng).chain_of(b"absent").count() as f64);
    assert!((absent - 1.0).abs() <= error, "{absent}");
    let (present, error) =
        mean(4000, 256, |keys, rng| Chaining::new(keys, rng).chain_of(keys[0]).count() as f64);
    assert!((present - 2.0).abs() <= error, "{present}");
    let (too_long, _) =
        mean(4000, 256, |keys, rng| (Chaining::new(keys, rng).worst_probes() > 2 * 8 + 1).into());
    assert!(too_long <= 1.0 / 256.0);
}

#[test]
fn a_quadratic_table_is_collision_free_as_often_as_promised() {
    for eta in [0.5, 0.1] {
        let (free, error) = mean(3000, 30, |keys, rng| Quadratic::draw(keys, eta, rng).is_some().into());
        assert!(free >= 1.0 - eta - error && free <= f64::exp(-eta) + error, "{free} for {eta}");
    }
}

#[test]
fn textbook_fks_takes_linear_space_and_few_draws() {
    let (accepted, _) = mean(2000, 20, |keys, rng| TextbookFks::draw(keys, rng).is_some().into());
    assert!(accepted >= 0.5);
    // The expectation is 2n − 1. With so few keys, the test can tell that from 2n.
    let (squares, error) =
        mean(20_000, 50, |keys, rng| TextbookFks::new(keys, rng).unwrap().slots.len() as f64);
    println!("mean Σs² for n = 50: {squares} ± {error}");
    assert!((squares - 99.0).abs() <= error && squares + error < 100.0, "{squares} ± {error}");
    let (draws, error) = mean(200, 1000, |keys, rng| {
        let draws: Vec<f64> = TextbookFks::new(keys, rng)
            .unwrap()
            .draws
            .into_iter()
            .filter(|&draws| draws > 0)
            .map(f64::from)
            .collect();
        draws.iter().sum::<f64>() / draws.len() as f64
    });
    assert!(draws > 1.0 && draws + error < 2.0, "{draws}");
}

#[test]
fn signatures_are_distinct_and_rarely_pass_an_absent_key() {
    let (distinct, error) = mean(20_000, 8, |keys, rng| (Signatures::new(keys, rng).len() == 8).into());
    assert!(distinct + error > 1.0 - 1.0 / 16.0 && distinct < 1.0, "{distinct}");
    let (passed, error) = mean(20_000, 8, |keys, rng| Signatures::new(keys, rng).contains(b"absent").into());
    assert!((passed - 1.0 / 64.0).abs() <= error, "{passed}");
}

#[test]
fn bounds_have_their_known_values() {
    let bounds = Bounds::new(3, 0.25, 10f64.log2());
    assert!((bounds.exact * 3.0 - 120f64.log2()).abs() < 1e-9);
    assert!((bounds.any_error - 0.188_722).abs() < 1e-6 && bounds.one_sided == 2.0);
    assert!(fano_bits_per_key(0.5) == 0.0 && Bounds::new(8, 0.5, 3.0).exact < 1e-9);
    assert!((Bounds::new(2, 0.5, 5000.0).exact - 4999.5).abs() < 1e-9);
}

fn compared(keys: &[Vec<u8>]) -> Comparison {
    compare(&table_of(keys).into(), KeyType::Text, Delta::default(), StdRng::seed_from_u64(2))
}

#[test]
fn every_scheme_is_right_within_its_theory_and_above_the_bounds() {
    let mut rng = StdRng::seed_from_u64(3);
    let comparison = compared(
        &(0..2000).map(|_| rng.random_range(0..1_000_000).to_string().into_bytes()).collect::<Vec<_>>(),
    );
    assert_eq!((comparison.schemes.len(), comparison.families.len()), (10, 8));
    for SchemeRow { scheme, theory, measured, .. } in &comparison.schemes {
        let found = measured.as_ref().unwrap();
        assert_eq!(found.false_negatives, 0, "{scheme}");
        let allowed = if theory.error == 0.0 { 0 } else { most_hits(found.absent_probes, theory.error) };
        assert!(found.error * found.absent_probes as f64 <= allowed as f64, "{scheme}");
        assert!(found.worst_probes as f64 <= theory.worst_probes, "{scheme}");
        assert!((0.9..1.25).contains(&(found.bits_per_key / theory.bits_per_key)), "{scheme}");
        let bound = if theory.error == 0.0 {
            comparison.lower_bounds.exact
        } else {
            one_sided_bits_per_key(theory.error)
        };
        assert!(found.bits_per_key >= bound && bound > comparison.lower_bounds.any_error, "{scheme}");
    }
    for row in &comparison.families {
        assert!((0.7..1.3).contains(&(row.collisions as f64 / row.random_collisions)), "{}", row.family);
    }
}

#[test]
fn schemes_that_do_not_apply_are_computed_and_not_built() {
    let comparison = compared(&numbered("key", 60_000));
    let skipped: Vec<_> = comparison.schemes.iter().filter(|row| row.measured.is_none()).collect();
    assert_eq!(
        skipped.iter().map(|row| row.scheme).collect::<Vec<_>>(),
        ["scanned list", "direct bitmap", "quadratic table", "sorted (served)"]
    );
    assert!(skipped.iter().all(|row| row.reason.is_some()));
    assert!(skipped[..3].iter().all(|row| row.theory.log2_bits_per_key > 6.0));
    let extremes = compared(&[b"0".to_vec(), u64::MAX.to_string().into_bytes()]);
    assert!(extremes.schemes[1].reason.as_ref().unwrap().contains("would take"));
    assert!(
        compared(&[b"7".to_vec()])
            .schemes
            .iter()
            .all(|row| row.measured.as_ref().unwrap().false_negatives == 0)
    );
}
