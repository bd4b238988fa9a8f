use super::filter::set_bits;
use super::probe::Probe;
use super::*;
use crate::sys::portably;
use crate::testing::{most_hits, numbered, table_of};

const RATES: [f64; 7] = [0.5, 0.1, 0.01, 1e-3, 1e-4, 1e-5, 1e-6];

fn false_positives(filter: &Filter, probes: usize) -> usize {
    let absent: Vec<[u8; 8]> = (0..probes as u64).map(|n| (!n).to_le_bytes()).collect();
    filter.may_contain_batch(&absent).into_iter().filter(|&maybe| maybe).count()
}

#[test]
fn no_false_negatives_and_at_most_the_promised_rate() {
    for count in [0, 1, 20, 10_000, 109_397] {
        let keys = numbered("key", count);
        let table = table_of(&keys);
        for (seed, rate) in RATES.into_iter().enumerate() {
            let filter = Filter::of_table(&table, Delta::new(rate).unwrap(), seed as u64).unwrap();
            assert!(filter.may_contain_batch(&keys).into_iter().all(|maybe| maybe));
            assert!(filter.expected_rate() <= rate);
            let probes = ((100.0 / rate) as usize).clamp(100_000, 5_000_000);
            let hits = false_positives(&filter, probes);
            assert!(hits <= most_hits(probes, rate), "{count} keys at {rate}: {hits} of {probes}");
        }
    }
}

#[test]
fn a_power_of_two_size_keeps_its_rate() {
    let shape = Shape { bits: 1 << 20, hashes: 7 };
    let filter = Filter::with_shape(&table_of(numbered("key", 109_397)), shape, 1).unwrap();
    assert!(false_positives(&filter, 1_000_000) <= most_hits(1_000_000, filter.expected_rate()));
    assert!(filter.expected_rate() < 0.0102);
}

#[test]
fn eight_and_sixteen_bits_a_key_give_the_textbook_rates() {
    let table = table_of(numbered("key", 100_000));
    for (bits_per_key, hashes, textbook) in [(8, 6, 0.0216), (16, 11, 0.000_459)] {
        let shape = Shape { bits: 100_000 * bits_per_key, hashes };
        assert!((shape.predicted_rate(100_000) / textbook - 1.0).abs() < 0.005);
        let mean = 4e6 * textbook;
        let hits = false_positives(&Filter::with_shape(&table, shape, 2).unwrap(), 4_000_000) as f64;
        println!("{bits_per_key} bits a key: {}", hits / 4e6);
        // Sampling error, and 1.5% for the filter's own share of set bits.
        assert!((hits - mean).abs() < 4.0 * mean.sqrt() + 0.015 * mean);
    }
}

#[test]
fn size_is_within_two_percent_of_the_optimum() {
    for keys in [10_000, 109_397, 1 << 33] {
        for step in 0..=200 {
            let rate = (0.01 * 10f64.powf(-f64::from(step) / 20.0)).max(1e-12);
            let shape = Shape::for_rate(keys, Delta::new(rate).unwrap());
            assert!(shape.predicted_rate(keys) <= rate);
            assert!(shape.bits as f64 <= 1.47 * -rate.log2() * keys as f64, "{keys} keys at {rate}");
        }
    }
}

#[test]
fn a_filter_that_misses_its_rate_grows() {
    let cramped = Shape { bits: 8000, hashes: 7 };
    let filter =
        Filter::grow_to_rate(&table_of(numbered("key", 1000)), cramped, Delta::default(), 3).unwrap();
    assert!(filter.expected_rate() <= 0.01 && (9000..10_000).contains(&filter.bits()));
}

#[test]
fn all_lookup_paths_agree() {
    let (table, probes) = (table_of(numbered("key", 1000)), numbered("key", 5001));
    for (bits, hashes) in [4096, 4104].into_iter().flat_map(|bits| (1..10).map(move |hashes| (bits, hashes)))
    {
        let filter = Filter::with_shape(&table, Shape { bits, hashes }, 4).unwrap();
        let singly: Vec<bool> = probes.iter().map(|probe| filter.may_contain(probe)).collect();
        for batch in [0..0, 0..1, 990..1054, 940..1069, 0..5001] {
            assert_eq!(filter.may_contain_batch(&probes[batch.clone()]), singly[batch]);
        }
        portably(|| {
            assert_eq!(
                Filter::with_shape(&table, Shape { bits, hashes }, 4).unwrap().bytes(),
                filter.bytes()
            );
            assert_eq!(filter.may_contain_batch(&probes), singly);
        });
    }
}

#[test]
fn positions_spread_evenly_past_two_to_the_32_bits() {
    let shape = Shape { bits: 3 << 32, hashes: 7 };
    let keys = numbered("key", 300);
    let mut bytes = memmap2::MmapOptions::new().len(64 + (3 << 29)).no_reserve_swap().map_anon().unwrap();
    set_bits(&mut bytes[64..], &keys.iter().map(Vec::as_slice).collect::<Vec<_>>(), shape, 5);
    crate::le::put_words(&mut bytes, &[1, shape.bits, 7, 5, 2100]);
    let filter = Filter::from_bytes(bytes::Bytes::from_owner(bytes)).unwrap();
    assert!(keys.iter().all(|key| filter.may_contain(key)) && !filter.may_contain(b"absent"));
    assert_eq!(filter.may_contain_batch(&keys), [true; 300]);

    let mut thirds = [0; 3];
    for key in numbered("key", 30_000) {
        thirds[Probe::new(&key, 5).next(shape.bits) >> 32] += 1;
    }
    assert!(thirds.iter().all(|&count| count <= most_hits(30_000, 1.0 / 3.0)), "{thirds:?}");
}

#[test]
fn rates_out_of_range_are_refused() {
    for text in ["0", "1", "5", "NaN", "inf", "-0.01", "1e-13", "1%", ""] {
        assert_eq!(text.parse::<Delta>(), Err(DeltaError), "{text}");
    }
    for count in 0..40 {
        let filter =
            Filter::of_table(&table_of(numbered("key", count)), "1e-12".parse().unwrap(), 6).unwrap();
        assert!(filter.expected_rate() <= 1e-12);
    }
}
