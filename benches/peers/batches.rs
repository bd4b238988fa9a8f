//! Batches of 1,000 over HTTP beside `SMISMEMBER`, from one generator: for a client that waits, and for many.

use std::io::Read;
use std::time::Instant;

use serde_json::json;

use crate::keys::{Workload, write_file};
use crate::report::{Report, medians};
use crate::servers::{Cores, Server, redis_command};
use crate::{Options, load};

const BATCH: usize = 1000;
const QUERIES: usize = 1_000_000;

pub(crate) fn run(options: &Options, report: &mut Report) {
    report.ratio_heading("Batches of 1,000, against {peer}");
    for count in [options.keys * 3 / 10, options.keys] {
        let workload = Workload::new("emails", count);
        let directory = tempfile::tempdir().unwrap();
        let list = directory.path().join("list.txt");
        let keys = workload.keys.list();
        write_file(&list, keys.iter(), b"\n");
        let memberd = Server::memberd(&[list.to_str().unwrap()], Cores::Only(0));
        let redis = Server::redis_holding(directory.path(), &keys);
        redis.pin(0);

        let queries = workload.queries(QUERIES, 0.5);
        let keys = queries.keys.list();
        let bodies: Vec<_> = (keys.chunks(BATCH))
            .map(|keys| {
                json!({ "keys": keys.iter().map(|key| workload.spell(key)).collect::<Vec<_>>() }).to_string()
            })
            .collect();
        let posts: Vec<_> = bodies.iter().map(|body| post(body)).collect();
        let commands: Vec<_> = keys
            .chunks(BATCH)
            .map(|keys| redis_command(&[&[&b"SMISMEMBER"[..], b"set"], keys].concat()))
            .collect();
        let [mut ours, mut theirs] = [memberd.client(), redis.client()];
        let mut reply = vec![0; format!("*{BATCH}\r\n").len() + 4 * BATCH];
        for ((body, command), truth) in bodies.iter().zip(&commands).zip(queries.truth.chunks(BATCH)) {
            assert_eq!(ours.json("POST /contains", body.as_bytes())["members"], json!(truth));
            theirs.send(command);
            theirs.0.read_exact(&mut reply).unwrap();
            assert!(
                reply
                    .rchunks_exact(4)
                    .rev()
                    .skip(1)
                    .map(|answer| answer[1] == b'1')
                    .eq(truth.iter().copied())
            );
        }

        let size = format!("{} million keys", count as f64 / 1e6);
        let measure = |connections| {
            medians(options.rounds, || {
                let is_whole = |bytes: &[u8]| bytes.starts_with(b"HTTP/1.1 200") && bytes.ends_with(b"}\n");
                let ours = costs(&memberd, &posts, is_whole, connections, options);
                let theirs =
                    costs(&redis, &commands, |bytes| bytes.len() == reply.len(), connections, options);
                [ours.0, theirs.0, ours.1, theirs.1]
            })
        };
        let [ours, theirs, our_wait, their_wait] = measure(1);
        let target = |ratio| (count == options.keys).then_some(ratio);
        report.ratio(&format!("One client that waits, CPU a key, {size}"), "ns", [ours, theirs], target(8.0));
        report.draw("CPU for HTTP batches, one client");
        report.ratio(&format!("The same, the client's wait, {size}"), "ns", [our_wait, their_wait], None);
        let files = ["bodies", "commands"].map(|name| directory.path().join(name));
        write_file(&files[0], bodies.iter(), b"\0");
        write_file(&files[1], commands.iter(), b"\0");
        let from_python = medians(options.rounds, || {
            [(&memberd, "http", &files[0]), (&redis, "redis", &files[1])].map(
                |(server, protocol, requests)| {
                    load::from_python(server, protocol, requests, reply.len(), options.seconds) * 1e9
                        / BATCH as f64
                },
            )
        });
        report.ratio(&format!("One client in Python, CPU a key, {size}"), "ns", from_python, target(8.0));
        report.draw("CPU for HTTP batches, one client in Python");
        let [ours, theirs, ..] = measure(8);
        report.ratio(&format!("Eight clients, CPU a key, {size}"), "ns", [ours, theirs], target(12.0));
        report.draw("CPU for HTTP batches, eight clients");
        let resident = [&memberd, &redis].map(|server| server.resident_bytes() / count as f64);
        report.ratio(&format!("Resident bytes a key after that, {size}"), "B", resident, target(3.0));
        let anonymous = [&memberd, &redis].map(|server| server.anonymous_bytes() / count as f64);
        report.ratio(&format!("The same without either program's code, {size}"), "B", anonymous, None);
    }
}

fn post(body: &str) -> Vec<u8> {
    let head = "POST /contains HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json";
    format!("{head}\r\nContent-Length: {}\r\n\r\n{body}", body.len()).into_bytes()
}

/// The server's CPU time, and the time that passes, in nanoseconds a key.
fn costs(
    server: &Server,
    requests: &[Vec<u8>],
    is_whole: impl Fn(&[u8]) -> bool,
    connections: usize,
    options: &Options,
) -> (f64, f64) {
    let before = server.cpu_seconds();
    let started = Instant::now();
    let cpu = load::in_turn(server, requests, is_whole, connections, options.seconds) * 1e9 / BATCH as f64;
    (cpu, cpu * started.elapsed().as_secs_f64() / (server.cpu_seconds() - before))
}
