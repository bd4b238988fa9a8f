//! Load generators. Each goes only to loopback, and stops by itself.

use std::io::Read;
use std::path::Path;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::servers::{Cores, Server};

const WRK_SCRIPT: &str = r#"
local requests, at = {}, 0
function init(args)
  local token = args[2] and "Bearer " .. args[2]
  for line in io.lines(args[1]) do
    local path, key = line:match("^(/%S*) ?(.*)")
    requests[#requests + 1] = path and wrk.format("GET", path, { Authorization = token, ["Memberd-Key"] = key ~= "" and key or nil })
      or wrk.format("POST", "/contains", { Authorization = token, ["Content-Type"] = "application/json" }, line)
  end
end
function request()
  at = at % #requests + 1
  return requests[at]
end
function done(summary)
  local errors = summary.errors
  print(summary.requests, errors.connect + errors.read + errors.write + errors.status + errors.timeout)
end
"#;

/// The server's CPU seconds for each request, where `requests` has a path or a JSON batch a line. A path may
/// be followed by a space and the key for a gateway route.
pub(crate) fn wrk(server: &Server, requests: &Path, connections: usize, seconds: u64, cores: Cores) -> f64 {
    let script = requests.with_extension("lua");
    std::fs::write(&script, WRK_SCRIPT).unwrap();
    let before = server.cpu_seconds();
    let mut command = cores.command("wrk");
    command
        .args(["-t1", &format!("-c{connections}"), &format!("-d{seconds}s"), "--timeout", "30s", "-s"])
        .arg(script);
    let output = command
        .arg(format!("http://127.0.0.1:{}", server.port))
        .arg(requests)
        .args(server.token.as_deref())
        .output()
        .expect("wrk is installed");
    let summary = String::from_utf8(output.stdout).unwrap();
    let (count, errors) = summary.lines().last().and_then(|line| line.split_once('\t')).expect("wrk ran");
    assert_eq!(errors, "0", "requests failed");
    (server.cpu_seconds() - before) / count.parse::<f64>().unwrap()
}

/// The same for any protocol, since wrk cannot talk to Redis. A server is charged for waking its
/// client, so single requests compare fairly only under one generator.
pub(crate) fn in_turn(
    server: &Server,
    requests: &[Vec<u8>],
    is_whole: impl Fn(&[u8]) -> bool,
    connections: usize,
    seconds: u64,
) -> f64 {
    let mut clients: Vec<_> = (0..connections).map(|_| server.client()).collect();
    let (mut requests, mut reply, mut count) = (requests.iter().cycle(), vec![0; 1 << 18], 0);
    let (before, deadline) = (server.cpu_seconds(), Instant::now() + Duration::from_secs(seconds));
    clients.iter_mut().for_each(|client| client.send(requests.next().unwrap()));
    while Instant::now() < deadline {
        for client in &mut clients {
            let mut filled = 0;
            while !is_whole(&reply[..filled]) {
                filled +=
                    Some(client.0.read(&mut reply[filled..]).unwrap()).filter(|&read| read > 0).unwrap();
            }
            client.send(requests.next().unwrap());
        }
        count += connections;
    }
    (server.cpu_seconds() - before) / count as f64
}

/// Whether `reply` has all the bytes that its head promises.
pub(crate) fn is_whole_http(reply: &[u8]) -> bool {
    let Some(end) = memchr::memmem::find(reply, b"\r\n\r\n") else { return false };
    let head = String::from_utf8_lossy(&reply[..end]);
    assert!(head.starts_with("HTTP/1.1 200"), "{head}");
    head.lines().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok())
        == Some(reply.len() - end - 4)
}

/// The server's CPU seconds for each request of a Python client that waits. `protocol` is `http` or `redis`.
pub(crate) fn from_python(
    server: &Server,
    protocol: &str,
    requests: &Path,
    reply_bytes: usize,
    seconds: u64,
) -> f64 {
    let before = server.cpu_seconds();
    let mut command = Cores::Only(1).command("python3");
    command.args([
        "-c",
        include_str!("waiting_client.py"),
        protocol,
        &server.port.to_string(),
        &seconds.to_string(),
    ]);
    let output = command.arg(requests).arg(reply_bytes.to_string()).output().expect("python3 is installed");
    let count = String::from_utf8_lossy(&output.stdout).trim().parse::<f64>();
    (server.cpu_seconds() - before) / count.unwrap_or_else(|_| panic!("{}", output.stderr.escape_ascii()))
}

/// What one server's clients saw.
#[derive(Clone, Copy, Default)]
pub(crate) struct Tally {
    pub(crate) replies: u64,
    pub(crate) seconds: f64,
    pub(crate) longest_wait: Duration,
}

/// Clients, spread over `servers`, each of which sends its next request as soon as it has its reply.
pub(crate) fn closed_loop(
    servers: &[&Server],
    clients: usize,
    time: Duration,
    request: &dyn Fn() -> Vec<u8>,
    is_whole: fn(&[u8]) -> bool,
) -> Vec<Tally> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let started = Instant::now();
    let client = async |server: &Server| {
        let mut stream = tokio::net::TcpStream::connect(("127.0.0.1", server.port)).await.unwrap();
        stream.set_nodelay(true).unwrap();
        let mut tally = Tally::default();
        let mut reply = Vec::with_capacity(1024);
        while started.elapsed() < time {
            let sent = Instant::now();
            stream.write_all(&request()).await.unwrap();
            reply.clear();
            while !is_whole(&reply) {
                let read = tokio::time::timeout(Duration::from_secs(60), stream.read_buf(&mut reply)).await;
                assert!(read.unwrap().unwrap() > 0, "the server hung up");
            }
            tally.replies += 1;
            tally.longest_wait = tally.longest_wait.max(sent.elapsed());
        }
        tally
    };
    let tallies =
        runtime.block_on(join_all(servers.iter().cycle().take(clients).map(|server| client(server))));
    let mut totals =
        vec![Tally { seconds: started.elapsed().as_secs_f64(), ..Tally::default() }; servers.len()];
    for (index, tally) in tallies.into_iter().enumerate() {
        let total = &mut totals[index % servers.len()];
        total.replies += tally.replies;
        total.longest_wait = total.longest_wait.max(tally.longest_wait);
    }
    totals
}

/// The 99th percentile of checked lookups sent at a fixed rate, in microseconds.
///
/// A request that slow replies held up is charged that wait too, so that a stall counts in full. The
/// client's own oversleeping is not.
pub(crate) fn p99(server: &Server, paths: &[String], truth: &[bool], per_second: u32, seconds: u64) -> f64 {
    let (mut client, started, interval) =
        (server.client(), Instant::now(), Duration::from_secs(1) / per_second);
    let (mut latencies, mut wait) = (Vec::new(), Duration::ZERO);
    for (tick, (path, &present)) in (0..per_second * seconds as u32).zip(paths.iter().zip(truth).cycle()) {
        std::thread::sleep((started + interval * tick).saturating_duration_since(Instant::now()));
        let sent = Instant::now();
        let reply = client.json(&format!("GET {path}"), b"");
        let latency = wait + sent.elapsed();
        wait = latency.saturating_sub(interval);
        latencies.push(latency);
        assert_eq!(reply["member"], present);
    }
    latencies.sort();
    latencies[latencies.len() * 99 / 100].as_secs_f64() * 1e6
}
