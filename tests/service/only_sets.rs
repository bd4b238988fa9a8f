//! `--only-sets`.

use crate::support::*;

/// A store with the sets a, b and c, each with one edit.
fn three_sets(dir: &Dir) -> Server {
    let server = replica(dir, &[]);
    for set in ["a", "b", "c"] {
        server.post(&format!("/sets/{set}/rebuild"), format!("listed-{set}\n")).ok();
        server.send("PUT", &format!("/sets/{set}/keys/added"), &[], "").ok();
    }
    server
}

#[test]
fn other_sets_are_unknown_and_are_not_waited_for() {
    let dir = Dir::new();
    drop(three_sets(&dir));
    shell(&dir, "rm store/snapshots/c/*.snapshot");
    let server = replica(&dir, &["--only-sets", "a,b,later", "--max-stale", "5s"]);
    assert_eq!(server.get("/sets/a/contains/added").ok()["member"], true);
    assert_eq!(server.get("/sets").ok()["sets"].as_array().unwrap().len(), 2);
    eventually("it has warned", || server.log().contains("does not exist yet"));
    for (method, path) in [
        ("GET", "/sets/c/contains/added"),
        ("GET", "/sets/c/contains/added?min_generation=6"),
        ("GET", "/sets/c/stats"),
        ("GET", "/sets/c/versions"),
        ("GET", "/sets/c/filter"),
        ("GET", "/sets/c/edits"),
        ("GET", "/contains/added"),
        ("PUT", "/sets/c/keys/x"),
        ("DELETE", "/sets/c/edits"),
        ("DELETE", "/sets/c"),
        ("POST", "/sets/c/rollback"),
        ("POST", "/sets/c/rebuild"),
        ("POST", "/sets/new/rebuild"),
    ] {
        let body = if path.ends_with("rebuild") { "x\n" } else { "" };
        server.send(method, path, &[], body).refused(404, "unknown_set", "--only-sets");
    }
    server.post("/lookup", r#"{"a":["x"],"c":["x"]}"#).refused(404, "unknown_set", "--only-sets");
    assert_eq!(server.post("/sets/later/rebuild", "x\n").ok()["keys"], 1);
}

#[test]
fn its_writes_leave_the_other_sets_whole() {
    let dir = Dir::new();
    let writer = three_sets(&dir);
    // The edits of c are enough for a segment. The manifest carries the one edit of b.
    let many: Vec<_> = (0..1000).map(|number| format!("many{number}")).collect();
    writer.post("/sets/c/edits", json!({ "add": many }).to_string()).ok();
    let versions = writer.get("/sets/c/versions").ok();
    drop(writer);
    let server = replica(&dir, &["--only-sets", "a", "--keep", "1"]);
    for round in 0..3 {
        server.post("/sets/a/rebuild", list(0..round + 1)).ok();
    }
    // Enough for the log to be sealed, which concerns every set's edits.
    for number in 0..1010 {
        server.send("PUT", &format!("/sets/a/keys/edit{number}"), &[], "").ok();
    }
    eventually("the edits of c are moved", || {
        let mut files = std::fs::read_dir(dir.path("store/snapshots/c")).unwrap();
        files.any(|file| file.unwrap().path().extension().is_some_and(|kind| kind == "edits"))
    });
    server.send("DELETE", "/sets/a", &[], "").ok();
    let whole = replica(&dir, &[]);
    assert_eq!(
        whole.post("/sets/c/contains", "listed-c\nadded\nx\n").ok()["members"],
        json!([true, true, false])
    );
    assert_eq!(whole.get("/sets/b/contains/added").ok()["member"], true);
    assert_eq!(whole.get("/sets/c/versions").ok(), versions);
}

#[test]
fn one_config_file_serves_every_group_of_machines() {
    let dir = Dir::new();
    dir.write("a.txt", "x\n");
    let config = dir.write(
        "memberd.toml",
        "[sets.a]\nsource = 'a.txt'\n[sets.b]\nsource = 'elsewhere.txt'\nredis_key = 'app:b'\n",
    );
    let server = Server::start(&["--config", &config, "--only-sets", "a", "--redis-listen", "127.0.0.1:0"]);
    let mut redis = Redis::connect(&server);
    assert_eq!(server.get("/sets/a/contains/x").ok()["member"], true);
    for command in ["EXISTS app:b", "SISMEMBER b x", "SADD b x"] {
        assert!(redis.ask(command).contains("--only-sets"), "{command:?}");
    }
    run(&["serve", &dir.path("a.txt"), "--only-sets", "a", "--check-config"]).fails_with("add default");
    run(&["serve", "--only-sets", "a,,b", "--check-config"]).fails_with("--only-sets");
}
