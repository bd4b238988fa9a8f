use std::io::Write;

use crate::support::*;

#[test]
fn metrics_count_what_happened() {
    let dir = Dir::new();
    let server = Server::start(&["--store", &dir.path("store")]);
    server.post("/rebuild", "a\nb\n").ok();
    server.post("/rebuild", "").refused(422, "guard_refused", "");
    server.post("/contains", "a\nb\nc\n").ok();
    server.get("/contains/a").ok();
    server.get("/bloom/a").ok();
    let expected = [
        (r#"memberd_lookups_total{set="default",route="contains",result="yes"}"#, 3.0),
        (r#"memberd_lookups_total{set="default",route="contains",result="no"}"#, 1.0),
        (r#"memberd_lookups_total{set="default",route="bloom",result="maybe"}"#, 1.0),
        (r#"memberd_rebuilds_total{set="default",outcome="changed"}"#, 1.0),
        (r#"memberd_rebuilds_total{set="default",outcome="refused"}"#, 1.0),
        (r#"memberd_set_keys{set="default"}"#, 2.0),
        (r#"memberd_set_generation{set="default"}"#, 1.0),
        (r#"memberd_set_stale{set="default"}"#, 0.0),
        (r#"memberd_errors_total{code="guard_refused"}"#, 1.0),
        (r#"memberd_request_duration_seconds_count{kind="lookup"}"#, 2.0),
        (r#"memberd_request_duration_seconds_bucket{le="+Inf",kind="batch"}"#, 1.0),
    ];
    for (series, value) in expected {
        assert_eq!(server.metric(series), value, "{series}");
    }
    let series = || server.get("/metrics").text().lines().count();
    let before = series();
    for name in 0..20 {
        server.get(&format!("/sets/s{name}/contains/a"));
        server.post(&format!("/sets/s{name}/rebuild"), "");
    }
    assert_eq!(series(), before, "requests cannot add labels");
}

#[test]
fn json_logs_carry_the_request_id() {
    let server = Server::start(&["--log-format", "json"]);
    assert_eq!(
        server.send("POST", "/rebuild", &[("x-request-id", "job-7")], "a\n").header("x-request-id"),
        "job-7"
    );
    eventually("the rebuild is logged", || server.log().contains("job-7"));
    let lines: Vec<Value> = server.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(lines.iter().any(|line| line["span"]["id"] == "job-7" && line["keys"] == 1));
    let ids = [(); 2].map(|()| {
        server
            .send("GET", "/contains/a", &[("x-request-id", "\" forged=1")], "")
            .header("x-request-id")
            .to_owned()
    });
    assert!(ids[0] != ids[1] && ids[0].len() == 16);
}

#[test]
fn sighup_reads_the_source_again() {
    let dir = Dir::new();
    let server = Server::start(&[&dir.write("list.txt", "a\n")]);
    dir.write("list.txt", "b\n");
    server.signal("HUP");
    eventually("the new list is live", || server.contains("b"));
}

#[test]
fn sigterm_drops_readiness_and_drains() {
    let server = Server::start(&["--shutdown-delay", "3s"]);
    server.post("/rebuild", "a\n").ok();
    assert_eq!(run(&["probe", "--listen", &server.address]).code, 0);
    let (idle, mut unfinished) =
        (server.connect("GET /healthz HTTP/1.1\r\n\r\n"), server.begin_post("/contains", 4, "a\n"));
    server.signal("TERM");
    eventually("readiness drops", || server.get("/readyz").status == 503);
    let reply = server.get("/contains/a");
    assert!(reply.ok()["member"] == true && reply.header("connection") == "close");
    assert_eq!(run(&["probe", "--listen", &server.address]).code, 1);
    read_until_closed(idle);
    unfinished.write_all(b"b\n").unwrap();
    assert!(read_until_closed(unfinished).contains("[true,false]"));
    assert_eq!(server.exit_code(), Some(0));
    assert!(!server.log().contains("timeout"));
}

#[test]
fn a_stalled_client_cannot_hold_the_exit() {
    let server =
        Server::start(&["--shutdown-delay", "0", "--shutdown-timeout", "1s", "--body-timeout", "1h"]);
    let _stalled = server.begin_post("/rebuild", 9, "a\n");
    eventually("the upload has begun", || !server.stats()["rebuilding"].is_null());
    server.signal("TERM");
    assert_eq!(server.exit_code(), Some(0));
}

#[test]
fn a_failed_start_shows_no_keys_and_keeps_to_the_log_format() {
    let dir = Dir::new();
    let table = dir.write("users.csv", "SECRET,1\nother,2\n");
    let serve = |args: &[&str]| run(&[&["serve", "--listen", "127.0.0.1:0"], args].concat());
    let text_log = serve(&[&table]);
    text_log.fails_with("memberd inspect");
    assert!(!text_log.err.contains("SECRET"));
    for (args, words) in
        [(&[table.as_str()][..], "several columns"), (&["--config", "missing.toml"], "missing.toml")]
    {
        let ran = serve(&[args, &["--log-format", "json"]].concat());
        let lines: Vec<Value> = ran.err.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
        let last = lines.last().unwrap();
        assert!(ran.code == 2 && last["level"] == "ERROR" && text(&last["message"]).contains(words));
        assert!(!ran.err.contains("SECRET"));
    }
}
