use crate::support::*;

#[test]
fn start_empty_is_unready_until_the_store_takes_the_set() {
    let dir = Dir::new();
    // A file in the place of this folder refuses writes even by root.
    let obstacle = dir.write("store/snapshots/default", "");
    let server = Server::launch(&["--store", &dir.path("store"), "--start-empty", "--poll", "50ms"], &[]);
    eventually("the start is over", || server.get("/sets/other/contains/a").status == 404);
    server.get("/contains/a").refused(503, "not_ready", "has not loaded");
    server.send("PUT", "/keys/a", &[], "").refused(503, "not_ready", "has not loaded");
    server.get("/readyz").refused(503, "not_ready", "check that the store takes writes");
    std::fs::remove_file(obstacle).unwrap();
    assert!(!server.ready().contains("a"));
}

#[test]
fn deleting_a_set_that_started_empty_leaves_the_server_ready() {
    let server = Server::launch(&["--start-empty"], &[]);
    eventually("the set exists", || server.get("/contains/a").status == 200);
    eventually("it is deleted", || server.send("DELETE", "/sets/default", &[], "").status == 200);
    server.ready().get("/contains/a").refused(404, "unknown_set", "default");
}

#[test]
fn a_replica_is_unready_while_a_required_set_is_missing() {
    let dir = Dir::new();
    let required = ["--require-set", "default", "--require-set", "tokens", "--redis-listen", "127.0.0.1:0"];
    let server =
        Server::launch(&[&["--store", &dir.path("store"), "--poll", "50ms"], &required[..]].concat(), &[]);
    eventually("it warns", || server.log().contains("--require-set names a set that does not exist"));
    server.get("/readyz").refused(503, "not_ready", "the set default, which does not exist");
    Redis::connect(&server).refuses("PING", "-LOADING not_ready", "--store");
    assert_eq!(server.metric("memberd_ready"), 0.0);

    server.post("/rebuild", "a\n").ok();
    server.get("/readyz").refused(503, "not_ready", "the set tokens");
    let other = replica(&dir, &[]);
    other.post("/sets/tokens/rebuild", "t\n").ok();
    let server = server.ready();
    assert!(replica(&dir, &required).contains("a"));

    other.send("DELETE", "/sets/tokens", &[], "").ok();
    eventually("it turns unready", || server.get("/readyz").status == 503);
    assert!(server.contains("a"));
}

#[test]
fn a_required_set_must_be_one_that_the_replica_could_serve() {
    run(&["serve", "--check-config", "--only-sets", "a", "--require-set", "a,b"])
        .fails_with("the set b, which --only-sets leaves out");
    run(&["serve", "--check-config", "--require-set", "No Name"]).fails_with("invalid value");
}
