//! Edits on one server: what they answer, and what is refused.

use crate::support::*;

fn edit(server: &Server, method: &str, path: &str) -> Value {
    server.send(method, path, &[], "").ok()
}

fn with_list(list: &str, key_type: &str) -> Server {
    let server = Server::start(&[]);
    server.post(&format!("/rebuild?key_type={key_type}"), list).ok();
    server
}

fn exported(server: &Server, path: &str) -> Vec<String> {
    let reply = server.get(path);
    assert_eq!(reply.status, 200, "{}", reply.text());
    let mut lines: Vec<_> = reply.text().lines().map(str::to_owned).collect();
    lines.sort();
    lines
}

#[test]
fn an_edit_overrules_the_list_until_it_is_forgotten() {
    let server = with_list("listed\nother\n", "text");
    let version = server.stats()["version"].clone();
    has(
        &edit(&server, "PUT", "/keys/a%2Fb"),
        json!({ "set": "default", "generation": 2, "durable": false, "changed": 1 }),
    );
    has(&edit(&server, "PUT", "/keys?key=a/b"), json!({ "generation": 3, "changed": 0 }));
    has(&edit(&server, "DELETE", "/sets/default/keys/listed"), json!({ "changed": 1 }));
    has(&edit(&server, "PUT", "/keys/other"), json!({ "changed": 0 }));
    assert_eq!(
        server.get("/contains/listed").ok(),
        json!({ "key": "listed", "member": false, "edit": "listed", "version": version })
    );
    has(&server.get("/bloom/a/b").ok(), json!({ "maybe": true, "edit": "a/b" }));
    has(
        &server.post("/contains?explain=true", "a/b\nlisted\nabsent\n").ok(),
        json!({ "members": [true, false, false], "edit": ["a/b", "listed", null] }),
    );
    assert_eq!(exported(&server, "/keys"), ["a/b", "other"]);
    has(&server.stats()["edits"], json!({ "added": 2, "removed": 1, "generation": 5 }));
    assert_eq!(server.metric(r#"memberd_edits_total{set="default",action="add"}"#), 3.0);
    assert_eq!(server.metric(r#"memberd_set_removed_keys{set="default"}"#), 1.0);

    // The add that changed nothing was recorded all the same.
    server.post("/rebuild", "listed\nnew\n").ok();
    assert!(server.contains("other") && !server.contains("listed"));
    has(&edit(&server, "DELETE", "/edits?key=listed"), json!({ "changed": 1 }));
    assert!(server.contains("listed"));
    has(&edit(&server, "DELETE", "/edits"), json!({ "changed": 2 }));
    assert_eq!(exported(&server, "/keys"), ["listed", "new"]);
    assert_eq!(server.get("/edits").ok(), json!({ "add": [], "remove": [] }));
}

#[test]
fn an_expired_edit_stops_counting_and_is_freed() {
    let server = with_list("listed\n", "text");
    edit(&server, "PUT", "/keys/replaced");
    let reply = edit(&server, "PUT", "/keys/lasting?expires_at=2100-01-01T01:00:00%2B01:00");
    assert_eq!(reply["expires_at"], "2100-01-01T00:00:00Z");
    has(
        &server.get("/contains/lasting").ok(),
        json!({ "member": true, "expires_at": "2100-01-01T00:00:00Z" }),
    );
    let batch = json!({ "add": ["replaced", { "key": 7, "expires_at": 4102444800u64 }], "remove": ["listed"], "ttl": 0.3 });
    has(&server.post("/edits", batch.to_string()).ok(), json!({ "generation": 4 }));
    eventually("the edits expire", || !server.contains("replaced"));
    assert!(server.contains("listed") && server.contains("7"));
    eventually("they are freed", || {
        server.stats()["edits"]["added"] == 2 && server.stats()["edits"]["removed"] == 0
    });
    has(&edit(&server, "PUT", "/keys/late?expires_at=1000000000"), json!({ "changed": 0 }));

    let copy = with_list("listed\n", "text");
    has(&copy.post("/edits", server.get("/edits").body).ok(), json!({ "changed": 2 }));
    assert_eq!(copy.get("/contains/7").ok(), server.get("/contains/7").ok());
}

#[test]
fn the_most_specific_edit_decides_before_exceptions_and_the_list() {
    let names = with_list("||a.example^\n@@||ok.a.example^\n", "domain");
    names.post("/edits", r#"{"add":[".B.example","x.ok.a.example"],"remove":["*.c.b.example"]}"#).ok();
    has(&names.get("/contains/c.b.example").ok(), json!({ "member": true, "edit": ".b.example" }));
    has(&names.get("/contains/d.c.b.example").ok(), json!({ "member": false, "edit": "*.c.b.example" }));
    assert!(names.contains("x.ok.a.example") && !names.contains("y.ok.a.example"));

    let networks = with_list("10.0.0.0/8\n192.0.2.1\n", "ip");
    has(&edit(&networks, "DELETE", "/keys/192.0.2.0/24"), json!({ "changed": 0 }));
    has(&edit(&networks, "PUT", "/keys/198.51.100.0-198.51.100.2"), json!({ "changed": 2 }));
    assert_eq!(exported(&networks, "/keys"), ["10.0.0.0/8", "198.51.100.0/31", "198.51.100.2"]);
    has(&edit(&networks, "DELETE", "/keys/10.1.1.1"), json!({ "changed": 1 }));
    networks.get("/keys").refused(409, "has_exceptions", "list_only=true");
    assert_eq!(exported(&networks, "/keys?list_only=true").len(), 3);
}

#[test]
fn a_bad_edit_is_refused_and_changes_nothing() {
    let server = Server::start(&["--max-batch-keys", "3"]);
    server.send("PUT", "/keys/aa", &[], "").refused(404, "unknown_set", "--start-empty");
    server.post("/rebuild?key_type=hex", "00\n").ok();
    for (method, path, status, code, words) in [
        ("PUT", "/sets/typo/keys/aa", 404, "unknown_set", "creates none"),
        ("DELETE", "/sets/typo/edits", 404, "unknown_set", "creates none"),
        ("PUT", "/keys/zz", 400, "invalid_key", "hex"),
        ("PUT", "/keys/", 400, "invalid_key", "empty"),
        ("DELETE", "/edits?key=", 400, "invalid_key", "empty"),
        ("DELETE", "/edits?", 400, "invalid_request", "query is empty"),
        ("DELETE", "/edits?keys=aa", 400, "invalid_request", "unknown query parameter"),
        ("DELETE", "/keys", 400, "invalid_request", "no key"),
        ("PUT", "/keys/aa?expires_at=3600", 400, "invalid_request", "use ttl"),
        ("PUT", "/keys/aa?ttl=0", 400, "invalid_request", "above 0"),
        ("PUT", "/keys/aa?ttl=1&expires_at=5", 400, "invalid_request", "keep one"),
        ("PUT", "/keys/aa?expires_at=1893456000000", 400, "invalid_request", "not milliseconds"),
    ] {
        server.send(method, path, &[], "").refused(status, code, words);
    }
    for (body, status, code, words) in [
        (r#"{"add":["aa"],"remove":["bb","z"]}"#, 400, "invalid_key", "position 1 of remove"),
        (
            r#"{"add":["aa"],"remove":["AA"]}"#,
            400,
            "invalid_request",
            "position 0 of remove is both added and removed",
        ),
        (r#"{"add":["aa","bb"],"remove":["cc","dd"]}"#, 413, "too_large", "--max-batch-keys"),
        (r#"{"add":["aa",{"key":"bb","tll":5}]}"#, 400, "invalid_request", "position 1 of add"),
        (r#"{"add":["aa"],"delete":["bb"]}"#, 400, "invalid_request", "unknown field"),
        (r#"{"add":"aa"}"#, 400, "invalid_request", "no array"),
        (r#"{"add":[null]}"#, 400, "invalid_request", "string or a number"),
        (r#"[["aa"]]"#, 400, "invalid_request", "no JSON object"),
    ] {
        server.post("/edits", body).refused(status, code, words);
    }
    server.send("PUT", "/keys/aa", &[("if-none-match", "*")], "").refused(
        400,
        "invalid_request",
        "no condition",
    );
    for request in ["PUT /keys/aa", "DELETE /edits"] {
        let head = format!(
            "{request} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\nContent-Length: 6\r\n\r\n"
        );
        assert!(read_until_closed(server.connect(head + "ttl=60")).contains("takes no body"));
    }
    has(&server.stats()["edits"], json!({ "added": 0, "removed": 0, "generation": 0 }));
    assert_eq!(server.get("/sets").ok()["sets"].as_array().unwrap().len(), 1);
}

#[test]
fn a_rebuild_drops_only_the_edits_made_before_it_began() {
    let server = with_list("listed\n", "text");
    edit(&server, "PUT", "/keys/before");
    has(
        &server.post("/rebuild?clear_edits=true&dry_run=true", "listed\n").ok(),
        json!({ "edits_cleared": true }),
    );
    assert!(server.contains("before"));
    let mut upload = server.begin_post("/rebuild?clear_edits=true", 7, "lis");
    eventually("the upload is read", || server.stats()["rebuilding"]["bytes_total"] == 7);
    edit(&server, "PUT", "/keys/during");
    std::io::Write::write_all(&mut upload, b"ted\n").unwrap();
    assert!(read_until_closed(upload).contains(r#""generation":4,"changed":false"#));
    assert_eq!(exported(&server, "/keys"), ["during", "listed"]);

    server.post("/rebuild?key_type=nocase", "listed\n").refused(409, "has_edits", "clear_edits=true");
    server.post("/rebuild?force=true", server.get("/filter").body).refused(409, "has_edits", "filter file");
    edit(&server, "DELETE", "/edits?key=during");
    server.post("/rebuild?key_type=nocase", "listed\n").ok();
    edit(&server, "PUT", "/keys/MIXED");
    assert!(server.contains("mixed"));

    edit(&server, "DELETE", "/sets/default");
    server.post("/rebuild", "listed\n").ok();
    assert_eq!(exported(&server, "/keys"), ["listed"]);
}

#[test]
fn the_edit_token_reads_and_edits_and_no_more() {
    let tokens =
        [("MEMBERD_EDIT_TOKEN", "edit"), ("MEMBERD_READ_TOKEN", "read"), ("MEMBERD_ADMIN_TOKEN", "admin")];
    let edits = ["PUT /keys/a", "DELETE /keys/a", "POST /edits", "DELETE /edits?key=a"];
    let others = [
        "POST /rebuild",
        "POST /rollback",
        "DELETE /sets/default",
        "DELETE /edits",
        "GET /edits",
        "GET /keys",
        "GET /sample",
    ];
    let status = |server: &Server, request: &str, token: &str| {
        let (method, path) = request.split_once(' ').unwrap();
        server.send(method, path, &[("authorization", &format!("Bearer {token}"))], r#"{"add":["a"]}"#).status
    };
    let server = Server::launch(&["--start-empty"], &tokens).ready();
    assert_eq!(status(&server, "GET /contains/a", "edit"), 200);
    for request in edits {
        assert_eq!(
            ["read", "edit", "admin"].map(|token| status(&server, request, token)),
            [401, 200, 200],
            "{request}"
        );
    }
    let with_no_admin = Server::launch(&["--start-empty"], &tokens[..1]).ready();
    for request in others {
        assert_eq!(status(&server, request, "edit"), 401, "{request}");
        assert_eq!(status(&with_no_admin, request, "edit"), 403, "{request}");
        assert!([401, 403].contains(&status(&with_no_admin, request, "")), "{request}");
    }
    assert_eq!(["", "edit"].map(|token| status(&with_no_admin, edits[0], token)), [401, 200]);
    let read_only = Server::launch(&["--start-empty", "--read-only"], &tokens).ready();
    assert!(edits.iter().all(|request| status(&read_only, request, "edit") == 403));
}

#[test]
fn an_edge_node_never_misses_an_added_key() {
    let origin = with_list(&list(0..10), "text");
    let edge = Server::start(&[&origin.url("/filter"), "--watch", "50ms"]);
    let tag = || origin.get("/filter").header("etag").to_owned();
    let first = tag();
    let added: Vec<_> = (0..5000).map(|number| format!("added{number}")).collect();
    origin.post("/edits", json!({ "add": added }).to_string()).ok();
    let filter = origin.get("/filter");
    assert!(tag() != first && filter.body[8] == 1, "it stays format 1");
    assert_eq!(origin.send("GET", "/filter", &[("if-none-match", &tag())], "").status, 304);
    eventually("the edge has them", || edge.stats()["version"] == filter.header("memberd-version"));
    let maybes = |keys: &str| edge.post("/bloom", keys).text().matches("true").count();
    assert_eq!(maybes(&added.join("\n")), 5000);
    assert!(maybes(&list(10..20_010)) < 260, "δ is 0.01");
    edge.send("PUT", "/keys/a", &[], "").refused(409, "approximate_only", "takes no edits");

    // Its guard against shrinking must not stop it from following.
    edit(&origin, "DELETE", "/edits");
    assert_eq!(tag(), first);
    edit(&origin, "PUT", "/keys/last");
    let version = origin.get("/filter").header("memberd-version").to_owned();
    eventually("the edge has that too", || edge.stats()["version"] == version);
    assert_eq!(maybes("last\nkey0\n"), 2);
}

#[test]
fn edits_past_the_memory_limit_are_refused_and_none_is_lost() {
    let dir = Dir::new();
    let args = ["--start-empty", "--max-memory", "40MiB"];
    let server = replica(&dir, &args);
    let batch = |number: u32| list(number * 10_000..(number + 1) * 10_000);
    let add = |number| {
        server.post("/edits", json!({ "add": batch(number).lines().collect::<Vec<_>>() }).to_string())
    };
    let mut replies = (0..100).map(|number| (number, add(number)));
    let (refused, reply) = replies.find(|(_, reply)| reply.status != 200).unwrap();
    reply.refused(507, "insufficient_memory", "--max-memory");
    assert!(refused > 5);
    for server in [&server, &replica(&dir, &args)] {
        assert_eq!(server.stats()["edits"]["added"], refused * 10_000);
        assert!(server.contains("key0") && !server.contains(&format!("key{}", refused * 10_000)));
    }
    edit(&server, "DELETE", "/edits?key=key0");
    edit(&server, "DELETE", "/edits");
    add(refused).ok();
}

#[test]
fn a_unix_time_is_refused_wherever_a_duration_goes() {
    const YEAR: u64 = 365 * 24 * 60 * 60;
    let server = Server::start(&["--start-empty", "--redis-listen", "127.0.0.1:0"]);
    let mut redis = Redis::connect(&server);
    let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs();
    for time in [now - 4 * YEAR, now + 900, now + 4 * YEAR] {
        for ttl in [format!("{time}"), format!("{time}.5"), format!("{time}s"), format!("{time}000ms")] {
            for reply in [
                server.send("PUT", &format!("/keys/a?ttl={ttl}"), &[], ""),
                server.send("DELETE", &format!("/keys?key=a&ttl={ttl}"), &[], ""),
                server.post(&format!("/edits?ttl={ttl}"), r#"{"add":["a"]}"#),
                server.post("/edits", json!({ "add": ["a"], "ttl": ttl }).to_string()),
                server.post("/edits", json!({ "remove": [{ "key": "a", "ttl": time }] }).to_string()),
            ] {
                reply.refused(400, "invalid_request", "give that time as expires_at");
            }
        }
        for expiry in [format!("{time}"), format!("EX {time} MEMBERS 1"), format!("PX {time}000 MEMBERS 1")] {
            redis.refuses(&format!("SADDEX default {expiry} a"), "-ERR invalid_request", "EXAT");
        }
    }
    server.send("PUT", &format!("/keys/a?ttl={now}000"), &[], "").refused(400, "invalid_request", "9999");
    assert_eq!(server.get("/edits").ok(), json!({ "add": [], "remove": [] }));

    for ttl in [format!("{}", 30 * YEAR), format!("{}", 100 * YEAR), format!("{}y", now / YEAR)] {
        assert!(server.send("PUT", &format!("/keys/a?ttl={ttl}"), &[], "").ok()["expires_at"].is_string());
    }
    // As milliseconds, that number is about three weeks.
    assert_eq!(redis.ask(&format!("SADDEX default PX {now} MEMBERS 1 a")), ":1");
}
