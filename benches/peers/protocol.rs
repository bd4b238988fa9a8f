//! The Redis port beside the peer: the same bytes, from the same generator.

use std::io::Read;

use crate::keys::{Workload, write_file};
use crate::report::{Report, medians};
use crate::servers::{Cores, Server, free_port, redis_command};
use crate::{Options, load};

const QUERIES: usize = 1_024_000;

/// One way of asking.
struct Shape {
    name: &'static str,
    keys: usize,
    is_one_command: bool,
    /// Enough to keep a server busy.
    connections: usize,
    /// For one client, and for full load.
    targets: [f64; 2],
}

const SHAPES: [Shape; 3] = [
    Shape {
        name: "`SMISMEMBER` of 1,000",
        keys: 1000,
        is_one_command: true,
        connections: 8,
        targets: [8.0, 12.0],
    },
    Shape {
        name: "Pipelines of 64 `SISMEMBER`",
        keys: 64,
        is_one_command: false,
        connections: 64,
        targets: [3.0; 2],
    },
    Shape {
        name: "One `SISMEMBER` at a time",
        keys: 1,
        is_one_command: false,
        connections: 64,
        targets: [1.0; 2],
    },
];

impl Shape {
    fn request(&self, keys: &[&[u8]]) -> Vec<u8> {
        match self.is_one_command {
            true => redis_command(&[&[&b"SMISMEMBER"[..], b"set"], keys].concat()),
            false => keys.iter().flat_map(|key| redis_command(&[b"SISMEMBER", b"set", key])).collect(),
        }
    }

    fn reply(&self, truth: &[bool]) -> Vec<u8> {
        let start = if self.is_one_command { format!("*{}\r\n", truth.len()) } else { String::new() };
        let answers = truth.iter().flat_map(|&present| if present { *b":1\r\n" } else { *b":0\r\n" });
        start.bytes().chain(answers).collect()
    }
}

pub(crate) fn run(options: &Options, report: &mut Report) {
    report.ratio_heading("The Redis protocol: CPU a key, against {peer}");
    for count in [options.keys / 5, options.keys] {
        let workload = Workload::new("emails", count);
        let directory = tempfile::tempdir().unwrap();
        let servers = start(&workload, directory.path());
        let queries = workload.queries(QUERIES, 0.5);
        let keys = queries.keys.list();
        for shape in SHAPES {
            let requests: Vec<_> = keys.chunks(shape.keys).map(|keys| shape.request(keys)).collect();
            let replies: Vec<_> = queries.truth.chunks(shape.keys).map(|truth| shape.reply(truth)).collect();
            servers.iter().for_each(|server| check(server, &requests, &replies));
            let is_whole = |reply: &[u8]| reply.len() == replies[0].len();
            for ((connections, clients), target) in
                [(1, "one client"), (shape.connections, "full load")].into_iter().zip(shape.targets)
            {
                let cpu = medians(options.rounds, || {
                    servers.each_ref().map(|server| {
                        load::in_turn(server, &requests, is_whole, connections, options.seconds) * 1e9
                            / shape.keys as f64
                    })
                });
                let what = format!("{}, {} million keys, {clients}", shape.name, count as f64 / 1e6);
                report.ratio(&what, "ns", cpu, (count == options.keys).then_some(target));
                if shape.name.contains("SMISMEMBER") {
                    report.draw(if connections == 1 {
                        "CPU for SMISMEMBER, one client"
                    } else {
                        "CPU for SMISMEMBER, eight clients"
                    });
                }
            }
        }
    }
}

/// memberd and Redis, each with the workload's keys in `set`, on one core.
fn start(workload: &Workload, directory: &std::path::Path) -> [Server; 2] {
    let keys = workload.keys.list();
    let list = directory.join("list.txt");
    write_file(&list, keys.iter(), b"\n");
    let port = free_port();
    let args = [list.to_str().unwrap(), "--redis-listen", &format!("127.0.0.1:{port}"), "--redis-key", "set"];
    let mut memberd = Server::memberd(&args, Cores::Only(0));
    memberd.port = port;
    let redis = Server::redis_holding(directory, &keys);
    redis.pin(0);
    [memberd, redis]
}

fn check(server: &Server, requests: &[Vec<u8>], replies: &[Vec<u8>]) {
    let mut client = server.client();
    for (request, expected) in requests.iter().zip(replies).take(20_000) {
        let mut reply = vec![0; expected.len()];
        client.send(request);
        client.0.read_exact(&mut reply).unwrap();
        assert!(reply == *expected, "{}", reply.escape_ascii());
    }
}
