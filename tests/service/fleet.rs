//! Replicas on a directory store. tests/system does the same behind HAProxy and on S3.

use std::fs;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use crate::support::*;

/// The key counts of the kept versions, newest first, and which is live.
fn history(server: &Server) -> Vec<(u64, bool)> {
    let versions = server.get("/versions").ok();
    versions["versions"]
        .as_array()
        .unwrap()
        .iter()
        .map(|kept| (kept["keys"].as_u64().unwrap(), kept["live"] == true))
        .collect()
}

#[test]
fn one_push_reaches_every_replica() {
    let dir = Dir::new();
    let (writer, mapped) = (replica(&dir, &[]), replica(&dir, &["--mmap"]));
    let sleepy = Server::start(&["--store", &dir.path("store"), "--poll", "1h"]);
    for round in 1..=10 {
        let pushed =
            [&writer, &mapped][round as usize % 2].post("/rebuild?delta=0.2", list(0..round * 100)).ok();
        has(&pushed, json!({ "durable": true, "generation": round, "added": 100 }));
        let answers = [&writer, &mapped, &sleepy]
            .map(|server| server.post(&format!("/bloom?min_generation={round}"), list(0..3000)).ok());
        assert!(
            answers[0]["version"] == pushed["version"]
                && answers[0] == answers[1]
                && answers[0] == answers[2]
        );
    }
    sleepy.get("/contains/a?min_generation=11").refused(503, "not_ready", "generation 11");
    writer.post("/sets/new/rebuild", "a\n").ok();
    assert_eq!(sleepy.get("/sets/new/contains/a?min_generation=11").ok()["member"], true);
    writer.send("DELETE", "/sets/new", &[], "").ok();
    sleepy.get("/sets/new/contains/a?min_generation=12").refused(404, "unknown_set", "");
    eventually("polling alone finds it", || mapped.stats()["store"]["generation"] == 12);
    if cfg!(target_os = "linux") {
        assert!(fs::read_to_string(format!("/proc/{}/maps", mapped.pid())).unwrap().contains(".snapshot"));
    }
}

#[test]
fn rollback_walks_back_through_what_was_live() {
    let dir = Dir::new();
    let server = replica(&dir, &["--keep", "3"]);
    let versions =
        [1, 2, 3, 4].map(|keys| text(&server.post("/rebuild", list(0..keys)).ok()["version"]).to_owned());
    assert_eq!((history(&server), stored(&dir, "").len()), (vec![(4, true), (3, false), (2, false)], 3));
    has(
        &server.post_nothing("/rollback").ok(),
        json!({ "version": versions[2], "previous": versions[3], "generation": 5, "removed": 1, "changed": true }),
    );
    assert_eq!(server.post_nothing("/rollback").ok()["keys"], 2);
    server.post_nothing("/rollback").refused(404, "unknown_version", "no earlier");
    server.post_nothing(&format!("/rollback?to={}", versions[0])).refused(404, "unknown_version", "not kept");
    server.post("/rebuild", list(0..5)).ok();
    assert_eq!(
        server.post_nothing("/rollback").ok()["keys"],
        2,
        "not to a version that was itself rolled back"
    );
    assert_eq!(server.post_nothing(&format!("/rollback?to={}", versions[3])).ok()["keys"], 4);
    assert_eq!(history(&replica(&dir, &[])), [(5, false), (4, true), (2, false)]);
}

#[test]
fn simultaneous_pushes_leave_one_history() {
    let dir = Dir::new();
    let servers = [(); 2].map(|()| replica(&dir, &["--keep", "100"]));
    let mut pushes: Vec<Value> = std::thread::scope(|scope| {
        let push = |side: u32| {
            (0..20)
                .map(|round| servers[side as usize].post("/rebuild", list(0..1 + 2 * round + side)).ok())
                .collect::<Vec<_>>()
        };
        [0, 1]
            .map(|side| scope.spawn(move || push(side)))
            .into_iter()
            .flat_map(|writer| writer.join().unwrap())
            .collect()
    });
    pushes.sort_by_key(|push| push["generation"].as_u64());
    for (index, pair) in pushes.windows(2).enumerate() {
        has(&pair[1], json!({ "generation": index + 2, "previous": pair[0]["version"] }));
    }
    for server in &servers {
        let kept = server.get("/versions?min_generation=40").ok();
        assert!(
            kept["versions"]
                .as_array()
                .unwrap()
                .iter()
                .rev()
                .map(|kept| &kept["version"])
                .eq(pushes.iter().map(|push| &push["version"]))
        );
    }
    assert_eq!(stored(&dir, "").len(), 40);
}

#[test]
fn the_loser_of_a_race_is_guarded_against_the_winner() {
    let dir = Dir::new();
    let (slow, fast) = (replica(&dir, &[]), replica(&dir, &[]));
    fast.post("/rebuild", list(0..10)).ok();
    let mut upload = slow.begin_post("/rebuild", 4, "a\n");
    eventually("the upload has begun", || slow.stats()["rebuilding"]["bytes_read"] == 2);
    fast.post("/rebuild", list(0..2000)).ok();
    std::io::Write::write_all(&mut upload, b"b\n").unwrap();
    assert!(read_until_closed(upload).contains("shrink from 2000"));
}

#[test]
fn kill_9_during_a_publish_leaves_the_old_version_or_the_new() {
    const KEYS: u32 = 20_000;
    let dir = Dir::new();
    let mut server = replica(&dir, &[]);
    let started = Instant::now();
    server.post("/rebuild", list(0..KEYS)).ok();
    let (span, mut live) = (started.elapsed(), 0);
    for round in 1..=30 {
        let acknowledged = std::thread::scope(|scope| {
            let push = scope
                .spawn(|| server.try_send("POST", "/rebuild", &[], list(round..round + KEYS).as_bytes()));
            std::thread::sleep(span * round / 20);
            server.kill();
            push.join().unwrap().is_ok_and(|reply| reply.status == 200)
        });
        server = replica(&dir, &[]);
        if server.contains(&format!("key{}", round + KEYS - 1)) {
            live = round;
        }
        assert!(live == round || !acknowledged);
        let truth: Vec<bool> = (0..KEYS + 40).map(|key| (live..live + KEYS).contains(&key)).collect();
        assert!(server.post("/contains", list(0..KEYS + 40)).ok()["members"] == json!(truth));
    }
}

#[test]
fn a_refused_list_is_never_served_later() {
    let dir = Dir::new();
    let source = dir.write("list.txt", list(0..2000));
    let first = replica(&dir, &[&source]);
    dir.write("list.txt", list(0..10));
    first.post_nothing("/rebuild").refused(422, "guard_refused", "shrink");
    drop(first);
    let restarted = replica(&dir, &[&source]);
    assert_eq!(restarted.stats()["source"]["error"]["code"], "guard_refused");
    for server in [restarted, replica(&dir, &[]), replica(&dir, &[&dir.path("missing.txt")])] {
        assert_eq!(history(&server), [(2000, true)]);
    }
}

#[test]
fn a_rollback_lasts_until_the_source_really_changes() {
    let dir = Dir::new();
    let source = dir.write("list.txt", "good\n");
    let watching = || replica(&dir, &[&source, "--watch", "30ms"]);
    let server = watching();
    dir.write("list.txt", "bad\n");
    eventually("the bad list is live", || server.contains("bad") && server.stats()["rebuilding"].is_null());
    server.post_nothing("/rollback").ok();
    assert!(watching().contains("good"));

    fs::remove_file(&source).unwrap();
    eventually("the watcher has looked", || !server.stats()["source"]["error"].is_null());
    dir.write("list.txt", "# made again today\nbad\n");
    eventually("the watcher has looked again", || server.stats()["source"]["error"].is_null());
    assert!(server.contains("good") && watching().contains("good"));

    assert!(server.post_nothing("/rebuild").ok()["changed"] == true && server.contains("bad"));
    drop(server);
    dir.write("list.txt", "mended\n");
    assert!(watching().contains("mended"));
}

#[test]
fn uploads_and_their_options_outlast_restarts_until_the_flags_change() {
    let dir = Dir::new();
    let source = dir.write("list.txt", "AA\n");
    replica(&dir, &[&source]).post("/rebuild?key_type=hex", "BB\n").ok();
    assert!(replica(&dir, &[&source]).contains("bb"));
    replica(&dir, &[]).post("/rebuild", "CC\n").ok();
    assert!(replica(&dir, &[&source]).contains("cc"));
    let server = replica(&dir, &[&source, "--delta", "0.1"]);
    has(&server.stats(), json!({ "delta": 0.1, "key_type": "hex" }));
    assert!(server.contains("aa"));
}

#[test]
fn with_the_store_down_reads_go_on_and_the_cache_allows_a_restart() {
    let dir = Dir::new();
    let cached = || replica(&dir, &["--cache", &dir.path("cache")]);
    let server = cached();
    replica(&dir, &[]).post("/rebuild", "a\n").ok();
    server.get("/contains/a?min_generation=1").ok();
    fs::rename(dir.path("store"), dir.path("away")).unwrap();
    dir.write("store", "a file in the way");

    let restarted = cached();
    for server in [&server, &restarted] {
        server.post("/rebuild", "b\n").refused(503, "store_unavailable", "store");
        server.post_nothing("/rollback").refused(503, "store_unavailable", "store");
        assert!(
            server.contains("a") && server.stats()["stale"] == true && server.get("/readyz").status == 200
        );
    }
    run(&["serve", "--store", &dir.path("store")]).fails_with("store");
    fs::remove_file(dir.path("store")).unwrap();
    fs::rename(dir.path("away"), dir.path("store")).unwrap();
    assert_eq!(restarted.post("/rebuild", "b\n").ok()["generation"], 2);
    eventually("the other recovers", || server.contains("b") && server.stats()["stale"] == false);
}

#[test]
fn a_damaged_snapshot_in_the_store_is_refused_and_can_be_mended() {
    let dir = Dir::new();
    let writer = replica(&dir, &[]);
    writer.post("/rebuild", "old\n").ok();
    let follower = Server::start(&["--store", &dir.path("store"), "--poll", "1h"]);
    let path = stored(&dir, text(&writer.post("/rebuild", "new\n").ok()["version"])).remove(0);
    let mut bytes = fs::read(&path).unwrap();
    *bytes.last_mut().unwrap() ^= 1;
    fs::write(&path, bytes).unwrap();

    follower.get("/contains/new?min_generation=2").refused(503, "not_ready", "");
    let stats = follower.stats();
    assert!(
        follower.contains("old")
            && stats["stale"] == true
            && text(&stats["store"]["error"]["detail"]).contains("checksum")
    );
    let newcomer = Server::launch(&["--store", &dir.path("store"), "--poll", "50ms"], &[]);
    eventually("the newcomer has tried", || newcomer.log().contains("damaged"));
    std::thread::sleep(Duration::from_millis(100));
    newcomer.get("/readyz").refused(503, "not_ready", "");
    newcomer.get("/contains/new").refused(503, "not_ready", "");
    writer.post("/rebuild?force=true", "new\n").ok();
    assert!(newcomer.ready().contains("new"));
}

#[test]
fn s3_without_credentials_refuses_to_start() {
    let nobody = MockOrigin::start(http_reply(500, "", ""));
    let endpoint = format!("http://{}", nobody.address);
    // Half of a dummy pair: even if the check were broken, the client could not fall back on a role.
    let variables = [
        ("AWS_ENDPOINT", endpoint.as_str()),
        ("AWS_METADATA_ENDPOINT", &endpoint),
        ("AWS_ACCESS_KEY_ID", "dummy"),
    ];
    for args in [&["serve", "--store", "s3://bucket/prefix"][..], &["inspect", "s3://bucket/list.txt"]] {
        let output = memberd(args).envs(variables).output().unwrap();
        assert!(
            output.status.code() == Some(2)
                && String::from_utf8_lossy(&output.stderr).contains("--s3-instance-credentials")
        );
    }
    assert!(nobody.requests().is_empty());
}

#[test]
fn a_slow_upload_cannot_undo_a_change_of_key_type() {
    let dir = Dir::new();
    let (slow, fast) = (replica(&dir, &[]), replica(&dir, &[]));
    let mut upload = slow.begin_post("/rebuild", 4, "A\n");
    eventually("the upload has begun", || slow.stats()["rebuilding"]["bytes_read"] == 2);
    fast.post("/rebuild?key_type=nocase", "A\n").ok();
    std::io::Write::write_all(&mut upload, b"B\n").unwrap();
    assert!(read_until_closed(upload).starts_with("HTTP/1.1 409"));
    assert_eq!(slow.get("/contains/a?min_generation=1").ok()["member"], true);
}

#[test]
fn an_approximate_replica_cannot_take_the_table_from_the_others() {
    let dir = Dir::new();
    let (exact, approximate) = (replica(&dir, &[]), replica(&dir, &["--approximate-only"]));
    exact.post("/rebuild", "a\n").ok();
    approximate.post("/rebuild", "b\n").refused(422, "guard_refused", "--approximate-only");
    assert!(exact.contains("a") && approximate.get("/bloom/a?min_generation=1").ok()["maybe"] == true);
}

#[test]
fn one_set_that_will_not_load_does_not_keep_the_cache_from_the_others() {
    let dir = Dir::new();
    let cached =
        || Server::start(&["--store", &dir.path("store"), "--cache", &dir.path("cache"), "--poll", "1h"]);
    let writer = replica(&dir, &[]);
    for path in ["/rebuild", "/sets/other/rebuild"] {
        writer.post(path, "old\n").ok();
    }
    let follower = cached();
    let damaged = writer.post("/rebuild", "new\n").ok();
    fs::write(stored(&dir, text(&damaged["version"])).remove(0), "damaged").unwrap();
    writer.post("/sets/other/rebuild", "new\n").ok();
    let never_loaded = writer.post("/sets/third/rebuild", "third\n").ok();
    shell(&dir, "rm store/snapshots/third/*");
    follower.get(&format!("/sets/other/contains/new?min_generation={}", never_loaded["generation"])).ok();
    drop((follower, writer));

    shell(&dir, "mv store away; touch store");
    let restarted = cached();
    assert_eq!(restarted.get("/sets/other/contains/new?min_generation=4").ok()["member"], true);
    assert!(restarted.contains("old") && restarted.stats()["stale"] == true);
    restarted.get("/contains/new?min_generation=3").refused(503, "not_ready", "");
}

#[test]
fn the_sweep_and_the_cache_delete_only_what_memberd_made() {
    const OURS: &str = "0123456789abcdef-0123456789abcdef-01234567.snapshot";
    let dir = Dir::new();
    let cached = || replica(&dir, &["--cache", &dir.path("cache")]);
    cached().post("/rebuild", "a\n").ok();
    let cache = fs::read_dir(dir.path("cache")).unwrap().next().unwrap().unwrap().file_name();
    let cache = format!("cache/{}", cache.display());
    let day_old = |name: &String| {
        let path = dir.write(name, "precious");
        let then = std::time::SystemTime::now() - Duration::from_secs(25 * 3600);
        fs::File::open(&path).unwrap().set_modified(then).unwrap();
        PathBuf::from(path)
    };
    let theirs = [
        "store/snapshots/mine.snapshot".into(),
        "store/snapshots/default/mine.snapshot".into(),
        format!("store/snapshots/{OURS}"),
        format!("store/snapshots/copies/default/{OURS}"),
        format!("store/snapshots/default/old-{OURS}"),
        format!("{cache}/mine.snapshot"),
        format!("{cache}/default.mine.snapshot"),
        format!("{cache}/notes#1"),
        format!("{cache}/default/{OURS}"),
    ];
    let ours =
        [format!("store/snapshots/zz/{OURS}"), format!("{cache}/zz.{OURS}"), format!("{cache}/zz.{OURS}#1")];
    let theirs = theirs.each_ref().map(day_old);
    let ours = ours.each_ref().map(day_old);
    let young = dir.write(&format!("store/snapshots/default/{OURS}"), "its writer may yet publish it");

    let server = cached();
    eventually("memberd's own leftovers are gone", || ours.iter().all(|path| !path.exists()));
    server.post("/rebuild", "b\n").ok();
    for path in theirs.iter().chain([&young.into()]) {
        assert!(path.exists(), "{}", path.display());
    }
}

#[test]
fn a_slow_read_of_the_source_does_not_undo_a_later_rebuild() {
    // In the second case the later rebuild changes nothing, as the source has gone back.
    for (slowly_read, later) in [("first\n", "second\n"), ("withdrawn\n", "first\n")] {
        let dir = Dir::new();
        let origin = MockOrigin::start(http_reply(200, "", "first\n"));
        let url = format!("http://{}/", origin.address);
        let quick = replica(&dir, &[&url]);
        let held = origin.hold(http_reply(200, "", slowly_read));
        let slow = replica(&dir, &[&url]);
        eventually("the slow read has begun", || origin.requests().len() == 1);
        origin.answer(&[http_reply(200, "", later)]);
        let acknowledged = quick.post_nothing("/rebuild").ok();
        drop(held);
        eventually("the slow read has ended", || !slow.stats()["source"]["checked"].is_null());
        assert_eq!(replica(&dir, &[]).stats()["version"], acknowledged["version"]);
    }
}

#[test]
fn a_slow_read_of_the_source_does_not_undo_a_later_upload_rollback_or_delete() {
    for (method, path, body) in
        [("POST", "/rebuild", "late\n"), ("POST", "/rollback", ""), ("DELETE", "/sets/default", "")]
    {
        let dir = Dir::new();
        let origin = MockOrigin::start(http_reply(200, "", "first\n"));
        let url = format!("http://{}/", origin.address);
        let quick = replica(&dir, &[&url]);
        quick.post("/rebuild", "early\n").ok();
        let held = origin.hold(http_reply(200, "", "second\n"));
        let slow = replica(&dir, &[&url]);
        eventually("the slow read has begun", || origin.requests().len() == 1);
        origin.answer(&[http_reply(200, "", "second\n")]);
        assert_eq!(quick.send(method, path, &[], body).ok()["generation"], 3);
        drop(held);
        eventually("the slow read has given way", || slow.log().contains("landed while the source was read"));
        assert_eq!(replica(&dir, &[]).post("/sets/other/rebuild", "x\n").ok()["generation"], 4);
    }
}

#[test]
fn repeated_rollbacks_end() {
    let dir = Dir::new();
    let server = replica(&dir, &[]);
    for key in ["z", "a", "b", "c", "a", "b"] {
        server.post("/rebuild", format!("{key}\n")).ok();
    }
    for key in ["a", "c", "z"] {
        server.post_nothing("/rollback").ok();
        assert!(server.contains(key), "{key}");
    }
    server.post_nothing("/rollback").refused(404, "unknown_version", "no earlier");
}
