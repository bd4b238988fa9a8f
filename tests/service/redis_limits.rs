use std::io::Write;
use std::time::Duration;

use crate::support::*;

fn serving(args: &[&str]) -> Server {
    Server::start(&[&["--start-empty", "--redis-listen", "127.0.0.1:0"], args].concat())
}

/// The start of a command, with `bytes` of its last word.
fn unfinished(bytes: usize) -> String {
    format!("*2\r\n$4\r\nECHO\r\n${}\r\n{}", bytes + 1, "k".repeat(bytes))
}

#[test]
fn oversized_input_is_refused_by_name() {
    let server = serving(&["--max-batch-keys", "3", "--max-batch-bytes", "20KiB", "--max-key-bytes", "10"]);
    let mut redis = Redis::connect(&server);
    redis.refuses("SISMEMBER default 12345678901", "-ERR too_large", "--max-key-bytes");
    redis.refuses("SADD default a b c d", "-ERR too_large", "--max-batch-keys");
    assert_eq!(
        redis.ask("SADD default a b c; SADD default d e f; SADD default g h; SCARD default"),
        ":3; :3; :2; :8"
    );
    let large = format!("ECHO {};", "k".repeat(9000)).repeat(30);
    for (queued, flag) in [("SADD default x;".repeat(4), "--max-batch-keys"), (large, "--max-batch-bytes")] {
        let replies = redis.ask(&format!("MULTI; {queued} EXEC; SCARD default"));
        assert!(
            replies.contains("+QUEUED; -EXECABORT") && replies.ends_with(&format!("{flag}; :8")),
            "{replies}"
        );
    }
    for (bytes, flag) in
        [("*1000000000\r\n", "--max-batch-keys"), ("*1\r\n$1000000000000\r\n", "--max-batch-bytes")]
    {
        let replies = Redis::connect(&server).send(format!("PING\r\n{bytes}")).until_closed();
        assert!(replies.starts_with("+PONG") && replies.trim_end().ends_with(flag), "{replies}");
    }
}

#[test]
fn a_command_is_not_refused_for_the_size_of_its_neighbours() {
    let server = serving(&["--key-type", "ip", "--max-batch-keys", "4"]);
    let script: Vec<_> =
        (0..9).map(|at| format!("SADD default 10.0.{at}.1-10.0.{at}.7; SCARD default")).collect();
    let expected: Vec<_> = (1..10).map(|count| format!(":3; :{}", 3 * count)).collect();
    assert_eq!(Redis::connect(&server).ask(&script.join(";")), expected.join("; "));
}

#[test]
fn clients_that_never_read_hold_no_copy_of_a_set() {
    let server = serving(&["--max-in-flight-bytes", "4MiB"]);
    let add = |keys| format!("SADD default {}", list(keys).trim_end().replace('\n', " "));
    for first in [0, 100_000, 200_000] {
        assert_eq!(Redis::connect(&server).ask(&add(first..first + 100_000)), ":100000");
    }
    let before = peak_bytes(&server);
    let script = format!("MULTI; {}; SISMEMBER default a;{} EXEC", add(0..4000), "COMMAND;".repeat(5000));
    let stall = |count| {
        let mut redis = Redis::connect(&server);
        redis.send(Redis::encode(&script));
        let edits = || server.metric(r#"memberd_edits_total{set="default",action="add"}"#);
        let refusals = || server.metric(r#"memberd_errors_total{code="overloaded"}"#);
        eventually("it is committed or refused", || {
            (edits() - 300_000.0) / 4000.0 + refusals() == f64::from(count)
        });
        redis
    };
    let stalled: Vec<_> = (1..=24).map(stall).collect();
    assert!(peak_bytes(&server) - before < 100 << 20, "{}", peak_bytes(&server) - before);
    drop(stalled);
}

#[test]
fn a_long_pipeline_and_a_large_batch_are_answered_whole() {
    let server = serving(&[]);
    let mut redis = Redis::connect(&server);
    let adds: Vec<_> = (0..40_000).map(|number| format!("SADD default key{}", number / 2)).collect();
    assert_eq!(redis.ask(&adds.join(";")), vec![":1; :0"; 20_000].join("; "));
    let keys = list(0..100_000).trim_end().replace('\n', " ");
    let expected = format!("*100000{}{}; :20000", " :1".repeat(20_000), " :0".repeat(80_000));
    assert!(redis.ask(&format!("SMISMEMBER default {keys}; SCARD default")) == expected);
}

#[test]
fn each_kind_of_stall_has_a_deadline_and_being_idle_has_none() {
    let server = serving(&["--header-timeout", "1s", "--body-timeout", "2s"]);
    let [mut idle, mut in_transaction, mut slow, mut slow_batch] = [(); 4].map(|()| Redis::connect(&server));
    in_transaction.ask("MULTI; PING");
    slow_batch.send(unfinished(100_000));
    slow.send("*2\r\n$4\r\nECHO\r\n$10000\r\n");
    eventually("a trickle does not keep it open", || slow.stream().write_all(b"k").is_err());
    assert!(slow_batch.until_closed().starts_with("-ERR request_timeout"));
    assert_eq!((idle.ask("PING"), in_transaction.ask("EXEC")), ("+PONG".into(), "*1 +PONG".into()));
    let impatient = serving(&["--idle-timeout", "1s"]);
    assert_eq!(Redis::connect(&impatient).send("PING\r\n").until_closed(), "+PONG\r\n");
}

#[test]
fn a_client_that_never_reads_takes_no_memory_and_is_cut() {
    let server = serving(&["--body-timeout", "1s"]);
    let before = peak_bytes(&server);
    for command in ["COMMAND\r\n", "x\n", "SISMEMBER default a\r\n"] {
        let mut redis = Redis::connect(&server);
        redis.stream().set_write_timeout(Some(Duration::from_secs(60))).unwrap();
        let commands = command.repeat(50_000);
        assert!((0..1000).any(|_| redis.stream().write_all(commands.as_bytes()).is_err()));
    }
    eventually("each is counted", || server.metric("memberd_connections_cut_total") == 3.0);
    assert!(peak_bytes(&server) - before < 16 << 20, "{}", peak_bytes(&server) - before);
}

#[test]
fn the_budget_and_the_cap_are_shared_with_http() {
    let server = serving(&["--max-in-flight-bytes", "100KiB", "--max-connections", "10"]);
    let mut hog = Redis::connect(&server);
    hog.send(unfinished(90_000));
    eventually("its bytes are counted", || server.metric("memberd_in_flight_bytes") > 90_000.0);
    server.post("/contains", "a\n".repeat(10_000)).refused(503, "overloaded", "--max-in-flight-bytes");
    assert!(Redis::connect(&server).send(unfinished(50_000)).until_closed().starts_with("-ERR overloaded"));
    assert_eq!(Redis::connect(&server).ask("SISMEMBER default a"), ":0");
    assert_eq!(hog.send("k\r\n").reply().len(), 90_008);
    eventually("its bytes are released", || server.metric("memberd_in_flight_bytes") == 0.0);

    let idle: Vec<_> = (0..15).map(|_| Redis::connect(&server)).collect();
    assert_eq!(Redis::connect(&server).ask("PING"), "+PONG");
    eventually("HTTP has its turn", || server.try_send("GET", "/healthz", &[], b"").is_ok());
    assert!(server.metric("memberd_connections") <= 10.0);
    drop(idle);
}

#[test]
fn draining_fails_ping_and_finishes_what_has_begun() {
    let server = serving(&["--shutdown-delay", "2s"]);
    let [mut idle, mut busy] = [(); 2].map(|()| Redis::connect(&server));
    busy.send("*3\r\n$4\r\nSADD\r\n$7\r\ndefault\r\n$1\r\n");
    server.signal("TERM");
    eventually("it is not ready", || {
        idle.ask("PING").starts_with("-LOADING not_ready: the server is shutting down")
    });
    assert_eq!(idle.until_closed(), "");
    assert_eq!(busy.send("x\r\n").until_closed(), ":1\r\n");
    assert_eq!(server.exit_code(), Some(0));
}
