//! Snapshots, filters and samples passed between processes.

use crate::support::*;

#[test]
fn a_snapshot_serves_as_its_list_does() {
    let dir = Dir::new();
    let (source, snapshot) = (dir.write("list.txt", "AB\nCD\n"), dir.path("list.snapshot"));
    let built = run(&["build", &source, "--key-type", "hex", "-o", &snapshot, "--json"]).json();
    let (uploaded, bytes) = (Server::start(&[]), std::fs::read(&snapshot).unwrap());
    uploaded.post("/rebuild", gzip(&bytes)).ok();
    for server in [
        &Server::start(&[&source, "--key-type", "hex"]),
        &Server::start(&[&snapshot]),
        &Server::start(&[&snapshot, "--mmap"]),
        &uploaded,
    ] {
        has(&server.get("/contains/ab").ok(), json!({ "member": true, "version": built["version"] }));
    }
    uploaded.post("/rebuild?key_type=text", &bytes).refused(400, "invalid_request", "key type hex");
    run(&["check", &snapshot, "ab", "--delta", "0.2"]).fails_with("delta 0.01");
    uploaded.post("/rebuild", uploaded.get("/filter").body).refused(422, "guard_refused", "filter file");
    uploaded.post("/rebuild", uploaded.get("/sample").body).refused(400, "invalid_list", "sample");
}

#[test]
fn a_damaged_or_newer_snapshot_is_refused_by_name() {
    let dir = Dir::new();
    let path = dir.path("list.snapshot");
    run(&["build", &dir.write("list.txt", list(0..100)), "-o", &path, "--json"]).json();
    let (good, server) = (std::fs::read(&path).unwrap(), Server::start(&[&path, "--mmap"]));
    let flip = |at: usize, bits: u8| [&good[..at], &[good[at] ^ bits], &good[at + 1..]].concat();
    let cases = [
        (good[..good.len() - 1].to_vec(), "truncated"),
        (good[..5].to_vec(), "truncated"),
        (flip(500, 1), "checksum"),
        (flip(0, 0x80), "magic"),
        (flip(8, 4), "newer format 5"),
    ];
    for (bytes, words) in cases {
        server.post("/rebuild?force=true&format=raw&encoding=latin1", &bytes).refused(
            400,
            "invalid_list",
            words,
        );
        dir.write("list.snapshot", &bytes);
        server.post_nothing("/rebuild").refused(400, "invalid_list", words);
        run(&["check", &path, "key1"]).fails_with(words);
        assert!(server.contains("key99"));
    }
}

#[test]
fn origin_edge_and_check_agree_on_every_probe() {
    let dir = Dir::new();
    let origin =
        Server::launch(&["--delta", "0.05", "--key-type", "nocase"], &[("MEMBERD_READ_TOKEN", "t")]).ready();
    let ask = |method, path, body: String| origin.send(method, path, &[("authorization", "Bearer t")], body);
    ask("POST", "/rebuild", list(0..2000)).ok();
    let source = [&origin.url("/filter"), "--source-token-file", &dir.write("token", "t")];
    let edge = Server::start(&[&source[..], &["--watch", "30ms"]].concat());
    for keys in [0..2000, 500..3000] {
        let version = ask("POST", "/rebuild", list(keys.clone())).ok()["version"].clone();
        eventually("the edge has followed", || edge.stats()["version"] == version);
        let probes = list(0..10_000).to_uppercase();
        let answers = ask("POST", "/bloom", probes.clone()).ok();
        assert!(edge.post("/bloom", &probes).ok() == answers);
        let checked = run_with_input(&[&["check"], &source[..]].concat(), &probes);
        let maybes: Vec<bool> = checked.out.lines().map(|line| line.starts_with("maybe\t")).collect();
        assert!(json!(maybes) == answers["maybe"]);
        assert!(
            maybes.iter().filter(|&&maybe| maybe).count() > keys.len() + 200,
            "false positives were among them"
        );
    }
    edge.get("/contains/key600").refused(409, "approximate_only", "");
    let export = edge.get("/filter");
    assert!(export.body == ask("GET", "/filter", String::new()).body && !export.text().contains("key600"));
    let conditional = |tag| edge.send("GET", "/filter", &[("if-none-match", tag)], "").status;
    assert_eq!([conditional(export.header("etag")), conditional("\"other\"")], [304, 200]);
}

#[test]
fn samples_from_separate_processes_combine() {
    let dir = Dir::new();
    let server = Server::start(&[]);
    server.post("/sets/a/rebuild", list(0..100_000)).ok();
    server.post("/sets/b/rebuild", list(90_000..140_000)).ok();
    let sample = |name, options: &[&str]| {
        run(&[
            &["sample", &dir.write("b.txt", list(90_000..140_000)), "-o", &dir.path(name), "--json"],
            options,
        ]
        .concat())
        .json();
        dir.path(name)
    };
    let (a, b) = (dir.write("a.sample", server.get("/sets/a/sample").body), sample("b.sample", &[]));
    let found = run(&["estimate", &a, &b, "--matching", "7$", "--confidence", "0.9", "--json"]).json();
    for (name, truth) in [("union", 140_000.0), ("intersection", 10_000.0), ("matching", 14_000.0)] {
        let [low, high] = ["low", "high"].map(|end| found[name][end].as_f64().unwrap());
        assert!(low <= truth && truth <= high && high - low < truth / 4.0, "{found}");
    }
    has(&found, server.get("/overlap?sets=a,b&confidence=0.9").ok());
    assert!(run(&["estimate", &a, &b]).out.contains("intersection"));
    run(&["estimate", &a, &sample("seeded", &["--sample-seed", "7"])]).fails_with("different seeds");
    run(&["estimate", &a, &sample("typed", &["--key-type", "nfc"])]).fails_with("different key types");
    server.get("/overlap?sets=a").refused(400, "invalid_request", "sets=a,b");
    server.get("/overlap?sets=a,c").refused(404, "unknown_set", "c");
}

#[test]
fn an_edge_follows_its_origin_again_after_an_upload() {
    let origin = Server::start(&["--delta", "0.1"]);
    origin.post("/rebuild", list(0..2000)).ok();
    let edge = Server::start(&[&origin.url("/filter"), "--watch", "30ms", "--delta", "0.1"]);
    eventually("the upload gets its turn", || edge.post("/rebuild?delta=0.2", list(0..9000)).status == 200);
    let version = origin.post("/rebuild", list(0..2001)).ok()["version"].clone();
    eventually("the edge has followed", || edge.stats()["version"] == version);

    // A delete takes the log's record of the source with it.
    eventually("the delete gets its turn", || edge.send("DELETE", "/sets/default", &[], "").status == 200);
    eventually("the upload gets its turn", || edge.post("/rebuild", list(0..9000)).status == 200);
    let version = origin.post("/rebuild", list(0..2002)).ok()["version"].clone();
    eventually("the edge has followed again", || edge.stats()["version"] == version);
}

#[test]
fn a_snapshot_is_downloaded_only_while_it_is_the_whole_truth() {
    let dir = Dir::new();
    let (list, allowed) = (dir.write("list.txt", ".a.test\tads\n"), dir.write("allowed.txt", "ok.a.test\n"));
    let server = Server::start(&[&list, "--key-type", "domain", "--value", "2", "--except", &allowed]);
    let (reply, version) = (server.get("/sets/default/snapshot"), server.stats()["version"].clone());
    assert_eq!((reply.status, reply.header("etag")), (200, &*version.to_string()));
    assert_eq!(reply.header("cache-control"), "no-store");
    let file = dir.write("got.snapshot", &reply.body);
    assert_eq!(run(&["inspect", &file, "--json"]).json()["version"], version);
    let answers = run(&["check", &file, "x.a.test", "ok.a.test", "--explain"]).out;
    assert_eq!(answers, "yes\tx.a.test\tmatch .a.test\tvalue ads\nno\tok.a.test\texcept ok.a.test\n");

    let known = [("if-none-match", reply.header("etag"))];
    assert_eq!(server.send("GET", "/snapshot", &known, "").status, 304);
    server.send("PUT", "/keys/b.test", &[], "").ok();
    server.send("GET", "/snapshot", &known, "").refused(409, "has_edits", "list_only=true");
    assert_eq!(server.get("/snapshot?list_only=true").body, reply.body);
    server.send("PUT", "/keys/b.test?expires_at=2020-01-01T00:00:00Z", &[], "").ok();
    assert_eq!(server.get("/snapshot").status, 200);
    Server::start(&[&list, "--approximate-only"]).get("/snapshot").refused(
        409,
        "approximate_only",
        "no keys",
    );
}
