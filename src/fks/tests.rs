use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use proptest::collection::vec;
use proptest::prelude::*;
use rayon::prelude::*;

use super::layout::{Bucket, FUNCTIONS, HEADER_BYTES, Hashers, Records};
use super::sparse_index::{NEARBY_BYTES, SparseIndex};
use super::staging::Partition;
use super::*;
use crate::hash::expand;
use crate::runs::{KeyRuns, Run};
use crate::sys::{Buffer, portably};
use crate::testing::{numbered, seeded, seeded_builder};

/// Builds from `keys` and holds every lookup path against a reference set, near misses included.
fn check(mut builder: Builder, keys: &[Vec<u8>]) -> Table {
    for key in keys {
        builder.insert(key).unwrap();
    }
    let table = builder.build().unwrap();
    check_table(&table, keys);
    let coded = table.compress().unwrap();
    if coded.is_compressed() {
        let stored = Table::from_bytes(coded.bytes().clone()).unwrap();
        check_table(&stored.with_symbols(&coded.symbol_bytes().unwrap()).unwrap(), keys);
        let expanding = Recoding::expanding(&coded);
        let output = Buffer::zeroed(expanding.most_bytes).unwrap();
        check_table(&expanding.write(output, drop).unwrap().unwrap(), keys);
    }
    table
}

fn check_table(table: &Table, keys: &[Vec<u8>]) {
    let reference: HashSet<&[u8]> = keys.iter().map(Vec::as_slice).collect();
    let mut probes = vec![vec![], b"absent".to_vec()];
    for &key in &reference {
        let stem = &key[..key.len().saturating_sub(1)];
        let flipped = key.last().map_or(0, |last| last ^ 1);
        probes.extend([key.to_vec(), [key, b"\0"].concat(), stem.to_vec(), [stem, &[flipped]].concat()]);
    }
    let truth: Vec<bool> = probes.iter().map(|probe| reference.contains(&probe[..])).collect();
    assert!(table.contains_batch(&probes) == truth);
    for (probe, &present) in probes.iter().zip(&truth) {
        assert_eq!(table.contains(probe), present);
    }
    assert_eq!(table.len(), reference.len() as u64);
    assert_eq!(table.key_bytes(), reference.iter().map(|key| key.len() as u64).sum::<u64>());
    let runs: Vec<Run<'_>> = table.par_runs().collect();
    let stored: Vec<&[u8]> = runs.iter().flat_map(Run::iter).collect();
    assert_eq!(stored.len(), reference.len());
    assert!(stored.iter().all(|key| reference.contains(key)));
}

/// A builder whose first draw is `first`, and a count of its draws.
fn rigged(first: [u64; 3]) -> (Builder, Arc<AtomicU64>) {
    let draws = Arc::new(AtomicU64::new(0));
    let counter = draws.clone();
    let draw = move || match counter.fetch_add(1, Ordering::Relaxed) {
        0 => first,
        round => [1, 2, 3].map(|index| expand(round, index)),
    };
    (Builder::with_draws(Box::new(draw)), draws)
}

proptest! {
    #![proptest_config(seeded(128))]

    #[test]
    fn agrees_with_a_reference_set(seed: u64, keys in vec(prop_oneof![vec(0..3u8, 0..6), vec(any::<u8>(), 0..40), vec(0..2u8, 250..260)], 0..200)) {
        check(seeded_builder(seed), &keys);
    }

    #[test]
    fn agrees_on_fixed_width_keys(seed: u64, keys in (1..24usize).prop_flat_map(|width| vec(vec(0..4u8, width), 0..200))) {
        check(seeded_builder(seed), &keys);
    }
}

#[test]
fn edge_cases_have_zero_error() {
    let long = |len: usize| (b'a'..b'f').map(move |last| [vec![b'x'; len - 1], vec![last]].concat());
    let sets: Vec<Vec<Vec<u8>>> = vec![
        vec![],
        vec![vec![]],
        vec![b"a".to_vec()],
        vec![b"a".to_vec(), b"a\0".to_vec()],
        long(256).collect(),
        [1, 255, 256, 16_384, MAX_KEY_BYTES].into_iter().flat_map(long).collect(),
        (0..20_000).map(|n| format!("{}{n}", "shared/prefix/".repeat(18)).into_bytes()).collect(),
        (0..50_000u64).map(|n| (n << 32).to_le_bytes().to_vec()).collect(),
        (0..50_000u64).map(|n| (n * 1024).to_string().into_bytes()).collect(),
    ];
    for (seed, keys) in sets.iter().enumerate() {
        let table = check(seeded_builder(seed as u64), keys);
        assert!(portably(|| check(seeded_builder(seed as u64), keys)).bytes() == table.bytes());
    }
}

#[test]
fn duplicates_take_no_lasting_memory() {
    let mut builder = seeded_builder(1);
    for _ in 0..1_000_000 {
        builder.insert(b"the same key").unwrap();
    }
    assert!(builder.staged().1 < 20_000);
    assert_eq!(check(builder, &[b"the same key".to_vec()]).len(), 1);

    let (mut builder, keys) = (seeded_builder(2), numbered(&"x".repeat(100), 150_000));
    let once: u64 = keys.iter().map(|key| key.len() as u64 + 2).sum();
    for key in keys.iter().cycle().take(keys.len() * 6) {
        builder.insert(key).unwrap();
    }
    assert!(builder.staged().1 < 2 * once);
}

#[test]
fn keys_that_share_a_signature_cause_a_redraw() {
    // At the point 1 the polynomial is the sum of the words, whatever their order.
    let weak = [1, 12_345, 678];
    let twins = [b"AAAAAAABBBBBBBCCCCCCCDDDDDDD".to_vec(), b"BBBBBBBAAAAAAACCCCCCCDDDDDDD".to_vec()];
    assert_eq!(Hashers::new(weak).signature(&twins[0]), Hashers::new(weak).signature(&twins[1]));
    let (builder, draws) = rigged(weak);
    check(builder, &twins);
    assert_eq!(draws.load(Ordering::Relaxed), 2);

    let (builder, draws) = rigged(weak);
    let table = check(builder, &twins[..1]);
    assert_eq!(draws.load(Ordering::Relaxed), 1);
    assert!(!table.contains(&twins[1]), "an equal signature is not membership");
}

#[test]
fn keys_that_share_part_of_a_signature_are_neither_merged_nor_a_collision() {
    let (hashers, mut seen) = (Hashers::new([11, 22, 33]), HashMap::new());
    // A merge of a few keys keeps only these bits of a signature: its top and its slot.
    let part = |key: &[u8]| hashers.signature(key) & 0xffff_0000_0000_000f;
    let keys = numbered("key", 10_000);
    let (first, second) = keys.iter().find_map(|key| Some((seen.insert(part(key), key)?, key))).unwrap();
    let mut partition = Partition::default();
    for key in [first, first, second, second] {
        partition.push(key, &[]).unwrap();
    }
    assert!(!partition.merge_duplicates(&hashers).unwrap().collision);
    assert!(partition.entries().map(|(key, _)| key).eq([first, second]));
}

#[test]
fn an_overfull_bucket_causes_a_redraw_that_keeps_placed_keys() {
    let first = [11, 22, 33].map(|index| expand(9, index));
    let hashers = Hashers::new(first);
    let crowd = (0u64..)
        .map(|n| n.to_le_bytes().to_vec())
        .filter(|key| hashers.bucket(hashers.signature(key), 4096) == 0);
    let keys: Vec<_> = crowd.take(70).chain(numbered("key", 10_000)).collect();
    let (builder, draws) = rigged(first);
    check(builder, &keys);
    assert_eq!(draws.load(Ordering::Relaxed), 2);
}

#[test]
fn a_hopeless_hash_ends_in_an_error() {
    let mut builder = Builder::with_draws(Box::new(|| [0, 1, 2]));
    builder.insert(b"ab").unwrap();
    builder.insert(b"cd").unwrap();
    assert!(matches!(builder.build(), Err(BuildError::Unseparated)));
}

#[test]
fn an_overlong_key_is_refused() {
    assert!(matches!(Builder::new().insert(&[0; MAX_KEY_BYTES + 1]), Err(BuildError::KeyTooLong(65_536))));
}

#[test]
fn takes_under_four_bytes_a_key_beyond_the_keys() {
    let table = check(seeded_builder(3), &numbered("user", 100_000));
    assert!(table.bytes().len() as u64 - table.key_bytes() < 370_000);
    assert!(table.size_bytes() - table.key_bytes() < 375_000, "the sparse index adds 0.04 a key");
    let hashes: Vec<_> = (0..10_000).map(|n| format!("{n:020}").into_bytes()).collect();
    assert!(check(seeded_builder(4), &hashes).size_bytes() <= 230_000);
}

#[test]
fn the_sparse_index_leads_to_most_records() {
    let table = check(seeded_builder(5), &numbered("a.longer.user.", 100_000));
    let sparse_index = SparseIndex::new(table.buckets(), table.records().bytes.len(), &table.backing);
    let starts: Vec<usize> = table.buckets().iter().map(|bucket| Bucket::read(bucket).offset()).collect();
    let is_covered = |&bucket: &usize| {
        let reach = |at: usize| sparse_index.guess_middle(bucket).abs_diff(at);
        reach(starts[bucket]).max(reach(starts[bucket + 1])) <= NEARBY_BYTES / 2
    };
    let covered = (0..starts.len() - 1).filter(is_covered).count();
    assert!(covered * 10 > starts.len() * 9, "{covered} of {}", starts.len());
}

#[test]
fn damaged_offsets_cannot_make_a_lookup_panic() {
    let keys = numbered("key", 2000);
    let table = check(seeded_builder(6), &keys);
    let mut bytes = table.bytes().to_vec();
    let buckets = bytes[HEADER_BYTES..].as_chunks_mut().0.iter_mut().take(table.buckets().len());
    for (index, place) in buckets.enumerate() {
        let (bucket, far) = (Bucket::read(place), 1 << 20 | expand(6, index as u64) >> 16);
        Bucket::new(bucket.slots, far as usize, bucket.function(), false).write(place);
    }
    let damaged = Table::from_bytes(bytes.into()).unwrap();
    assert!(!keys.iter().any(|key| damaged.contains(key)));
    assert!(!damaged.contains_batch(&keys).contains(&true));
}

#[test]
fn records_are_found_past_four_gibibytes() {
    let offset = (1 << 32) + 5;
    let mut bytes = memmap2::MmapOptions::new().len(offset + 32).no_reserve_swap().map_anon().unwrap();
    bytes[offset..][..7].copy_from_slice(b"\x02\x03abcde");
    let bucket = Bucket::new(0b101, offset, FUNCTIONS - 1, false);
    assert_eq!(bucket.function(), FUNCTIONS - 1);
    assert_eq!(&bytes[Records { bytes: &bytes, width: 0 }.locate(bucket, 1).unwrap()], b"cde");
}

/// Bytes with no pattern.
fn noise(seed: u64, len: usize) -> Vec<u8> {
    (0..len as u64).map(|index| expand(seed, index) as u8).collect()
}

#[test]
fn keys_unlike_the_others_are_still_exact_when_coded() {
    let unlike =
        (0..300).map(|len| noise(len as u64, len)).chain([vec![0xff; 5000], vec![0; 7], noise(1, 32_767)]);
    let keys: Vec<_> = numbered("https://example.com/users/", 100_000).into_iter().chain(unlike).collect();
    let table = check(seeded_builder(7), &keys);
    assert!(table.compress().unwrap().size_bytes() < table.size_bytes() / 2);
}

#[test]
fn keys_stay_plain_unless_coding_pays_and_every_code_fits() {
    let hashes = (0..30_000).map(|seed| noise(seed, 20)).collect();
    let with_long_noise =
        [numbered("https://example.com/users/", 100_000), vec![noise(1, MAX_KEY_BYTES)]].concat();
    for keys in [hashes, with_long_noise, numbered("k", 3), vec![]] {
        assert!(!check(seeded_builder(8), &keys).compress().unwrap().is_compressed());
    }
}
