//! Tables and filters in this process, on one thread but for memberd's build.

use std::hint::black_box;

use memberd::bloom::{Delta, Filter};
use memberd::fks::Builder;
use memberd::hash::Polynomial;
use memmap2::{Advice, MmapMut};

use crate::Options;
use crate::keys::Workload;
use crate::ptr_set::{PtrSet, prefetch};
use crate::report::{Report, figure, heading, median, medians, timed};
use crate::servers::status_bytes;

const QUERIES: usize = 2_000_000;
const BATCH: usize = 1000;

type Lookup<'a, 'k> = &'a dyn Fn(&[&'k [u8]]) -> Vec<bool>;

struct Contender<'a, 'k> {
    name: &'static str,
    is_exact: bool,
    size_bytes: f64,
    build_seconds: f64,
    lookup: Lookup<'a, 'k>,
}

pub(crate) fn run(workload: &Workload, options: &Options, report: &mut Report) {
    let keys = workload.keys.list();
    let count = keys.len() as f64;
    let query_sets = [1.0, 0.0, 0.5].map(|share| workload.queries(QUERIES, share));
    let query_lists = query_sets.each_ref().map(|queries| queries.keys.list());

    let (table, table_seconds) = timed(|| {
        let mut builder = Builder::new();
        keys.iter().for_each(|key| builder.insert(key).unwrap());
        builder.build().unwrap()
    });
    let (filter, filter_seconds) = timed(|| Filter::of_table(&table, Delta::default(), 1).unwrap());
    let (brown, brown_seconds) =
        timed(|| keys.iter().map(|&key| key.into()).collect::<hashbrown::HashSet<Box<[u8]>>>());
    // Each box takes a chunk of glibc's: 8 bytes of header, in steps of 16, and at least 32.
    let brown_bytes = brown.allocation_size()
        + keys.iter().map(|key| (key.len() + 8).next_multiple_of(16).max(32)).sum::<usize>();
    let (ptr, ptr_seconds) = timed(|| PtrSet::new(&keys));
    let (automaton, automaton_seconds) = timed(|| {
        let mut sorted = keys.clone();
        sorted.sort_unstable();
        fst::Set::from_iter(sorted).unwrap()
    });
    let (fast, fast_seconds) = timed(|| {
        let mut fast = fastbloom::BloomFilter::with_false_pos(0.01)
            .hasher(foldhash::fast::RandomState::default())
            .expected_items(keys.len());
        for key in &keys {
            fast.insert(key);
        }
        fast
    });

    let exact = |name, size_bytes: usize, build_seconds, lookup| Contender {
        name,
        is_exact: true,
        size_bytes: size_bytes as f64,
        build_seconds,
        lookup,
    };
    let approximate = |name, bits: usize, build_seconds, lookup| Contender {
        is_exact: false,
        ..exact(name, bits / 8, build_seconds, lookup)
    };
    let lookups: [Lookup<'_, '_>; 9] = [
        &|keys| table.contains_batch(keys),
        &|keys| keys.iter().map(|key| table.contains(key)).collect(),
        &|keys| keys.iter().map(|&key| brown.contains(key)).collect(),
        &|keys| ptr.contains_batch(keys),
        &|keys| keys.iter().map(|key| ptr.contains(key)).collect(),
        &|keys| keys.iter().map(|key| automaton.contains(key)).collect(),
        &|keys| filter.may_contain_batch(keys),
        &|keys| keys.iter().map(|key| filter.may_contain(key)).collect(),
        &|keys| keys.iter().map(|key| fast.contains(key)).collect(),
    ];
    let contenders = [
        exact("memberd table, batched", table.size_bytes() as usize, table_seconds, lookups[0]),
        exact("memberd table, single", table.size_bytes() as usize, table_seconds, lookups[1]),
        exact("hashbrown", brown_bytes, brown_seconds, lookups[2]),
        exact("ptr_hash with keys, batched", ptr.size_bytes(), ptr_seconds, lookups[3]),
        exact("ptr_hash with keys, single", ptr.size_bytes(), ptr_seconds, lookups[4]),
        exact("fst", automaton.as_fst().size(), automaton_seconds, lookups[5]),
        approximate("memberd Bloom, batched", filter.bits() as usize, filter_seconds, lookups[6]),
        approximate("memberd Bloom, single", filter.bits() as usize, filter_seconds, lookups[7]),
        approximate("fastbloom", fast.num_bits(), fast_seconds, lookups[8]),
    ];

    let mut nanoseconds = [(); 9].map(|()| [(); 3].map(|()| Vec::new()));
    for round in 0..options.rounds {
        for (kind, (queries, list)) in query_sets.iter().zip(&query_lists).enumerate() {
            // Each round has a different contender meet the queries first.
            for index in (0..contenders.len()).map(|turn| (turn + 2 * round) % contenders.len()) {
                let (contender, times) = (&contenders[index], &mut nanoseconds[index]);
                let (answers, seconds) = timed(|| {
                    list.chunks(BATCH).map(|batch| (contender.lookup)(black_box(batch))).collect::<Vec<_>>()
                });
                check(contender, &answers.concat(), &queries.truth);
                times[kind].push(seconds * 1e9 / QUERIES as f64);
            }
        }
    }
    let nanoseconds = nanoseconds.map(|kinds| kinds.map(median));

    let key_bytes = workload.keys.total_bytes() as f64 / count;
    let huge = status_bytes("self/smaps_rollup", "AnonHugePages:").unwrap() / 1e6;
    let title = format!(
        "In process: {}, {count} keys of {key_bytes:.1} bytes; {huge:.0} MB on huge pages",
        workload.name
    );
    heading(&title, &["", "present, ns", "absent, ns", "mixed, ns", "bytes a key", "build, s"]);
    for (contender, times) in contenders.iter().zip(nanoseconds) {
        let cells =
            times.into_iter().chain([contender.size_bytes / count, contender.build_seconds]).map(figure);
        println!("| {} | {} |", contender.name, cells.collect::<Vec<_>>().join(" | "));
    }
    let mixed = |ours: usize, theirs: usize| [nanoseconds[ours][2], nanoseconds[theirs][2]];
    report.ratio_heading("Mixed queries");
    report.ratio("Batched lookup, against hashbrown", "ns", mixed(0, 2), Some(4.0));
    report.ratio("Batched lookup, against ptr_hash with keys", "ns", mixed(0, 3), Some(1.0));
    let floor = OneMiss::new(table.size_bytes() as usize);
    let time = |look_up: &dyn Fn(&[&[u8]]) -> Vec<bool>| {
        let all =
            || query_lists[2].chunks(BATCH).for_each(|batch| drop(black_box(look_up(black_box(batch)))));
        timed(all).1 * 1e9 / QUERIES as f64
    };
    let times = medians(options.rounds, || {
        [time(&|keys| table.contains_batch(keys)), time(&|keys| floor.look_up(keys))]
    });
    report.ratio("Batched lookup, against a hash and one prefetched miss", "ns", times, Some(1.0 / 1.6));
    report.ratio("Single lookup, against hashbrown", "ns", mixed(1, 2), Some(1.0));
    report.ratio("Batched Bloom lookup, against fastbloom", "ns", mixed(6, 8), Some(2.0));
    report.ratio(
        "Bytes a key beyond the keys, against an allowance",
        "B",
        [table.size_bytes() as f64 / count - key_bytes, 4.0],
        Some(1.0),
    );
}

fn check(contender: &Contender<'_, '_>, answers: &[bool], truth: &[bool]) {
    let count =
        |answer, present| answers.iter().zip(truth).filter(|&pair| pair == (&answer, &present)).count();
    let allowed = if contender.is_exact { 0 } else { (count(true, false) + count(false, false)) / 70 };
    assert!(
        answers.len() == truth.len() && count(false, true) == 0 && count(true, false) <= allowed,
        "{} answered wrongly",
        contender.name
    );
}

/// The least that any table of this size must do for a key, with memberd's hash and on huge pages.
struct OneMiss(MmapMut);

impl OneMiss {
    fn new(size_bytes: usize) -> Self {
        let mut bytes = MmapMut::map_anon(size_bytes).unwrap();
        let _ = bytes.advise(Advice::HugePage);
        bytes.fill(1);
        Self(bytes)
    }

    fn look_up(&self, keys: &[&[u8]]) -> Vec<bool> {
        let (hasher, bytes) = (Polynomial::new(black_box(0x243f_6a88_85a3_08d3)), &self.0[..]);
        let start = |key: &&[u8]| {
            let place = ((u128::from(hasher.hash(key)) * bytes.len() as u128) >> 61) as usize;
            prefetch(bytes, place);
            place
        };
        let places: Vec<_> = keys.iter().map(start).collect();
        places.into_iter().map(|place| bytes[place] == 1).collect()
    }
}
