//! Edits in a store: across replicas, restarts and outages, and what they leave in it.

use std::fs;

use crate::support::*;

fn put(server: &Server, key: &str) -> Value {
    server.send("PUT", &format!("/keys/{key}"), &[], "").ok()
}

/// A checkpoint in the background can take the last of the room for a moment.
fn put_near_the_limit(server: &Server, key: &str) {
    eventually("the edit is taken", || {
        let status = server.send("PUT", &format!("/keys/{key}"), &[], "").status;
        assert!([200, 507].contains(&status), "{status}");
        status == 200
    });
}

/// The paths of the files under `folder`, in order.
fn files(dir: &Dir, folder: &str) -> Vec<String> {
    let mut found = Vec::new();
    for entry in fs::read_dir(dir.path(folder)).into_iter().flatten().flatten() {
        let path = format!("{folder}/{}", entry.file_name().to_str().unwrap());
        found.extend(if entry.path().is_dir() { files(dir, &path) } else { vec![path] });
    }
    found.sort();
    found
}

fn edit_objects(dir: &Dir, folder: &str) -> Vec<String> {
    files(dir, folder).into_iter().filter(|path| path.ends_with(".edits")).collect()
}

/// More than the log keeps, so that it is moved to an object.
fn add_many(server: &Server, parameters: &str) {
    let keys: Vec<_> = (0..5000).map(|number| format!("{number:01000}")).collect();
    server.post(&format!("/edits{parameters}"), json!({ "add": keys }).to_string()).ok();
}

#[test]
fn edits_reach_every_replica_and_outlive_rebuilds_rollbacks_and_restarts() {
    let dir = Dir::new();
    let first = replica(&dir, &[]);
    let second = Server::start(&["--store", &dir.path("store"), "--poll", "1h"]);
    first.post("/rebuild", "revoked\nlisted\n").ok();
    has(&second.send("DELETE", "/keys/revoked", &[], "").ok(), json!({ "durable": true, "changed": 1 }));
    let generation = put(&first, "added")["generation"].clone();
    has(&second.get(&format!("/contains/added?min_generation={generation}")).ok(), json!({ "member": true }));
    second.post("/rebuild", "revoked\nnew\n").ok();
    assert!(second.contains("added") && !second.contains("revoked"));
    first.post_nothing("/rollback").ok();
    drop((first, second));
    let restarted = replica(&dir, &[]);
    assert_eq!(
        restarted.post("/contains", "added\nrevoked\nlisted\nnew\n").ok()["members"],
        json!([true, false, true, false])
    );
}

#[test]
fn of_racing_adds_exactly_one_changes_the_answer() {
    let dir = Dir::new();
    let replicas = [(); 3].map(|()| replica(&dir, &["--start-empty"]));
    let changed: u64 = std::thread::scope(|scope| {
        let add_all = |server| {
            (0..60).map(|key| put(server, &key.to_string())["changed"].as_u64().unwrap()).sum::<u64>()
        };
        let clients: Vec<_> =
            replicas.iter().cycle().take(9).map(|server| scope.spawn(move || add_all(server))).collect();
        clients.into_iter().map(|client| client.join().unwrap()).sum()
    });
    assert_eq!(changed, 60);
}

#[test]
fn the_first_edit_ends_the_old_log_with_an_entry_that_the_first_release_refuses() {
    let dir = Dir::new();
    let server = replica(&dir, &["--start-empty"]);
    let formats = || -> Vec<_> {
        let read =
            |path: &String| serde_json::from_slice::<Value>(&fs::read(dir.path(path)).unwrap()).unwrap();
        files(&dir, "store/log").iter().map(|path| read(path)["format"].clone()).collect()
    };
    server.send("DELETE", "/edits?key=a", &[], "").ok();
    server.send("DELETE", "/edits", &[], "").ok();
    server.post("/edits", r#"{"add":[]}"#).ok();
    server.post("/rebuild?clear_edits=true", "a\n").ok();
    assert_eq!((formats(), files(&dir, "store/log2")), (vec![json!(1); 2], vec![]));
    put(&server, "b");
    for number in 0..110 {
        server.post("/rebuild", list(0..number + 1)).ok();
    }
    assert_eq!(formats(), [1, 1, 2]);

    // A backup that lacks the new folder must not pass for a store with no edits.
    drop(server);
    fs::remove_dir_all(dir.path("store/log2")).unwrap();
    run(&["serve", "--listen", "127.0.0.1:0", "--start-empty", "--store", &dir.path("store")])
        .fails_with("restore that too");
}

#[test]
#[ignore = "waits some minutes for the background work"]
fn soak_the_store_shrinks_once_its_edits_have_expired() {
    let dir = Dir::new();
    let server = replica(&dir, &["--start-empty"]);
    put(&server, "lasting");
    for number in 0..1100 {
        put(&server, &format!("{number}?ttl=1"));
    }
    add_many(&server, "?ttl=1");
    let size = |path: &String| fs::metadata(dir.path(path)).map_or(0, |found| found.len());
    let is_small =
        || files(&dir, "store").len() < 12 && files(&dir, "store").iter().map(size).sum::<u64>() < 20_000;
    eventually("they are in objects", || !edit_objects(&dir, "store").is_empty());
    let mut rebuilds = 0..;
    eventually_within(300, "the checkpoint is written, whatever else is rebuilt", || {
        server.post("/sets/other/rebuild", list(0..1 + rebuilds.next().unwrap() % 2)).ok();
        std::thread::sleep(std::time::Duration::from_secs(1));
        edit_objects(&dir, "store").iter().map(size).sum::<u64>() < 100
    });
    server.send("DELETE", "/sets/other", &[], "").ok();
    eventually_within(240, "the store is small", is_small);
    assert_eq!(replica(&dir, &[]).get("/edits").ok(), json!({ "add": [{ "key": "lasting" }], "remove": [] }));
}

#[test]
fn a_follower_restarts_from_its_cache_with_every_edit() {
    let dir = Dir::new();
    let writer = replica(&dir, &["--start-empty"]);
    let cached = || replica(&dir, &["--cache", &dir.path("cache"), "--read-only"]);
    let follower = cached();
    add_many(&writer, "");
    let names = |folder| -> Vec<_> {
        edit_objects(&dir, folder).iter().map(|path| path[path.len() - 48..].to_owned()).collect()
    };
    // After the checkpoint, which has the mark of the segment that it replaces, nothing more is written.
    // If the seal comes before the edits have loaded, the checkpoint waits up to a minute for its turn.
    eventually_within(150, "there is a checkpoint", || follower.stats()["store"]["generation"] == 4);
    eventually("the cache has it", || names("cache") == names("store"));
    for key in ["a", "b", "c"] {
        put(&writer, key);
        eventually("the follower has it", || follower.contains(key));
    }
    drop((writer, follower));
    fs::rename(dir.path("store"), dir.path("away")).unwrap();
    let restarted = cached();
    has(&restarted.stats(), json!({ "stale": true }));
    assert_eq!(restarted.stats()["edits"]["added"], 5003);
}

#[test]
fn a_set_whose_edits_cannot_be_loaded_is_never_served_without_them() {
    let dir = Dir::new();
    let writer = replica(&dir, &["--start-empty"]);
    add_many(&writer, "");
    eventually("they are in an object", || writer.stats()["store"]["generation"].as_u64() >= Some(3));
    drop(writer);
    for object in edit_objects(&dir, "store") {
        let mut bytes = fs::read(dir.path(&object)).unwrap();
        bytes[5000] ^= 1;
        dir.write(&object, bytes);
    }
    let server = Server::launch(&["--store", &dir.path("store"), "--start-empty", "--poll", "50ms"], &[]);
    eventually("the load fails", || text(&server.stats()["store"]["error"]["detail"]).contains("damaged"));
    server.get("/contains/a").refused(503, "not_ready", "has not loaded");
    server.send("PUT", "/keys/a", &[], "").refused(503, "not_ready", "no edit was made");
    assert_eq!(server.get("/readyz").status, 503);
    server.send("DELETE", "/edits", &[], "").ok();
    assert!(!server.ready().contains("a"));
}

#[test]
fn start_empty_creates_only_a_set_that_the_store_lacks() {
    let dir = Dir::new();
    let source = dir.write("list.txt", "a\n");
    let config = format!(
        "[sets.revoked]\nstart_empty = true\nkey_type = 'uuid'\n[sets.fed]\nsource = '{source}'\nstart_empty = true\n"
    );
    let config = dir.write("memberd.toml", config);
    let server = replica(&dir, &["--config", &config]);
    assert!(server.log().contains("`start_empty = true` has no effect"));
    has(&server.get("/sets/revoked/stats").ok(), json!({ "keys": 0, "key_type": "uuid" }));
    has(&server.get("/sets/fed/stats").ok(), json!({ "keys": 1 }));
    assert_eq!(server.get("/contains/a").status, 503);
    server.post("/rebuild", "a\n").ok();
    assert!(replica(&dir, &["--start-empty"]).contains("a"));

    shell(&dir, "rm store/snapshots/default/*");
    let broken = Server::launch(&["--store", &dir.path("store"), "--start-empty"], &[]);
    eventually("the load fails", || broken.log().contains("would not load"));
    broken.get("/contains/a").refused(503, "not_ready", "has not loaded");
}

#[test]
fn past_max_stale_a_replica_fails_closed_until_the_store_is_back() {
    let dir = Dir::new();
    let strict = replica(&dir, &["--start-empty", "--max-stale", "2s"]);
    let lenient = replica(&dir, &[]);
    put(&lenient, "a");
    fs::rename(dir.path("store"), dir.path("away")).unwrap();
    eventually("it turns unready", || strict.get("/readyz").status == 503);
    for path in ["/contains/a", "/bloom/a", "/filter", "/readyz"] {
        strict.get(path).refused(503, "not_ready", "--max-stale");
    }
    assert!(strict.stats()["stale"] == true && lenient.contains("a"));
    fs::rename(dir.path("away"), dir.path("store")).unwrap();
    eventually("it answers again", || strict.get("/contains/a").text().contains("true"));
    run(&["serve", "--check-config", "--store", "s", "--max-stale", "1s"]).fails_with("twice --poll");
}

#[test]
fn a_log_that_is_begun_anew_is_not_followed_by_a_replica_that_has_edits() {
    for has_source in [false, true] {
        let dir = Dir::new();
        let source = dir.write("list.txt", "listed\n");
        let args = [if has_source { &source } else { "--start-empty" }, "--max-stale", "2s"];
        let running = replica(&dir, &args);
        put(&running, "revoked");
        fs::rename(dir.path("store"), dir.path("lost")).unwrap();
        let _new = replica(&dir, &args);
        eventually("it is refused", || {
            text(&running.stats()["store"]["error"]["detail"]).contains("begun anew")
        });
        eventually("it fails closed", || running.get("/contains/revoked").status == 503);
        assert_eq!(running.get("/edits").status, 503);
        assert_eq!(running.get("/edits?allow_stale=true").ok()["add"], json!([{ "key": "revoked" }]));
    }
}

#[test]
fn a_set_that_started_empty_takes_a_new_key_type_unless_it_has_edits() {
    let dir = Dir::new();
    drop(replica(&dir, &["--start-empty"]));
    let server = replica(&dir, &["--start-empty", "--key-type", "hex"]);
    put(&server, "AB");
    assert!(server.contains("ab"));
    let args = [
        "serve",
        "--listen",
        "127.0.0.1:0",
        "--start-empty",
        "--key-type",
        "uuid",
        "--store",
        &dir.path("store"),
    ];
    run(&args).fails_with("the set has edits");
}

#[test]
fn a_follower_at_the_memory_limit_reloads_after_a_checkpoint() {
    let dir = Dir::new();
    let args = ["--start-empty", "--max-memory", "60MiB"];
    let [writer, follower] = [(); 2].map(|()| replica(&dir, &args));
    let add = |number: u32| {
        let keys: Vec<_> = (0..500).map(|key| format!("{number}-{key:01000}")).collect();
        writer.post("/edits", json!({ "add": keys }).to_string()).status
    };
    let full = (0..200).find(|&number| add(number) != 200).unwrap();
    put_near_the_limit(&writer, "marker");
    eventually("the follower has them", || follower.contains("marker"));
    follower.signal("STOP");
    let before = edit_objects(&dir, "store");
    for key in 0..2000 {
        writer
            .send("DELETE", &format!("/edits?key={}-{:01000}", full - 1 - key / 500, key % 500), &[], "")
            .ok();
    }
    eventually("a checkpoint has replaced all that it knows", || {
        // The room that was freed comes back within a few seconds. An edit that is taken must be served.
        let status = add(0);
        assert!([200, 507].contains(&status), "{status}");
        status == 200 && !edit_objects(&dir, "store").iter().any(|object| before.contains(object))
    });
    put_near_the_limit(&writer, "revoked");
    follower.signal("CONT");
    // It may refuse lookups while it loads the edits again.
    eventually("it has caught up", || follower.get("/contains/revoked").text().contains(r#""member":true"#));
}
