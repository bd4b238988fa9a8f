use std::collections::BTreeSet;

use bytes::Bytes;

use super::file::{ENTRY_BYTES, HEADER_BYTES, encode_sections, header_checksum, section_checksum};
use super::*;
use crate::le;
use crate::sample::{Confidence, estimate};
use crate::testing::{entries_matching, fuzz, labelled, numbered, snapshot_of, table_of};

fn snapshot_with(keys: &[Vec<u8>], options: BuildOptions) -> Snapshot {
    let table = table_of(keys);
    let digest = KeyDigest::of(&table);
    Snapshot::build(table, digest, options).unwrap()
}

fn snapshot(keys: &[Vec<u8>]) -> Snapshot {
    snapshot_with(keys, BuildOptions::default())
}

fn bytes(file: &Encoded) -> Vec<u8> {
    file.pieces.concat()
}

fn decode(file: &[u8]) -> Result<Contents, SnapshotError> {
    Contents::decode(&Bytes::copy_from_slice(file))
}

#[test]
fn the_version_depends_on_keys_and_options_alone() {
    let keys = numbered("k", 100);
    let version = snapshot(&keys).meta.version;
    let shuffled: Vec<_> = keys.iter().rev().chain(&keys[..7]).cloned().collect();
    assert_eq!(snapshot(&shuffled).meta.version, version);
    assert_eq!(bytes(&snapshot(&shuffled).to_filter_file()), bytes(&snapshot(&keys).to_filter_file()));
    assert_ne!(snapshot(&keys[1..]).meta.version, version);
    let defaults = BuildOptions::default();
    assert_eq!(snapshot_with(&keys, BuildOptions { sample_seed: 9, ..defaults }).meta.version, version);
    assert_ne!(
        snapshot_with(&keys, BuildOptions { key_type: KeyType::Nfc, ..defaults }).meta.version,
        version
    );
    assert_ne!(
        snapshot_with(&keys, BuildOptions { delta: Delta::new(0.02).unwrap(), ..defaults }).meta.version,
        version
    );
}

#[test]
fn a_list_keeps_its_version_beneath_any_exceptions_and_in_every_file() {
    let reopened = |file: Encoded| Snapshot::try_from(decode(&bytes(&file)).unwrap()).unwrap();
    let except = |key: &str| Exceptions::new(table_of([key]), KeyType::Text);
    let list = snapshot(&numbered("k", 10));
    let version = list.meta.version;
    let excepted = list.clone().with_exceptions(except("k1"));
    assert_ne!(excepted.meta.version, version);
    assert_eq!(reopened(excepted.to_filter_file()).list_version, version);
    let replaced = reopened(excepted.to_file()).with_exceptions(except("k2"));
    assert_eq!(replaced.meta.version, list.clone().with_exceptions(except("k2")).meta.version);
    assert_eq!(replaced.with_exceptions(None).meta.version, version);

    // Where the header has the list's version, the filter's seed plays no part.
    let filter = Filter::of_keys(list.index().unwrap(), Delta::default(), 7).unwrap();
    let reseeded = reopened(Snapshot { filter: Some(filter), ..list }.to_file());
    assert_eq!(reseeded.with_exceptions(except("k1")).meta.version, excepted.meta.version);
}

#[test]
fn differences_are_exact() {
    let keys = numbered("k", 30_000);
    let (old, new) = (snapshot(&keys[..20_000]), snapshot(&keys[3..]));
    assert_eq!(new.difference_from(&old), Some(Difference { added: 10_000, removed: 3, updated: None }));
    assert_eq!(old.difference_from(&new), Some(Difference { added: 3, removed: 10_000, updated: None }));
    assert_eq!(new.without_keys().unwrap().difference_from(&old), None);
}

#[test]
fn every_way_of_reading_gives_the_same_set() {
    let keys = numbered("key", 400_000);
    let (original, directory) = (snapshot(&keys), tempfile::tempdir().unwrap());
    let (encoded, path) = (original.to_file(), directory.path().join("set"));
    encoded.save(&path, drop).unwrap();
    let open = || std::fs::File::open(&path).unwrap();
    for contents in [
        Contents::from_file(&open(), false),
        Contents::from_file(&open(), true),
        Contents::from_stream(open(), encoded.size_bytes),
    ] {
        let loaded = Snapshot::try_from(contents.unwrap()).unwrap();
        assert!(loaded.is_equivalent(&original) && bytes(&loaded.to_file()) == bytes(&encoded));
        assert!(loaded.index().unwrap().contains_batch(&keys).into_iter().all(|found| found));
    }
}

#[test]
fn every_flipped_bit_and_every_truncation_is_refused() {
    let file = bytes(&snapshot(&numbered("k", 20)).to_file());
    for bit in 0..file.len() * 8 {
        let mut damaged = file.clone();
        damaged[bit / 8] ^= 1 << (bit % 8);
        assert!(is_snapshot(&damaged) && decode(&damaged).is_err(), "bit {bit}");
    }
    for len in 1..file.len() {
        assert!(
            is_snapshot(&file[..len]) && matches!(decode(&file[..len]), Err(SnapshotError::Truncated { .. })),
            "{len} bytes"
        );
    }
    assert!(Contents::from_stream(&[&file[..], b"x"].concat()[..], file.len() as u64).is_err());
    let mut newer = file;
    newer[8] = 5;
    assert!(matches!(decode(&newer), Err(SnapshotError::Newer(5))));
}

#[test]
fn an_unknown_section_is_passed_over_unless_it_is_required() {
    let original = snapshot(&numbered("k", 20));
    let file = encode_sections(
        original.meta,
        &[(99, Bytes::from_static(b"later")), (2, original.filter.as_ref().unwrap().bytes().clone())],
    );
    assert!(decode(&bytes(&file)).unwrap().filter.unwrap().may_contain(b"k3"));
    let required = encode_sections(original.meta, &[(1 << 63 | 99, Bytes::from_static(b"later"))]);
    assert!(matches!(decode(&bytes(&required)), Err(SnapshotError::UnknownSection(99))));
}

/// Makes the sizes and checksums fit the damage, so that the damage reaches the structures.
fn repair(file: &mut [u8]) -> Option<()> {
    let (len, count) = (file.len(), le::words::<8>(file)?[1] as usize >> 32);
    let front = Some(HEADER_BYTES + count * ENTRY_BYTES).filter(|&front| front <= len)?;
    for entry in (HEADER_BYTES..front).step_by(ENTRY_BYTES) {
        let [kind, offset, size, _] = le::words(&file[entry..])?;
        let rest = file.get(offset as usize..)?;
        let section = if entry + ENTRY_BYTES == front { rest } else { rest.get(..size as usize)? };
        let words = [kind, offset, section.len() as u64, section_checksum(section)];
        le::put_words(&mut file[entry..], &words);
    }
    le::put_words(&mut file[16..], &[len as u64]);
    let checksum = header_checksum(&file[..front]);
    le::put_words(&mut file[24..], &[checksum]);
    Some(())
}

/// The entries that a scan of the table finds. `None` if damage has left the table at odds with itself, in
/// which case its answers may be wrong.
fn scan_if_consistent(entries: &Entries, key_type: KeyType) -> Option<BTreeSet<Vec<u8>>> {
    let table = &entries.index;
    let runs: Vec<_> = table.runs().collect();
    let stored: BTreeSet<_> = runs.iter().flat_map(|run| run.iter().map(<[u8]>::to_vec)).collect();
    let is_well_formed = |entry: &Vec<u8>| match (key_type, entry.len()) {
        (KeyType::Ip, 5 | 17) => entries_matching(&entry[..entry.len() - 1], key_type).contains(entry),
        _ => true,
    };
    let is_consistent = stored.len() as u64 == table.len()
        && stored.iter().all(|entry| is_well_formed(entry) && table.contains(entry))
        && entries.levels == Entries::new(table.clone(), key_type).levels;
    is_consistent.then_some(stored)
}

/// Compares the matches for `probes` with a scan, and returns whether the table was fit for that.
fn check_matches(entries: &Entries, key_type: KeyType, probes: &[Vec<u8>]) -> bool {
    let stored = scan_if_consistent(entries, key_type);
    let keys: Vec<_> = probes.iter().map(Vec::as_slice).collect();
    let batched = entries.match_batch(&keys);
    let labelled = entries.labelled();
    entries.each_match(&keys, |position, _, label| {
        assert!(batched[position] || stored.is_none());
        labelled.fingerprint(label);
    });
    for run in labelled.index.runs() {
        assert_eq!(labelled.labels_of(&run).iter().count(), run.iter().len());
    }
    for (position, key) in keys.iter().enumerate() {
        let found = entries.find(key).map(Vec::from);
        let mut possible = entries_matching(key, key_type).into_iter();
        if let Some(stored) = &stored {
            let expected = possible.find(|entry| stored.contains(entry));
            assert_eq!((batched[position], found), (expected.is_some(), expected));
        } else if let Some(found) = found {
            assert!(possible.any(|entry| entry == found), "{found:?} cannot match {key:?}");
        }
    }
    stored.is_some()
}

fn fuzz_files(corpus: &[Encoded], probes: &[Vec<u8>]) {
    let files: Vec<_> = corpus.iter().map(bytes).collect();
    let (mut opened, mut compared) = (0, 0);
    fuzz(&files.iter().map(Vec::as_slice).collect::<Vec<_>>(), 20_000, |input, _| {
        let mut file = input.to_vec();
        repair(&mut file);
        let Ok(Contents { meta, list, exceptions, filter, sample, .. }) = decode(&file) else { return };
        opened += 1;
        for entries in list.iter().chain(exceptions.iter().map(|exceptions| &exceptions.entries)) {
            let table = &entries.index;
            compared += usize::from(check_matches(entries, meta.key_type, probes));
            assert_eq!(
                table.contains_batch(probes),
                probes.iter().map(|key| table.contains(key)).collect::<Vec<_>>()
            );
            let _ = KeyDigest::of(table);
        }
        if let Some(filter) = filter {
            assert_eq!(
                filter.may_contain_batch(probes),
                probes.iter().map(|key| filter.may_contain(key)).collect::<Vec<_>>()
            );
        }
        if let Some(sample) = sample {
            let found =
                estimate(&[(&sample, meta.key_type); 2], Some(&|key| key.is_empty()), Confidence::default())
                    .unwrap();
            assert!(found.union == found.intersection && found.union.low <= found.union.high);
        }
    });
    assert!(opened > 500, "only {opened} damaged files got past the checksums");
    assert!(probes.is_empty() || compared > 50, "only {compared} tables were compared with a scan");
}

#[test]
fn fuzz_snapshots() {
    let keys = [numbered("key", 40), vec![vec![b'x'; 300]]].concat();
    let (varied, fixed) = (snapshot(&keys), snapshot(&keys[..10]));
    let table_last = |snapshot: &Snapshot| {
        encode_sections(snapshot.meta, &[(1, snapshot.index().unwrap().bytes().clone())])
    };
    fuzz_files(&[varied.to_file(), table_last(&varied), table_last(&fixed), varied.to_filter_file()], &keys);
}

fn compressed(keys: &[Vec<u8>]) -> Snapshot {
    let table = table_of(keys).compress().unwrap();
    assert!(table.is_compressed());
    let digest = KeyDigest::of(&table);
    Snapshot::build(table, digest, BuildOptions::default()).unwrap()
}

#[test]
fn coded_keys_give_the_same_version_filter_and_sample_in_format_2() {
    let keys = numbered("user@example.com/", 30_000);
    let (plain, coded) = (snapshot(&keys), compressed(&keys));
    assert_eq!(bytes(&plain.to_filter_file()), bytes(&coded.to_filter_file()));
    assert_eq!(plain.sample.as_ref().unwrap().bytes(), coded.sample.as_ref().unwrap().bytes());
    assert_eq!(
        compressed(&keys[5..]).difference_from(&coded),
        Some(Difference { added: 0, removed: 5, updated: None })
    );
    assert_eq!([&plain, &coded].map(|snapshot| bytes(&snapshot.to_file())[8]), [1, 2]);
    assert!(!plain.is_equivalent(&coded));
}

#[test]
fn damaged_symbols_are_refused_whatever_the_checksums_say() {
    let coded = compressed(&numbered("user@example.com/", 1000));
    let table = (1, coded.index().unwrap().bytes().clone());
    let good = coded.index().unwrap().as_table().unwrap().symbol_bytes().unwrap().to_vec();
    let symbols = |bytes: &[u8]| (1 << 63 | 7, Bytes::copy_from_slice(bytes));
    let open = |sections: &[_]| decode(&bytes(&encode_sections(coded.meta, sections)));
    assert!(open(&[table.clone(), symbols(&good)]).unwrap().index().unwrap().contains(b"user@example.com/7"));
    let cut = &good[..good.len() - 1];
    for bad in [&[], cut, &[cut, &[0]].concat(), &[cut, &[9]].concat(), &[&[255; 8], &good[8..]].concat()] {
        assert!(matches!(open(&[table.clone(), symbols(bad)]), Err(SnapshotError::Damaged("bad symbols"))));
    }
    assert!(open(&[symbols(&good), table.clone()]).is_err());
    assert!(open(&[table.clone(), symbols(&good), table]).is_err());
}

#[test]
fn fuzz_snapshots_with_coded_keys() {
    let keys = [numbered("https://www.example.com/users/", 60), vec![b"ab".repeat(1500), vec![255]]].concat();
    let coded = compressed(&keys);
    let table = coded.index().unwrap();
    let sections =
        [(1, table.bytes().clone()), (1 << 63 | 7, table.as_table().unwrap().symbol_bytes().unwrap())];
    fuzz_files(&[encode_sections(coded.meta, &sections)], &[keys, numbered("https://", 3)].concat());
}

#[test]
fn fuzz_snapshots_with_patterns() {
    let networks = [vec![10, 0, 0, 0, 8], vec![192, 0, 2, 1], [vec![32; 8], vec![0; 8], vec![64]].concat()];
    let names = [".a.example", "*.b.example", "c.example"].map(Vec::from);
    let files = [(KeyType::Ip, networks), (KeyType::Domain, names)].map(|(key_type, entries)| {
        let list = snapshot_with(&entries, BuildOptions { key_type, ..BuildOptions::default() });
        list.with_exceptions(Exceptions::new(crate::testing::table_of(&entries[..2]), key_type)).to_file()
    });
    let addresses = [vec![10, 1, 2, 3], vec![11, 0, 0, 0], vec![192, 0, 2, 1], vec![32; 16], vec![33; 16]];
    let names = ["a.example", "x.a.example", "b.example", "x.y.b.example", "c.example", "x.c.example"];
    fuzz_files(&files, &[&addresses[..], &names.map(Vec::from)].concat());
}

#[test]
fn fuzz_snapshots_with_labels() {
    let keys = numbered("k", 40);
    let with = |value: fn(usize) -> Vec<u8>| -> Vec<_> {
        keys.iter().enumerate().map(|(at, key)| (key.clone(), Some(value(at)))).collect()
    };
    let forms =
        [with(|at| vec![at as u8 % 3; at % 3 * 9]), with(|at| vec![at as u8]), with(|at| vec![1; at])];
    let files = forms.map(|entries| {
        let sources = [entries[..30].to_vec(), entries];
        let exceptions =
            Exceptions::new(labelled(&["a", "b"], &[sources[0][..3].to_vec(), Vec::new()]), KeyType::Text);
        snapshot_of(labelled(&["a", "b"], &sources), KeyType::Text).with_exceptions(exceptions).to_file()
    });
    fuzz_files(&files, &numbered("k", 50));
}

#[test]
fn fuzz_samples() {
    let of =
        |key_type| snapshot_with(&numbered("key", 30), BuildOptions { key_type, ..BuildOptions::default() });
    fuzz_files(
        &[KeyType::Text, KeyType::Ip]
            .map(of)
            .map(|snapshot| sample_file(snapshot.meta, snapshot.sample.unwrap())),
        &[],
    );
}
