//! Repeatable inputs for the unit tests.

use proptest::test_runner::{Config, RngSeed};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::budget::{Budget, Reservation};
use crate::fks::{Builder, Table};
use crate::key::KeyType;
use crate::labels::{self, Labelled, Mark, Names, Numbering};
use crate::snapshot::{BuildOptions, KeyDigest, Snapshot, Version};
#[cfg(feature = "service")]
use crate::{log::VersionRecord, set::SetName, store::object_name};

pub(crate) fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

pub(crate) fn seeded_builder(seed: u64) -> Builder {
    let mut rng = StdRng::seed_from_u64(seed);
    Builder::with_draws(Box::new(move || rng.random()))
}

pub(crate) fn unlimited() -> Reservation {
    Budget::new(None, 0).reserve()
}

pub(crate) fn numbered(prefix: &str, count: usize) -> Vec<Vec<u8>> {
    (0..count).map(|n| format!("{prefix}{n}").into_bytes()).collect()
}

pub(crate) fn table_of<K: AsRef<[u8]>>(keys: impl IntoIterator<Item = K>) -> Table {
    let mut builder = seeded_builder(0);
    for key in keys {
        builder.insert(key.as_ref()).unwrap();
    }
    builder.build().unwrap()
}

/// One source's entries, each with any value.
pub(crate) type Valued = Vec<(Vec<u8>, Option<Vec<u8>>)>;

/// The names of sources that are each a group of their own.
pub(crate) fn names_of(names: &[&str]) -> Names {
    let mut all = Names::default();
    names.iter().for_each(|name| all.append(&Names::of_one(name)));
    all
}

/// The union of `sources`. With no `names`, only the values are kept.
pub(crate) fn labelled(names: &[&str], sources: &[Valued]) -> Labelled {
    let mut builder = seeded_builder(0).joining(Some(labels::join));
    for (source, entries) in sources.iter().enumerate() {
        for (entry, value) in entries {
            let mut label = Vec::new();
            Mark { source, value: value.as_deref() }.write(false, &mut label);
            builder.insert_labelled(entry, &label).unwrap();
        }
    }
    Labelled::build(builder, &Numbering::new(names_of(names), Vec::new())).unwrap().0
}

pub(crate) fn snapshot_of(list: Labelled, key_type: KeyType) -> Snapshot {
    let digest = KeyDigest::of(&list.index);
    Snapshot::build(list, digest, BuildOptions { key_type, ..BuildOptions::default() }).unwrap()
}

/// Every entry that would match `key`, the most specific first. It follows the definition of the entries'
/// bytes, and shares no code with the lookups that it is a model of.
pub(crate) fn entries_matching(key: &[u8], key_type: KeyType) -> Vec<Vec<u8>> {
    let mut entries = vec![key.to_vec()];
    match (key_type, key.len()) {
        (KeyType::Domain, _) => {
            entries.push([b".", key].concat());
            for parent in (0..key.len()).map(|at| &key[at..]).filter(|rest| rest[0] == b'.') {
                entries.extend([[b"*", parent].concat(), parent.to_vec()]);
            }
        }
        (KeyType::Ip, 4 | 16) => {
            let mut first = key.to_vec();
            for length in (0..8 * key.len()).rev() {
                first[length / 8] &= !(0x80 >> (length % 8));
                entries.push([&first[..], &[length as u8]].concat());
            }
        }
        _ => {}
    }
    entries
}

pub(crate) fn version(number: u64) -> Version {
    format!("{number:016x}").parse().unwrap()
}

/// The record of the version `keys`, which has that many keys.
#[cfg(feature = "service")]
pub(crate) fn kept(keys: u64) -> VersionRecord {
    VersionRecord {
        tracks_sources: false,
        version: version(keys),
        keys,
        delta: Default::default(),
        key_type: Default::default(),
        exact: true,
        compressed: false,
        layout: Default::default(),
        no_filter: false,
        created: 0,
        object: object_name(&SetName::default(), version(keys), 0, 0),
        previous: None,
        published: None,
        restored: None,
    }
}

/// The most hits that `trials` of probability `rate` give, short of a one-in-30,000 event.
pub(crate) fn most_hits(trials: usize, rate: f64) -> usize {
    let mean = trials as f64 * rate;
    (mean + 4.0 * (mean * (1.0 - rate)).sqrt() + 3.0) as usize
}

/// Feeds `check` random edits of `corpus`, the same ones on every run.
///
/// `MEMBERD_FUZZ_SECONDS` runs it for that long on a fresh seed. An input that panics is printed.
pub(crate) fn fuzz(corpus: &[&[u8]], rounds: usize, mut check: impl FnMut(&[u8], &mut StdRng)) {
    let seconds: Option<u64> = std::env::var("MEMBERD_FUZZ_SECONDS").ok().map(|text| text.parse().unwrap());
    let seed = seconds.map_or(1, |_| rand::random());
    let (mut rng, started, mut round) = (StdRng::seed_from_u64(seed), std::time::Instant::now(), 0);
    while seconds.map_or(round < rounds, |seconds| started.elapsed().as_secs() < seconds) {
        let mut input = corpus.choose(&mut rng).unwrap().to_vec();
        for _ in 0..1 << rng.random_range(0..4) {
            mutate(&mut input, corpus, &mut rng);
        }
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| check(&input, &mut rng)));
        assert!(outcome.is_ok(), "seed {seed}, round {round}: {}", input.escape_ascii());
        round += 1;
    }
    println!("fuzzed {round} inputs from seed {seed}");
}

fn mutate(input: &mut Vec<u8>, corpus: &[&[u8]], rng: &mut StdRng) {
    const WORDS: [u64; 8] = [0, 1, 255, 65_535, 1 << 32, 1 << 48, 1 << 63, u64::MAX];
    let at = rng.random_range(0..=input.len());
    let end = (at + rng.random_range(1..12)).min(input.len());
    match rng.random_range(0..8) {
        0 if at < end => input[at] ^= 1 << rng.random_range(0..8),
        1 if at < end => input[at] = rng.random(),
        2 => drop(input.drain(at..end)),
        3 => input.truncate(at),
        4 => input.insert(at, *b"\"\\\r\n #,;\t[]{}:%+/0-e".choose(rng).unwrap()),
        5 if at / 8 * 8 + 8 <= input.len() => {
            crate::le::put_words(&mut input[at / 8 * 8..], &[*WORDS.choose(rng).unwrap()])
        }
        6 => drop(input.splice(at..at, input[at..end].repeat(rng.random_range(1..40)))),
        _ => {
            let other = corpus.choose(rng).unwrap();
            let piece = other.iter().skip(rng.random_range(0..=other.len())).take(rng.random_range(1..24));
            input.splice(at..end, piece.copied());
        }
    }
}
