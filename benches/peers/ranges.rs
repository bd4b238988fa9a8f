//! A list the size of Pwned Passwords: built on disk from a stream, checked, and served beside nginx.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use serde_json::json;

use crate::breaches::{Breaches, RANGES, lines};
use crate::disk::{MEMORY_BYTES, build};
use crate::keys::write_file;
use crate::report::{Report, figure, medians, timed};
use crate::servers::{Cores, Server};
use crate::{Options, load};

/// The ranges that nginx gets as files. All of them would not fit on the disk beside the set.
const SERVED: u32 = 4096;
/// How many present keys are looked up in each range, and as many absent ones.
const CHECKED_IN_RANGE: usize = 5;

pub(crate) fn run(options: &Options, report: &mut Report) {
    let directory = tempfile::tempdir().unwrap();
    let (snapshot, breaches) =
        (directory.path().join("pwned.snapshot"), Breaches { count: 200 * options.keys });
    let limit = (MEMORY_BYTES * options.keys as f64).round();
    let spill = ["--spill-dir", directory.path().to_str().unwrap(), "--max-memory", &limit.to_string()];
    let flags = [&spill[..], &["--layout", "sorted", "--value", "2", "--no-filter"]].concat();
    let built = build(move |out| breaches.write_all(out), &snapshot, &flags);
    let file_bytes = snapshot.metadata().unwrap().len() as f64;
    let (server, seconds) =
        timed(|| Server::memberd(&[snapshot.to_str().unwrap(), "--mmap", "--range-api"], Cores::Only(0)));
    let keys = server.client().json("GET /stats", b"")["keys"].clone();
    report.ratio_heading(&format!("{keys} SHA-1 hashes with counts"));
    report.ratio(
        "Peak memory of the build, against the limit",
        "MB",
        [built.resident_bytes / 1e6, limit / 1e6],
        Some(1.0),
    );
    report.note(format!(
        "The build took {} s and {} GB of disk at its peak, for a file of {} GB. Mapped, it was ready in {} s, with {} MB resident.",
        figure(built.seconds), figure(built.disk_bytes / 1e9), figure(file_bytes / 1e9), figure(seconds), figure(server.resident_bytes() / 1e6)
    ));
    beside_nginx(&server, breaches, file_bytes, directory.path(), options, report);
    let (checked, seconds) = timed(|| check(&server, breaches));
    report.note(format!(
        "All {RANGES} ranges, and {checked} keys, were answered rightly, in {} s.",
        figure(seconds)
    ));
    report.print_notes();
}

fn body(rows: &[([u8; 20], u32)]) -> Vec<u8> {
    if rows.is_empty() { [&[b'0'; 35][..], b":0"].concat() } else { lines(rows, 5).trim_ascii_end().to_vec() }
}

fn beside_nginx(
    memberd: &Server,
    breaches: Breaches,
    file_bytes: f64,
    directory: &Path,
    options: &Options,
    report: &mut Report,
) {
    std::fs::create_dir(directory.join("range")).unwrap();
    let nginx = Server::nginx_with(
        directory,
        Cores::Only(0),
        "root .; sendfile on; tcp_nopush on; open_file_cache max=5000;",
    );
    let (mut clients, mut paths, mut blocks) = ([memberd.client(), nginx.client()], Vec::new(), 0);
    for prefix in (0..SERVED).map(|number| number * 1237 % SERVED * (RANGES / SERVED)) {
        let (path, expected) = (format!("/range/{prefix:05X}"), body(&breaches.range(prefix)));
        let file = directory.join(&path[1..]);
        write_file(&file, [&expected].into_iter(), b"");
        blocks += file.metadata().unwrap().blocks();
        assert!(
            clients
                .iter_mut()
                .all(|client| client.http(&format!("GET {path}"), b"") == (200, expected.clone()))
        );
        paths.push(path);
    }
    let requests = directory.join("requests");
    write_file(&requests, paths.iter(), b"\n");
    let cpu = |server| 1e6 * load::wrk(server, &requests, 8, options.seconds, Cores::Only(1));
    let times = medians(options.rounds, || [cpu(memberd), cpu(&nginx)]);
    report.ratio("A warm range, CPU, against nginx sending files", "µs", times, Some(1.0 / 3.0));
    let of_files = 512.0 * blocks as f64 * f64::from(RANGES / SERVED);
    report.ratio("Disk, against those files", "GB", [file_bytes / 1e9, of_files / 1e9], Some(2.0));

    let packed = |path| {
        format!("GET {path} HTTP/1.1\r\nHost: localhost\r\nAccept-Encoding: gzip\r\n\r\n").into_bytes()
    };
    let requests: Vec<_> = paths.iter().map(packed).collect();
    let cpu = 1e6 * load::in_turn(memberd, &requests, load::is_whole_http, 8, options.seconds);
    report.note(format!("With gzip, a warm range took {} µs of CPU.", figure(cpu)));
}

/// Returns how many keys were looked up.
fn check(server: &Server, breaches: Breaches) -> usize {
    let (mut client, mut keys, mut truth, mut checked) = (server.client(), Vec::new(), Vec::new(), 0);
    for prefix in 0..RANGES {
        let rows = breaches.range(prefix);
        assert!(client.http(&format!("GET /range/{prefix:05x}"), b"") == (200, body(&rows)), "{prefix:05X}");
        let present =
            rows.iter().step_by(rows.len().div_ceil(CHECKED_IN_RANGE).max(1)).map(|row| (row.0, Some(row.1)));
        for (hash, count) in
            present.chain((0..CHECKED_IN_RANGE).map(|at| (Breaches::absent(prefix, at as u32), None)))
        {
            keys.push(const_hex::encode(hash));
            truth.push(count.map(|count| count.to_string()));
        }
        if prefix % 512 == 511 {
            let reply = client.json("POST /contains?values=true", keys.join("\n").as_bytes());
            assert!(reply["values"] == json!(truth));
            assert!(reply["members"] == json!(truth.iter().map(Option::is_some).collect::<Vec<_>>()));
            checked += keys.drain(..).len();
            truth.clear();
        }
    }
    checked
}
