//! Sources and values: what they add to memory, to loading and to lookups, and the peer's hash beside them.

use std::io::Read;
use std::path::Path;

use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use serde_json::json;

use crate::keys::{Workload, write_file};
use crate::report::{Report, medians, timed};
use crate::servers::{Cores, Server, free_port, redis_command};
use crate::{Options, load};

const BATCH: usize = 1000;
const BATCHES: usize = 1000;
const SOURCES: usize = 8;
const CLIENTS: usize = 8;

/// The value of the key with that number.
type Value = fn(usize) -> String;

/// A batch's keys, each with its number if it is in the set.
type Batch<'a> = Vec<(&'a [u8], Option<usize>)>;

struct Bench<'a> {
    keys: Vec<&'a [u8]>,
    /// Exactly half of each batch is in the set, so that the peer's replies have one length.
    batches: Vec<Batch<'a>>,
    directory: &'a Path,
    options: &'a Options,
}

pub(crate) fn run(options: &Options, report: &mut Report) {
    let workload = Workload::new("emails", options.keys);
    let (keys, absent) = (workload.keys.list(), workload.queries(BATCH * BATCHES / 2, 0.0));
    let mut rng = StdRng::seed_from_u64(1);
    let mut batch = |absent: &[_]| -> Batch<'_> {
        let present = absent.iter().map(|_| rng.random_range(0..keys.len())).map(|at| (keys[at], Some(at)));
        let mut batch: Vec<_> = present.chain(absent.iter().map(|&key| (key, None))).collect();
        batch.shuffle(&mut rng);
        batch
    };
    let batches = absent.keys.list().chunks(BATCH / 2).map(&mut batch).collect();
    let directory = tempfile::tempdir().unwrap();
    let bench = Bench { keys, batches, directory: directory.path(), options };
    report.ratio_heading("Sources and values: emails");
    bench.sources(report);
    bench.values(
        "Values of 256 kinds",
        |number| format!("kind-{:03}", scramble(number) % 256),
        false,
        report,
    );
    bench.values("Distinct values of 16 bytes", |number| format!("{:016x}", scramble(number)), true, report);
}

/// A bijection.
fn scramble(number: usize) -> u64 {
    (number as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(23)
}

impl Bench<'_> {
    fn write(&self, name: &str, lines: impl Iterator<Item = Vec<u8>>) -> String {
        let path = self.directory.join(name);
        write_file(&path, lines, b"\n");
        path.to_str().unwrap().into()
    }

    /// Each key is in one of the 255 possible combinations of the sources, and so in four on average.
    fn sources(&self, report: &mut Report) {
        let holds = |source: usize, number: usize| (scramble(number) % 255 + 1) >> source & 1 == 1;
        let write = |source: usize| {
            let numbers = (0..self.keys.len()).filter(|&number| holds(source, number));
            self.write(&format!("{source}.txt"), numbers.map(|number| self.keys[number].to_vec()))
        };
        let files: Vec<_> = (0..SOURCES).map(write).collect();
        let plain: Vec<_> = files.iter().map(String::as_str).collect();
        let tracked = [&plain[..], &["--track-sources"]].concat();
        let server = self.compare("Eight overlapping sources", [&tracked, &plain], Some(1.25), report);
        let reply = server.client().json("POST /contains?explain=true", &self.body(&self.batches[0]));
        for (position, &(key, number)) in self.batches[0].iter().enumerate() {
            let holding = (0..SOURCES).filter(|&source| number.is_some_and(|number| holds(source, number)));
            let listing =
                |source| json!({ "name": format!("{source}.txt"), "entry": str::from_utf8(key).unwrap() });
            assert_eq!(reply["sources"][position], json!(holding.map(listing).collect::<Vec<_>>()));
        }
        files.iter().for_each(|file| std::fs::remove_file(file).unwrap());
    }

    fn values(&self, what: &str, value: Value, is_distinct: bool, report: &mut Report) {
        let plain = self.write("keys.txt", self.keys.iter().map(|key| key.to_vec()));
        let lines = self
            .keys
            .iter()
            .enumerate()
            .map(|(number, key)| [key, &b"\t"[..], value(number).as_bytes()].concat());
        let valued = [&self.write("values.txt", lines), "--value", "2"];
        drop(self.compare(what, [&valued, &[&plain]], (!is_distinct).then_some(1.25), report));

        let peer = Server::redis(self.directory);
        let mut client = peer.client();
        for (keys, first) in self.keys.chunks(BATCH).zip((0..).step_by(BATCH)) {
            let values: Vec<_> = (first..first + keys.len()).map(value).collect();
            let pairs = keys.iter().zip(&values).flat_map(|(&key, value)| [key, value.as_bytes()]);
            let words: Vec<_> = [&b"HSET"[..], b"default"].into_iter().chain(pairs).collect();
            assert_eq!(client.redis(&words), format!(":{}", keys.len()));
        }
        if is_distinct {
            let compressed = Server::memberd(&[&valued[..], &["--compress"]].concat(), Cores::All);
            let bytes = [&compressed, &peer].map(|server| server.resident_bytes() / self.keys.len() as f64);
            report.ratio(
                &format!("{what}: resident bytes a key, compressed, against a {{peer}} hash"),
                "B",
                bytes,
                Some(1.0 / 0.6),
            );
        }
        peer.pin(0);
        self.ask_for_values(what, &valued, value, &peer, report);
    }

    /// Sets a server with labels beside one without, and returns the first.
    fn compare(
        &self,
        what: &str,
        args: [&[&str]; 2],
        most_bytes: Option<f64>,
        report: &mut Report,
    ) -> Server {
        let seconds =
            medians(self.options.rounds, || args.map(|args| timed(|| Server::memberd(args, Cores::All)).1));
        report.ratio(&format!("{what}: loading, against none"), "s", seconds, Some(1.0 / 1.5));
        let servers = args.map(|args| Server::memberd(args, Cores::Only(0)));
        let [with, without] = servers
            .each_ref()
            .map(|server| server.client().json("GET /stats", b"")["table_bytes"].as_f64().unwrap());
        if let Some(most) = most_bytes {
            let more = (with - without) / self.keys.len() as f64;
            report.ratio(
                &format!("{what}: further bytes a key, against the target"),
                "B",
                [more, most],
                Some(1.0),
            );
        }
        let resident = servers.each_ref().map(|server| server.resident_bytes() / self.keys.len() as f64);
        report.ratio(&format!("{what}: resident bytes a key, against none"), "B", resident, None);
        for server in &servers {
            let reply = server.client().json("POST /contains", &self.body(&self.batches[0]));
            assert_eq!(
                reply["members"],
                json!(self.batches[0].iter().map(|key| key.1.is_some()).collect::<Vec<_>>())
            );
        }
        let requests = self.posts("/contains");
        let cpu = medians(self.options.rounds, || {
            servers.each_ref().map(|server| self.cpu(server, &requests, is_json))
        });
        report.ratio(&format!("{what}: CPU a key for yes or no, against none"), "ns", cpu, Some(1.0 / 1.1));
        let [labelled, _] = servers;
        labelled
    }

    fn ask_for_values(&self, what: &str, args: &[&str], value: Value, peer: &Server, report: &mut Report) {
        let port = free_port();
        let over_http = Server::memberd(args, Cores::Only(0));
        let mut over_resp = Server::memberd(
            &[args, &["--redis-listen", &format!("127.0.0.1:{port}")]].concat(),
            Cores::Only(0),
        );
        over_resp.port = port;
        let command = |batch: &Batch<'_>| {
            redis_command(
                &[&b"HMGET"[..], b"default"]
                    .into_iter()
                    .chain(batch.iter().map(|key| key.0))
                    .collect::<Vec<_>>(),
            )
        };
        let (commands, posts): (Vec<_>, _) =
            (self.batches.iter().map(command).collect(), self.posts("/contains?values=true"));
        let mut reply_bytes = 0;
        for (batch, command) in self.batches.iter().zip(&commands).take(50) {
            let values: Vec<_> = batch.iter().map(|key| key.1.map(value)).collect();
            assert_eq!(
                over_http.client().json("POST /contains?values=true", &self.body(batch))["values"],
                json!(values)
            );
            let bulk = |value: Option<String>| {
                value.map_or("$-1\r\n".into(), |value| format!("${}\r\n{value}\r\n", value.len()))
            };
            let expected = format!("*{BATCH}\r\n{}", values.into_iter().map(bulk).collect::<String>());
            reply_bytes = expected.len();
            for mut client in [over_resp.client(), peer.client()] {
                let mut reply = vec![0; reply_bytes];
                client.send(command);
                client.0.read_exact(&mut reply).unwrap();
                assert!(reply == expected.as_bytes());
            }
        }
        let is_whole = |reply: &[u8]| reply.len() == reply_bytes;
        let [http, resp, theirs] = medians(self.options.rounds, || {
            [
                self.cpu(&over_http, &posts, is_json),
                self.cpu(&over_resp, &commands, is_whole),
                self.cpu(peer, &commands, is_whole),
            ]
        });
        report.ratio(
            &format!("{what}: CPU a key with `values=true`, against {{peer}}'s `HMGET`"),
            "ns",
            [http, theirs],
            Some(4.0),
        );
        report.ratio(
            &format!("{what}: CPU a key of `HMGET`, against {{peer}}'s"),
            "ns",
            [resp, theirs],
            Some(4.0),
        );
    }

    fn body(&self, batch: &Batch<'_>) -> Vec<u8> {
        json!(batch.iter().map(|key| str::from_utf8(key.0).unwrap()).collect::<Vec<_>>()).to_string().into()
    }

    fn posts(&self, path: &str) -> Vec<Vec<u8>> {
        let post = |body: Vec<u8>| {
            let head =
                format!("POST {path} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {}\r\n\r\n", body.len());
            [head.into_bytes(), body].concat()
        };
        self.batches.iter().map(|batch| post(self.body(batch))).collect()
    }

    /// The server's nanoseconds of CPU for each key.
    fn cpu(&self, server: &Server, requests: &[Vec<u8>], is_whole: impl Fn(&[u8]) -> bool) -> f64 {
        load::in_turn(server, requests, is_whole, CLIENTS, self.options.seconds) * 1e9 / BATCH as f64
    }
}

fn is_json(reply: &[u8]) -> bool {
    reply.starts_with(b"HTTP/1.1 200") && reply.ends_with(b"}\n")
}
