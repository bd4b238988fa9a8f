//! `Set` as another crate sees it. These tests run with and without the default features.

use std::fs;

use memberd::{Error, ErrorKind, KeyType, Layout, Options, Set};

type Keys<'a> = &'a [&'a str];

fn refusal<T>(outcome: Result<T, Error>) -> String {
    outcome.err().expect("it should be refused").to_string()
}

#[test]
fn a_built_set_answers_by_its_key_type_before_and_after_it_is_saved() {
    let uuid = "123e4567-e89b-12d3-a456-426614174000";
    // Each has the keys to build from, some members, and some other keys.
    let cases: [(KeyType, Keys<'_>, Keys<'_>, Keys<'_>); 7] = [
        (KeyType::Text, &["a", "", "a", "two\nlines"], &["a", "two\nlines"], &["A", "", "two"]),
        (KeyType::Nfc, &["e\u{301}"], &["\u{e9}"], &["e"]),
        (KeyType::Nocase, &["Straße"], &["STRASSE"], &["strase"]),
        (KeyType::Hex, &["00FF"], &["00ff"], &["ff"]),
        (KeyType::Uuid, &[uuid], &["123E4567E89B12D3A456426614174000"], &[&uuid.replace('1', "2")]),
        (
            KeyType::Domain,
            &["Bücher.example", ".a.example", "*.b.example"],
            &["xn--bcher-kva.example.", "a.example", "x.y.a.example", "x.b.example"],
            &["x.bücher.example", "b.example", "example"],
        ),
        (
            KeyType::Ip,
            &["192.0.2.0/25", "198.51.100.3-198.51.100.9", "2001:db8::1"],
            &["::ffff:192.0.2.127", "198.51.100.3", "198.51.100.9", "2001:DB8:0::1"],
            &["192.0.2.128", "198.51.100.2", "198.51.100.10", "2001:db8::2"],
        ),
    ];
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("set.snapshot");
    for (key_type, keys, members, others) in cases {
        let built = Set::build(keys, key_type).unwrap();
        built.save(&path).unwrap();
        for set in [built, Set::open(&path).unwrap(), Set::from_bytes(fs::read(&path).unwrap()).unwrap()] {
            for (keys, expected) in [(members, true), (others, false)] {
                assert_eq!(set.contains_batch(keys).unwrap(), vec![expected; keys.len()], "{keys:?}");
                keys.iter().for_each(|key| assert_eq!(set.contains(key).unwrap(), expected, "{key}"));
            }
        }
    }
    assert_eq!(fs::read_dir(directory.path()).unwrap().count(), 1, "a save left a file behind");
}

#[test]
fn a_set_is_built_from_any_iterator_even_an_empty_one() {
    let numbers: Vec<_> = (0..100_000).map(|number| number.to_string()).collect();
    let even = Set::build((0..100_000).step_by(2).map(|number| number.to_string()), KeyType::Text).unwrap();
    assert_eq!(even.contains_batch(&numbers).unwrap(), [true, false].repeat(50_000));
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("empty.snapshot");
    Set::build([""; 0], KeyType::Ip).unwrap().save(&path).unwrap();
    assert!(!Set::open(&path).unwrap().contains("::1").unwrap());
}

#[test]
fn a_snapshot_with_exceptions_or_compressed_keys_is_saved_as_it_was() {
    let directory = tempfile::tempdir().unwrap();
    let copy = directory.path().join("copy.snapshot");
    let golden = |name: &str| format!("{}/tests/golden/{name}.snapshot", env!("CARGO_MANIFEST_DIR"));
    for name in ["v1/words", "v2/compressed", "v2/networks", "v2/names"] {
        Set::open(golden(name)).unwrap().save(&copy).unwrap();
        assert!(fs::read(&copy).unwrap() == fs::read(golden(name)).unwrap(), "{name}");
    }
    let names = Set::open(&copy).unwrap();
    assert_eq!(names.contains_batch(&["x.a.example", "own.a.example"]).unwrap(), [true, false]);
}

#[test]
fn a_sorted_set_is_built_saved_and_refused_as_a_table_is() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("ids.snapshot");
    let sorted = |key_type| Options::new(key_type).layout(Layout::Sorted).no_filter(true);
    let entries = [("7", Some("seven")), ("-2", None), ("007", Some("late")), ("1", Some("one"))];
    Set::build_with_values(entries, sorted(KeyType::Int)).unwrap().save(&path).unwrap();
    let ids = Set::open(&path).unwrap();
    assert_eq!(ids.contains_batch(&["-2", "0", "+1"]).unwrap(), [true, false, true]);
    assert_eq!(ids.value_batch(&["7", "-2"]).unwrap(), [Some(&b"seven"[..]), None]);
    assert!(refusal(Set::build(["a"], sorted(KeyType::Text))).contains("int, uuid and hex"));
    assert!(refusal(Set::build(["ab", "abcd"], sorted(KeyType::Hex))).starts_with("at position 1"));
}

#[test]
fn a_bad_key_is_refused_with_its_position_and_a_remedy() {
    let long = "a".repeat(65_536);
    for (key_type, bad, words) in [
        (KeyType::Ip, "a.example", "is not an IP address: give one such as"),
        (KeyType::Ip, "192.0.2.0/33", "is not a network: after the /"),
        (KeyType::Ip, "0.0.0.0/0", "is a /0, and would match every address"),
        (KeyType::Domain, "*.a b", "is not a domain name: give labels"),
        (KeyType::Hex, "abc", "is not a hex key: give an even number"),
        (KeyType::Text, &long, "is longer than 65535 bytes: store a hash of it"),
    ] {
        let message = refusal(Set::build(["", bad], key_type));
        assert!(message.starts_with(&format!("the key at position 1 {words}")), "{message}");
    }
    assert!(Set::build([&long[1..]], KeyType::Text).unwrap().contains(&long[1..]).unwrap());
}

#[test]
fn a_path_that_cannot_be_written_or_read_is_named() {
    let directory = tempfile::tempdir().unwrap();
    let set = Set::build(["a"], KeyType::Text).unwrap();
    for path in [directory.path().join("missing/set.snapshot"), directory.path().to_owned()] {
        let name = path.display().to_string();
        assert!(refusal(set.save(&path)).starts_with(&format!("{name} cannot be written")));
        assert!(refusal(Set::open(&path)).starts_with(&name));
    }
}

#[test]
fn a_mapped_set_explains_itself_and_answers_around_invalid_keys() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("set.snapshot");
    let built = Set::build_with_values([("192.0.2.0/24", Some("net")), ("::1", None)], KeyType::Ip).unwrap();
    fs::write(&path, built.to_bytes()).unwrap();
    let set = Set::map(&path).unwrap();
    assert_eq!((set.key_type(), set.len(), set.version()), (KeyType::Ip, 2, built.version()));
    assert_eq!(set.contains_batch_or_none(&["192.0.2.7", "x", "::2"]), [Some(true), None, Some(false)]);
    let explained = set.explain_batch(&["192.0.2.7", "0::1", "::2"]).unwrap();
    let shown: Vec<_> =
        explained.iter().map(|why| (why.member, why.entry.as_deref(), why.value.as_deref())).collect();
    assert_eq!(
        shown,
        [(true, Some("192.0.2.0/24"), Some(&b"net"[..])), (true, Some("::1"), None), (false, None, None)]
    );
    assert_eq!(set.contains("x").unwrap_err().kind(), ErrorKind::InvalidKey);
    assert_eq!(Set::from_bytes(b"text").err().unwrap().kind(), ErrorKind::InvalidSnapshot);
    let absent = Set::map(directory.path().join("absent")).err().unwrap();
    assert_eq!(absent.kind(), ErrorKind::Io(std::io::ErrorKind::NotFound));
}
