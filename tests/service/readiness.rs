use crate::support::*;

#[test]
fn start_empty_is_unready_until_the_store_takes_the_set() {
    let dir = Dir::new();
    // A file in the place of this folder refuses writes even by root.
    let obstacle = dir.write("store/snapshots/default", "");
    let server = Server::launch(&["--store", &dir.path("store"), "--start-empty", "--poll", "50ms"], &[]);
    eventually("the start is over", || server.get("/sets/other/contains/a").status == 404);
    server.get("/contains/a").refused(503, "not_ready", "has not loaded");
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
