use super::estimate::Mismatch;
use super::*;
use crate::key::KeyType::{Hex, Text};
use crate::testing::{numbered, table_of};

/// Two lists of a million keys that share a tenth, over 100 seeds.
fn check_estimates(spell: impl Fn(u64) -> String, matching: f64) {
    let lists = [0..1_000_000, 900_000..1_900_000].map(|range| table_of(range.map(&spell)));
    let runs: Vec<[Interval; 3]> = (0..100)
        .map(|seed| {
            let [a, b] = lists.each_ref().map(|table| Sample::of_keys(table, seed));
            let found =
                estimate(&[(&a, Text), (&b, Text)], Some(&|key| key.ends_with("07")), Confidence::default())
                    .unwrap();
            assert!((found.jaccard - 1.0 / 19.0).abs() < 0.01 && !found.exact);
            [found.union, found.intersection, found.matching.unwrap()]
        })
        .collect();
    for (index, truth) in [1_900_000.0f64, 100_000.0, matching].into_iter().enumerate() {
        let intervals = || runs.iter().map(|run| run[index]);
        let mean = intervals().map(|found| found.estimate).sum::<f64>() / 100.0;
        let covered = intervals().filter(|found| (found.low..=found.high).contains(&truth)).count();
        let variance = intervals().map(|found| (found.estimate - truth).powi(2)).sum::<f64>() / 100.0;
        let variance_bound = truth / 0.016;
        println!("truth {truth}: mean {mean}, covered {covered} times");
        assert!((mean - truth).abs() < 4.0 * (variance_bound / 100.0).sqrt());
        assert!(variance < variance_bound * (1.0 + 4.0 * 0.02f64.sqrt()));
        assert!(covered >= 95);
        assert!(intervals().all(|found| found.high - found.low < 10.0 * variance_bound.sqrt()));
    }
}

#[test]
fn estimates_are_unbiased_on_sequential_integers() {
    check_estimates(|n| n.to_string(), 18_999.0);
}

#[test]
fn estimates_are_unbiased_on_text() {
    check_estimates(|n| format!("{:x}@mail{:02}", mix(n), n % 100), 19_000.0);
}

#[test]
fn small_lists_give_exact_answers() {
    let [a, b] = [100, 40].map(|count| Sample::of_keys(&table_of(numbered("k", count)), 0));
    let found = estimate(&[(&a, Text), (&b, Text)], None, Confidence::default()).unwrap();
    assert_eq!(found.intersection, Interval { estimate: 40.0, low: 40.0, high: 40.0 });
    assert_eq!((found.union.high, found.jaccard, found.exact), (100.0, 0.4, true));
}

#[test]
fn samples_combine_at_the_smaller_threshold() {
    let [large, small, apart] = [("k", 160_000), ("k", 10_000), ("other", 10)]
        .map(|(prefix, count)| Sample::of_keys(&table_of(numbered(prefix, count)), 0));
    let shared = |other| estimate(&[(other, Text), (&large, Text)], None, Confidence::default()).unwrap();
    let subset = shared(&small);
    assert_eq!(subset.union.estimate, (large.keys().count() * 10) as f64);
    assert!((subset.intersection.low..subset.intersection.high).contains(&10_000.0));
    let nothing = shared(&apart).intersection;
    assert_eq!((nothing.estimate, nothing.low), (0.0, 0.0));
    assert!((200.0..=201.0).contains(&nothing.high), "q² = 20 at a rate of a tenth");
}

#[test]
fn mismatched_samples_are_refused() {
    let [a, b] = [1, 2].map(|seed| Sample::of_keys(&table_of(["k"]), seed));
    let refusal = |other| estimate(&[(&a, Text), other], None, Confidence::default()).unwrap_err();
    assert_eq!(refusal((&b, Text)), Mismatch::Seed(1, 2));
    assert_eq!(refusal((&a, Hex)), Mismatch::KeyType(Text, Hex));
}
