//! What the number of sets costs an edit, and the store.

use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use serde_json::json;

use crate::edits::{has_changed, put_under, token};
use crate::report::{Report, medians};
use crate::servers::{Cores, Server};
use crate::slow_store::SlowStore;
use crate::{Options, load};

const MANY: u64 = 1000;
const SETS_ON_SLOW_STORE: u64 = 300;
const REQUEST_TIME: Duration = Duration::from_millis(30);
const MAX_SETS: [&str; 2] = ["--max-sets", "2000"];
/// A record of an edit has this many bytes besides its key.
const RECORD_BYTES: u64 = 16;

pub(crate) fn run(options: &Options, report: &mut Report) {
    cpu_for_an_edit(options, report);
    wait_for_a_seal(options, report);
    size_of_the_store(report);
}

fn with_sets(server: Server, sets: u64) -> Server {
    let mut client = server.client();
    for set in 0..sets {
        client.json(&format!("POST /sets/s{set}/rebuild"), b"listed");
    }
    // The first edit of a set is the one that gives the set its place among the log's edits.
    for set in 0..sets {
        client.json(&format!("PUT /sets/s{set}/keys/first"), b"");
    }
    server
}

fn on_directory(store: &Path) -> Server {
    Server::memberd(&[&MAX_SETS[..], &["--store", store.to_str().unwrap()]].concat(), Cores::All)
}

/// One client waits for each reply, so that each edit is a commit of its own. All edits go to one set.
fn cpu_for_an_edit(options: &Options, report: &mut Report) {
    let stores = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let in_memory = [MANY, 1].map(|sets| with_sets(Server::memberd(&MAX_SETS, Cores::All), sets));
    let stored = [(&stores[0], MANY), (&stores[1], 1)];
    let stored = stored.map(|(store, sets)| with_sets(on_directory(store.path()), sets));
    let next = AtomicU64::new(0);
    let cpu = |server: &Server| {
        let (before, time) = (server.cpu_seconds(), Duration::from_secs(options.seconds));
        let request = || put_under("/sets/s0", &token(next.fetch_add(1, Relaxed)));
        let replies = load::closed_loop(&[server], 1, time, &request, has_changed)[0].replies;
        (server.cpu_seconds() - before) * 1e6 / replies as f64
    };
    for (place, servers) in [("no store", in_memory), ("a directory", stored)] {
        let what = format!("CPU for an edit with 1,000 sets, against one set, {place}");
        report.ratio(&what, "µs", medians(options.rounds, || servers.each_ref().map(cpu)), Some(1.0 / 1.5));
    }
}

fn wait_for_a_seal(options: &Options, report: &mut Report) {
    let store = SlowStore::start(REQUEST_TIME);
    let server = with_sets(Server::memberd_on_s3(store.port, &MAX_SETS), SETS_ON_SLOW_STORE);
    let next = AtomicU64::new(0);
    // Long keys fill the log in seconds, so that the run has several seals.
    let request = || {
        let number = next.fetch_add(1, Relaxed);
        put_under(&format!("/sets/s{}", number % SETS_ON_SLOW_STORE), &token(number).repeat(20))
    };
    let time = Duration::from_secs(options.seconds * options.rounds as u64 * 2);
    let tally = load::closed_loop(&[&server], 64, time, &request, has_changed)[0];
    report.note(format!(
        "With {SETS_ON_SLOW_STORE} sets and {REQUEST_TIME:?} a request, the longest wait of {} edits was {:.0?}.",
        tally.replies, tally.longest_wait
    ));
}

/// Each set's edits are replaced over and over, and then the store is left alone.
fn size_of_the_store(report: &mut Report) {
    let store = tempfile::tempdir().unwrap();
    let server = with_sets(on_directory(store.path()), MANY);
    let keys: Vec<_> = (0..200).map(token).collect();
    let in_force = MANY * keys.iter().map(|key| RECORD_BYTES + key.len() as u64).sum::<u64>();
    let times_in_force = || bytes_of_edit_objects(store.path()) as f64 / in_force as f64;
    let (body, mut client) = (json!({ "add": keys }).to_string(), server.client());
    let (started, mut rounds, mut most) = (Instant::now(), 0, 0f64);
    while started.elapsed() < Duration::from_secs(90) {
        let round_started = Instant::now();
        for set in 0..MANY {
            client.json(&format!("POST /sets/s{set}/edits"), body.as_bytes());
        }
        std::thread::sleep(Duration::from_secs(10).saturating_sub(round_started.elapsed()));
        (rounds, most) = (rounds + 1, most.max(times_in_force()));
    }
    std::thread::sleep(Duration::from_secs(120));
    report.note(format!(
        "With 1,000 sets, whose edits were each made {rounds} times in 90 s, segments and checkpoints held at most \
         {most:.1} times the edits in force. Two minutes later they held {:.1} times.",
        times_in_force()
    ));
}

/// A file that the server deletes during the count has no bytes.
fn bytes_of_edit_objects(path: &Path) -> u64 {
    match std::fs::read_dir(path) {
        Ok(files) => files.flatten().map(|file| bytes_of_edit_objects(&file.path())).sum(),
        Err(_) if path.extension().is_some_and(|end| end == "edits") => {
            path.metadata().map_or(0, |file| file.len())
        }
        Err(_) => 0,
    }
}
