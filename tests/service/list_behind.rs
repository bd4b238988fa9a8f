//! Edits on a replica that has not loaded a set's newest list.

use std::path::PathBuf;

use crate::support::*;

#[test]
fn edits_reach_a_replica_whose_list_is_behind_but_their_forgets_do_not() {
    let dir = Dir::new();
    let writer = replica(&dir, &[]);
    writer.post("/rebuild", "old\n").ok();
    let behind = replica(&dir, &["--max-memory", "28MiB"]);
    writer.post("/rebuild", list(0..400_000)).ok();
    writer.send("PUT", "/keys/key0", &[], "").ok();
    eventually("it has the edit", || behind.contains("key0"));
    // The list that it has would now say no, which the set never did after the add.
    let generation = writer.send("DELETE", "/edits?key=key0", &[], "").ok()["generation"].clone();
    eventually("it has seen that", || behind.stats()["store"]["generation"] == generation);
    assert!(behind.contains("key0") && behind.contains("old") && behind.stats()["stale"] == true);
}

/// A replica that polls only when it has to.
fn follower(dir: &Dir) -> Server {
    Server::start(&["--store", &dir.path("store"), "--poll", "1h"])
}

/// Publishes `list`, and moves its snapshot aside. Returns where the snapshot belongs.
fn publish_unloadable(dir: &Dir, writer: &Server, list: &'static str) -> PathBuf {
    let published = writer.post("/rebuild", list).ok();
    let snapshot = stored(dir, text(&published["version"])).remove(0);
    std::fs::rename(&snapshot, dir.path("aside")).unwrap();
    snapshot
}

#[test]
fn an_edit_that_its_own_batch_ends_is_never_served() {
    let dir = Dir::new();
    let writer = replica(&dir, &[]);
    writer.post("/rebuild", "old\n").ok();
    let behind = follower(&dir);
    publish_unloadable(&dir, &writer, "new\n");
    let ended = |key| json!({ "key": key, "expires_at": "2020-01-01T00:00:00Z" });
    writer
        .post("/edits", json!({ "add": ["never", ended("never"), ended("kept"), "kept"] }).to_string())
        .ok();
    behind.send("PUT", "/keys/own", &[], "").ok();
    assert_eq!(["never", "kept", "own", "old"].map(|key| behind.contains(key)), [false, true, true, true]);
}

#[test]
fn the_edits_of_a_deleted_set_are_not_mixed_with_those_of_its_successor() {
    let dir = Dir::new();
    let writer = replica(&dir, &[]);
    writer.post("/rebuild", "old\n").ok();
    writer.send("PUT", "/keys/of-old", &[], "").ok();
    let behind = follower(&dir);
    writer.send("DELETE", "/sets/default", &[], "").ok();
    publish_unloadable(&dir, &writer, "new\n");
    writer.send("PUT", "/keys/of-new", &[], "").ok();
    behind.send("PUT", "/keys/own", &[], "").refused(503, "not_ready", "no edit was made");
    assert_eq!(["of-old", "of-new", "own"].map(|key| behind.contains(key)), [true, false, false]);
}

#[test]
fn the_edit_of_a_network_is_not_acknowledged_while_a_forgotten_edit_hides_it() {
    let dir = Dir::new();
    let writer = replica(&dir, &["--key-type", "ip"]);
    writer.post("/rebuild", "192.0.2.1\n").ok();
    writer.send("PUT", "/keys/10.1.2.3", &[], "").ok();
    let behind = follower(&dir);
    let snapshot = publish_unloadable(&dir, &writer, "192.0.2.2\n");
    writer.send("DELETE", "/edits?key=10.1.2.3", &[], "").ok();
    // No edit that is served could contradict this add.
    behind.post("/edits", r#"{"add":["172.16.0.0/12"]}"#).ok();
    std::thread::scope(|scope| {
        let removal = scope.spawn(|| {
            behind.post("/edits", r#"{"remove":["10.0.0.0/8"]}"#).ok();
            behind.contains("10.1.2.3")
        });
        eventually("the removal is applied", || behind.stats()["edits"]["removed"] == 1);
        std::thread::sleep(std::time::Duration::from_millis(500));
        std::fs::rename(dir.path("aside"), &snapshot).unwrap();
        // Each commit has the load tried again.
        eventually("the list loads", || {
            behind.send("PUT", "/keys/198.51.100.1", &[], "").ok();
            behind.contains("192.0.2.2")
        });
        assert!(!removal.join().unwrap());
    });
}
