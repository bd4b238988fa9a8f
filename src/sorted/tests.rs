use std::collections::{BTreeMap, BTreeSet};
use std::io::Write;

use bytes::Bytes;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{Rng, RngExt, SeedableRng};

use super::{BuildError, Builder, Sequence, Sorter};
use crate::le;
use crate::runs::{KeyRuns, Run};
use crate::sys::{map_file, portably};
use crate::testing::fuzz;

fn sequence_of<K: AsRef<[u8]>>(keys: impl IntoIterator<Item = K>) -> Sequence {
    let mut builder = Builder::new();
    keys.into_iter().for_each(|key| builder.insert(key.as_ref()).unwrap());
    builder.build().unwrap()
}

/// Adds `step` to a key as a big-endian number, and wraps.
fn moved(key: &[u8], mut step: i128) -> Vec<u8> {
    let mut key = key.to_vec();
    for byte in key.iter_mut().rev() {
        step += i128::from(*byte);
        (*byte, step) = (step as u8, step >> 8);
    }
    key
}

/// Clusters of every shape: random below a shared prefix, dense, in runs, and across a carry.
fn clusters(width: usize, rng: &mut StdRng) -> BTreeSet<Vec<u8>> {
    let mut keys = BTreeSet::new();
    let mut key = vec![0; width];
    for _ in 0..rng.random_range(1..6) {
        let kept = rng.random_range(0..width);
        rng.fill_bytes(&mut key[kept..]);
        if rng.random_ratio(1, 3) {
            key[rng.random_range(0..width)..].fill(0);
            key = moved(&key, -300);
        }
        let (shape, shared) = (rng.random_range(0..4), rng.random_range(0..width));
        for _ in 0..1 << rng.random_range(0..13) {
            match shape {
                0 => rng.fill_bytes(&mut key[shared..]),
                1 => key = moved(&key, rng.random_range(1..4)),
                2 => key = moved(&key, if rng.random_ratio(1, 60) { rng.random_range(2..9999) } else { 1 }),
                _ => key = moved(&key, rng.random_range(1..200)),
            }
            keys.insert(key.clone());
        }
    }
    keys
}

/// The keys, their neighbours, and the keys with one bit flipped.
fn probes(keys: &BTreeSet<Vec<u8>>, rng: &mut StdRng) -> Vec<Vec<u8>> {
    let near = |key: &Vec<u8>| {
        let mut flipped = key.clone();
        flipped[rng.random_range(0..key.len())] ^= 1 << rng.random_range(0..8);
        [key.clone(), moved(key, 1), moved(key, -1), flipped]
    };
    let others =
        keys.first().into_iter().flat_map(|key| [vec![], key[1..].to_vec(), [&key[..], &[0]].concat()]);
    keys.iter().flat_map(near).chain(others).collect()
}

fn check(sequence: &Sequence, keys: &BTreeSet<Vec<u8>>, rng: &mut StdRng) {
    let positions: BTreeMap<_, _> = keys.iter().zip(0u64..).collect();
    let probes = probes(keys, rng);
    let expected: Vec<_> = probes.iter().map(|key| positions.get(key).copied()).collect();
    assert_eq!(sequence.len(), keys.len() as u64);
    assert!(sequence.positions(&probes) == expected);
    assert!(sequence.positions_of_run(&probes.iter().map(Vec::as_slice).collect::<Run<'_>>()) == expected);
    assert!(sequence.contains_batch(&probes).into_iter().eq(expected.iter().map(Option::is_some)));
    assert!(probes.iter().zip(&expected).step_by(7).all(|(key, at)| sequence.contains(key) == at.is_some()));
    let mut stored = Vec::new();
    for run in sequence.runs() {
        assert_eq!(run.first, stored.len() as u64);
        stored.extend(run.iter().map(<[u8]>::to_vec));
    }
    assert!(stored.iter().eq(keys));
    let bounds: Vec<_> = probes.iter().filter(|key| key.len() == sequence.width()).collect();
    for _ in 0..20.min(bounds.len()) {
        let mut ends = [(); 2].map(|()| bounds[rng.random_range(0..bounds.len())].clone());
        ends.sort();
        let expected: Vec<_> = keys.range(ends[0].clone()..=ends[1].clone()).collect();
        let run = sequence.range(&ends[0], &ends[1], expected.len()).unwrap();
        assert!(run.iter().eq(expected.iter().map(|key| &key[..])));
        if let Some(first) = expected.first() {
            assert_eq!(run.first, positions[first]);
            assert!(sequence.range(&ends[0], &ends[1], expected.len() - 1).is_none());
        }
    }
}

#[test]
fn keys_of_every_width_and_shape_answer_as_an_ordered_set_does() {
    for (seed, width) in (0..).zip([1, 2, 3, 7, 8, 9, 15, 16, 17, 20, 32, 128].repeat(8)) {
        let rng = &mut StdRng::seed_from_u64(seed);
        let keys = clusters(width, rng);
        let sequence = sequence_of(&keys);
        if seed % 5 == 0 { portably(|| check(&sequence, &keys, rng)) } else { check(&sequence, &keys, rng) }
    }
}

#[test]
fn the_ends_of_the_universe_and_an_empty_set_are_no_special_cases() {
    let rng = &mut StdRng::seed_from_u64(1);
    for width in [1, 8, 9, 20] {
        let zero = vec![0; width];
        let keys: BTreeSet<_> = (-300..300).map(|step| moved(&zero, step)).collect();
        check(&sequence_of(&keys), &keys, rng);
    }
    let empty = sequence_of([[0u8]; 0]);
    assert_eq!(empty.contains_batch(&[&b""[..], b"a"]), [false, false]);
    assert!(!empty.contains(b"") && empty.runs().next().is_none());
    assert_eq!(empty.range(b"", b"", 0).unwrap().iter().len(), 0);
}

/// The directory has eight bytes of each block's first key, and here those tell only the clusters apart.
#[test]
fn keys_that_share_long_prefixes_are_found_and_stay_small_even_when_mapped() {
    let rng = &mut StdRng::seed_from_u64(2);
    let mut keys = BTreeSet::new();
    for cluster in [0x11, 0x12, 0xee] {
        let mut key = vec![cluster; 64];
        for _ in 0..45_000 {
            rng.fill_bytes(&mut key[30..]);
            keys.insert(key.clone());
        }
    }
    let sequence = sequence_of(&keys);
    assert!(sequence.size_bytes() < 135_000 * 33, "{}", sequence.size_bytes());
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(sequence.bytes()).unwrap();
    let mapped = Sequence::from_bytes(map_file(&file).unwrap()).unwrap();
    assert!(mapped.is_on_disk());
    check(&mapped, &keys, rng);
}

#[test]
fn each_shape_of_list_takes_little_more_than_its_bound() {
    let rng = &mut StdRng::seed_from_u64(3);
    let bits = |sequence: Sequence| sequence.size_bytes() as f64 * 8.0 / sequence.len() as f64;
    let of_ids = |ids: Vec<u64>| bits(sequence_of(ids.into_iter().map(u64::to_be_bytes)));
    let saved = 100_000f64.log2() - std::f64::consts::LOG2_E;
    assert!(bits(sequence_of((0..100_000).map(|_| rng.random::<[u8; 20]>()))) < 160.0 - saved + 4.0);
    assert!(of_ids((0..100_000).map(|_| rng.random()).collect()) < 64.0 - saved + 3.0);
    assert!(of_ids((0..500_000).filter(|_| rng.random_ratio(4, 5)).collect()) < 1.4);
    assert!(of_ids((0..1_000_000).filter(|id| id / 1000 % 2 == 0).collect()) < 0.1);
}

#[test]
fn any_order_gives_the_same_bytes_and_joins_labels_in_the_order_of_their_insertion() {
    let concatenate = |labels: &[&[u8]], out: &mut Vec<u8>| out.extend(labels.concat());
    for seed in 0..12 {
        let rng = &mut StdRng::seed_from_u64(seed);
        let keys = clusters([3, 9, 20][seed as usize % 3], rng);
        let mut given: Vec<_> = keys.iter().flat_map(|key| vec![key; rng.random_range(1..4)]).collect();
        let in_order = given.len() * (seed as usize % 4) / 3;
        given[in_order..].shuffle(rng);
        given.rotate_left(in_order / 2);
        let mut sorter = Sorter::<Vec<u8>>::new(Some(concatenate), 20_000);
        let mut expected = BTreeMap::<_, Vec<u8>>::new();
        for (number, &key) in given.iter().enumerate() {
            if seed % 2 == 0 && number == given.len() / 2 {
                sorter.move_to_disk(Box::new(|| Ok(Vec::new()))).unwrap();
            }
            let label = number.to_string();
            sorter.insert(key, label.as_bytes()).unwrap();
            expected.entry(key).or_default().extend(label.bytes());
        }
        let sorted = sorter.build(drop).unwrap();
        assert!(sorted.sequence.bytes() == sequence_of(&keys).bytes());
        assert!(sorted.labels.iter().flat_map(|piece| le::strings(piece)).eq(expected.values()));
    }
}

#[test]
fn a_key_of_another_length_is_refused() {
    let mut builder = Builder::new();
    assert!(matches!(builder.insert(&[]), Err(BuildError::Length(0))));
    assert!(matches!(builder.insert(&[0; 129]), Err(BuildError::Length(129))));
    builder.insert(b"ab").unwrap();
    assert!(matches!(builder.insert(b"abc"), Err(BuildError::TwoLengths(2, 3))));
    assert_eq!(builder.build().unwrap().len(), 1);
}

#[test]
fn fuzz_damaged_bytes_never_make_a_reader_panic() {
    let ids = |ids: Vec<u64>| sequence_of(ids.into_iter().map(u64::to_be_bytes));
    let rng = &mut StdRng::seed_from_u64(4);
    let sequences = [
        ids((0..600).map(|id| id * id).collect()),
        ids((0..9000).filter(|id| id % 3 > 0).collect()),
        ids((0..2000).filter(|id| id % 500 > 9).collect()),
        sequence_of((0..20).map(|_| rng.random::<[u8; 20]>())),
        sequence_of([b"abc", b"xyz"]),
    ];
    let keys: Vec<_> = sequences
        .iter()
        .flat_map(|all| all.run(0).iter().step_by(40).map(<[u8]>::to_vec).collect::<Vec<_>>())
        .collect();
    let corpus: Vec<_> = sequences.iter().map(|sequence| &sequence.bytes()[..]).collect();
    let read = |bytes: &[u8]| {
        let Some(sequence) = Sequence::from_bytes(Bytes::copy_from_slice(bytes)) else { return };
        assert_eq!(sequence.positions(&keys).len(), keys.len());
        assert!(sequence.runs().all(|run| run.iter().all(|key| key.len() == sequence.width())));
        assert!(sequence.runs().map(|run| run.spans.len() as u64).sum::<u64>() <= sequence.len());
        sequence.range(&vec![0; sequence.width()], &vec![255; sequence.width()], 10_000);
    };
    fuzz(&corpus, 3000, |bytes, rng| {
        read(bytes);
        let mut damaged = corpus[rng.random_range(0..corpus.len())].to_vec();
        for _ in 0..3 {
            let (near_start, anywhere) = (rng.random_range(0..40), rng.random_range(0..damaged.len()));
            damaged[if rng.random() { near_start } else { anywhere }] = rng.random();
        }
        read(&damaged);
    });
}
