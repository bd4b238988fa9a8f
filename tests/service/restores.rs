//! A store that is put back as it was.

use crate::support::*;

/// The commands that the manual gives under `heading`, for a store and caches in the test's folder.
fn documented(heading: &str) -> String {
    let section = include_str!("../../docs/operations/backup.md").split_once(heading).unwrap().1;
    let blocks = section.split("\n## ").next().unwrap().split("```sh\n").skip(1);
    let script: String = blocks.map(|block| block.split_once("```").unwrap().0).collect();
    format!("STORE=store BACKUP=backup CACHE=cache\n{script}")
}

fn member(server: &Server, path: &str) -> bool {
    server.get(path).ok()["member"] == true
}

/// A replica with a cache. The first sweep waits for one poll, so none deletes a file during a backup.
fn without_sweeps(dir: &Dir, args: &[&str]) -> Server {
    let flags = ["--store", &dir.path("store"), "--cache", &dir.path("cache"), "--poll", "1h"];
    Server::start(&[&flags, args].concat())
}

/// A store whose generation 2 was made after its backup, and a replica that serves that generation.
fn ahead_of_its_backup(dir: &Dir, args: &[&str]) -> Server {
    let server = without_sweeps(dir, args);
    server.post("/rebuild", "backed-up\n").ok();
    shell(dir, &documented("## Backing up"));
    server.post("/rebuild", "abandoned\n").ok();
    server
}

#[test]
fn a_replica_that_returns_with_its_cache_follows_the_restored_log() {
    let dir = Dir::new();
    drop(ahead_of_its_backup(&dir, &[]));
    shell(&dir, "rm -r store; mv backup store");
    assert_eq!(replica(&dir, &[]).post("/rebuild", "new\n").ok()["generation"], 2);

    let returned = replica(&dir, &["--cache", &dir.path("cache")]);
    assert!(member(&returned, "/contains/new?min_generation=2"));
    returned.post("/sets/other/rebuild", "x\n").ok();
    assert!(replica(&dir, &[]).contains("new"));
}

#[test]
fn a_replica_that_stayed_up_follows_a_log_that_is_shorter_as_long_or_longer() {
    for writes in 0..3 {
        let dir = Dir::new();
        let stayed = ahead_of_its_backup(&dir, &[]);
        stayed.signal("STOP");
        shell(&dir, "rm -r store; mv backup store");
        let other = replica(&dir, &[]);
        let mut live = "backed-up".to_owned();
        for write in 0..writes {
            live = format!("new{write}");
            other.post("/rebuild", format!("{live}\n")).ok();
        }
        stayed.signal("CONT");
        assert_eq!(stayed.post("/sets/other/rebuild", "x\n").ok()["generation"], writes + 2);
        for server in [&stayed, &other] {
            assert!(member(server, &format!("/contains/{live}?min_generation={}", writes + 2)));
        }
        eventually("the restore is logged", || stayed.log().contains("the log has been replaced"));
    }
}

#[test]
fn after_the_documented_restore_nothing_serves_the_abandoned_history() {
    let dir = Dir::new();
    drop(ahead_of_its_backup(&dir, &["--keep", "1"]));
    shell(&dir, &documented("## Restoring"));
    let cache = dir.path("cache");

    shell(&dir, "mv store away; touch store");
    run(&["serve", "--listen", "127.0.0.1:0", "--store", &dir.path("store"), "--cache", &cache])
        .fails_with("store");
    shell(&dir, "rm store; mv away store");

    let server = replica(&dir, &["--cache", &cache]);
    assert!(server.contains("backed-up") && server.stats()["stale"] == false);
    assert_eq!(server.post("/rebuild", "new\n").ok()["generation"], 2);
}

#[test]
fn an_entry_from_a_release_that_names_no_parent_is_no_fork() {
    let dir = Dir::new();
    let server = ahead_of_its_backup(&dir, &[]);
    let path = |generation: u64| format!("store/log/{generation:020}.json");
    let second: Value = serde_json::from_slice(&std::fs::read(dir.path(&path(2))).unwrap()).unwrap();
    let [generation, live, versions, configured, source] =
        ["generation", "live", "versions", "configured", "source"]
            .map(|name| &second["sets"]["default"][name]);
    let set = json!({ "generation": generation, "live": live, "versions": versions, "configured": configured, "source": source });
    dir.write(
        &path(3),
        json!({ "format": 1, "generation": 3, "nonce": 7, "sets": { "default": set } }).to_string(),
    );
    assert!(member(&server, "/contains/abandoned?min_generation=3"));
    assert_eq!(server.post("/rebuild", "new\n").ok()["generation"], 4);
    assert!(replica(&dir, &[]).contains("new") && !server.log().contains("WARN"));
}

#[test]
fn a_log_that_was_begun_anew_is_followed_only_once_it_has_every_set() {
    let dir = Dir::new();
    let survivor = replica(&dir, &[]);
    survivor.post("/sets/revoked/rebuild", "token\n").ok();
    shell(&dir, "mv store lost");
    let newcomer = replica(&dir, &[&dir.write("list.txt", "a\n")]);
    eventually("it has seen the new log", || survivor.stats()["store"].to_string().contains("begun anew"));
    assert!(member(&survivor, "/sets/revoked/contains/token"));
    survivor.get("/sets/revoked/contains/token?min_generation=1").refused(503, "not_ready", "");
    survivor.post("/rebuild", "b\n").refused(503, "store_unavailable", "lacks the set revoked");

    newcomer.post("/sets/revoked/rebuild", "another\n").ok();
    assert!(member(&survivor, "/sets/revoked/contains/another?min_generation=2"));
}

#[test]
fn a_replica_that_has_seen_the_restore_does_not_fall_back_on_its_cache() {
    let dir = Dir::new();
    drop(ahead_of_its_backup(&dir, &[]));
    shell(&dir, "rm -r store; mv backup store; rm store/snapshots/default/*");
    let returned = Server::launch(&["--store", &dir.path("store"), "--cache", &dir.path("cache")], &[]);
    eventually("the load has failed", || returned.log().contains("would not load"));
    returned.get("/contains/a?min_generation=1").refused(503, "not_ready", "");
    returned.get("/contains/abandoned").refused(503, "not_ready", "");
}

#[test]
fn the_documented_backup_has_the_edits_and_one_from_before_them_is_a_way_back() {
    for (backed_up, members) in [(0, [false, false]), (1, [true, false])] {
        let dir = Dir::new();
        let start = || without_sweeps(&dir, &["--start-empty"]);
        let server = start();
        for (index, key) in ["a", "b"].into_iter().enumerate() {
            if index == backed_up {
                shell(&dir, &documented("## Backing up"));
            }
            server.send("PUT", &format!("/keys/{key}"), &[], "").ok();
        }
        drop(server);
        shell(&dir, &documented("## Restoring"));
        assert_eq!(start().post("/contains", "a\nb\n").ok()["members"], json!(members));
        assert_eq!(std::path::Path::new(&dir.path("store/log2")).exists(), backed_up == 1);
    }
}
