//! Edits: how fast they are made, what they cost lookups, and their memory and restart beside the peer.

use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use serde_json::json;

use crate::keys::{Workload, write_file};
use crate::report::{Report, medians, timed};
use crate::servers::{Cores, Server, redis_command};
use crate::slow_store::SlowStore;
use crate::{Options, load, many_sets, peer};

const BATCH: usize = 1000;
/// For loading many edits.
pub(crate) const LARGE_BATCH: usize = 10_000;
const ARRIVING_PER_SECOND: u32 = 200;
const APPEND_ONLY: [&str; 2] = ["--appendonly", "yes"];

pub(crate) fn run(options: &Options, report: &mut Report) {
    report.ratio_heading("Edits");
    if options.wants("directory") {
        on_a_directory(options, report);
    }
    if options.wants("slow-store") {
        on_a_slow_store(options, report);
    }
    if options.wants("lookups") {
        lookups(options, report);
    }
    if options.wants("tokens") {
        tokens(options, report);
    }
    if options.wants("sets") {
        many_sets::run(options, report);
    }
}

/// 36 bytes, as a JWT's ID often is.
pub(crate) fn token(number: u64) -> String {
    uuid::Uuid::from_u128(xxhash_rust::xxh3::xxh3_128(&number.to_le_bytes())).to_string()
}

pub(crate) fn put(key: &str) -> Vec<u8> {
    put_under("", key)
}

/// `prefix` is the part of the path that names a set.
pub(crate) fn put_under(prefix: &str, key: &str) -> Vec<u8> {
    format!("PUT {prefix}/keys/{key}?ttl=3600 HTTP/1.1\r\nHost: localhost\r\n\r\n").into_bytes()
}

fn set(key: &str) -> Vec<u8> {
    redis_command(&[b"SET", key.as_bytes(), b"1", b"EX", b"3600"])
}

fn is_durable(reply: &[u8]) -> bool {
    is_whole_with(reply, r#""durable":true,"changed":1"#)
}

pub(crate) fn has_changed(reply: &[u8]) -> bool {
    is_whole_with(reply, r#""changed":1"#)
}

/// Whether all of `reply` has arrived. It must then have the text `expected`.
fn is_whole_with(reply: &[u8], expected: &str) -> bool {
    let is_whole = reply.ends_with(b"}\n");
    let text = || String::from_utf8_lossy(reply);
    assert!(!is_whole || text().contains(expected), "{}", text());
    is_whole
}

fn start_empty(directory: &Path, args: &[&str]) -> Server {
    let store = directory.join("store");
    Server::memberd(&[&["--start-empty", "--store", store.to_str().unwrap()], args].concat(), Cores::All)
}

pub(crate) fn added(server: &Server) -> u64 {
    server.client().json("GET /stats", b"")["edits"]["added"].as_u64().unwrap()
}

fn on_a_directory(options: &Options, report: &mut Report) {
    let directory = tempfile::tempdir().unwrap();
    let memberd = start_empty(directory.path(), &[]);
    let redis =
        Server::redis_with(directory.path(), &[&APPEND_ONLY[..], &["--appendfsync", "always"]].concat());
    let next = AtomicU64::new(0);
    let fresh = || token(next.fetch_add(1, Relaxed));
    let time = Duration::from_secs(options.seconds);
    let mut acknowledged = 0;
    let rates = medians(options.rounds, || {
        let ours = load::closed_loop(&[&memberd], 64, time, &|| put(&fresh()), is_durable)[0];
        let theirs =
            load::closed_loop(&[&redis], 64, time, &|| set(&fresh()), |reply| reply == b"+OK\r\n")[0];
        acknowledged += ours.replies;
        [ours, theirs].map(|tally| tally.replies as f64 / tally.seconds)
    });
    assert_eq!(added(&memberd), acknowledged);
    report.rates(
        "Durable edits, 64 clients, a directory, against {peer} with `appendfsync always`",
        rates,
        Some(0.5),
    );
    report.draw("Durable edits a second");
}

fn on_a_slow_store(options: &Options, report: &mut Report) {
    let store = SlowStore::start(Duration::from_millis(50));
    let replicas = [(); 3].map(|()| Server::memberd_on_s3(store.port, &["--start-empty"]));
    let next = AtomicU64::new(0);
    let request = || put(&token(next.fetch_add(1, Relaxed)));
    let time = Duration::from_secs(options.seconds * options.rounds as u64 * 4);
    let tallies = count_requests(&store, report, "Under that load", || {
        load::closed_loop(&replicas.each_ref(), 512, time, &request, is_durable)
    });
    let rates: Vec<_> = tallies.iter().map(|tally| tally.replies as f64 / tally.seconds).collect();
    let total: f64 = rates.iter().sum();
    let acknowledged: u64 = tallies.iter().map(|tally| tally.replies).sum();
    assert_eq!(added(&Server::memberd_on_s3(store.port, &[])), acknowledged);
    report.rates(
        "The same, 512 clients, three replicas, 50 ms a request, against the goal",
        [total, 2000.0],
        Some(1.0),
    );
    let slowest = rates.into_iter().fold(f64::MAX, f64::min);
    report.rates("The slowest of those replicas, against an even share", [slowest, total / 3.0], Some(0.5));
    let longest = tallies.iter().map(|tally| tally.longest_wait).max().unwrap();
    report.note(format!("On the slow store the longest wait was {longest:.2?}."));
    drop(replicas);

    let store = SlowStore::start(Duration::from_millis(50));
    let replicas = [(); 3].map(|()| Server::memberd_on_s3(store.port, &["--start-empty"]));
    let put_anywhere = |number: u64| {
        let replica = &replicas[xxhash_rust::xxh3::xxh3_64(&number.to_le_bytes()) as usize % replicas.len()];
        replica.client().json(&format!("PUT /keys/{}?ttl=3600", token(number)), b"");
    };
    put_anywhere(0);
    std::thread::sleep(Duration::from_secs(2));
    count_requests(&store, report, "With no edits", || std::thread::sleep(time / 3));
    count_requests(&store, report, "With one edit a second", || {
        let started = Instant::now();
        for number in 1..=time.as_secs() {
            put_anywhere(number);
            std::thread::sleep(Duration::from_secs(number).saturating_sub(started.elapsed()));
        }
    });
}

fn count_requests<T>(store: &SlowStore, report: &mut Report, when: &str, work: impl FnOnce() -> T) -> T {
    let before = store.requests();
    let (result, seconds) = timed(work);
    let after = store.requests();
    let [writes, reads, deletes] = [0, 1, 2].map(|kind| (after[kind] - before[kind]) as f64 / seconds);
    report.note(format!("{when}, the store had {writes:.2} PUT and LIST, {reads:.2} GET and HEAD, and {deletes:.2} DELETE requests a second."));
    result
}

fn lookups(options: &Options, report: &mut Report) {
    let directory = tempfile::tempdir().unwrap();
    let workload = Workload::new("emails", options.keys);
    let list = directory.path().join("list.txt");
    let keys = workload.keys.list();
    write_file(&list, keys.iter(), b"\n");
    let source = list.to_str().unwrap();
    let store = directory.path().join("store");
    let plain = Server::memberd(&[source], Cores::Only(0));
    let edited = Server::memberd(&[source, "--store", store.to_str().unwrap()], Cores::Only(0));

    // Half remove a key of the list, and half add one that the queries lack. So a twentieth of the
    // members that are asked for have an edit.
    let text = |key: &[u8]| String::from_utf8(key.to_vec()).unwrap();
    let removed: std::collections::HashSet<_> = keys.iter().step_by(20).copied().collect();
    let mut numbers = 0..;
    for keys in removed.iter().map(|key| text(key)).collect::<Vec<_>>().chunks(LARGE_BATCH) {
        let add: Vec<_> =
            numbers.by_ref().take(keys.len()).map(|number| format!("added{number}@mail.test")).collect();
        edited.client().json("POST /edits", json!({ "add": add, "remove": keys }).to_string().as_bytes());
    }
    let queries = workload.queries(1_000_000, 0.5);
    let asked = queries.keys.list();
    let body =
        |keys: &[&[u8]]| json!({ "keys": keys.iter().map(|key| text(key)).collect::<Vec<_>>() }).to_string();
    let mut client = edited.client();
    for (keys, truth) in asked.chunks(BATCH).zip(queries.truth.chunks(BATCH)) {
        let truth: Vec<_> =
            keys.iter().zip(truth).map(|(key, &is_listed)| is_listed && !removed.contains(key)).collect();
        assert_eq!(client.json("POST /contains", body(keys).as_bytes())["members"], json!(truth));
    }
    let batches = directory.path().join("batches");
    write_file(&batches, asked.chunks(BATCH).map(body), b"\n");
    let cpu = |server, requests: &Path, connections| {
        load::wrk(server, requests, connections, options.seconds, Cores::Only(1))
    };
    let batched = |server| cpu(server, &batches, 8) * 1e9 / BATCH as f64;
    let mut while_edits_arrive = |measure: &dyn Fn() -> f64| {
        let is_done = AtomicBool::new(false);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                let started = Instant::now();
                for (tick, number) in
                    (0..1_000_000).zip(numbers.by_ref()).take_while(|_| !is_done.load(Relaxed))
                {
                    let due = started + Duration::from_secs(1) / ARRIVING_PER_SECOND * tick;
                    std::thread::sleep(due.saturating_duration_since(Instant::now()));
                    client.json(&format!("PUT /keys/added{number}@mail.test"), b"");
                }
            });
            let measured = measure();
            is_done.store(true, Relaxed);
            measured
        })
    };
    let share_of_core = || {
        let before = edited.cpu_seconds();
        std::thread::sleep(Duration::from_secs(options.seconds));
        (edited.cpu_seconds() - before) / options.seconds as f64
    };
    let [arriving, unedited, resting, commits] = medians(options.rounds, || {
        [
            while_edits_arrive(&|| batched(&edited)),
            batched(&plain),
            batched(&edited),
            while_edits_arrive(&share_of_core),
        ]
    });
    let what = "`POST /contains`, CPU a key, a tenth as many edits and more arriving, against none";
    report.ratio(what, "ns", [arriving, unedited], Some(1.0 / 1.5));
    report.ratio("The same with none arriving", "ns", [resting, unedited], Some(1.0 / 1.3));
    report.note(format!(
        "With no lookups, the arriving edits took {:.0}% of the server's core.",
        100.0 * commits
    ));
}

fn tokens(options: &Options, report: &mut Report) {
    let directory = tempfile::tempdir().unwrap();
    let count = options.keys / 2;
    let start_memberd = || start_empty(directory.path(), &[]);
    let start_redis = || Server::redis_with(directory.path(), &APPEND_ONLY);
    let memberd = start_memberd();
    let mut client = memberd.client();
    for first in (0..count).step_by(LARGE_BATCH) {
        let add: Vec<_> = (first..count).take(LARGE_BATCH).map(token).collect();
        client.json("POST /edits?ttl=3600", json!({ "add": add }).to_string().as_bytes());
    }
    let commands = directory.path().join("tokens.resp");
    write_file(&commands, (0..count).map(|number| set(&token(number))), b"");
    let redis = start_redis();
    assert!(peer::pipe(redis.port, &commands).output().unwrap().status.success());
    // Both are left to finish their compaction, and to give memory back.
    std::thread::sleep(Duration::from_secs(15));
    let check = |memberd: &Server, redis: &Server| {
        assert_eq!((added(memberd), redis.client().redis(&[b"DBSIZE"])), (count, format!(":{count}")));
        assert_eq!(
            memberd.client().json(&format!("GET /contains/{}", token(count / 3)), b"")["member"],
            true
        );
    };
    check(&memberd, &redis);
    let bytes = [&memberd, &redis].map(|server| server.resident_bytes() / count as f64);
    report.ratio("Resident bytes for each expiring 36-byte token, against {peer}", "B", bytes, Some(2.0));
    report.draw("Memory for expiring tokens");
    drop((memberd, redis));

    let seconds = medians(options.rounds.min(3), || {
        let (memberd, ours) = timed(start_memberd);
        let (redis, theirs) = timed(start_redis);
        check(&memberd, &redis);
        [ours, theirs]
    });
    report.ratio("Restart with those, against {peer} from its append-only file", "s", seconds, Some(5.0));
}
