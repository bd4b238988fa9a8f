use crate::support::*;

#[test]
fn a_large_set_may_not_halve_unless_forced() {
    let server = Server::start(&[]);
    server.post("/rebuild", list(0..2000)).ok();
    server.post("/rebuild", list(0..999)).refused(422, "guard_refused", "from 2000 keys to 999");
    server.post("/rebuild?dry_run=true", list(0..999)).refused(422, "guard_refused", "force=true");
    server.post("/rebuild", list(0..1000)).ok();
    server.post("/rebuild", list(0..499)).refused(422, "guard_refused", "--max-shrink");
    server.post("/rebuild", list(0..999)).ok();
    server.post("/rebuild", list(0..1)).ok();
    has(&server.post("/rebuild?force=true", "").ok(), json!({ "keys": 0, "removed": 1 }));
    assert!(!server.contains("key0"));

    let strict = Server::start(&["--max-shrink", "10%"]);
    strict.post("/rebuild", list(0..2000)).ok();
    strict.post("/rebuild", list(0..1799)).refused(422, "guard_refused", "0.1");
    strict.post("/rebuild?force=true", list(0..5)).ok();
}

#[test]
fn key_guards_and_expected_counts_cannot_be_forced() {
    for mode in [&[][..], &["--approximate-only"]] {
        let server = Server::start(
            &[
                &[
                    "--key-type",
                    "domain",
                    "--must-contain",
                    "Canary.example",
                    "--must-not-contain",
                    "ours.example",
                ],
                mode,
            ]
            .concat(),
        );
        server.post("/rebuild?force=true", "a.example\n").refused(
            422,
            "guard_refused",
            "--must-contain key number 1",
        );
        server.post("/rebuild?force=true", "canary.example\nOURS.example\n").refused(
            422,
            "guard_refused",
            "--must-not-contain",
        );
        server.post("/rebuild?force=true&expect_keys=2", "canary.example\nCANARY.example\n").refused(
            422,
            "guard_refused",
            "has 1 distinct",
        );
        server.post("/rebuild?expect_keys=1", "canary.example\nCANARY.example\n").ok();
    }
}

#[test]
fn a_dry_run_reports_and_changes_nothing() {
    let server = Server::start(&[]);
    server.post("/rebuild", "a\nb\n").ok();
    let before = server.stats();
    has(
        &server.post("/rebuild?dry_run=true", "b\nc\nd\n").ok(),
        json!({ "dry_run": true, "changed": true, "added": 2, "removed": 1 }),
    );
    has(
        &server.stats(),
        json!({ "version": before["version"], "generation": 1, "last_rebuild": before["last_rebuild"] }),
    );
    server.post("/sets/new/rebuild?dry_run=true", "a\n").ok();
    server.get("/sets/new/stats").refused(404, "unknown_set", "");
}

#[test]
fn if_match_needs_the_live_version() {
    let server = Server::start(&[]);
    let conditional = |tag: &str, list| server.send("POST", "/rebuild", &[("if-match", tag)], list);
    conditional("*", "a\n").refused(412, "version_mismatch", "none");
    let first = server.post("/rebuild", "a\n").ok()["version"].to_string();
    let second = conditional(&first, "b\n").ok();
    for tag in [&first, "\"nonsense\"", ""] {
        conditional(tag, "c\n").refused(412, "version_mismatch", text(&second["version"]));
    }
    assert!(server.contains("b"));
}

#[test]
fn a_first_list_that_is_refused_is_fatal() {
    let dir = Dir::new();
    let serve = |source: &str| run(&["serve", source, "--listen", "127.0.0.1:0"]);
    serve(&dir.path("missing.txt")).fails_with("missing.txt");
    serve(&dir.write("empty.txt", "")).fails_with("--allow-empty");
    assert!(!Server::start(&[&dir.path("empty.txt"), "--allow-empty"]).contains("a"));
}

#[test]
fn if_none_match_writes_only_a_set_that_has_no_such_version() {
    let dir = Dir::new();
    let server = replica(&dir, &[]);
    let unless = |tag: &str, method, path, list| server.send(method, path, &[("if-none-match", tag)], list);
    let first = unless("*", "POST", "/rebuild", "a\n").ok()["version"].to_string();
    unless(&first, "POST", "/rebuild", "b\n").refused(412, "version_mismatch", "If-None-Match");
    server.post("/rebuild", "b\n").ok();
    for (method, path, list) in
        [("POST", "/rebuild", "c\n"), ("POST", "/rollback", ""), ("DELETE", "/sets/default", "")]
    {
        unless("*", method, path, list).refused(412, "version_mismatch", "If-None-Match");
    }
    assert!(server.contains("b"));
    unless(&first, "POST", "/rebuild", "c\n").ok();
}

#[test]
fn a_set_or_one_of_its_sources_may_not_grow_past_the_limit_unless_forced() {
    let server = Server::start(&["--max-growth", "50%"]);
    server.post("/rebuild", list(0..100)).ok();
    server.post("/rebuild", list(0..151)).refused(
        422,
        "guard_refused",
        "from 100 keys to 151, by more than --max-growth 0.5",
    );
    server.post("/rebuild", list(0..150)).ok();
    server.post("/rebuild?force=true", list(0..9000)).ok();

    let dir = Dir::new();
    dir.write("large.txt", list(0..9000));
    dir.write("small.txt", list(0..1000));
    let config = dir.write("m.toml", "[sets.default]\nsources = ['large.txt', 'small.txt']\nmax_growth = 1");
    let server = Server::start(&["--config", &config]);
    dir.write("small.txt", list(0..2001));
    server.post_nothing("/rebuild").refused(
        422,
        "guard_refused",
        "small.txt has grown from 1000 keys to 2001",
    );
    run(&["serve", "--max-growth=-1%"]).fails_with("--max-growth");
}

#[test]
fn an_entry_past_the_widest_is_refused_in_a_list_or_a_snapshot_unless_forced() {
    let dir = Dir::new();
    let wide = "192.0.2.0/24\n0.0.0.0/1\n";
    let snapshot = dir.path("wide.snapshot");
    run_with_input(&["build", "-", "--key-type", "ip", "-o", &snapshot, "--json"], wide).json();
    let server = Server::start(&["--key-type", "ip", "--widest", "/12"]);
    server.post("/rebuild", "10.0.0.0/12\n").ok();
    server.post("/rebuild", wide).refused(422, "guard_refused", "line 2: an entry matches more than widest=");
    server.post("/rebuild", std::fs::read(&snapshot).unwrap()).refused(422, "guard_refused", "widest=");
    assert!(!server.contains("1.2.3.4"));
    has(&server.post("/rebuild?force=true", wide).ok(), json!({ "warnings": [] }));
    assert!(server.contains("1.2.3.4"));
}
