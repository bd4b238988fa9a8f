//! Lookups, edits, loads and restarts beside an earlier build of memberd.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use serde_json::json;

use crate::edits::{LARGE_BATCH, added, put, token};
use crate::keys::{Workload, write_file};
use crate::report::{Report, medians, timed};
use crate::servers::{Cores, MEMBERD, Server};
use crate::{Options, load};

const BATCH: usize = 1000;
const NAMED_TOKENS: u64 = 50;
const WITHIN_5_PERCENT: Option<f64> = Some(1.0 / 1.05);
const WITHIN_10_PERCENT: Option<f64> = Some(1.0 / 1.1);

pub(crate) fn run(baseline: &str, options: &Options, report: &mut Report) {
    let workload = Workload::new("emails", options.keys);
    let directory = tempfile::tempdir().unwrap();
    let list = directory.path().join("list.txt");
    write_file(&list, workload.keys.list().iter(), b"\n");
    let (binaries, list) = ([MEMBERD, baseline], list.to_str().unwrap());
    report.ratio_heading("Against the baseline");
    if options.wants("lookups") {
        lookups(binaries, &workload, list, options, report);
    }
    if options.wants("access") {
        access(binaries, &workload, list, options, report);
    }
    if options.wants("directory") {
        single_edits(binaries, options, report);
    }
    if options.wants("tokens") {
        tokens(binaries, options, report);
    }
    if options.wants("loads") {
        loads(binaries, list, options, report);
    }
}

/// Writes the requests for wrk beside `list`: batches, single lookups, and those of a gateway. Also returns their
/// keys, and the true answers.
fn write_requests(workload: &Workload, list: &str) -> ([PathBuf; 3], Vec<String>, Vec<bool>) {
    let [batches, singles, gates] =
        ["batches", "singles", "gates"].map(|name| Path::new(list).with_file_name(name));
    let queries = workload.queries(1_000_000, 0.5);
    let keys: Vec<_> = queries.keys.list().iter().map(|key| workload.spell(key)).collect();
    write_file(&batches, keys.chunks(BATCH).map(|keys| json!(keys).to_string()), b"\n");
    write_file(&singles, keys.iter().map(|key| format!("/contains/{key}")), b"\n");
    // Each key goes to the route that lets it pass, so a wrong answer fails the run.
    let gate = |(key, &is_member)| format!("{} {key}", if is_member { "/allow" } else { "/deny" });
    write_file(&gates, keys.iter().zip(&queries.truth).map(gate), b"\n");
    ([batches, singles, gates], keys, queries.truth)
}

fn lookups(binaries: [&str; 2], workload: &Workload, list: &str, options: &Options, report: &mut Report) {
    let ([batches, singles, gates], keys, truth) = write_requests(workload, list);
    let servers = binaries.map(|binary| Server::memberd_from(binary, &[list], Cores::Only(0)));
    let check = |truth: &[bool]| {
        for server in &servers {
            let reply = server.client().json("POST /contains", json!(keys[..100_000]).to_string().as_bytes());
            assert_eq!(reply["members"], json!(truth[..100_000]));
        }
    };
    let cpu = |requests, connections, scale: f64| {
        let of = |server| scale * load::wrk(server, requests, connections, options.seconds, Cores::Only(1));
        medians(options.rounds, || servers.each_ref().map(of))
    };
    check(&truth);
    let per_key = 1e9 / BATCH as f64;
    report.ratio("`POST /contains`, CPU a key", "ns", cpu(&batches, 8, per_key), WITHIN_5_PERCENT);
    report.ratio("`GET /contains/{key}`, CPU", "µs", cpu(&singles, 64, 1e6), WITHIN_5_PERCENT);
    report.ratio("`/deny` and `/allow`, CPU", "µs", cpu(&gates, 64, 1e6), WITHIN_10_PERCENT);

    let removed: std::collections::HashSet<_> = keys.iter().step_by(20).collect();
    for keys in Vec::from_iter(&removed).chunks(LARGE_BATCH) {
        for server in &servers {
            server.client().json("POST /edits", json!({ "remove": keys }).to_string().as_bytes());
        }
    }
    let is_left = |(key, &was_member): (&String, &bool)| was_member && !removed.contains(key);
    check(&keys.iter().zip(&truth).map(is_left).collect::<Vec<_>>());
    let what = "`POST /contains`, CPU a key, of which a twentieth have edits";
    report.ratio(what, "ns", cpu(&batches, 8, per_key), WITHIN_5_PERCENT);
}

/// This build has named tokens, and the baseline has only the read token.
fn access(binaries: [&str; 2], workload: &Workload, list: &str, options: &Options, report: &mut Report) {
    let ([batches, singles, gates], ..) = write_requests(workload, list);
    let beside = |name: &str| Path::new(list).with_file_name(name).to_str().unwrap().to_owned();
    let secret = |number| format!("{:064x}", u128::MAX / u128::from(number + 2));
    let mut config = String::new();
    for number in 0..NAMED_TOKENS {
        std::fs::write(beside(&format!("{number}.token")), secret(number)).unwrap();
        let rights = "read = ['default', 'domains', 'networks', 'team-*']";
        config += &format!("[tokens.t{number}]\nfiles = ['{number}.token']\n{rights}\n");
    }
    let (config_file, last) = (beside("tokens.toml"), NAMED_TOKENS - 1);
    std::fs::write(&config_file, config).unwrap();
    let flags = [["--config", &config_file], ["--read-token-file", &beside(&format!("{last}.token"))]];
    let servers = [0, 1].map(|side| {
        let args = [list, flags[side][0], flags[side][1]];
        let mut server = Server::memberd_from(binaries[side], &args, Cores::Only(0));
        assert_eq!(server.client().http("GET /contains/a", b"").0, 401);
        server.token = Some(secret(last));
        server
    });
    for (what, unit, requests, connections, scale) in [
        ("`POST /contains`, CPU a key", "ns", &batches, 8, 1e9 / BATCH as f64),
        ("`GET /contains/{key}`, CPU", "µs", &singles, 64, 1e6),
        ("`/deny` and `/allow`, CPU", "µs", &gates, 64, 1e6),
    ] {
        let cpu = |server| scale * load::wrk(server, requests, connections, options.seconds, Cores::Only(1));
        let figures = medians(options.rounds, || servers.each_ref().map(cpu));
        report.ratio(&format!("{what}, named tokens against the read token"), unit, figures, Some(1.0));
    }
}

fn start_on(binary: &str, store: &Path, args: &[&str]) -> Server {
    Server::memberd_from(binary, &[&["--store", store.to_str().unwrap()], args].concat(), Cores::All)
}

fn single_edits(binaries: [&str; 2], options: &Options, report: &mut Report) {
    let next = AtomicU64::new(0);
    let request = || put(&token(next.fetch_add(1, Relaxed)));
    for (place, has_store) in [("a directory", true), ("no store", false)] {
        let measure = |binary| {
            let store = tempfile::tempdir().unwrap();
            let server = match has_store {
                true => start_on(binary, store.path(), &["--start-empty"]),
                false => Server::memberd_from(binary, &["--start-empty"], Cores::All),
            };
            let (before, time) = (server.cpu_seconds(), Duration::from_secs(options.seconds));
            let tally = load::closed_loop(&[&server], 64, time, &request, |reply| reply.ends_with(b"}\n"))[0];
            let cpu = server.cpu_seconds() - before;
            assert_eq!(added(&server), tally.replies);
            [tally.replies as f64 / tally.seconds, cpu * 1e6 / tally.replies as f64]
        };
        let [our_rate, our_cpu, their_rate, their_cpu] =
            medians(options.rounds, || binaries.map(measure).concat().try_into().unwrap());
        report.rates(&format!("Edits, 64 clients, {place}"), [our_rate, their_rate], WITHIN_5_PERCENT);
        report.ratio("The same, CPU an edit", "µs", [our_cpu, their_cpu], WITHIN_5_PERCENT);
    }
}

/// Both builds restart from the store that this build wrote.
fn tokens(binaries: [&str; 2], options: &Options, report: &mut Report) {
    let count = options.keys / 5;
    let batch = |first| json!({ "add": (first..count).take(LARGE_BATCH).map(token).collect::<Vec<_>>() });
    let bodies: Vec<_> = (0..count).step_by(LARGE_BATCH).map(|first| batch(first).to_string()).collect();
    let fill = |binary| {
        let store = tempfile::tempdir().unwrap();
        let server = start_on(binary, store.path(), &["--start-empty"]);
        let mut client = server.client();
        let post = |body: &String| drop(client.json("POST /edits?ttl=3600", body.as_bytes()));
        let ((), seconds) = timed(|| bodies.iter().for_each(post));
        assert_eq!(added(&server), count);
        (seconds, server, store)
    };
    let seconds = medians(options.rounds, || binaries.map(|binary| fill(binary).0));
    report.ratio("Adding expiring tokens in batches", "s", seconds, WITHIN_5_PERCENT);

    let (_, writer, store) = fill(binaries[0]);
    // The writer is left to finish its compaction.
    std::thread::sleep(Duration::from_secs(15));
    drop(writer);
    let restart = |binary| {
        let (server, seconds) = timed(|| start_on(binary, store.path(), &[]));
        assert_eq!(added(&server), count);
        seconds
    };
    let seconds = medians(3 * options.rounds, || binaries.map(restart));
    report.ratio("Restart with those tokens", "s", seconds, WITHIN_5_PERCENT);
}

fn loads(binaries: [&str; 2], list: &str, options: &Options, report: &mut Report) {
    let time_to_serve = |start: &dyn Fn() -> Server| {
        let (server, seconds) = timed(start);
        assert_eq!(server.client().json("GET /stats", b"")["keys"], options.keys);
        seconds
    };
    let load = |binary| time_to_serve(&|| Server::memberd_from(binary, &[list], Cores::All));
    report.ratio(
        "Text file to serving",
        "s",
        medians(options.rounds, || binaries.map(load)),
        WITHIN_5_PERCENT,
    );

    let store = tempfile::tempdir().unwrap();
    drop(start_on(binaries[0], store.path(), &[list]));
    let restart = |binary| time_to_serve(&|| start_on(binary, store.path(), &[list]));
    let seconds = medians(3 * options.rounds, || binaries.map(restart));
    report.ratio("Restart with that list", "s", seconds, WITHIN_5_PERCENT);
}
