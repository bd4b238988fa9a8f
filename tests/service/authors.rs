//! Who made an edit or a version, when and why.

use crate::support::*;

const TEAM: &str = r#"
    [sets.default]
    start_empty = true
    [tokens.app]
    read = ["*"]
    [tokens.robot]
    edit = ["*"]
    [tokens.backup]
    export = ["*"]
    [tokens.ann]
    write = ["*"]
"#;

/// On a connection of its own, a lookup takes the path that skips hyper.
fn fast_lookup(server: &Server, headers: &str) -> String {
    let stream = server.connect(format!("GET /contains/a HTTP/1.1\r\nHost: localhost\r\n{headers}\r\n"));
    stream.shutdown(std::net::Shutdown::Write).unwrap();
    read_until_closed(stream)
}

#[test]
fn only_those_who_may_edit_or_export_are_shown_an_edits_author() {
    let dir = Dir::new();
    let server = replica(&dir, &["--config", &dir.config(TEAM)]);
    server.by("robot", "PUT /keys/a?reason=ssh+%22scan%22").ok();
    for holder in ["app", "robot", "backup", "ann"] {
        let requests = [
            "GET /contains/a",
            "GET /bloom/a",
            "POST /contains?explain=true a",
            "POST /contains?explain=true&hits_only=true a",
            "POST /lookup?sets=*&explain=true a",
        ];
        let fast = fast_lookup(&server, &format!("Authorization: Bearer {}\r\n", token_of(holder)));
        for reply in requests.map(|request| server.by(holder, request).text()).into_iter().chain([fast]) {
            assert!(reply.contains("\"edit\""), "{reply}");
            for field in [r#""robot""#, r#""at":"#, r#""ssh \"scan\"""#] {
                assert_eq!(reply.contains(field), holder != "app", "{holder}: {reply}");
            }
        }
    }

    let open = Server::start(&["--start-empty"]);
    open.by("", "PUT /keys/a?reason=why").ok();
    assert!(fast_lookup(&open, "").contains(r#""by":"anonymous""#));
    assert!(!fast_lookup(&open, "Via: 1.1 proxy\r\n").contains("why"));
}

#[test]
fn an_edit_with_neither_a_reason_nor_a_named_token_keeps_nothing_more() {
    let dir = Dir::new();
    let server = Server::launch(
        &["--start-empty", "--store", &dir.path("store")],
        &[("MEMBERD_ADMIN_TOKEN", &token_of("admin"))],
    )
    .ready();
    server.by("admin", "PUT /keys/a?reason=").ok();
    assert_eq!(server.by("admin", "GET /edits").ok()["add"], json!([{"key": "a"}]));
    shell(&dir, "! grep -r '\"format\": *4' store");
    server.by("admin", "PUT /keys/a?reason=why").ok();
    has(&server.by("admin", "GET /edits").ok()["add"][0], json!({"by": "admin token", "reason": "why"}));
    shell(&dir, "grep -qr '\"format\": *4' store");
    let long = format!("PUT /keys/a?reason={}", "x".repeat(1025));
    server.by("admin", &long).refused(400, "invalid_request", "1024 bytes");
}

#[test]
fn a_backup_keeps_its_authors_only_if_a_writer_restores_it() {
    let dir = Dir::new();
    let config = dir.config(TEAM);
    let first = replica(&dir, &["--config", &config]);
    first
        .by("robot", r#"POST /edits?ttl=1h {"add":["a",{"key":"b","reason":"own"}],"reason":"shared"}"#)
        .ok();
    first.by("robot", "DELETE /keys/c").ok();
    drop(first);
    let backup = replica(&dir, &["--config", &config]).by("backup", "GET /edits").text();
    let lines = |text: &str| {
        text.lines()
            .map(|line| line.trim_end_matches(',').to_owned())
            .collect::<std::collections::BTreeSet<_>>()
    };
    assert!(
        backup.matches(r#""by":"robot","at":"20"#).count() == 3
            && backup.contains("own")
            && backup.contains("shared")
    );

    let second = Server::start(&["--config", &config]);
    assert_eq!(second.by("ann", &format!("POST /edits?reason=restore {backup}")).ok().get("warnings"), None);
    assert_eq!(lines(&second.by("backup", "GET /edits").text()), lines(&backup));

    let forged = r#"POST /edits {"add":[{"key":"d","by":"ann","at":"2020-01-01T00:00:00Z","reason":"r"}]}"#;
    assert!(text(&second.by("robot", forged).ok()["warnings"][0]).contains("ignored"));
    let shown = second.by("ann", "GET /contains/d").ok();
    assert!(
        shown["by"] == "robot" && shown["reason"] == "r" && !text(&shown["at"]).starts_with("2020"),
        "{shown}"
    );
}

#[test]
fn edits_are_searched_and_paged_with_the_newest_first() {
    let dir = Dir::new();
    let server = Server::start(&["--config", &dir.config(TEAM)]);
    let keys: Vec<_> = (0..500).map(|number| format!("key{number:03}")).collect();
    server.by("robot", &format!("POST /edits {}", json!({"add": keys}))).ok();
    server.by("ann", "DELETE /keys/key250?reason=Ticket+7").ok();
    let page = |query: &str| {
        let page = server.by("backup", &format!("GET /edits?{query}")).ok();
        let keys = page["edits"].as_array().unwrap().iter().map(|edit| text(&edit["key"]).to_owned());
        format!("{} of {}", keys.collect::<Vec<_>>().join(" "), page["total"])
    };
    assert_eq!(page("limit=3"), "key250 key000 key001 of 500");
    assert_eq!(page("offset=498"), "key498 key499 of 500");
    assert_eq!([page("search=tICKET"), page("search=ann")], ["key250 of 1", "key250 of 1"]);
    assert_eq!(page("search=key25&limit=2&offset=1"), "key251 key252 of 10");
    server.by("backup", "GET /edits?limit=1001").refused(400, "invalid_request", "at most 1000");
    let one_page = server.by("backup", "GET /edits?limit=1").text();
    server.by("ann", &format!("POST /edits {one_page}")).refused(400, "invalid_request", "unknown field");
}

#[test]
fn versions_say_who_rebuilt_and_who_rolled_back() {
    let dir = Dir::new();
    let server = replica(&dir, &["--config", &dir.config(TEAM)]);
    server.by("ann", "POST /rebuild?reason=first a").ok();
    server.by("ann", "POST /rebuild b").ok();
    server.by("ann", "POST /rollback?reason=b+is+wrong").ok();
    let versions = replica(&dir, &["--config", &dir.path("memberd.toml")]).by("robot", "GET /versions").ok()
        ["versions"]
        .clone();
    has(&versions[0], json!({"live": false, "action": "rebuild", "by": "ann"}));
    has(&versions[1], json!({"live": true, "action": "rollback", "by": "ann", "reason": "b is wrong"}));
    has(&versions[1]["published"], json!({"by": "ann", "reason": "first"}));
    assert_eq!((versions[0].get("reason"), versions[2].get("by")), (None, None));
    assert!(!server.by("app", "GET /versions").text().contains("ann"));
}
