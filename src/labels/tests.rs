use std::collections::BTreeMap;

use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;

use super::*;
use crate::testing::{Valued, labelled, names_of, numbered, seeded, seeded_builder};

type Marks = Vec<(usize, Option<Vec<u8>>)>;

fn marks_of(label: Label<'_>) -> Marks {
    label.marks().map(|mark| (mark.source, mark.value.map(Vec::from))).collect()
}

/// Each entry's marks, where the first value of each source counts.
fn model(sources: &[Valued]) -> BTreeMap<Vec<u8>, Marks> {
    let mut model = BTreeMap::<_, Marks>::new();
    for (source, entries) in sources.iter().enumerate() {
        for (entry, value) in entries {
            let marks = model.entry(entry.clone()).or_default();
            match marks.last_mut().filter(|mark| mark.0 == source) {
                Some(mark) => mark.1 = mark.1.take().or(value.clone()),
                None => marks.push((source, value.clone())),
            }
        }
    }
    model
}

/// Holds lookups and passes against `expected`: as built, as stored, and with compressed keys.
#[track_caller]
fn check(built: &Labelled, expected: &BTreeMap<Vec<u8>, Marks>) {
    let plain = Table::from_bytes(built.index.bytes().clone()).unwrap();
    let stored = Labelled::from_sections(plain.into(), built.sections().unwrap()).unwrap();
    let compressed =
        Labelled { index: built.index.as_table().unwrap().compress().unwrap().into(), ..built.clone() };
    let keys: Vec<_> = expected.keys().map(Vec::as_slice).chain([&b"absent key"[..]]).collect();
    for list in [built, &stored, &compressed] {
        let found = list.look_up(&keys).into_iter().map(|label| label.map(marks_of));
        assert!(found.eq(expected.values().cloned().map(Some).chain([None])));
        let mut passed = BTreeMap::new();
        let note = |entry: &[u8], label: Label<'_>| {
            passed.insert(entry.to_vec(), marks_of(label)).map_or(Ok(()), Err)
        };
        list.try_for_each(note).unwrap();
        assert!(passed == *expected);
        if let Some(labels) = &list.labels {
            let one_by_one = (0..labels.column.len()).map(|position| labels.column.get(position).value());
            assert!(one_by_one.eq(labels.values_at(0, labels.column.len() as usize)));
        }
    }
}

fn valued(count: usize, value: impl Fn(usize) -> Option<Vec<u8>>) -> Valued {
    numbered("user@example.com/", count).into_iter().enumerate().map(|(at, key)| (key, value(at))).collect()
}

proptest! {
    #![proptest_config(seeded(96))]

    #[test]
    fn labels_agree_with_a_model(
        sources in vec(vec((vec(0..3u8, 1..5), option::of(prop_oneof![vec(0..2u8, 0..2), vec(any::<u8>(), 0..200)])), 0..80), 1..5),
    ) {
        let names = &["a", "b", "c", "d"][..sources.len()];
        let expected = model(&sources);
        let tracked = labelled(names, &sources);
        check(&tracked, &expected);
        let summary = tracked.labels.as_ref().unwrap().summary();
        for (source, name) in names.iter().enumerate() {
            let holding = || expected.values().filter(|marks| marks.iter().any(|mark| mark.0 == source));
            let tally = summary.tally_of(name).unwrap();
            assert_eq!([tally.entries, tally.unique], [holding().count(), holding().filter(|marks| marks.len() == 1).count()].map(|count| count as u64));
        }

        let first_value = |marks: Marks| vec![(0, marks.into_iter().find_map(|mark| mark.1))];
        let values: BTreeMap<_, _> = expected.into_iter().map(|(entry, marks)| (entry, first_value(marks))).collect();
        match labelled(&[], &sources) {
            Labelled { labels: None, .. } => assert!(values.values().all(|marks| marks[0].1.is_none())),
            untracked => check(&untracked, &values),
        }
    }
}

#[test]
fn each_form_of_column_is_right_and_has_its_size() {
    const KEYS: usize = 140_000;
    let text = |number: usize, width: usize| Some(format!("{number:0width$}").into_bytes());
    let forms: [(&str, Valued, f64); 6] = [
        ("one label", valued(KEYS, |_| text(7, 30)), 0.001),
        ("three labels", valued(KEYS, |at| text(at % 3, at % 3).filter(|_| at % 3 > 0)), 0.42),
        ("256 labels", valued(KEYS, |at| text(at % 256, 1)), 1.2),
        (
            "counts, most of them small",
            valued(KEYS, |at| text(KEYS / (at * 7919 % KEYS + 1) + at % 50 / 49 * at, 1)),
            1.5,
        ),
        ("distinct labels of one length", valued(KEYS, |at| text(at, 16)), 17.2),
        ("distinct labels of many lengths", valued(KEYS, |at| text(at, 6 + at % 9)), 13.2),
    ];
    for (form, entries, most_bytes) in forms {
        let sources = [entries];
        let list = labelled(&[], &sources);
        check(&list, &model(&sources));
        let bytes = list.sections().unwrap().iter().map(Bytes::len).sum::<usize>() as f64 / KEYS as f64;
        assert!(bytes < most_bytes, "{form}: {bytes}");
    }
}

#[test]
fn ten_thousand_sources_share_an_entry_and_its_longest_value() {
    let names: Vec<_> = (0..10_000).map(|number| format!("file{number}")).collect();
    let entries = |number: usize| {
        vec![
            (b"shared".to_vec(), Some(vec![number as u8; MAX_VALUE_BYTES])),
            (number.to_string().into(), None),
        ]
    };
    let sources: Vec<_> = (0..names.len()).map(entries).collect();
    check(&labelled(&names.iter().map(String::as_str).collect::<Vec<_>>(), &sources), &model(&sources));
}

#[test]
fn sources_take_their_configured_order_and_conflicts_are_counted_once() {
    let mut builder = seeded_builder(1).joining(Some(join));
    // The repeats make the builder merge many times on the way.
    for (source, values) in [(0, ["x", "y", "z"]), (1, ["w", "w", "w"])] {
        for (round, key) in
            (0..300).flat_map(|round| numbered("key", 2000).into_iter().map(move |key| (round, key)))
        {
            let mut label = Vec::new();
            Mark { source, value: (round > 0).then_some(values[round / 100].as_bytes()) }
                .write(false, &mut label);
            builder.insert_labelled(&key, &label).unwrap();
        }
    }
    let (list, conflicts) =
        Labelled::build(builder, &Numbering::new(names_of(&["a", "b"]), vec![1, 0])).unwrap();
    assert_eq!(conflicts, Conflicts { count: 2000, sources: [1].into() });
    let marks = vec![(0, Some(b"w".to_vec())), (1, Some(b"x".to_vec()))];
    check(&list, &numbered("key", 2000).into_iter().map(|key| (key, marks.clone())).collect());
}

#[test]
fn the_digest_covers_every_name_mark_and_value() {
    let entry = |key: &str, value: Option<&str>| (Vec::from(key), value.map(Vec::from));
    let digest = |names: [&str; 2], sources: [Valued; 2]| {
        labelled(&names, &sources).labels.unwrap().summary().digest()
    };
    let both = |one, other| vec![entry("k", one), entry("l", other)];
    let digests = [
        digest(["a", "b"], [both(None, None), vec![]]),
        digest(["a", "c"], [both(None, None), vec![]]),
        digest(["b", "a"], [vec![], both(None, None)]),
        digest(["a", "b"], [vec![], both(None, None)]),
        digest(["a", "b"], [both(Some(""), None), vec![]]),
        digest(["a", "b"], [both(Some("1"), Some("2")), vec![]]),
        digest(["a", "b"], [both(Some("2"), Some("1")), vec![]]),
        digest(["a", "b"], [vec![entry("k", None)], vec![entry("l", None)]]),
        digest(["a", "b"], [vec![entry("l", None)], vec![entry("k", None)]]),
    ];
    assert_eq!(std::collections::BTreeSet::from(digests).len(), digests.len());
    assert_eq!(digest(["a", "b"], [both(None, None).into_iter().rev().collect(), vec![]]), digests[0]);
}

#[test]
fn a_snapshot_that_is_made_one_source_equals_its_list_read_as_that_source() {
    for entries in [valued(50, |_| None), valued(50, |at| Some(vec![at as u8]))] {
        let sources = [entries];
        let (named, tracked) = (labelled(&[], &sources).of_source("upload"), labelled(&["upload"], &sources));
        check(&named, &model(&sources));
        assert_eq!(named.sections().unwrap()[0], tracked.sections().unwrap()[0]);
    }
}
