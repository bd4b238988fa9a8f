use std::io::Write;

use crate::support::*;

fn escape(key: &str, keep: &str) -> String {
    let plain = |byte: u8| byte.is_ascii_alphanumeric() || keep.as_bytes().contains(&byte);
    key.bytes()
        .map(|byte| if plain(byte) { char::from(byte).to_string() } else { format!("%{byte:02X}") })
        .collect()
}

fn serving(list: &str, args: &[&str]) -> Server {
    let server = Server::start(args);
    server.post("/rebuild", list).ok();
    server
}

#[test]
fn awkward_keys_get_one_answer_in_every_form() {
    let longest = "é".repeat(8192);
    let keys = [
        "a/b", "a%2Fb", "/v9/", "a//b", "x.json", "a+b", "a b", "100%", "a?b", "東京", "..", "a\0", "a",
        "\"q\"\\", &longest,
    ];
    let server = Server::start(&[]);
    // Each key alone, so that any mix-up with a neighbour shows as a wrong yes.
    for member in keys {
        let version = server.post("/rebuild?delta=1e-9", json!([member]).to_string()).ok()["version"].clone();
        for (route, one, many) in
            [("contains", "member", "members"), ("sets/default/bloom", "maybe", "maybe")]
        {
            for key in keys {
                let query = escape(key, " ").replace(' ', "+");
                for path in [
                    format!("/{route}/{}", escape(key, "")),
                    format!("/{route}/{}?min_generation=0", escape(key, "/+.")),
                    format!("/{route}?key={query}"),
                ] {
                    let reply = server.get(&path);
                    has(&reply.ok(), json!({ "key": key, one: key == member, "version": version }));
                    assert_eq!(reply.header("memberd-version"), version);
                }
            }
            for body in [json!({ "keys": keys }).to_string(), keys.join("\r\n")] {
                has(
                    &server.post(&format!("/{route}"), body).ok(),
                    json!({ many: keys.map(|key| key == member), "version": version }),
                );
            }
        }
    }
}

#[test]
fn batches_take_every_shape() {
    let server = serving("a\n1.50\n[x]\n", &[]);
    let members = |content_type, body| {
        server.send("POST", "/contains", &[("content-type", content_type)], body).ok()["members"].clone()
    };
    assert_eq!(
        members("application/json; charset=utf-8", r#"["a", "", 1.50, 1.5, "a "]"#),
        json!([true, false, true, false, false])
    );
    assert_eq!(members("text/plain", "[x]\n\na\r\n"), json!([true, false, true]));
    assert_eq!(members("application/json", "[]"), json!([]));
    assert_eq!(server.send("POST", "/contains", &[("accept", "text/plain")], "a\nb\n").text(), "1\n0\n");
    assert_eq!(server.send("GET", "/contains/a", &[("accept", "text/plain")], "").text(), "1\n");
    server.send("GET", "/contains/a", &[("accept", "application/json, text/plain, */*")], "").ok();
    let large = server.post("/contains", "b\na\n".repeat(50_000)).ok();
    assert!(large["members"] == json!([false, true].repeat(50_000)));
}

#[test]
fn the_empty_key_is_never_a_member() {
    let server = serving(&list(0..1000), &["--delta", "0.5"]);
    for round in 0..12 {
        server.post("/rebuild", list(round..1000)).ok();
        has(&server.get("/bloom/").ok(), json!({ "key": "", "maybe": false }));
        assert_eq!(server.post("/bloom", "[\"\"]").ok()["maybe"], json!([false]));
    }
    has(&server.get("/contains?key=").ok(), json!({ "key": "", "member": false }));
}

#[test]
fn a_bad_request_is_never_an_answer() {
    let server = serving("a\n", &[]);
    for path in ["/contains/100%", "/contains/%ff", "/bloom?key=%zz", "/contains?key=%e6%9d"] {
        server.get(path).refused(400, "invalid_key", "has");
    }
    for path in
        ["/contains/a?b", "/contains/a?", "/contains/a?key=b", "/contains?key=a&kye=b", "/bloom?kye=a"]
    {
        server.get(path).refused(400, "invalid_request", "%3F");
    }
    server.get("/contains").refused(400, "invalid_request", "no key");
    server.get("/contains?key=a&key=b").refused(400, "invalid_request", "twice");
    server.get("/stats?verbose=1").refused(400, "invalid_request", "verbose");
    server.post("/contains", b"a\n\xff").refused(400, "invalid_key", "UTF-8");
    server.post("/contains", "{\"key\":\"a\"}").refused(400, "invalid_request", "keys");
    server.get("/containsa").refused(404, "not_found", "/contains/");
    server.get("/sets/other/contains/a").refused(404, "unknown_set", "other");
    let wrong = server.get("/rebuild");
    wrong.refused(405, "method_not_allowed", "Allow");
    assert_eq!(wrong.header("allow"), "POST");
    assert_eq!(server.send("HEAD", "/contains/a", &[], "").status, 200);
}

#[test]
fn before_a_set_has_loaded_lookups_get_503() {
    let server = Server::launch(&["-"], &[]);
    let mut source = server.stdin();
    source.write_all(b"a\n").unwrap();
    server.get("/healthz").ok();
    for reply in [
        server.get("/readyz"),
        server.get("/contains/a"),
        server.get("/bloom/a"),
        server.post("/contains", "a"),
    ] {
        reply.refused(503, "not_ready", "");
    }
    drop(source);
    let server = server.ready();
    assert!(server.contains("a"));
    server.post_nothing("/rebuild").refused(400, "no_source", "body");
    Server::start(&[]).get("/contains/a").refused(503, "not_ready", "upload");
}

#[test]
fn every_key_type_answers_all_of_its_spellings() {
    let cases = [
        (
            "hex",
            "DA39A3EE5E6B4B0D3255BFEF95601890AFD80709",
            "da39a3ee5e6b4b0d3255bfef95601890afd80709",
            "da39",
        ),
        (
            "uuid",
            "123E4567-E89B-12D3-A456-426614174000",
            "123e4567e89b12d3a456426614174000",
            "123e4567e89b12d3a456426614174001",
        ),
        ("domain", "Bücher.Example.", "xn--bcher-kva.example", "bucher.example"),
        ("ip", "::FFFF:192.0.2.1", "192.0.2.1", "::192.0.2.1"),
        ("nfc", "cafe\u{301}", "café", "CAFÉ"),
        ("nocase", "Straße", "STRASSE", "strase"),
    ];
    for (key_type, listed, same, other) in cases {
        let server = serving(listed, &["--key-type", key_type, "--delta", "1e-9"]);
        for (route, one, many) in [("/contains", "member", "members"), ("/bloom", "maybe", "maybe")] {
            has(
                &server.get(&format!("{route}/{}", escape(same, ""))).ok(),
                json!({ "key": same, one: true }),
            );
            assert_eq!(
                server.post(route, json!([listed, "", same, other]).to_string()).ok()[many],
                json!([true, false, true, false])
            );
        }
    }
    let server = serving("::1\n", &["--key-type", "ip"]);
    server.get("/bloom/10.0.0.0/8").refused(400, "invalid_key", "a network");
    server.post("/contains", "::1\n::2\nnonsense").refused(400, "invalid_key", "position 2");
    let long = "1".repeat(70_000);
    server.post("/contains", format!("::1\nnonsense\n{long}")).refused(400, "invalid_key", "position 1");
    server.post("/contains", format!("::1\n{long}\nnonsense")).refused(413, "too_large", "position 1");
}

#[test]
fn sha1_hashes_take_at_most_23_bytes_each() {
    let hashes: String = (0..20_000)
        .map(|n| sha1_smol::Sha1::from(n.to_string()).digest().to_string().to_uppercase() + "\n")
        .collect();
    let stats = serving(&hashes, &["--key-type", "hex"]).stats();
    assert!(stats["keys"] == 20_000 && stats["table_bytes"].as_u64().unwrap() <= 23 * 20_000, "{stats}");
}

#[test]
fn approximate_only_keeps_the_filter_alone() {
    let server = serving(&list(0..10_000), &["--approximate-only", "--delta", "0.001"]);
    has(&server.get("/bloom/key7").ok(), json!({ "maybe": true, "delta": 0.001 }));
    server.get("/contains/key7").refused(409, "approximate_only", "/bloom");
    server.get("/sample").refused(409, "approximate_only", "no keys");
    has(&server.stats(), json!({ "keys": 10_000, "table_bytes": 0, "sample_bytes": 0 }));
    let filter = server.get("/bloom").ok();
    has(&filter, json!({ "delta": 0.001, "keys": 10_000, "hashes": 10 }));
    assert!(
        filter["expected_rate"].as_f64().unwrap() <= 0.001
            && filter["bits_per_key"].as_f64().unwrap() < 14.65
    );
    has(&server.post("/rebuild", list(1..10_000)).ok(), json!({ "changed": true, "added": null }));
}

/// A fresh connection's lookups skip hyper, until it sends anything else.
#[test]
fn a_reply_does_not_depend_on_what_its_connection_sent_before() {
    let server = serving("a b\n", &[]);
    let last_reply = |earlier: &str, request: &str| {
        let stream = server.connect(format!("{earlier}{request}"));
        stream.shutdown(std::net::Shutdown::Write).unwrap();
        let replies = read_until_closed(stream);
        replies
            .rsplit("HTTP/1.1 ")
            .next()
            .unwrap()
            .lines()
            .filter(|line| !line.starts_with("date: "))
            .collect::<Vec<_>>()
            .join("\n")
    };
    for target in [
        "/contains/a%20b",
        "/sets/default/bloom?key=a+b",
        "/contains/x",
        "/bloom",
        "/contains/a%20b#c",
        "/contains/%",
        "/contains/a?b",
    ] {
        for headers in ["", "ACCEPT: text/plain\r\n", "Connection: close\r\n", "Content-Length: 0\r\n"] {
            let request = format!("GET {target} HTTP/1.1\r\nX-Request-Id: 7\r\n{headers}\r\n");
            assert_eq!(last_reply("", &request), last_reply("GET /healthz HTTP/1.1\r\n\r\n", &request));
        }
    }
    // What follows is this request's body, and must not be answered as a request.
    let inner = "GET /contains/inner HTTP/1.1\r\n\r\n";
    let mut stream =
        server.connect(format!("GET /contains/outer HTTP/1.1\r\nContent-Length: {}\r\n\r\n", inner.len()));
    stream.peek(&mut [0]).unwrap();
    let _ = (stream.write_all(inner.as_bytes()), stream.shutdown(std::net::Shutdown::Write));
    assert!(!read_until_closed(stream).contains("inner"));
}

#[test]
fn a_path_or_method_that_is_no_route_is_told_so() {
    let server = serving("a\n", &[]);
    for path in ["/sets/", "/sets/a/", "/sets/a/healthz", "/sets/a/sets", "/stats/", "//"] {
        server.get(path).refused(404, "not_found", "no such route");
    }
    server.get("/sets//contains/a").refused(400, "invalid_request", "a set's name");
    for (method, path, allow) in [
        ("PUT", "/contains", "GET,HEAD,POST"),
        ("POST", "/bloom/a", "GET,HEAD"),
        ("GET", "/sets/a", "DELETE"),
    ] {
        let reply = server.send(method, path, &[], "");
        assert_eq!((reply.status, reply.header("allow")), (405, allow));
    }
    for path in ["/contains/a", "/filter"] {
        let head = server.send("HEAD", path, &[], "");
        assert_eq!(head.header("content-length"), server.get(path).body.len().to_string());
    }
}

#[test]
fn no_reply_may_be_cached_but_the_filter_which_is_revalidated() {
    let server = serving("a\n", &[]);
    let stream = server.connect("GET /contains/a HTTP/1.1\r\n\r\n");
    stream.shutdown(std::net::Shutdown::Write).unwrap();
    assert!(read_until_closed(stream).contains("\r\ncache-control: no-store\r\n"));
    for path in ["/stats", "/contains/a", "/bloom?key=a", "/bloom", "/sample", "/metrics", "/", "/nowhere"] {
        assert_eq!(server.get(path).header("cache-control"), "no-store", "{path}");
    }
    assert_eq!(server.post("/contains", "a\n").header("cache-control"), "no-store");
    for tag in ["\"other\"", "*"] {
        assert_eq!(
            server.send("GET", "/filter", &[("if-none-match", tag)], "").header("cache-control"),
            "no-cache"
        );
    }
}
