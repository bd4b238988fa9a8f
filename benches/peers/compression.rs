//! Compressed keys beside plain ones, fst and the peer.

use std::hint::black_box;

use memberd::fks::{Builder, Table};
use serde_json::json;

use crate::Options;
use crate::keys::{Workload, write_file};
use crate::report::{Report, figure, heading, medians, timed};
use crate::servers::{Cores, Server};

const QUERIES: usize = 2_000_000;
const BATCH: usize = 1000;

/// Each for the compressed table, the plain one, and fst.
struct Figures {
    key_bytes: f64,
    bytes: [f64; 3],
    lookup_nanoseconds: [f64; 3],
    build_seconds: [f64; 3],
}

pub(crate) fn run(options: &Options, report: &mut Report) {
    let columns = [
        "",
        "keys",
        "raw, B",
        "compressed, B",
        "plain, B",
        "fst, B",
        "compressed, ns",
        "plain, ns",
        "fst, ns",
    ];
    heading("Bytes a key, and mixed lookups in batches", &columns);
    let emails = Workload::new("emails", options.keys);
    let Figures { key_bytes, bytes, lookup_nanoseconds, build_seconds } = measure(&emails, options);
    measure(&Workload::new("words", 0), options);
    match &options.domains {
        Some(path) => drop(measure(&Workload::of_file("domains", path), options)),
        None => println!("| domains: not measured without --domains |"),
    }
    report.ratio_heading("Compressed keys: emails");
    report.ratio("The whole table, against the raw keys", "B", [bytes[0], key_bytes], Some(1.0 / 0.55));
    let pair = |[compressed, plain, _]: [f64; 3]| [compressed, plain];
    report.ratio("Batched lookup, against the plain table", "ns", pair(lookup_nanoseconds), Some(1.0 / 1.5));
    report.ratio("Building the table, against the plain one", "s", pair(build_seconds), Some(1.0 / 1.5));
    serve(&emails, options, report);
}

/// Also prints a row.
fn measure(workload: &Workload, options: &Options) -> Figures {
    let keys = workload.keys.list();
    let count = keys.len() as f64;
    let build = || -> Table {
        let mut builder = Builder::new();
        keys.iter().for_each(|key| builder.insert(key).unwrap());
        builder.build().unwrap()
    };
    let [compressed_seconds, plain_seconds] =
        medians(options.rounds, || [timed(|| build().compress().unwrap()).1, timed(build).1]);
    let plain = build();
    let compressed = plain.compress().unwrap();
    let (automaton, fst_seconds) = timed(|| {
        let mut sorted = keys.clone();
        sorted.sort_unstable();
        fst::Set::from_iter(sorted).unwrap()
    });
    let queries = workload.queries(QUERIES, 0.5);
    let list = queries.keys.list();
    let time = |lookup: &dyn Fn(&[&[u8]]) -> Vec<bool>| {
        let (answers, seconds) =
            timed(|| list.chunks(BATCH).map(|keys| lookup(black_box(keys))).collect::<Vec<_>>());
        assert!(answers.concat() == queries.truth);
        seconds * 1e9 / QUERIES as f64
    };
    let lookup_nanoseconds = medians(options.rounds, || {
        [
            time(&|keys| compressed.contains_batch(keys)),
            time(&|keys| plain.contains_batch(keys)),
            time(&|keys| keys.iter().map(|key| automaton.contains(key)).collect()),
        ]
    });
    let bytes = [compressed.size_bytes(), plain.size_bytes(), automaton.as_fst().size() as u64];
    let bytes = bytes.map(|bytes| bytes as f64 / count);
    let key_bytes = workload.keys.total_bytes() as f64 / count;
    let cells: Vec<_> = [key_bytes].into_iter().chain(bytes).chain(lookup_nanoseconds).map(figure).collect();
    println!("| {} | {count} | {} |", workload.name, cells.join(" | "));
    Figures {
        key_bytes,
        bytes,
        lookup_nanoseconds,
        build_seconds: [compressed_seconds, plain_seconds, fst_seconds],
    }
}

fn serve(workload: &Workload, options: &Options, report: &mut Report) {
    let keys = workload.keys.list();
    let directory = tempfile::tempdir().unwrap();
    let list = directory.path().join("list.txt");
    write_file(&list, keys.iter(), b"\n");
    let start = |flag| Server::memberd(&[list.to_str().unwrap(), flag], Cores::All);
    let seconds =
        medians(options.rounds, || ["--compress", "--compress=false"].map(|flag| timed(|| start(flag)).1));
    report.ratio("Text file to serving, against plain keys", "s", seconds, Some(1.0 / 1.5));

    let servers = [start("--compress"), Server::redis_holding(directory.path(), &keys)];
    let queries = workload.queries(BATCH, 0.5);
    let reply = servers[0].client().json("POST /contains", &queries.keys.list().join(&b'\n'));
    assert_eq!(reply["members"], json!(queries.truth));
    let resident = servers.map(|server| server.resident_bytes() / keys.len() as f64);
    report.ratio("Resident bytes a key, against {peer}", "B", resident, Some(6.0));
    report.draw("Memory, with compressed keys");
}
