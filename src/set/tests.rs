//! Random lists, exceptions and edits of overlapping entries, against a model that knows only which keys
//! each entry matches.

use std::collections::BTreeSet;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::edits::{Action, Cutoff, Records};
use crate::key::KeyType;
use crate::labels::Labelled;
use crate::snapshot::{BuildOptions, Exceptions, KeyDigest};
use crate::testing::{Valued, labelled, most_hits, snapshot_of, table_of, unlimited};

const NOW: Time = Time(100);
/// An entry, and the places of the keys that it matches. The most specific come first.
type Span = (&'static str, &'static [usize]);
const NAMES: [&str; 6] = ["a.ex", "b.a.ex", "c.b.a.ex", "d.b.a.ex", "e.a.ex", "f.ex"];
const NAME_ENTRIES: [Span; 8] = [
    ("a.ex", &[0]),
    ("b.a.ex", &[1]),
    ("c.b.a.ex", &[2]),
    ("*.b.a.ex", &[2, 3]),
    (".b.a.ex", &[1, 2, 3]),
    ("*.a.ex", &[1, 2, 3, 4]),
    (".a.ex", &[0, 1, 2, 3, 4]),
    ("*.ex", &[0, 1, 2, 3, 4, 5]),
];
const ADDRESSES: [&str; 6] = ["10.0.0.0", "10.0.0.1", "10.0.0.2", "10.0.1.0", "10.1.0.0", "::1"];
const ADDRESS_ENTRIES: [Span; 7] = [
    ("10.0.0.0", &[0]),
    ("::1", &[5]),
    ("10.0.0.0/31", &[0, 1]),
    ("10.0.0.0/24", &[0, 1, 2]),
    ("10.0.0.0/16", &[0, 1, 2, 3]),
    ("10.0.0.0/8", &[0, 1, 2, 3, 4]),
    ("::/64", &[5]),
];
const MAILBOXES: [&str; 6] = ["ann@a.ex", "bob@a.ex", "ann@b.a.ex", "bob@b.a.ex", "ann@c.a.ex", "ann@f.ex"];
const MAILBOX_ENTRIES: [Span; 7] = [
    ("ann@a.ex", &[0]),
    ("ann@b.a.ex", &[2]),
    ("@a.ex", &[0, 1]),
    ("@b.a.ex", &[2, 3]),
    ("@*.a.ex", &[2, 3, 4]),
    ("@.a.ex", &[0, 1, 2, 3, 4]),
    ("@.ex", &[0, 1, 2, 3, 4, 5]),
];
const URLS: [&str; 6] = ["b.a.ex/x/p?q", "b.a.ex/x/p", "b.a.ex/x/o", "b.a.ex/y", "a.ex/x/p", "a.ex/x/o"];
const URL_ENTRIES: [Span; 7] = [
    ("b.a.ex/x/p?q", &[0]),
    ("b.a.ex/x/p", &[0, 1]),
    ("b.a.ex/x/", &[0, 1, 2]),
    ("b.a.ex/", &[0, 1, 2, 3]),
    (".a.ex/x/p", &[0, 1, 4]),
    (".a.ex/x/", &[0, 1, 2, 4, 5]),
    (".a.ex/", &[0, 1, 2, 3, 4, 5]),
];

fn records(key_type: KeyType, edits: &[(&str, Action, Time)]) -> Records {
    let requests: Vec<_> =
        edits.iter().map(|&(key, action, expires)| EditRequest::new(key, action, expires)).collect();
    Draft::new(&requests, &rules(key_type)).unwrap().records.made_in(1)
}

fn rules(key_type: KeyType) -> DraftRules<'static> {
    DraftRules { key_type, max_key_bytes: 100, max_records: usize::MAX, ..DraftRules::default() }
}

fn live(key_type: KeyType, list: &[&str], exceptions: &[&str], edits: &[(&str, Action, Time)]) -> Arc<Live> {
    let table = |entries: &[&str]| {
        let entries: Vec<_> = entries.iter().map(|&entry| (entry, Action::Add, Time::NEVER)).collect();
        table_of(records(key_type, &entries).iter().map(|edit| edit.entry()))
    };
    let digest = KeyDigest::of(&table(list));
    let snapshot = Snapshot::build(table(list), digest, BuildOptions { key_type, ..Default::default() });
    let snapshot = snapshot.unwrap().with_exceptions(Exceptions::new(table(exceptions), key_type));
    let memory = Arc::new(unlimited());
    let list = Arc::new(List::new(snapshot, memory));
    let edits = Edits::new(key_type, 1).apply(
        &[records(key_type, edits)],
        Cutoff { now: Time(0), cleared: 0 },
        &unlimited(),
    );
    Arc::new(Live::new(list, edits))
}

#[test]
fn lookups_exports_filters_and_counts_agree_with_a_model() {
    let mut rng = StdRng::seed_from_u64(1);
    let worlds = [
        (KeyType::Domain, NAMES, &NAME_ENTRIES[..], [0.25, 0.08, 0.3]),
        (KeyType::Ip, ADDRESSES, &ADDRESS_ENTRIES[..], [0.25, 0.08, 0.3]),
        (KeyType::Email, MAILBOXES, &MAILBOX_ENTRIES[..], [0.25, 0.08, 0.3]),
        (KeyType::Url, URLS, &URL_ENTRIES[..], [0.25, 0.05, 0.3]),
        (KeyType::Text, NAMES, &NAME_ENTRIES[..3], [0.6, 0.3, 0.3]),
    ];
    for (key_type, keys, entries, rates) in worlds.into_iter().cycle().take(4000) {
        let protects = rng.random_bool(0.4);
        let mut some = |rate| -> Vec<_> {
            entries.iter().filter(|_| rng.random_bool(rate)).map(|span| span.0).collect()
        };
        let [list, exceptions, edited] = rates.map(&mut some);
        let mut draw = |entry| {
            let expires = *[NOW, Time(101), Time::NEVER].choose(&mut rng).unwrap();
            (entry, *[Action::Add, Action::Remove].choose(&mut rng).unwrap(), expires)
        };
        let edits: Vec<_> = edited.into_iter().map(&mut draw).collect();
        let matches =
            |entry: &str, key: usize| entries.iter().any(|span| span.0 == entry && span.1.contains(&key));
        let any = |entries: &[&str], key| entries.iter().any(|entry| matches(entry, key));
        let most_specific = |key| edits.iter().find(|edit| edit.2 > NOW && matches(edit.0, key));
        let is_protected = |key| {
            protects && any(&exceptions, key) && most_specific(key).is_some_and(|edit| edit.1 == Action::Add)
        };
        let deciding = |key| if is_protected(key) { None } else { most_specific(key) };
        let expected: Vec<_> = (0..keys.len())
            .map(|key| {
                deciding(key).map_or(any(&list, key) && !any(&exceptions, key), |edit| edit.1 == Action::Add)
            })
            .collect();
        let case = format!("{list:?} except {exceptions:?} with {edits:?}, protected: {protects}");

        let set = live(key_type, &list, &exceptions, &edits);
        let set = Arc::new(Live::new(set.list.clone(), set.edits.clone()).protecting(protects));
        let query = set.query(Method::Exact, 100, || NOW);
        assert_eq!(query.many(&keys).unwrap(), expected, "{case}");
        for (key, explained) in query.explain_many(&keys).unwrap().into_iter().enumerate() {
            let first = |entries: &[&'static str]| entries.iter().copied().find(|entry| matches(entry, key));
            let reason = match (deciding(key), first(&exceptions), first(&list)) {
                (Some(edit), _, _) => Some(("edit", edit.0)),
                (None, Some(exception), listed) if listed.is_some() || is_protected(key) => {
                    Some(("except", exception))
                }
                (None, None, Some(entry)) if entry != keys[key] => Some(("match", entry)),
                _ => None,
            };
            for answer in [explained, query.one(keys[key]).unwrap()] {
                assert_eq!((answer.found, answer.reason()), (expected[key], reason), "{case}");
            }
            assert_eq!(query.is_member(keys[key]).unwrap(), expected[key], "{case}");
        }

        // An entry covers itself, and each less specific entry that spans its keys.
        let place = |entry: &str| entries.iter().position(|span| span.0 == entry).unwrap();
        let covers = |wider: &str, entry: &str| {
            place(wider) >= place(entry) && entries[place(entry)].1.iter().all(|&key| matches(wider, key))
        };
        let in_force = || edits.iter().filter(|edit| edit.2 > NOW);
        let is_listed = |entry: &str| {
            list.iter().any(|wider| covers(wider, entry))
                && !exceptions.iter().any(|wider| covers(wider, entry))
        };
        let adds = |action: Action, entry: &str| {
            action == Action::Add && !(protects && exceptions.iter().any(|wider| covers(wider, entry)))
        };
        let is_counted = |entry: &&str| {
            let is_named = list.contains(entry) || in_force().any(|edit| edit.0 == *entry);
            let edit = in_force().find(|edit| covers(edit.0, entry));
            is_named && edit.map_or(is_listed(entry), |edit| adds(edit.1, entry))
        };
        let count = entries.iter().map(|span| span.0).filter(is_counted).count() as u64;
        assert_eq!(Size::new(&set, NOW).is_zero(), count == 0, "{case}");
        assert_eq!(Size::new(&set, NOW).count().unwrap(), count, "{case}");
        let overruling = in_force().filter(|edit| is_listed(edit.0) != adds(edit.1, edit.0)).count();
        assert_eq!(Overlay::new(&set, NOW).count_overruling(), overruling as u64, "{case}");

        let filter =
            edited_filter(&set, NOW).map(|filter| filter.build(&set, set.list.snapshot.index().unwrap()));
        let filter = filter.map_or(set.list.snapshot.clone(), Result::unwrap);
        for query in [set.query(Method::Bloom, 100, || NOW), Query::of_list(&filter, Method::Bloom, 100)] {
            let maybe = query.many(&keys).unwrap();
            assert!(keys.iter().map(|key| query.one(key).unwrap().found).eq(maybe.iter().copied()), "{case}");
            assert!(expected.iter().zip(maybe).all(|(&is_member, maybe)| maybe || !is_member), "{case}");
        }

        let members = Members::new(set.clone(), NOW).unwrap();
        let exported: Vec<_> = (0..)
            .map_while(|run| members.run(run))
            .flat_map(|run| run.iter().map(|entry| key_type.spell(entry)).collect::<Vec<_>>())
            .collect();
        let exported: Vec<_> = exported.iter().map(String::as_str).collect();
        assert!(
            exported.iter().all(|entry| exported.iter().filter(|other| *other == entry).count() == 1),
            "{case}"
        );
        let is_exact = exceptions.is_empty() && members.count_holes() == 0;
        for (key, &is_member) in expected.iter().enumerate() {
            assert!(any(&exported, key) == is_member || !is_member && !is_exact, "{case} gives {exported:?}");
        }

        let next = records(key_type, &[draw(keys[0])]);
        let edits = set.edits.clone().apply(
            std::slice::from_ref(&next),
            Cutoff { now: NOW, cleared: 0 },
            &unlimited(),
        );
        let after = Live::new(set.list.clone(), edits).protecting(protects);
        let has_changed = after.query(Method::Exact, 100, || NOW).one(keys[0]).unwrap().found != expected[0];
        assert_eq!(Overlay::new(&set, NOW).add_and_count(&next), u64::from(has_changed), "{case}");
    }
}

#[test]
fn the_effective_networks_are_the_fewest_that_match_what_lookups_do() {
    use crate::key::{Family, Network};
    let mut rng = StdRng::seed_from_u64(3);
    let corners =
        [(Family::V4, 0), (Family::V4, u32::MAX as u128 - 31), (Family::V6, 0), (Family::V6, u128::MAX - 31)];
    let network = |(family, base): (Family, u128), offset: u128, free: u32| Network {
        family,
        first: base + (offset >> free << free),
        length: family.bits() - free,
    };
    for _ in 0..1000 {
        let mut some = |most: usize| -> Vec<String> {
            let count = rng.random_range(0..most);
            let draw = |_| {
                network(*corners.choose(&mut rng).unwrap(), rng.random_range(0..32), rng.random_range(0..6))
            };
            (0..count)
                .map(draw)
                .map(|network| network.to_string())
                .collect::<BTreeSet<_>>()
                .into_iter()
                .collect()
        };
        let [list, exceptions, edited] = [20, 6, 14].map(&mut some);
        let draw = |entry| {
            let expires = *[NOW, Time::NEVER, Time::NEVER].choose(&mut rng).unwrap();
            (entry, *[Action::Add, Action::Remove].choose(&mut rng).unwrap(), expires)
        };
        let edits: Vec<_> = edited.iter().map(String::as_str).map(draw).collect();
        let [list, exceptions] =
            [&list, &exceptions].map(|texts| Vec::from_iter(texts.iter().map(String::as_str)));
        let set = live(KeyType::Ip, &list, &exceptions, &edits);
        let set = Live::new(set.list.clone(), set.edits.clone()).protecting(rng.random_bool(0.5));
        let query = set.query(Method::Exact, 100, || NOW);
        // A block is among the fewest if all of it is a member, and not all of the block around it.
        let is_full = |corner, offset: u128, free: u32| {
            let addresses =
                (0..1 << free).map(|host| network(corner, (offset >> free << free) + host, 0).to_string());
            free <= 5 && query.many(&Vec::from_iter(addresses)).unwrap().into_iter().all(|found| found)
        };
        let blocks = corners.into_iter().flat_map(|corner| {
            (0..32u128).flat_map(move |offset| {
                (0..=offset.trailing_zeros().min(5)).map(move |free| (corner, offset, free))
            })
        });
        let fewest = blocks.filter(|&(corner, offset, free)| {
            is_full(corner, offset, free) && !is_full(corner, offset, free + 1)
        });
        let expected: Vec<_> = fewest.map(|(corner, offset, free)| network(corner, offset, free)).collect();
        let found: Vec<_> = Effective::of(&set, NOW).unwrap().into_networks().collect();
        assert_eq!(found, expected, "{list:?} except {exceptions:?} with {edits:?}");
    }

    let around_mapped = live(KeyType::Ip, &["::fffe:0:0/95"], &["::fffe:0:0/96"], &[]);
    assert_eq!(Effective::of(&around_mapped, NOW).unwrap().into_networks().count(), 0);
}

#[test]
fn leaving_a_tombstone_out_changes_no_answer() {
    let mut rng = StdRng::seed_from_u64(2);
    let worlds = [
        (KeyType::Domain, NAMES, &NAME_ENTRIES[..]),
        (KeyType::Ip, ADDRESSES, &ADDRESS_ENTRIES[..]),
        (KeyType::Email, MAILBOXES, &MAILBOX_ENTRIES[..]),
        (KeyType::Url, URLS, &URL_ENTRIES[..]),
    ];
    for (key_type, keys, entries) in worlds {
        let mut forgotten_patterns = 0;
        for _ in 0..1000 {
            let mut some =
                || Vec::from_iter(entries.iter().filter(|_| rng.random_bool(0.15)).map(|span| span.0));
            let (list, edited) = (some(), some());
            let draw = |entry| (entry, *[Action::Add, Action::Remove].choose(&mut rng).unwrap(), Time::NEVER);
            let edits: Vec<_> = edited.into_iter().map(draw).collect();
            let (set, (removed, span)) =
                (live(key_type, &list, &[], &edits), *entries.choose(&mut rng).unwrap());
            let request = EditRequest::new(removed, Action::Remove, Time::NEVER);
            let draft =
                Draft::new(&[request], &DraftRules { no_tombstones: true, ..rules(key_type) }).unwrap();
            let ruled = judge(&set, std::slice::from_ref(&draft), NOW).remove(0).records;
            let answers = |records: &Records| {
                let edits = set.edits.clone().apply(
                    &[records.made_in(2)],
                    Cutoff { now: NOW, cleared: 0 },
                    &unlimited(),
                );
                Live::new(set.list.clone(), edits).query(Method::Exact, 100, || NOW).many(&keys).unwrap()
            };
            assert_eq!(answers(&ruled), answers(&draft.records), "{removed} from {list:?} with {edits:?}");
            // All of these URLs share a key.
            let has_other_entries = !list.is_empty() || key_type == KeyType::Url;
            forgotten_patterns += u32::from(ruled.has_forgets() && span.len() > 1 && has_other_entries);
        }
        assert!(forgotten_patterns > 0, "{key_type}");
    }
}

/// One feed or allowlist: its entries with their values, and its own exceptions.
#[derive(Debug)]
struct Feed {
    name: &'static str,
    entries: Vec<(&'static str, Option<&'static str>)>,
    exceptions: Vec<&'static str>,
}

type ValuedEdit = (&'static str, Action, Option<&'static str>);

fn tracked(key_type: KeyType, feeds: &[Feed], allowlists: &[Feed], edits: &[ValuedEdit]) -> Live {
    let bytes = |entry: &str| key_type.entries(entry, &mut Vec::new()).unwrap().next().unwrap().to_vec();
    let union = |feeds: &[Feed], entries: &dyn Fn(&Feed) -> Valued| -> Labelled {
        let names: Vec<_> = feeds.iter().map(|feed| feed.name).collect();
        labelled(&names, &feeds.iter().map(entries).collect::<Vec<_>>())
    };
    let entries = |feed: &Feed| {
        feed.entries.iter().map(|&(entry, value)| (bytes(entry), value.map(Vec::from))).collect()
    };
    let own = union(feeds, &|feed| feed.exceptions.iter().map(|entry| (bytes(entry), None)).collect());
    let allowed = [union(allowlists, &entries)];
    let own = Exceptions::new(own, key_type);
    let exceptions =
        Exceptions::with_allowlists(own.as_ref(), &allowed, allowed[0].names(), key_type).unwrap();
    let snapshot = snapshot_of(union(feeds, &entries), key_type).with_exceptions(exceptions);
    let request = |&(key, action, value): &ValuedEdit| EditRequest {
        value: value.map(|value| value.as_bytes().into()),
        ..EditRequest::new(key, action, Time::NEVER)
    };
    let records = Draft::new(&edits.iter().map(request).collect::<Vec<_>>(), &rules(key_type))
        .unwrap()
        .records
        .made_in(1);
    let edits = Edits::new(key_type, 1).apply(&[records], Cutoff { now: NOW, cleared: 0 }, &unlimited());
    Live::new(List::new(snapshot, unlimited().into()).into(), edits)
}

#[test]
fn sources_values_and_choices_agree_with_a_model() {
    const VALUES: [Option<&str>; 4] = [None, Some(""), Some("1"), Some("2")];
    let mut rng = StdRng::seed_from_u64(1);
    let worlds = [
        (KeyType::Domain, NAMES, &NAME_ENTRIES[..]),
        (KeyType::Ip, ADDRESSES, &ADDRESS_ENTRIES[..]),
        (KeyType::Email, MAILBOXES, &MAILBOX_ENTRIES[..]),
        (KeyType::Url, URLS, &URL_ENTRIES[..]),
        (KeyType::Text, NAMES, &NAME_ENTRIES[..3]),
    ];
    for (key_type, keys, spans) in worlds.into_iter().cycle().take(1000) {
        let mut some = |rate| -> Vec<_> {
            let mut draw =
                |span: &Span| rng.random_bool(rate).then(|| (span.0, *VALUES.choose(&mut rng).unwrap()));
            spans.iter().filter_map(&mut draw).collect()
        };
        let mut feed = |name, rates: [f64; 2]| Feed {
            name,
            entries: some(rates[0]),
            exceptions: some(rates[1]).into_iter().map(|(entry, _)| entry).collect(),
        };
        let feeds = ["c", "a", "b"].map(|name| feed(name, [0.25, 0.04]));
        let allowlists = ["y", "x"].map(|name| feed(name, [0.03, 0.0]));
        let mut edits: Vec<_> =
            some(0.08).into_iter().map(|(entry, value)| (entry, Action::Add, value)).collect();
        edits
            .iter_mut()
            .filter(|_| rng.random_bool(0.3))
            .for_each(|edit| *edit = (edit.0, Action::Remove, None));
        let set = tracked(key_type, &feeds, &allowlists, &edits);

        for names in [None, Some("a"), Some("b,c"), Some("c,a,b,a")] {
            let case = format!("{names:?} of {feeds:?} except {allowlists:?} with {edits:?}");
            let choice = names.map(|names| Choice::new(&set.list.snapshot, names).unwrap());
            let query = set.query(Method::Exact, 100, || NOW).choosing(choice.as_ref());
            let (members, values) = (query.many(&keys).unwrap(), query.values(&keys).unwrap());
            let chosen = || feeds.iter().filter(|feed| names.is_none_or(|names| names.contains(feed.name)));
            for (key, explained) in query.explain_many(&keys).unwrap().into_iter().enumerate() {
                let matching = || spans.iter().filter(|span| span.1.contains(&key)).map(|span| span.0);
                let value_in =
                    |feed: &Feed, entry| feed.entries.iter().find(|own| own.0 == entry).map(|own| own.1);
                let listed = matching().find(|&entry| chosen().any(|feed| value_in(feed, entry).is_some()));
                let lists_value = listed.and_then(|entry| chosen().find_map(|feed| value_in(feed, entry)?));
                let exception = matching().find_map(|entry| {
                    let allowlist = allowlists.iter().find(|feed| value_in(feed, entry).is_some());
                    Some((entry, allowlist.or(chosen().find(|feed| feed.exceptions.contains(&entry)))?.name))
                });
                let edit = matching().find_map(|entry| edits.iter().find(|edit| edit.0 == entry));
                let (found, reason, value, except_source) = match (edit, exception, listed) {
                    (Some(&(entry, Action::Add, value)), ..) => {
                        (true, Some(("edit", entry)), value.or(lists_value), None)
                    }
                    (Some(&(entry, ..)), ..) => (false, Some(("edit", entry)), None, None),
                    (None, _, None) => (false, None, None, None),
                    (None, Some((entry, source)), _) => (false, Some(("except", entry)), None, Some(source)),
                    (None, None, Some(entry)) => {
                        (true, (entry != keys[key]).then_some(("match", entry)), lists_value, None)
                    }
                };
                let value = value.map(str::as_bytes);
                let mut sources: Vec<(&str, &str, Option<&[u8]>)> = Vec::new();
                for (entry, feed) in matching().flat_map(|entry| feeds.iter().map(move |feed| (entry, feed)))
                {
                    if let Some(value) = value_in(feed, entry)
                        && sources.iter().all(|source| source.0 != feed.name)
                    {
                        sources.push((feed.name, entry, value.map(str::as_bytes)));
                    }
                }
                for answer in [explained, query.one(keys[key]).unwrap()] {
                    let told = (answer.found, answer.reason(), answer.value, answer.except_source);
                    assert_eq!(told, (found, reason, value, except_source), "{} in {case}", keys[key]);
                    let listings = answer.sources.as_ref().unwrap().to_vec();
                    let listings: Vec<_> = listings
                        .iter()
                        .map(|listing| (listing.name, &*listing.entry, listing.value))
                        .collect();
                    assert_eq!(listings, sources, "{} in {case}", keys[key]);
                }
                assert_eq!(
                    (members[key], values.members[key], values.values[key]),
                    (found, found, value),
                    "{case}"
                );
                assert_eq!(query.is_member(keys[key]).unwrap(), found, "{case}");
            }
        }
    }
}

#[test]
fn an_edited_filter_keeps_its_rate_however_many_keys_are_added() {
    let added: Vec<_> = (0..20_000).map(|number| format!("added{number}")).collect();
    let edits: Vec<_> = added.iter().map(|key| (key.as_str(), Action::Add, Time(200))).collect();
    let set = live(KeyType::Text, &["listed"], &[], &edits);
    let filter = edited_filter(&set, NOW).unwrap().build(&set, set.list.snapshot.index().unwrap()).unwrap();
    let absent: Vec<_> = (0..100_000).map(|number| format!("absent{number}")).collect();
    let hits = |keys: &[String]| {
        filter.filter.as_ref().unwrap().may_contain_batch(keys).into_iter().filter(|&hit| hit).count()
    };
    assert_eq!(hits(&added), added.len());
    assert!(hits(&absent) <= most_hits(absent.len(), 0.01));
    assert_ne!(filter.meta.version, set.list.snapshot.meta.version);
    assert!(edited_filter(&set, Time(200)).is_none());
}

#[test]
fn a_batch_with_a_bad_edit_is_refused_whole() {
    use Action::{Add, Remove};
    let refusal = |key_type, edits: &[(&str, Action)]| {
        let request = |&(key, action): &(&str, Action)| EditRequest::new(key.to_owned(), action, NOW);
        let requests: Vec<_> = edits.iter().map(request).collect();
        Draft::new(&requests, &DraftRules { max_key_bytes: 40, max_records: 5, ..rules(key_type) })
            .err()
            .unwrap()
            .1
            .to_string()
    };
    assert!(refusal(KeyType::Text, &[("", Add)]).starts_with("the key is empty"));
    assert!(refusal(KeyType::Text, &[(&"a".repeat(41), Add)]).contains("longer than 40 bytes"));
    assert!(
        refusal(KeyType::Hex, &[("aa", Add), ("bb", Remove), ("c", Remove)]).contains("position 1 of remove")
    );
    assert!(refusal(KeyType::Hex, &[("aa", Add), ("AA", Remove)]).contains("both added and removed"));
    assert!(refusal(KeyType::Ip, &[("::/0", Add)]).contains("every address"));
    assert!(refusal(KeyType::Ip, &[("10.0.0.1-10.0.0.254", Add)]).contains("more than 5 networks"));
}
