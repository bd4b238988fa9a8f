//! A rollback that holds its list against the set's feed.

use crate::support::*;

/// A watched set that has been rolled back from the list `bad` to `good`, with a hold of an hour.
fn held(dir: &Dir) -> (Server, impl Fn() -> Server) {
    let (list, allowed) = (dir.write("list.txt", "good\nspared\n"), dir.write("allowed.txt", "other\n"));
    let start = move || replica(dir, &[&list, "--except", &allowed, "--watch", "50ms"]);
    let server = start();
    dir.write("list.txt", "bad\n");
    eventually("the bad list is live", || server.contains("bad"));
    assert!(text(&server.post_nothing("/rollback?hold=1h").ok()["held_until"]).starts_with("20"));
    (server, start)
}

#[test]
fn a_hold_outlasts_the_feed_a_signal_and_a_restart_but_lets_allowlists_through() {
    let dir = Dir::new();
    let (server, start) = held(&dir);
    dir.write("list.txt", "worse\n");
    server.signal("HUP");
    let other = start();
    dir.write("allowed.txt", "spared\n");
    eventually("the allowlist applies", || !server.contains("spared") && !other.contains("spared"));
    eventually("the set is at rest", || other.post_nothing("/rebuild?dry_run=true").status == 200);
    other.post_nothing("/rebuild").refused(409, "held", "end_hold=true");
    other.post("/rebuild", "upload\n").refused(409, "held", "until 20");
    assert!(server.contains("good") && other.contains("good"));
    assert_eq!(
        (server.metric("memberd_set_held{set=\"default\"}"), &other.stats()["source"]["error"]),
        (1.0, &Value::Null)
    );

    let live = text(&other.stats()["version"]).to_owned();
    has(&other.post_nothing(&format!("/rollback?to={live}&hold=0.5")).ok(), json!({"changed": false}));
    eventually("the feed applies once the hold is over", || server.contains("worse"));
    assert_eq!(server.stats().get("held_until"), None);
}

#[test]
fn a_hold_can_be_ended_early() {
    let dir = Dir::new();
    let (server, _) = held(&dir);
    server.post_nothing("/rollback?hold=2M").refused(400, "invalid_request", "0 ends a hold");
    for body in ["hold=2h", r#"{"hold":"2h"}"#] {
        server.post("/rollback", body).refused(400, "invalid_request", "in the URL");
    }
    assert_eq!(server.post_nothing("/rebuild?wait=false").status, 202);
    eventually("the refusal shows", || server.stats()["last_rebuild"]["error"]["code"] == "held");
    let live = text(&server.stats()["version"]).to_owned();
    let roll_back = |hold: &str| {
        server.post_nothing(&format!("/rollback?to={live}{hold}")).ok().get("held_until").is_some()
    };
    assert_eq!(["", "&hold=0", "", "&hold=1h"].map(roll_back), [true, false, false, true]);
    server.post("/rebuild?end_hold=true", "good\nspared\n").ok();
    assert_eq!(server.stats().get("held_until"), None);
}

#[test]
fn a_rollback_warns_of_lost_exceptions_which_a_rebuild_of_the_allowlists_brings_back() {
    let dir = Dir::new();
    let (list, allowed) = (dir.write("list.txt", "good\nspared\n"), dir.write("allowed.txt", "other\n"));
    let server = replica(&dir, &[&list, "--except", &allowed]);
    let roll_back = || server.post_nothing("/rollback?hold=1h").ok()["warnings"].to_string();
    server.post("/rebuild", "bad\n").ok();
    assert_eq!(roll_back(), "[]");
    dir.write("list.txt", "bad\n");
    dir.write("allowed.txt", "other\nspared\n");
    server.post_nothing("/rebuild?end_hold=true").ok();
    assert!(roll_back().contains("allowlists_only=true") && server.contains("spared"));
    server.post_nothing("/rebuild?allowlists_only=true").ok();
    assert_eq!(["good", "spared", "bad"].map(|key| server.contains(key)), [true, false, false]);
    assert!(server.stats()["held_until"].is_string());
    server.post("/rebuild?allowlists_only=true", "a\n").refused(400, "invalid_request", "no body");
    replica(&dir, &[]).post_nothing("/rebuild?allowlists_only=true").refused(
        400,
        "invalid_request",
        "`except`",
    );
}
