use std::collections::HashMap;
use std::io::Write;
use std::net::Shutdown;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crate::support::*;

#[test]
fn readers_see_whole_versions_through_100_swaps() {
    let (server, done) = (Server::start(&[]), AtomicBool::new(false));
    // Version n holds keys n to n + 999, so the first 101 keys tell every version from every other.
    let publish = |n: u32| (server.post("/rebuild", list(n..n + 1000)).ok()["version"].to_string(), n);
    let mut firsts = HashMap::from([publish(0)]);
    let deadline = Instant::now() + Duration::from_secs(120);
    let read = || {
        let mut seen = Vec::new();
        while !done.load(Relaxed) && Instant::now() < deadline {
            let (batch, probe) = (server.post("/contains", list(0..101)).ok(), seen.len() as u32 % 101);
            let single = server.get(&format!("/contains/key{probe}")).ok();
            seen.push((batch, probe, single, server.post("/bloom", list(100..1000)).ok()));
        }
        seen
    };
    let seen = std::thread::scope(|scope| {
        let readers = [(); 3].map(|()| scope.spawn(read));
        firsts.extend((1..=100).map(publish));
        done.store(true, Relaxed);
        readers.map(|reader| reader.join().unwrap())
    });
    assert_eq!(firsts.len(), 101);
    for replies in seen {
        let first = |reply: &Value| firsts[&reply["version"].to_string()];
        for (batch, probe, single, bloom) in &replies {
            assert_eq!(batch["members"], json!((0..101).map(|key| key >= first(batch)).collect::<Vec<_>>()));
            assert_eq!(single["member"], *probe >= first(single));
            assert_eq!(bloom["maybe"], json!(vec![true; 900]));
        }
        let mut order: Vec<u32> =
            replies.iter().flat_map(|(batch, _, single, _)| [first(batch), first(single)]).collect();
        order.dedup();
        assert!(order.is_sorted() && order.len() > 10, "{order:?}");
    }
}

#[test]
fn a_rebuild_reports_what_changed() {
    let dir = Dir::new();
    let server = Server::start(&[&dir.write("list.txt", "a\nb\nc\n")]);
    let before = server.stats();
    has(&before, json!({ "set": "default", "generation": 1, "keys": 3, "key_bytes": 3, "delta": 0.01 }));
    dir.write("list.txt", "# new\nb\nc\n\nd\ne\nd\n");
    let after = server.post_nothing("/rebuild").ok();
    has(
        &after,
        json!({ "set": "default", "previous": before["version"], "generation": 2, "changed": true, "durable": false, "warnings": [] }),
    );
    has(
        &after,
        json!({ "keys": 4, "added": 2, "removed": 1, "duplicates": 1, "comments": 1, "blanks": 1, "format": "lines", "encoding": "UTF-8" }),
    );
    has(&server.stats()["last_rebuild"], json!({ "ok": true, "version": after["version"] }));
    let same = server.post("/rebuild", gzip(r#"["e","d","c","b"]"#)).ok();
    has(
        &same,
        json!({ "version": after["version"], "generation": 2, "changed": false, "added": 0, "removed": 0, "compression": "gzip" }),
    );
    server.post_nothing("/rollback").refused(409, "no_store", "--store");
}

#[test]
fn whatever_fails_the_old_version_keeps_serving() {
    let dir = Dir::new();
    let source = dir.write("list.txt", "a\n");
    let server = Server::start(&[&source]);
    let version = server.stats()["version"].clone();

    let chunked =
        "POST /rebuild HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\n\r\n4\r\nx\ny\n\r\n";
    for start in
        [&(|| server.begin_post("/rebuild", 100, "x\ny\n")) as &dyn Fn() -> _, &|| server.connect(chunked)]
    {
        let cut = start();
        cut.shutdown(Shutdown::Write).unwrap();
        assert!(read_until_closed(cut).contains("cut short"));
    }
    server.post("/rebuild", "").refused(422, "guard_refused", "empty");
    server.post("/rebuild", "# only a comment\n").refused(422, "guard_refused", "empty");
    server.post("/rebuild", b"x\n\xff\n".repeat(5 << 20)).refused(400, "invalid_list", "line 2");
    server.send("POST", "/rebuild", &[("content-type", "multipart/form-data; boundary=x")], "--x\n").refused(
        400,
        "invalid_request",
        "-F",
    );
    for query in [
        "delta=0",
        "delta=1",
        "delta=5",
        "delta=NaN",
        "format=xml",
        "force=yes",
        "source=/etc/hosts",
        "dry_run=true&wait=false",
    ] {
        server.post(&format!("/rebuild?{query}"), "x\n").refused(400, "invalid_request", "");
    }
    std::fs::remove_file(&source).unwrap();
    server.post_nothing("/rebuild").refused(502, "source_failed", "list.txt");
    assert_eq!(server.stats()["last_rebuild"]["error"]["code"], "source_failed");
    has(&server.get("/contains/a").ok(), json!({ "member": true, "version": version }));
}

#[test]
fn a_set_runs_one_rebuild_at_a_time() {
    let server = Server::start(&[]);
    server.post("/rebuild", "a\n").ok();
    let mut slow = server.begin_post("/rebuild", 4, "b\n");
    eventually("the upload shows its progress", || {
        server.stats()["rebuilding"] == json!({ "phase": "reading", "bytes_read": 2, "bytes_total": 4 })
    });
    let second = server.post("/rebuild", "x\n");
    second.refused(409, "rebuild_in_progress", "");
    assert_eq!(second.header("retry-after"), "1");
    server.post("/sets/other/rebuild", "x\n").ok();
    assert!(server.contains("a"));
    slow.write_all(b"c\n").unwrap();
    assert!(read_until_closed(slow).starts_with("HTTP/1.1 200") && server.contains("c"));
}

#[test]
fn without_waiting_the_outcome_shows_in_stats() {
    let server = Server::start(&[]);
    assert_eq!(server.post("/rebuild?wait=false", list(0..50_000)).status, 202);
    eventually("the list is live", || server.stats()["last_rebuild"]["keys"] == 50_000);
    assert_eq!(server.post("/sets/new/rebuild?wait=false&expect_keys=2", "a\n").status, 202);
    eventually("the refusal shows", || {
        server.get("/sets/new/stats").ok()["last_rebuild"]["error"]["code"] == "guard_refused"
    });
}

#[test]
fn options_from_a_request_last_for_later_versions() {
    let server = Server::start(&["--delta", "0.1"]);
    server.post("/rebuild?key_type=hex&delta=0.001", "AB\n").ok();
    server.post("/rebuild?delta=0.3&dry_run=true", "AB\n").ok();
    server.post("/rebuild?key_type=ip", "AB\n").refused(400, "invalid_list", "line 1");
    server.post("/rebuild", "CD\n").ok();
    has(&server.stats(), json!({ "key_type": "hex", "delta": 0.001 }));
    assert!(server.contains("cd"));
}

#[test]
fn an_upload_is_read_as_the_source_is_where_that_applies() {
    let dir = Dir::new();
    let server = Server::start(&[&dir.write("users.csv", "id,email\n1,a\n"), "--column", "email"]);
    for (query, body, key) in [
        ("", &b"email;id\nb;2\n"[..], "b"),
        ("", b"c\n", "c"),
        ("", b"[\"d\"]", "d"),
        ("?column=1&encoding=latin1", b"\xe9,x\n", "é"),
    ] {
        assert_eq!(server.post(&format!("/rebuild{query}"), body).ok()["keys"], 1);
        assert!(server.contains(key), "{key}");
    }
}

#[test]
fn an_upload_that_says_utf8_is_not_read_in_the_sources_encoding() {
    let server = Server::start(&["--encoding", "windows-1252"]);
    for (content_type, body, key) in
        [("application/json", "[\"é\"]", "é"), ("text/plain; charset=UTF-8", "ü", "ü")]
    {
        server.send("POST", "/rebuild", &[("content-type", content_type)], body).ok();
        assert!(server.contains(key));
    }
}

#[test]
fn each_edge_is_told_an_option_in_its_own_spelling() {
    let dir = Dir::new();
    let table = "id,email\n1,a\n";
    let source = dir.write("users.csv", table);
    run(&["inspect", &source]).fails_with("with --column NAME, or give --format lines");
    let config = dir.write("memberd.toml", "[sets.users]\nsource = 'users.csv'\n");
    run(&["serve", "--listen", "127.0.0.1:0", "--config", &config]).fails_with("`column = \"NAME\"`");
    let server = Server::start(&[]);
    server.post("/rebuild", table).refused(400, "invalid_list", "with column=NAME, or give format=lines");
    assert!(text(&server.stats()["last_rebuild"]["error"]["detail"]).contains("column=NAME"));
    assert!(text(&server.post("/rebuild?column=2", table).ok()["warnings"][0]).ends_with("give header=true"));
}

#[test]
fn parameters_sent_as_a_form_are_refused_with_the_right_call() {
    let dir = Dir::new();
    let server = replica(&dir, &[]);
    for list in ["old\n", "key=a\n"] {
        server.post("/rebuild", list).ok();
    }
    for (path, form, call) in [
        ("/contains", "key=a", "/contains?key=a'"),
        ("/sets/default/bloom?min_generation=1", "key=a+b", "/sets/default/bloom?min_generation=1&key=a+b'"),
        ("/rebuild", "force=true&dry_run=true", "/rebuild?force=true&dry_run=true'"),
        ("/rebuild", "dryrun=true&column=email", "-X POST"),
        ("/rebuild", "?dry-run=true&force", "/rebuild?dry_run=true&force=true'"),
        ("/rebuild", "dry_run", "/rebuild?dry_run=true'"),
        ("/contains", "key=a&key=b", "a JSON array"),
        ("/rollback", r#"{"version": "0123456789abcdef"}"#, "/rollback?to=0123456789abcdef'"),
        ("/rollback", "to=0123456789abcdef", "/rollback?to=0123456789abcdef'"),
    ] {
        server.post(path, form).refused(400, "invalid_request", call);
    }
    // Every parameter that the route says it takes.
    let refusal = server.post("/rebuild?x", "").text();
    let names = refusal.split_once("this route takes ").unwrap().1.split_once('.').unwrap().0;
    for name in names.split(", ") {
        server.post("/rebuild?wait=false", format!("{name}=1")).refused(400, "invalid_request", "form");
    }
    assert_eq!(server.stats()["generation"], 2);

    assert_eq!(server.post("/contains", "key").ok()["members"], json!([false]));
    for keys in ["key=a\n", "[\"key=a\"]"] {
        assert_eq!(server.post("/contains", keys).ok()["members"], json!([true]));
    }
    assert_eq!(
        server.send("POST", "/contains", &[("content-type", "text/plain")], "key=a").ok()["members"][0],
        true
    );
    for list in
        ["force=true\n", "forced", "name=value", "https://a.example/?a=1&force=true", &"x".repeat(9000)]
    {
        server.post("/rebuild", list).ok();
        assert!(server.contains(list.trim()));
    }
    server.post("/rollback", "{}").ok();
}
