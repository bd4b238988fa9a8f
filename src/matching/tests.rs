use std::collections::BTreeSet;
use std::net::{Ipv4Addr, Ipv6Addr};

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::bloom::Delta;
use crate::key::Pattern;
use crate::snapshot::{BuildOptions, KeyDigest, Snapshot};
use crate::testing::{most_hits, table_of};

fn canonical(text: &str, key_type: KeyType) -> Vec<u8> {
    key_type.canonical(text, &mut Vec::new()).unwrap().to_vec()
}

fn entries_of<T: AsRef<str>>(texts: &[T], key_type: KeyType) -> Entries {
    let bytes = |text: &str| match Pattern::parse(text, key_type) {
        None => vec![canonical(text, key_type)],
        Some(pattern) => pattern.unwrap().entries(),
    };
    Entries::new(table_of(texts.iter().flat_map(|text| bytes(text.as_ref()))), key_type)
}

/// `expected` has the most specific entry for each query, in its usual spelling.
#[track_caller]
fn check(entries: &Entries, expected: &[(String, Option<String>)]) {
    let keys: Vec<_> = expected.iter().map(|(query, _)| canonical(query, entries.key_type)).collect();
    let keys: Vec<_> = keys.iter().map(Vec::as_slice).collect();
    let unindexed = Entries { networks: None, hosts: None, ..entries.clone() };
    for entries in [entries, &unindexed] {
        for ((key, found), (query, entry)) in keys.iter().zip(entries.match_batch(&keys)).zip(expected) {
            let spelled = entries.find(key).map(|entry| entries.key_type.spell(&entry));
            assert_eq!((found, &spelled), (entry.is_some(), entry), "{query}");
        }
    }
}

#[test]
fn names_match_as_a_scan_of_the_list_says() {
    for seed in 0..300 {
        let rng = &mut StdRng::seed_from_u64(seed);
        let long = "l".repeat(40);
        let name = |rng: &mut StdRng| {
            let labels = (0..rng.random_range(1..7)).map(|_| *["a", "b", "ab", &long].choose(rng).unwrap());
            labels.collect::<Vec<_>>().join(".")
        };
        let kinds = &["", ".", "*."][seed as usize % 3..];
        let list: Vec<_> =
            (0..seed % 40).map(|_| format!("{}{}", kinds.choose(rng).unwrap(), name(rng))).collect();
        let most_specific = |query: &str| {
            let matches = |entry: &&String| match entry.strip_prefix('*') {
                Some(below) => query.ends_with(below),
                None => *entry == query || entry.starts_with('.') && format!(".{query}").ends_with(*entry),
            };
            let rank =
                |entry: &&String| (*entry == query, entry.trim_start_matches(['*', '.']).len(), entry.len());
            list.iter().filter(matches).max_by_key(rank).cloned()
        };
        let queries = (0..400).map(|_| name(rng)).map(|query| (query.clone(), most_specific(&query)));
        check(&entries_of(&list, KeyType::Domain), &queries.collect::<Vec<_>>());
    }
}

/// Whether `pattern` matches `name`, and if so how specific it is.
fn rank_of_name(pattern: &str, name: &str) -> Option<(usize, usize)> {
    let matches = match pattern.strip_prefix('*') {
        Some(below) => name.ends_with(below),
        None => pattern == name || pattern.starts_with('.') && format!(".{name}").ends_with(pattern),
    };
    matches
        .then(|| (pattern.trim_start_matches(['*', '.']).len() + usize::from(pattern == name), pattern.len()))
}

fn short_name(rng: &mut StdRng) -> String {
    let labels =
        (0..rng.random_range(0..4)).map(|_| *["a.", "b.", "a-label-of-some-length."].choose(rng).unwrap());
    labels.collect::<String>() + "ex"
}

#[test]
fn urls_match_as_a_scan_of_the_list_says() {
    for seed in 0..200 {
        let rng = &mut StdRng::seed_from_u64(seed);
        let deep = "d/".repeat(28);
        let url = |rng: &mut StdRng| {
            let directories =
                (0..rng.random_range(0..4)).map(|_| *["x/", "x/", "xy/", &deep].choose(rng).unwrap());
            let directories: String = directories.collect();
            let end = *["", "", "x", "x?q", "?q", "x?r/"].choose(rng).unwrap();
            format!("{}/{directories}{end}", short_name(rng))
        };
        let kinds = &["", "", ".", "*."][..1 + seed as usize % 4];
        let list: Vec<_> =
            (0..seed % 60).map(|_| format!("{}{}", kinds.choose(rng).unwrap(), url(rng))).collect();
        let rank = |entry: &str, query: &str| {
            let [(hosts, path), (host, rest)] =
                [entry, query].map(|url| url.split_at(url.find('/').unwrap()));
            let is_below = path.ends_with('/') && !path.contains('?') && rest.starts_with(path);
            let matches = is_below || path == rest || path == rest.split('?').next().unwrap();
            rank_of_name(hosts, host).filter(|_| matches).map(|rank| (rank, path.len()))
        };
        let best = |query: &str| list.iter().filter_map(|entry| Some((rank(entry, query)?, entry))).max();
        let queries =
            (0..400).map(|_| url(rng)).map(|query| (query.clone(), best(&query).map(|best| best.1.clone())));
        check(&entries_of(&list, KeyType::Url), &queries.collect::<Vec<_>>());
    }
}

#[test]
fn addresses_match_as_a_scan_of_the_list_says() {
    for seed in 0..200 {
        let rng = &mut StdRng::seed_from_u64(seed);
        let starts = &["ann@", "bob@", "@", "@.", "@*."][seed as usize % 3..];
        let list: Vec<_> =
            (0..seed % 20).map(|_| format!("{}{}", starts.choose(rng).unwrap(), short_name(rng))).collect();
        let rank = |entry: &str, query: &str| {
            let [(user, domains), (asked, domain)] =
                [entry, query].map(|address| address.split_once('@').unwrap());
            rank_of_name(domains, domain)
                .filter(|_| user.is_empty() || user == asked)
                .map(|rank| (user.len(), rank))
        };
        let best = |query: &str| list.iter().filter_map(|entry| Some((rank(entry, query)?, entry))).max();
        let queries = (0..200).map(|number| format!("{}@{}", ["ann", "bob"][number % 2], short_name(rng)));
        let queries = queries.map(|query| (query.clone(), best(&query).map(|best| best.1.clone())));
        check(&entries_of(&list, KeyType::Email), &queries.collect::<Vec<_>>());
    }
}

fn spell(address: u128, bits: u32) -> String {
    if bits == 32 {
        Ipv4Addr::from_bits(address as u32).to_string()
    } else {
        Ipv6Addr::from_bits(address).to_string()
    }
}

/// Addresses cluster at every scale, and at both ends of the space, so that the index grows deep.
fn clustered(rng: &mut StdRng, bits: u32) -> u128 {
    let top = u128::MAX >> (128 - bits);
    let noise = (rng.random::<u128>() & top) >> rng.random_range(0..bits);
    let address = [0, top, top / 3].choose(rng).unwrap() ^ noise;
    // Mapped addresses are IPv4's, and have a test of their own.
    if address >> 32 == 0xffff { 0 } else { address }
}

#[test]
fn networks_match_as_a_scan_of_the_list_says_at_both_edges_of_each() {
    for seed in 0..120 {
        let rng = &mut StdRng::seed_from_u64(seed);
        let mut list = BTreeSet::new();
        for _ in 0..seed * 4 {
            let bits = *[32, 128].choose(rng).unwrap();
            let address = clustered(rng, bits);
            let host_bits = rng.random_range(0..=bits.min(1 + (seed as u32 % 8).pow(3)));
            let host = u128::MAX.unbounded_shr(128 - host_bits);
            list.insert((host_bits, bits, address & !host, address | host));
        }
        let text = |&(host_bits, bits, first, _): &(u32, u32, u128, u128)| match host_bits {
            0 => spell(first, bits),
            _ => format!("{}/{}", spell(first, bits), bits - host_bits),
        };
        let mut expected = Vec::new();
        for &(_, bits, first, last) in &list {
            for edge in [first.wrapping_sub(1), first, last, last.wrapping_add(1), clustered(rng, bits)] {
                let edge = edge & u128::MAX >> (128 - bits);
                let narrowest =
                    list.iter().find(|entry| entry.1 == bits && (entry.2..=entry.3).contains(&edge));
                expected.extend((edge >> 32 != 0xffff).then(|| (spell(edge, bits), narrowest.map(text))));
            }
        }
        check(&entries_of(&list.iter().map(text).collect::<Vec<_>>(), KeyType::Ip), &expected);
    }
}

#[test]
fn a_range_matches_its_addresses_and_no_others() {
    let rng = &mut StdRng::seed_from_u64(1);
    for bits in [32, 128].repeat(300) {
        let mut ends = [(); 2].map(|()| clustered(rng, bits));
        ends.sort_unstable();
        let [first, last] = ends;
        let entries = entries_of(&[format!("{}-{}", spell(first, bits), spell(last, bits))], KeyType::Ip);
        assert!(entries.index.len() <= 2 * u64::from(bits) - 2);
        for edge in [first.wrapping_sub(1), first, first / 2 + last / 2, last, last.wrapping_add(1)] {
            let edge = edge & u128::MAX >> (128 - bits);
            let found = entries.find(&canonical(&spell(edge, bits), KeyType::Ip)).is_some();
            assert!(found == (first..=last).contains(&edge) || edge >> 32 == 0xffff, "{ends:x?} {edge:x}");
        }
    }
}

#[test]
fn a_mapped_address_is_ipv4_in_entries_and_in_queries() {
    let entries = entries_of(&["::ffff:192.0.2.0/120", "198.51.100.0/24", "::/64"], KeyType::Ip);
    let expected = [
        ("192.0.2.255", Some("192.0.2.0/24")),
        ("::ffff:198.51.100.7", Some("198.51.100.0/24")),
        ("::ffff:203.0.113.1", None),
        ("::1", Some("::/64")),
    ];
    check(&entries, &expected.map(|(query, entry)| (query.into(), entry.map(String::from))));
}

#[test]
fn the_filter_keeps_its_rate_for_a_query_with_many_candidates() {
    const QUERIES: usize = 40_000;
    type Draw = fn(&mut StdRng, bool) -> String;
    fn numbered_name(rng: &mut StdRng, is_entry: bool) -> String {
        let labels = if is_entry { rng.random_range(2..12) } else { 12 };
        let name: Vec<_> = (0..labels).map(|_| rng.random::<u32>().to_string()).collect();
        format!("{}{}", if is_entry { ["", ".", "*."][rng.random_range(0..3)] } else { "" }, name.join("."))
    }
    let v4: Draw = |rng, is_entry| match is_entry {
        true => format!("{}/{}", spell(rng.random_range(0..1 << 30), 32), rng.random_range(16..=32)),
        false => spell(rng.random_range(1 << 30..1 << 32), 32),
    };
    let v6: Draw = |rng, is_entry| match is_entry {
        true => format!("{}/{}", spell(rng.random::<u128>() >> 1, 128), rng.random_range(20..=128)),
        false => spell(rng.random::<u128>() | 1 << 127, 128),
    };
    let email: Draw =
        |rng, is_entry| format!("{}@{}x", if is_entry { "" } else { "u" }, numbered_name(rng, is_entry));
    let url: Draw = |rng, is_entry| {
        let directories = "d/".repeat(if is_entry { rng.random_range(0..3) } else { 3 });
        format!("{}x/{directories}{}", numbered_name(rng, is_entry), ["", "p", "p?q"][rng.random_range(0..3)])
    };
    let draws = [
        (KeyType::Domain, numbered_name as Draw),
        (KeyType::Ip, v4),
        (KeyType::Ip, v6),
        (KeyType::Email, email),
        (KeyType::Url, url),
    ];
    for (key_type, draw) in draws {
        let rng = &mut StdRng::seed_from_u64(1);
        let list: Vec<_> = (0..5000).map(|_| draw(rng, true)).collect();
        let table = entries_of(&list, key_type).index;
        let options = BuildOptions { key_type, delta: Delta::new(0.02).unwrap(), ..BuildOptions::default() };
        let Snapshot { meta, filter, .. } =
            Snapshot::build(table.clone(), KeyDigest::of(&table), options).unwrap();
        let passing = |queries: Vec<String>| {
            let keys: Vec<_> = queries.iter().map(|query| canonical(query, key_type)).collect();
            let keys: Vec<_> = keys.iter().map(Vec::as_slice).collect();
            let answers = any_candidate(&keys, key_type, &meta.levels, |batch| {
                filter.as_ref().unwrap().may_contain_batch(batch)
            });
            answers.into_iter().filter(|&passes| passes).count()
        };
        assert!(meta.levels.max_candidates(key_type) > 16);
        let inside = |entry: &String| {
            let entry = if key_type == KeyType::Ip { entry.split('/').next().unwrap() } else { entry };
            entry.replace('*', "x").replace("@.", "@").replace('@', "u@").trim_start_matches('.').into()
        };
        assert_eq!(passing(list.iter().map(inside).collect()), list.len());
        let passed = passing((0..QUERIES).map(|_| draw(rng, false)).collect());
        assert!((1..=most_hits(QUERIES, 0.02)).contains(&passed), "{key_type}: {passed}");
    }
}
