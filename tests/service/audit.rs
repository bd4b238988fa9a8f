//! The audit log.

use std::os::unix::fs::PermissionsExt;

use crate::support::*;

const TEAM: &str = r#"
    [sets.default]
    start_empty = true
    key_type = "nocase"
    redis_prefix = "key:"
    [tokens.app]
    read = ["*"]
    [tokens.robot]
    edit = ["*"]
    [tokens.ann]
    write = ["*"]
"#;

fn start(dir: &Dir, config: &str) -> Server {
    let (config, log) = (dir.config(config), dir.path("audit.log"));
    replica(dir, &["--config", &config, "--audit-log", &log, "--redis-listen", "127.0.0.1:0"])
}

/// Takes the lines that have been written, as a rotation does.
fn take_lines(dir: &Dir) -> Vec<Value> {
    if std::fs::rename(dir.path("audit.log"), dir.path("audit.log.1")).is_err() {
        return Vec::new();
    }
    assert_eq!(std::fs::metadata(dir.path("audit.log.1")).unwrap().permissions().mode() & 0o777, 0o600);
    let text = std::fs::read_to_string(dir.path("audit.log.1")).unwrap();
    assert!(!text.contains("secret"), "{text}");
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[track_caller]
fn has_lines(dir: &Dir, expected: Value) {
    let lines = take_lines(dir);
    assert_eq!(lines.len(), expected.as_array().unwrap().len(), "{lines:#?}");
    lines.iter().zip(expected.as_array().unwrap()).for_each(|(line, fields)| has(line, fields.clone()));
}

#[test]
fn each_write_over_http_has_its_line_before_its_reply() {
    let dir = Dir::new();
    dir.write("audit.log", "");
    let server = start(&dir, TEAM);
    has_lines(&dir, json!([{"action": "rebuild", "token": null, "client": null}]));

    let reply = server.by("robot", "PUT /keys/A%0Ab?value=secret&reason=a%0Ab&expires_at=2208988800");
    let line = json!({
        "token": "robot", "client": "127.0.0.1", "request_id": reply.header("x-request-id"), "set": "default",
        "action": "add", "entries": ["a\nb"], "expires_at": "2040-01-01T00:00:00Z", "reason": "a\nb",
        "generation": reply.ok()["generation"], "error": null,
    });
    has_lines(&dir, json!([line]));
    let batch = r#"POST /edits {"reason":"r","add":["X",{"key":"x","if":"absent"}],"remove":[{"key":"y","reason":"s"}]}"#;
    for (holder, request, line) in [
        (
            "robot",
            batch,
            json!({"action": "edit", "entries": ["x", "y"], "removals": ["y"], "not_applied": 1, "reason": "r", "reasons": ["s"]}),
        ),
        ("robot", r#"POST /edits {"remove":["z"]}"#, json!({"action": "remove", "entries": ["z"]})),
        ("robot", "DELETE /edits?key=Y", json!({"action": "forget", "entries": ["y"], "error": null})),
        ("robot", "PUT /keys/x?if=absent", json!({"entries": ["x"], "error": "condition_failed"})),
        ("robot", "DELETE /edits", json!({"action": "forget_all", "error": "forbidden", "generation": null})),
        ("robot", "POST /edits secret", json!({"action": "edit", "error": "invalid_request"})),
        (
            "app",
            "DELETE /keys?key=x&reason=r",
            json!({"token": "app", "action": "remove", "entries": ["x"], "reason": "r", "error": "forbidden"}),
        ),
        ("stranger", "POST /rebuild a", json!({"token": null, "action": "rebuild", "error": "unauthorized"})),
        (
            "ann",
            "POST /rebuild?reason=r b\na",
            json!({"token": "ann", "reason": "r", "added": ["a", "b"], "removed": []}),
        ),
        ("ann", "POST /rebuild b\nc", json!({"added": ["c"], "removed": ["a"], "sources": []})),
        ("ann", "POST /rebuild?expect_keys=9 d", json!({"error": "guard_refused"})),
        ("ann", "POST /rollback", json!({"action": "rollback", "added": ["a"], "removed": ["c"]})),
        ("ann", "DELETE /edits?reason=r", json!({"action": "forget_all", "reason": "r", "error": null})),
        ("ann", "DELETE /sets/default?reason=r", json!({"action": "delete", "reason": "r", "error": null})),
    ] {
        server.by(holder, request);
        has_lines(&dir, json!([line]));
    }
    for request in ["POST /rebuild?dry_run=true a", "POST /contains a", "GET /edits"] {
        server.by("ann", request);
    }
    has_lines(&dir, json!([]));

    assert_eq!(server.by("ann", &format!("POST /rebuild?wait=false {}", list(0..1500))).status, 202);
    eventually("the rebuild ends", || {
        std::fs::read(dir.path("audit.log")).is_ok_and(|bytes| bytes.ends_with(b"\n"))
    });
    let line = &take_lines(&dir)[0];
    assert_eq!((&line["added_count"], line["added"].as_array().unwrap().len()), (&json!(1500), 1000));
}

#[test]
fn each_redis_edit_has_its_line() {
    let dir = Dir::new();
    let server = start(&dir, TEAM);
    take_lines(&dir);
    let mut redis = Redis::of("robot", &server);
    redis.ask("SADD default A b; GET key:a; SET key:c secret EX 100; SETNX key:c secret; MULTI; DEL key:a; SREM absent a; EXEC; SET key:d secret XX");
    let id = format!("redis-{}", &redis.ask("CLIENT ID")[1..]);
    has_lines(
        &dir,
        json!([
            {"token": "robot", "client": "127.0.0.1", "request_id": id, "set": "default", "action": "add", "entries": ["a", "b"], "error": null},
            {"action": "add", "entries": ["c"], "error": null},
            {"entries": ["c"], "error": "condition_failed"},
            {"action": "remove", "entries": ["a"], "error": "unknown_set"},
            {"set": "absent", "error": "unknown_set"},
            {"entries": ["d"], "error": "invalid_request"},
        ]),
    );
    redis.ask("MULTI; SET key:f secret; NOSUCH; DEL key:g; EXEC; MULTI; SET key:h secret; DISCARD");
    has_lines(
        &dir,
        json!([{"entries": ["f"], "error": "invalid_request"}, {"entries": ["g"], "action": "remove"}]),
    );
    Redis::of("app", &server).ask("SETEX key:e 100 secret; SADD; SADDEX default 1; SCARD default");
    has_lines(
        &dir,
        json!([{"token": "app", "entries": ["e"], "error": "forbidden"}, {"set": null}, {"set": "default"}]),
    );
}

#[test]
fn a_refresh_names_the_sources_and_entries_that_changed() {
    let dir = Dir::new();
    for name in ["a", "b", "allowed"] {
        dir.write(&format!("{name}.txt"), format!("{name}1\n"));
    }
    let config = "[sets.default]\nsources = [\"a.txt\", \"b.txt\"]\nexcept = \"allowed.txt\"\nwatch = \"20ms\"\nmust_contain = [\"a1\"]";
    drop(start(&dir, config));
    has_lines(&dir, json!([{"sources": ["a.txt", "b.txt", "allowed.txt"], "added": ["a1", "b1"]}]));

    let _server = start(&dir, config);
    for (file, content, line) in [
        ("b.txt", "b2\n", json!({"sources": ["b.txt"], "added": ["b2"], "removed": ["b1"], "token": null})),
        (
            "allowed.txt",
            "b2\n",
            json!({"sources": ["allowed.txt"], "added": [], "exceptions_added": ["b2"], "exceptions_removed": ["allowed1"]}),
        ),
        ("a.txt", "a2\n", json!({"error": "guard_refused"})),
    ] {
        dir.write(file, content);
        eventually("the change has a line", || {
            std::fs::read(dir.path("audit.log")).is_ok_and(|bytes| bytes.ends_with(b"\n"))
        });
        has_lines(&dir, json!([line]));
    }
}

#[test]
#[cfg(target_os = "linux")]
fn a_full_disk_loses_lines_and_stops_no_write() {
    let dir = Dir::new();
    std::os::unix::fs::symlink("/dev/full", dir.path("audit.log")).unwrap();
    let server = start(&dir, "[sets.default]\nstart_empty = true");
    server.by("", "PUT /keys/a").ok();
    assert_eq!(server.metric("memberd_audit_lines_lost_total"), 2.0);
    eventually("the loss is logged", || server.log().contains("the audit log cannot be written"));
    std::fs::remove_file(dir.path("audit.log")).unwrap();
    server.by("", "PUT /keys/b").ok();
    has_lines(&dir, json!([{"entries": ["b"]}]));
    run(&["serve", "--listen", "127.0.0.1:0", "--audit-log", &dir.path("absent/audit.log")])
        .fails_with("cannot be opened");
}

#[test]
fn a_reload_that_deletes_a_set_has_a_line() {
    let dir = Dir::new();
    let config = dir.config("[sets.brief]\nstart_empty = true");
    let server = Server::start(&["--config", &config, "--audit-log", &dir.path("audit.log")]);
    take_lines(&dir);
    dir.config("# No sets.");
    server.signal("HUP");
    eventually("the set is dropped", || server.log().contains("is in force"));
    has_lines(&dir, json!([{"set": "brief", "action": "delete", "client": null}]));
}
