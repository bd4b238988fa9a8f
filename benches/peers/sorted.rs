//! The sorted layout beside the lower bound, the table and Roaring bitmaps.

use std::f64::consts::LOG2_E;
use std::hint::black_box;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use memberd::{fks, sorted};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use roaring::RoaringBitmap;

use crate::Options;
use crate::breaches::{Breaches, RANGES};
use crate::disk::{build, drop_from_cache};
use crate::keys::sha1;
use crate::report::{Report, medians, timed};
use crate::servers::{Cores, Server};

const QUERIES: usize = 2_000_000;
const BATCH: usize = 1000;
const COLD_LOOKUPS: u32 = 2000;

pub(crate) fn run(options: &Options, report: &mut Report) {
    report.ratio_heading("The sorted layout");
    if options.wants("ids") {
        ids(options, report);
    }
    if options.wants("lookups") {
        let (count, rng) = (10 * options.keys, &mut StdRng::seed_from_u64(1));
        let queries = (0..QUERIES).map(|_| rng.random_range(0..2 * count)).map(|at| (sha1(at), at < count));
        let name = format!("{} million SHA-1 hashes", count / 1_000_000);
        let bits = beside_table(&name, (0..count).map(sha1), queries.collect(), options, report);
        report.ratio(&format!("{name}: bytes a key, against the target"), "B", [bits / 8.0, 17.5], Some(1.0));
    }
    if options.wants("loads") {
        with_counts(options, report);
    }
}

/// The canonical bytes of the key type `int`.
fn int(id: u64) -> [u8; 9] {
    let mut key = [1; 9];
    key[1..].copy_from_slice(&id.to_be_bytes());
    key
}

fn ids(options: &Options, report: &mut Report) {
    let (count, rng) = (options.keys as usize / 2, &mut StdRng::seed_from_u64(2));
    let mut random: Vec<u64> = (0..count).map(|_| rng.random()).collect();
    random.sort_unstable();
    let dense: Vec<u64> = (1_000_000..).filter(|_| rng.random_ratio(4, 5)).take(count).collect();
    let mut runs = Vec::new();
    while runs.len() < count {
        let first = runs.last().unwrap_or(&0) + rng.random_range(2..2000);
        runs.extend(first..first + rng.random_range(1..2000));
    }
    for (shape, ids) in
        [("random 64-bit IDs", random), ("IDs, 80% dense", dense), ("IDs in runs of 1,000", runs)]
    {
        let name = format!("{} million {shape}", count as f64 / 1e6);
        let query = |_| {
            let id = match rng.random() {
                true => ids[rng.random_range(0..ids.len())],
                false => rng.random_range(ids[0]..=ids[ids.len() - 1]),
            };
            (int(id), ids.binary_search(&id).is_ok())
        };
        let queries = (0..QUERIES).map(query).collect();
        let bits = beside_table(&name, ids.iter().copied().map(int), queries, options, report);
        let Ok(mut roaring) = ids.iter().map(|&id| u32::try_from(id)).collect::<Result<RoaringBitmap, _>>()
        else {
            let bound = 64.0 - (count as f64).log2() + LOG2_E;
            let what = format!("{name}: bits a key, against the bound plus 3");
            report.ratio(&what, "bits", [bits, bound + 3.0], Some(1.0));
            continue;
        };
        roaring.optimize();
        let theirs = 8.0 * roaring.serialized_size() as f64 / ids.len() as f64;
        // The target is 1.25 times Roaring's size, or a tenth of a bit if that is more.
        let target = theirs / (1.25 * theirs).max(0.1);
        report.ratio(&format!("{name}: bits a key, against roaring"), "bits", [bits, theirs], Some(target));
    }
}

/// Times batches in both layouts, and returns the sorted layout's bits a key.
fn beside_table<const WIDTH: usize>(
    name: &str,
    keys: impl Iterator<Item = [u8; WIDTH]>,
    queries: Vec<([u8; WIDTH], bool)>,
    options: &Options,
    report: &mut Report,
) -> f64 {
    let (mut sequence, mut table) = (sorted::Builder::new(), fks::Builder::new());
    for key in keys {
        sequence.insert(&key).unwrap();
        table.insert(&key).unwrap();
    }
    let (sequence, table) = (sequence.build().unwrap(), table.build().unwrap());
    let (keys, truth): (Vec<_>, Vec<_>) = queries.into_iter().unzip();
    let keys: Vec<_> = keys.iter().map(|key| &key[..]).collect();
    let time = |look_up: &dyn Fn(&[&[u8]]) -> Vec<bool>| {
        let (answers, seconds) =
            timed(|| keys.chunks(BATCH).map(|batch| look_up(black_box(batch))).collect::<Vec<_>>());
        assert!(answers.concat() == truth);
        seconds * 1e9 / QUERIES as f64
    };
    let times = medians(options.rounds, || {
        [time(&|keys| sequence.contains_batch(keys)), time(&|keys| table.contains_batch(keys))]
    });
    report.ratio(&format!("{name}: batched lookup, against the table"), "ns", times, Some(1.0 / 2.5));
    let bits =
        [sequence.size_bytes(), table.size_bytes()].map(|bytes| 8.0 * bytes as f64 / table.len() as f64);
    report.ratio(&format!("{name}: bits a key, against the table"), "bits", bits, None);
    bits[0]
}

fn with_counts(options: &Options, report: &mut Report) {
    let directory = tempfile::tempdir().unwrap();
    let (snapshot, breaches) =
        (directory.path().join("hashes.snapshot"), Breaches { count: 10 * options.keys });
    build(move |out| breaches.write_all(out), &snapshot, &["--layout", "sorted", "--value", "2"]);
    let server = Server::memberd(&[snapshot.to_str().unwrap(), "--mmap"], Cores::All);
    let mut client = server.client();
    let stats = client.json("GET /stats", b"");
    let bytes = stats["table_bytes"].as_f64().unwrap() / stats["keys"].as_f64().unwrap();
    let name = format!("{} million SHA-1 hashes with counts", breaches.count / 1_000_000);
    report.ratio(&format!("{name}: bytes a key, against the target"), "B", [bytes, 19.0], Some(1.0));

    // A batch of one key asks only yes or no, and so reads no count.
    drop_from_cache(&snapshot);
    let before = disk_reads(&snapshot);
    for prefix in (0..COLD_LOOKUPS).map(|number| number * (RANGES / COLD_LOOKUPS)) {
        let listed = breaches.range(prefix).first().map(|row| row.0).filter(|_| prefix % 8 == 0);
        let key = const_hex::encode(listed.unwrap_or(Breaches::absent(prefix, 0)));
        assert_eq!(client.json("POST /contains", key.as_bytes())["members"][0], listed.is_some());
    }
    let reads = (disk_reads(&snapshot) - before) / f64::from(COLD_LOOKUPS);
    report.ratio(&format!("{name}: disk reads of a cold lookup, against one"), "", [reads, 1.0], Some(0.99));
}

/// How many reads the device of `file` has completed.
fn disk_reads(file: &Path) -> f64 {
    let device = file.metadata().unwrap().dev();
    let path = format!("/sys/dev/block/{}:{}/stat", libc::major(device), libc::minor(device));
    let stat = std::fs::read_to_string(path).expect("TMPDIR is on a block device");
    stat.split_whitespace().next().unwrap().parse().unwrap()
}
