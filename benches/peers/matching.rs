//! Networks, subdomains and URLs, in this process and on one thread. Contenders start from the same text.

use std::hint::black_box;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::process::Command;
use std::str::FromStr;

use memberd::Set;
use poptrie::Poptrie;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::Options;
use crate::keys::write_file;
use crate::report::{Report, medians, timed};
use crate::servers::MEMBERD;

const QUERIES: usize = 2_000_000;
const BATCH: usize = 1000;
/// Prefix lengths with their weights, roughly as in the Internet's routing tables.
const IPV4_LENGTHS: [(u8, u32); 10] =
    [(16, 5), (17, 4), (18, 8), (19, 20), (20, 40), (21, 53), (22, 120), (23, 105), (24, 625), (28, 20)];
const IPV6_LENGTHS: [(u8, u32); 8] =
    [(29, 25), (32, 120), (36, 40), (40, 100), (44, 105), (46, 60), (48, 520), (64, 30)];
const TOP_LEVEL: [&str; 6] = ["com", "net", "org", "de", "info", "io"];

pub(crate) fn run(options: &Options, report: &mut Report) {
    let rng = &mut StdRng::seed_from_u64(1);
    report.ratio_heading("Networks, subdomains and URLs: batched lookups, half of them made to match");

    let address = |rng: &mut StdRng| rng.random_range(1 << 24..224u32 << 24);
    let v4 = Family { lengths: &IPV4_LENGTHS, bits: 32, draw: &|rng| address(rng).into() };
    let times = networks(options, &v4, options.keys / 10, rng, |bits| Ipv4Addr::from_bits(bits as u32));
    report_networks(report, "IPv4", times);

    // Routes crowd into the blocks that registries have handed out.
    let blocks: Vec<u128> = (0..200_000).map(|_| rng.random_range(0x2001_0000..0x2c10_0000) << 96).collect();
    let address = |rng: &mut StdRng| blocks.choose(rng).unwrap() | rng.random::<u128>() >> 32;
    let v6 = Family { lengths: &IPV6_LENGTHS, bits: 128, draw: &address };
    report_networks(report, "IPv6", networks(options, &v6, options.keys / 50, rng, Ipv6Addr::from_bits));

    report.ratio("Subdomains, against hashbrown at each parent", "ns", names(options, rng), Some(3.0));
    report.ratio("URLs, against hashbrown at each candidate", "ns", urls(options, rng), Some(3.0));
}

fn report_networks(report: &mut Report, family: &str, [ours, theirs, parsed]: [f64; 3]) {
    report.ratio(&format!("{family} networks, against poptrie"), "ns", [ours, theirs], Some(1.0));
    report.ratio("The same, if poptrie alone is spared the parsing", "ns", [ours, parsed], None);
}

struct Family<'a> {
    lengths: &'a [(u8, u32)],
    bits: u8,
    draw: &'a dyn Fn(&mut StdRng) -> u128,
}

/// The times of memberd, of poptrie, and of poptrie on addresses that are parsed already.
fn networks<A>(
    options: &Options,
    family: &Family<'_>,
    count: u64,
    rng: &mut StdRng,
    address: fn(u128) -> A,
) -> [f64; 3]
where
    A: Copy + ToString + FromStr<Err: std::fmt::Debug> + Into<<(A, u8) as poptrie::Prefix>::ADDRESS>,
    (A, u8): poptrie::Prefix,
{
    let host_mask = |length: u8| (1u128 << (family.bits - length)) - 1;
    let mut prefixes = std::collections::BTreeSet::new();
    while (prefixes.len() as u64) < count {
        let length = family.lengths.choose_weighted(rng, |&(_, weight)| weight).unwrap().0;
        prefixes.insert(((family.draw)(rng) & !host_mask(length), length));
    }
    let prefixes = Vec::from_iter(prefixes);
    let set = build(
        "ip",
        prefixes.iter().map(|&(first, length)| format!("{}/{length}", address(first).to_string())),
    );
    let trie: Poptrie<_, ()> =
        prefixes.iter().map(|&(first, length)| ((address(first), length), ())).collect();
    let mut query = || match prefixes.choose(rng).filter(|_| rng.random()) {
        Some(&(first, length)) => address(first | rng.random::<u128>() & host_mask(length)),
        None => address((family.draw)(rng)),
    };
    let parsed: Vec<A> = (0..QUERIES).map(|_| query()).collect();
    let text: String = parsed.iter().map(|address| address.to_string() + "\n").collect();
    let queries: Vec<&str> = text.lines().collect();
    let holds = |address: &A| trie.lookup(*address).is_some();
    let truth: Vec<bool> = parsed.iter().map(holds).collect();
    // Parsing a batch first lets poptrie's misses overlap, which is the faster way for it.
    let parse = |batch: &[&str]| batch.iter().map(|text| text.parse().unwrap()).collect::<Vec<A>>();
    medians(options.rounds, || {
        [
            time(&queries, &truth, |batch| set.contains_batch(batch).unwrap()),
            time(&queries, &truth, |batch| parse(batch).iter().map(holds).collect()),
            time(&parsed, &truth, |batch| batch.iter().map(holds).collect()),
        ]
    })
}

/// The times of memberd and of hashbrown, which is spared checking the names and folding their case.
fn names(options: &Options, rng: &mut StdRng) -> [f64; 2] {
    // A blocklist's entries are mostly sites, and hosts just below them.
    let entry = |rng: &mut StdRng| {
        let labels = *[2, 2, 2, 3, 3, 4].choose(rng).unwrap();
        name_below(site(rng), labels, rng)
    };
    let entries: Vec<String> = (0..options.keys / 2).map(|_| entry(rng)).collect();
    let set = build("domain", entries.iter().map(|name| format!(".{name}")));
    let brown: hashbrown::HashSet<Box<[u8]>> = entries.iter().map(|name| name.as_bytes().into()).collect();
    let mut query = || {
        let base = if rng.random() { entries.choose(rng).unwrap().clone() } else { site(rng) };
        name_below(base, rng.random_range(2..=6), rng) + "\n"
    };
    let text: String = (0..QUERIES).map(|_| query()).collect();
    let queries: Vec<&str> = text.lines().collect();
    let holds = |name: &&str| {
        let name = name.as_bytes();
        brown.contains(name) || memchr::memchr_iter(b'.', name).any(|dot| brown.contains(&name[dot + 1..]))
    };
    let truth: Vec<bool> = queries.iter().map(holds).collect();
    medians(options.rounds, || {
        [
            time(&queries, &truth, |batch| set.contains_batch(batch).unwrap()),
            time(&queries, &truth, |batch| batch.iter().map(holds).collect()),
        ]
    })
}

/// The times of memberd and of hashbrown. hashbrown only cuts off the scheme, and is spared the rest of
/// making a URL canonical. It also knows that the list has no `*.` entries.
fn urls(options: &Options, rng: &mut StdRng) -> [f64; 2] {
    let directories = |most: usize, rng: &mut StdRng| -> String {
        (0..rng.random_range(0..=most)).map(|_| label(2..11, rng) + "/").collect()
    };
    let page = |rng: &mut StdRng| label(3..13, rng) + [".html", ".php", ""].choose(rng).unwrap();
    let query = |rng: &mut StdRng| format!("?{}={}", label(1..6, rng), label(4..25, rng));
    let host = |rng: &mut StdRng| name_below(site(rng), *[2, 2, 3, 3, 3, 4].choose(rng).unwrap(), rng);
    // Feeds list mostly pages. Blocklists add directories, and sites with their subdomains.
    let entry = |rng: &mut StdRng| match rng.random_range(0..20) {
        0..9 => format!("{}/{}{}", host(rng), directories(3, rng), page(rng)),
        9..12 => format!("{}/{}{}{}", host(rng), directories(3, rng), page(rng), query(rng)),
        12..17 => format!("{}/{}", host(rng), directories(3, rng)),
        _ => format!(".{}/{}", host(rng), directories(1, rng)),
    };
    let entries: Vec<String> = (0..options.keys / 10).map(|_| entry(rng)).collect();
    let set = build("url", entries.iter().cloned());
    let brown: hashbrown::HashSet<Box<[u8]>> = entries.iter().map(|url| url.as_bytes().into()).collect();
    let mut ask = || {
        let mut url = if rng.random() { entries.choose(rng).unwrap().clone() } else { entry(rng) };
        if url.starts_with('.') {
            url.insert_str(0, &label(2..9, rng));
        }
        if url.ends_with('/') {
            url += &(directories(2, rng) + &page(rng));
        }
        if !url.contains('?') && rng.random_bool(0.25) {
            url += &query(rng);
        }
        format!("{}://{url}\n", ["https", "https", "http"].choose(rng).unwrap())
    };
    let text: String = (0..QUERIES).map(|_| ask()).collect();
    let queries: Vec<&str> = text.lines().collect();
    let holds_each = |batch: &[&str]| {
        let (mut dotted, mut ends) = (Vec::new(), Vec::new());
        let holds = |url: &&str| {
            let url = url.as_bytes();
            dotted.clear();
            dotted.push(b'.');
            dotted.extend_from_slice(&url[memchr::memchr(b':', url).unwrap() + 3..]);
            let path_end = memchr::memchr(b'?', &dotted).unwrap_or(dotted.len());
            ends.clear();
            ends.extend(memchr::memchr_iter(b'/', &dotted[..path_end]).map(|slash| slash + 1));
            let host = &dotted[..ends[0]];
            ends.extend([path_end, dotted.len()]);
            ends.dedup();
            // As in Safe Browsing, the top-level domain is no candidate.
            let parents = memchr::memrchr_iter(b'.', host).skip(1);
            let mut starts = std::iter::once(1).chain(parents);
            starts.any(|start| ends.iter().rev().any(|&end| brown.contains(&dotted[start..end])))
        };
        batch.iter().map(holds).collect()
    };
    let truth: Vec<bool> = holds_each(&queries);
    medians(options.rounds, || {
        [
            time(&queries, &truth, |batch| set.contains_batch(batch).unwrap()),
            time(&queries, &truth, holds_each),
        ]
    })
}

fn site(rng: &mut StdRng) -> String {
    format!("{}.{}", label(6..15, rng), TOP_LEVEL.choose(rng).unwrap())
}

/// `name`, with labels before it until it has that many.
fn name_below(name: String, labels: usize, rng: &mut StdRng) -> String {
    (name.split('.').count()..labels).fold(name, |name, _| format!("{}.{name}", label(2..9, rng)))
}

fn label(lengths: std::ops::Range<usize>, rng: &mut StdRng) -> String {
    (0..rng.random_range(lengths)).map(|_| rng.random_range('a'..='z')).collect()
}

fn build(key_type: &str, entries: impl Iterator<Item = String>) -> Set {
    let directory = tempfile::tempdir().unwrap();
    let [list, snapshot] = ["list.txt", "snapshot"].map(|name| directory.path().join(name));
    write_file(&list, entries, b"\n");
    let mut command = Command::new(MEMBERD);
    let built = command.args(["build", "--key-type", key_type]).arg(list).arg("-o").arg(&snapshot).output();
    assert!(built.unwrap().status.success());
    Set::open(snapshot).unwrap()
}

/// Nanoseconds a query.
fn time<Q>(queries: &[Q], truth: &[bool], lookup: impl Fn(&[Q]) -> Vec<bool>) -> f64 {
    let (answers, seconds) =
        timed(|| queries.chunks(BATCH).map(|batch| lookup(black_box(batch))).collect::<Vec<_>>());
    assert!(answers.concat() == truth, "the contenders disagree");
    seconds * 1e9 / queries.len() as f64
}
