//! The real server beside the peer and nginx.

use std::path::PathBuf;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use serde_json::{Value, json};

use crate::keys::{Workload, write_file, write_parquet};
use crate::report::{Report, medians, timed};
use crate::servers::{Cores, MEMBERD, Server, redis_command};
use crate::{Options, load, peer};

const BATCH: usize = 1000;
const QUERIES: usize = 1_000_000;
const LOOKUPS_PER_SECOND: u32 = 2000;

struct Bench<'a> {
    workload: &'a Workload,
    options: &'a Options,
    directory: tempfile::TempDir,
    count: f64,
}

pub(crate) fn run(workload: &Workload, options: &Options, report: &mut Report) {
    let keys = workload.keys.list();
    let bench =
        Bench { workload, options, directory: tempfile::tempdir().unwrap(), count: keys.len() as f64 };
    write_file(&bench.path("list.txt"), keys.iter().map(|key| workload.spell(key)), b"\n");
    // The peer's fastest bulk load, and the conversion to its protocol is not charged to it.
    write_file(
        &bench.path("list.resp"),
        keys.chunks(BATCH).map(|keys| redis_command(&[&[&b"SADD"[..], b"set"], keys].concat())),
        b"",
    );
    report.ratio_heading(&format!("As a service: {}, {} keys", workload.name, keys.len()));
    bench.loading(report);
    bench.parquet(report);
    bench.lookups(report);
    bench.rebuilding(report);
}

impl Bench<'_> {
    fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    fn memberd(&self, args: &[&str], cores: Cores) -> Server {
        Server::memberd(
            &[&[self.path("list.txt").to_str().unwrap(), "--key-type", self.workload.key_type()], args]
                .concat(),
            cores,
        )
    }

    fn loading(&self, report: &mut Report) {
        let rounds = self.options.rounds.min(3);
        let [ours, theirs, our_bytes, their_bytes] = medians(rounds, || {
            let _ = std::fs::remove_file(self.path("dump.rdb"));
            let (memberd, ours) = timed(|| self.memberd(&[], Cores::All));
            let redis = Server::redis(self.directory.path());
            let mut pipe = peer::pipe(redis.port, &self.path("list.resp"));
            let (piped, theirs) = timed(|| pipe.output().unwrap());
            assert!(
                piped.status.success()
                    && redis.client().redis(&[b"SCARD", b"set"]) == format!(":{}", self.count)
            );
            assert_eq!(memberd.client().json("GET /stats", b"")["keys"], self.count);
            assert_eq!(redis.client().redis(&[b"SAVE"]), "+OK");
            [ours, theirs, memberd.resident_bytes(), redis.resident_bytes()]
        });
        report.ratio("Text file to serving, against {peer}", "s", [ours, theirs], Some(5.0));
        report.draw("From a text file to serving");

        let store = self.path("store");
        let stored = || self.memberd(&["--store", store.to_str().unwrap()], Cores::All);
        drop(stored());
        let [ours, theirs, restarted_bytes] = medians(rounds, || {
            let (ours, (redis, theirs)) = (timed(stored).1, timed(|| Server::redis(self.directory.path())));
            assert_eq!(redis.client().redis(&[b"SCARD", b"set"]), format!(":{}", self.count));
            [ours, theirs, redis.resident_bytes()]
        });
        report.ratio("Restart, against {peer} from its dump", "s", [ours, theirs], Some(20.0));
        report.draw("Restart");
        report.ratio(
            "Resident bytes a key, against {peer}",
            "B",
            [our_bytes, their_bytes].map(|bytes| bytes / self.count),
            Some(3.0),
        );
        report.draw("Memory");
        report.ratio(
            "The same, against {peer} just restarted",
            "B",
            [our_bytes, restarted_bytes].map(|bytes| bytes / self.count),
            None,
        );

        let phases = medians(self.options.rounds, || {
            let mut inspect = Command::new(MEMBERD);
            inspect
                .args(["inspect", "--json", "--key-type", self.workload.key_type()])
                .arg(self.path("list.txt"));
            let found: Value = serde_json::from_slice(&inspect.output().unwrap().stdout).unwrap();
            ["read_seconds", "build_seconds"].map(|field| found[field].as_f64().unwrap())
        });
        report.ratio("Time to read the lines, against the time to build the table", "s", phases, Some(1.0));
    }

    fn parquet(&self, report: &mut Report) {
        let keys = self.workload.keys.list();
        let path = self.path("list.parquet");
        write_parquet(&path, keys.iter().map(|key| self.workload.spell(key).as_bytes().to_vec()));
        let from_parquet =
            || Server::memberd(&[path.to_str().unwrap(), "--key-type", self.workload.key_type()], Cores::All);
        let seconds = medians(self.options.rounds, || {
            let loads = [timed(from_parquet), timed(|| self.memberd(&[], Cores::All))];
            let versions = loads
                .each_ref()
                .map(|(server, _)| server.client().json("GET /stats", b"")["version"].clone());
            assert_eq!(versions[0], versions[1]);
            loads.map(|(_, seconds)| seconds)
        });
        report.ratio("Parquet file to serving, against the text file", "s", seconds, Some(0.5));
    }

    fn lookups(&self, report: &mut Report) {
        let Options { rounds, seconds, .. } = *self.options;
        let queries = self.workload.queries(QUERIES, 0.5);
        let keys = queries.keys.list();
        let bodies: Vec<String> = keys
            .chunks(BATCH)
            .map(|keys| {
                json!({ "keys": keys.iter().map(|key| self.workload.spell(key)).collect::<Vec<_>>() })
                    .to_string()
            })
            .collect();
        let batches: Vec<Vec<u8>> = keys
            .chunks(BATCH)
            .map(|keys| redis_command(&[&[&b"SMISMEMBER"[..], b"set"], keys].concat()))
            .collect();
        let singles: Vec<Vec<u8>> =
            keys.iter().map(|key| redis_command(&[b"SISMEMBER", b"set", key])).collect();
        let (batch_file, single_file) = (self.path("batches"), self.path("singles"));
        write_file(&batch_file, bodies.iter(), b"\n");
        write_file(&single_file, keys.iter().map(|key| self.lookup_path(key)), b"\n");

        let (server, client) = (Cores::Only(0), Cores::Only(1));
        let (memberd, redis, nginx) = (
            self.memberd(&[], server),
            Server::redis(self.directory.path()),
            Server::nginx(self.directory.path(), server),
        );
        redis.pin(0);
        let (mut ours, mut theirs) = (memberd.client(), redis.client());
        for ((body, batch), truth) in bodies.iter().zip(&batches).zip(queries.truth.chunks(BATCH)) {
            assert_eq!(ours.json("POST /contains", body.as_bytes())["members"], json!(truth));
            theirs.send(batch);
            assert!(
                theirs.line() == format!("*{BATCH}")
                    && truth.iter().all(|&present| theirs.line() == format!(":{}", u8::from(present)))
            );
        }

        let reply_bytes = format!("*{BATCH}\r\n").len() + 4 * BATCH;
        let batched = medians(rounds, || {
            [
                load::wrk(&memberd, &batch_file, 8, seconds, client),
                load::in_turn(&redis, &batches, |reply| reply.len() == reply_bytes, 8, seconds),
            ]
        });
        report.ratio(
            "`POST /contains`, CPU a key, against {peer}",
            "ns",
            batched.map(|seconds| seconds * 1e9 / BATCH as f64),
            Some(8.0),
        );
        let (free_memberd, free_nginx) =
            (self.memberd(&[], Cores::All), Server::nginx(self.directory.path(), Cores::All));
        let get =
            |key| format!("GET {} HTTP/1.1\r\nHost: localhost\r\n\r\n", self.lookup_path(key)).into_bytes();
        let gets: Vec<Vec<u8>> = keys.iter().copied().map(get).collect();
        let [ours, constant, ours_in_turn, theirs, free_ours, free_constant] = medians(rounds, || {
            let get = |server, cores| load::wrk(server, &single_file, 64, seconds, cores);
            [
                get(&memberd, client),
                get(&nginx, client),
                load::in_turn(&memberd, &gets, is_answer, 64, seconds),
                load::in_turn(&redis, &singles, |reply| matches!(reply, b":0\r\n" | b":1\r\n"), 64, seconds),
                get(&free_memberd, Cores::All),
                get(&free_nginx, Cores::All),
            ]
            .map(|seconds| seconds * 1e6)
        });
        report.ratio(
            "`GET /contains/{key}`, CPU, against nginx's constant",
            "µs",
            [ours, constant],
            Some(0.9),
        );
        report.ratio("`GET /contains/{key}`, CPU, against {peer}", "µs", [ours_in_turn, theirs], Some(1.0));
        report.draw("CPU for a single lookup");
        report.ratio("The same against nginx, with nothing pinned", "µs", [free_ours, free_constant], None);
        self.fast_path(&memberd, &keys, report);
    }

    /// A second path is worth its code only while it saves a tenth of the CPU.
    fn fast_path(&self, memberd: &Server, keys: &[&[u8]], report: &mut Report) {
        // Two headers of one length, of which the second sends a connection to hyper.
        let requests = ["Content-Unused", "Content-Length"].map(|header| {
            let get = |key: &&[u8]| {
                format!("GET {} HTTP/1.1\r\nHost: localhost\r\n{header}: 0\r\n\r\n", self.lookup_path(key))
            };
            keys.iter().map(get).map(String::into_bytes).collect::<Vec<_>>()
        });
        let cpu = medians(self.options.rounds, || {
            requests
                .each_ref()
                .map(|gets| 1e6 * load::in_turn(memberd, gets, is_answer, 64, self.options.seconds))
        });
        report.ratio(
            "`GET /contains/{key}`, CPU, against the same through hyper",
            "µs",
            cpu,
            Some(1.0 / 0.9),
        );
    }

    fn rebuilding(&self, report: &mut Report) {
        let server = self.memberd(&[], Cores::All);
        let queries = self.workload.queries(100_000, 0.5);
        let paths: Vec<String> = queries.keys.list().iter().map(|key| self.lookup_path(key)).collect();
        let p99 = || load::p99(&server, &paths, &queries.truth, LOOKUPS_PER_SECOND, 2 * self.options.seconds);
        // A change of δ makes each rebuild a new version, which is really swapped in.
        let mut rates = ["0.0101", "0.01"].into_iter().cycle();
        let latencies = medians(self.options.rounds, || {
            let (quiet, done) = (p99(), AtomicBool::new(false));
            std::thread::scope(|scope| {
                scope.spawn(|| {
                    for rate in rates.by_ref().take(10_000).take_while(|_| !done.load(Relaxed)) {
                        server.client().json(&format!("POST /rebuild?delta={rate}&force=true"), b"");
                    }
                });
                let busy = p99();
                done.store(true, Relaxed);
                [busy, quiet]
            })
        });
        report.ratio("p99 during rebuilds, against p99 without", "µs", latencies, Some(1.0 / 3.0));
        let stats = server.client().json("GET /stats", b"");
        let set_bytes: f64 =
            ["table_bytes", "filter_bytes"].iter().map(|field| stats[field].as_f64().unwrap()).sum();
        report.ratio(
            "Peak in rebuilds, against the old set plus twice the new",
            "MB",
            [server.peak_bytes() / 1e6, 3.0 * set_bytes / 1e6],
            Some(1.0),
        );
    }

    fn lookup_path(&self, key: &[u8]) -> String {
        let escaped: String =
            url::form_urlencoded::byte_serialize(self.workload.spell(key).as_bytes()).collect();
        format!("/contains/{}", escaped.replace('+', "%20"))
    }
}

fn is_answer(reply: &[u8]) -> bool {
    reply.starts_with(b"HTTP/1.1 200") && reply.ends_with(b"}\n")
}
