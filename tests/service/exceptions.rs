//! Allowlists, and the exceptions that a list has of its own.

use crate::support::*;

fn url(origin: &MockOrigin) -> String {
    format!("http://{}/feed", origin.address)
}

#[test]
fn an_exception_wins_however_specific_the_entry() {
    let dir = Dir::new();
    let list = dir.write("list.txt", "www.good.example\n.bad.example\n");
    let first = dir.write("first.txt", ".good.example\n");
    let second = dir.write("second.txt", "@@||ok.bad.example^\n");
    let flags = [&list, "--key-type", "domain", "--except", &first, "--except", &second];
    let server = Server::start(&flags);
    has(
        &server.get("/contains/www.good.example").ok(),
        json!({ "member": false, "except": ".good.example" }),
    );
    assert_eq!(server.get("/contains/other.good.example").ok().get("except"), None);
    let batch = "x.ok.bad.example\nbad.example\nother.example\n";
    assert_eq!(server.post("/contains", batch).ok()["members"], json!([false, true, false]));
    has(
        &server.post("/contains?explain=true", batch).ok(),
        json!({ "match": [null, ".bad.example", null], "except": [".ok.bad.example", null, null] }),
    );
    assert_eq!(server.get("/bloom/www.good.example").ok()["maybe"], true);

    let stats = server.stats();
    has(&stats, json!({ "keys": 2, "exceptions": 2 }));
    has(&stats["sources"][2], json!({ "location": second, "except": true, "entries": 1 }));
    assert_eq!(run(&[&["inspect", "--json"], &flags[..]].concat()).json()["version"], stats["version"]);
    assert_ne!(run(&[&["inspect", "--json"], &flags[..3]].concat()).json()["version"], stats["version"]);
    server.post(&format!("/rebuild?except={first}"), "a.example\n").refused(400, "invalid_request", "except");
}

#[test]
fn an_export_does_not_pass_for_the_whole_truth() {
    let dir = Dir::new();
    let list = dir.write("list.txt", "a\nb\n");
    let allowed = dir.write("allowed.txt", "b\n");
    let server = Server::start(&[&list, "--except", &allowed]);
    server.get("/keys").refused(409, "has_exceptions", "list_only=true");
    assert_eq!(server.get("/keys?list_only=true").text().lines().count(), 2);
    let snapshot = dir.path("snapshot");
    run(&["build", &list, "--except", &allowed, "-o", &snapshot]);
    run(&["export", &snapshot]).fails_with("--list-only");
    assert_eq!(run(&["export", &snapshot, "--list-only"]).out, "a\nb\n");
    assert_eq!(run(&["diff", &list, &snapshot]).out, "except +b\n");

    // A server's allowlist adds to the exceptions of a built file.
    let server = Server::start(&[&snapshot, "--except", &dir.write("other.txt", "a\n")]);
    assert!(!server.contains("a") && !server.contains("b"));
}

#[test]
fn a_changed_allowlist_goes_on_the_live_list_wherever_that_came_from() {
    let dir = Dir::new();
    let feed = MockOrigin::start(http_reply(200, "ETag: \"1\"\r\n", "a.example\nb.example\n"));
    let allowed = dir.write("allowed.txt", "a.example\n");
    let args = [&url(&feed), "--key-type", "domain", "--except", &allowed, "--watch", "30ms"];
    let server = replica(&dir, &args);
    assert!(!server.contains("a.example") && server.contains("b.example"));

    feed.answer(&[http_reply(404, "", "")]);
    eventually("the feed is reported", || server.stats()["sources"][0]["error"]["code"] == "source_failed");
    dir.write("allowed.txt", "b.example\n");
    eventually("it applies while the feed is down", || server.contains("a.example"));

    let upload = || server.post("/rebuild", "||example^\n@@||own.example^\n");
    eventually("the upload is taken", || upload().status == 200);
    assert!(!server.contains("b.example") && server.contains("c.example"));
    feed.answer(&[http_reply(200, "", "a.example\nb.example\n")]);
    dir.write("allowed.txt", "c.example\n");
    eventually("it applies to the upload", || !server.contains("c.example"));
    assert!(server.contains("b.example") && server.contains("d.example") && !server.contains("own.example"));

    eventually("the rollback is taken", || server.post_nothing("/rollback").status == 200);
    drop(server);
    let server = replica(&dir, &args);
    eventually("the allowlist has been read", || server.stats()["sources"][1]["format"] == "lines");
    assert!(server.contains("c.example"), "a rollback lasts until the allowlist changes");
    drop(server);
    let server = replica(&dir, &args[..3]);
    eventually("a dropped flag drops its exceptions", || server.contains("b.example"));
    assert!(server.contains("d.example") && !server.contains("own.example"));
}

#[test]
fn a_set_of_uploads_follows_its_allowlist_and_cannot_lose_it_in_silence() {
    let dir = Dir::new();
    dir.write("allowed.csv", "id,key\n1,a\n");
    let config = "[sets.default]\nexcept = [{ source = 'allowed.csv', column = 'key' }]";
    let args = ["--config", &dir.write("m.toml", config)];
    let server = replica(&dir, &args);
    server.post_nothing("/rebuild").refused(400, "no_source", "");
    server.post("/rebuild", "a\nb\nc\n").ok();
    assert!(!server.contains("a") && server.contains("b"));
    dir.write("allowed.csv", "id,key\n1,b\n");
    has(&server.post_nothing("/rebuild").ok(), json!({ "changed": true, "added": 0, "removed": 0 }));
    assert!(server.contains("a") && !server.contains("b"));
    drop(server);

    dir.write("allowed.csv", "id,key\n1,c\n");
    let server = replica(&dir, &args);
    assert!(server.contains("b") && !server.contains("c"));
    let unaware = replica(&dir, &[]);
    assert!(!unaware.contains("c"));
    unaware.post("/rebuild", "c\nd\n").refused(422, "guard_refused", "--except");
    let forced = unaware.post("/rebuild?force=true", "c\nd\n").ok();
    assert!(unaware.contains("c") && text(&forced["warnings"][0]).contains("lacks the exceptions"));
    unaware.post_nothing("/rollback").ok();
    unaware.post("/rebuild", "c\ne\n").refused(422, "guard_refused", "--except");
}

#[test]
fn a_watcher_brings_back_an_allowlist_that_another_replica_dropped() {
    let dir = Dir::new();
    let list = dir.write("list.txt", "a\nb\n");
    let aware = replica(&dir, &[&list, "--except", &dir.write("allowed.txt", "a\n"), "--watch", "30ms"]);
    let unaware = replica(&dir, &[]);
    unaware.post("/rebuild?force=true", "a\nc\n").ok();
    eventually("it is back", || aware.contains("c") && !aware.contains("a"));
}

#[test]
fn a_guard_tells_an_excepted_key_from_a_missing_one() {
    let server = Server::start(&["--must-contain", "ok.a.example"]);
    server.post("/rebuild", "||a.example^\n@@||ok.a.example^\n").refused(
        422,
        "guard_refused",
        "an exception",
    );
}

#[test]
fn a_bad_allowlist_changes_nothing_until_it_is_mended() {
    let dir = Dir::new();
    let source = dir.write("list.txt", list(0..50));
    let allowed = dir.write("allowed.txt", list(0..20));
    let server = Server::start(&[&source, "--except", &allowed, "--watch", "30ms"]);
    for (content, code) in [("", "guard_refused"), ("<html>", "invalid_list")] {
        dir.write("allowed.txt", content);
        eventually("it is reported", || server.stats()["sources"][1]["error"]["code"] == code);
        assert!(!server.contains("key0") && server.metric(r#"memberd_source_failing{set="default"}"#) == 1.0);
    }
    dir.write("list.txt", list(0..60));
    eventually("the list waits", || {
        text(&server.stats()["sources"][0]["error"]["detail"]).contains("allowed.txt")
    });
    dir.write("allowed.txt", list(0..20));
    eventually("the list follows", || {
        server.contains("key59") && server.stats()["source"]["error"].is_null()
    });

    run(&["check", &source, "--except", &dir.path("missing"), "a"]).fails_with("missing");
    run(&["check", &source, "--except", "-", "a"]).fails_with("standard input");
}

#[test]
fn a_slow_read_of_an_allowlist_does_not_undo_a_later_one() {
    let dir = Dir::new();
    let origin = MockOrigin::start(http_reply(200, "", "a\n"));
    let [slow, fast] = [(); 2].map(|()| replica(&dir, &["--except", &url(&origin)]));
    fast.post("/rebuild", "a\nb\nc\n").ok();
    for (upload, newer, status) in [("a\nb\nc\nd\n", "b", 409), ("", "c", 200)] {
        let release = origin.hold(http_reply(200, "", "a\n"));
        std::thread::scope(|scope| {
            let held = scope.spawn(|| slow.send("POST", "/rebuild", &[], upload));
            eventually("the allowlist is being read", || origin.requests().len() == 1);
            origin.answer(&[http_reply(200, "", format!("{newer}\n"))]);
            fast.post_nothing("/rebuild").ok();
            drop(release);
            assert_eq!(held.join().unwrap().status, status);
        });
        eventually("it has the later one", || slow.contains("a") && !slow.contains(newer));
    }
}

#[test]
fn stats_count_what_each_allowlist_overrules_on_every_replica() {
    let dir = Dir::new();
    let list = dir.write("list.txt", ".a.example\nx.b.example\ny.b.example\nc.example\nd.example\n");
    let inside = dir.write("inside.txt", "www.a.example\nmail.a.example\nc.example\nother.example\n");
    let around = dir.write("around.txt", "@@||b.example^\n");
    let counts = |server: &Server| -> Vec<Value> {
        server.stats()["sources"]
            .as_array()
            .unwrap()
            .iter()
            .map(|source| source["overrules"].clone())
            .collect()
    };
    let args = [&list, "--key-type", "domain", "--except", &inside, "--except", &around];
    assert_eq!(counts(&Server::start(&args[..5])), [Value::Null, json!(2)]);
    let first = replica(&dir, &args);
    for server in [&first, &replica(&dir, &args)] {
        assert_eq!(counts(server), [Value::Null, json!(2), json!(2)]);
    }
    first.post("/rebuild", "b.example\n").ok();
    assert_eq!(counts(&first), [Value::Null, json!(0), json!(1)]);
}

#[test]
fn a_feed_whose_exceptions_overrule_another_source_raises_a_notice() {
    let dir = Dir::new();
    let feed = dir.write("feed.txt", "||a.example^\n@@||ok.a.example^\n@@||b.example^\n");
    let inspect = |ours: &str| {
        let ours = dir.write("ours.txt", ours);
        [[&feed, &ours], [&ours, &feed]].map(|[first, second]| {
            run(&["inspect", first, second, "--strict", "--json"]).json()["warnings"].clone()
        })
    };
    assert_eq!(inspect("c.example\n"), [json!([]), json!([])]);
    for warnings in inspect("c.example\nx.b.example\nok.a.example\n") {
        assert!(text(&warnings[0]).contains("feed.txt overrule entries of other sources (2;"), "{warnings}");
    }
}
