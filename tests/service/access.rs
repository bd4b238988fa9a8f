use crate::support::*;

const WRITES: [(&str, &str); 8] = [
    ("POST", "/rebuild"),
    ("POST", "/rollback"),
    ("GET", "/sample"),
    ("GET", "/snapshot"),
    ("POST", "/sets/a/rebuild"),
    ("POST", "/sets/a/rollback"),
    ("GET", "/sets/a/sample"),
    ("DELETE", "/sets/a"),
];

#[test]
fn writes_refuse_a_bad_token_before_reading_the_body() {
    let dir = Dir::new();
    let variables = [("MEMBERD_READ_TOKEN", "reader"), ("MEMBERD_ADMIN_TOKEN", "outranked")];
    let server = Server::launch(&["--admin-token-file", &dir.write("token", "admin\n")], &variables).ready();
    for (method, path) in WRITES {
        for authorization in [
            "",
            "Bearer ",
            "Bearer admi",
            "Bearer admin2",
            "Bearer reader",
            "Bearer outranked",
            "Basic admin",
        ] {
            let header = if authorization.is_empty() {
                String::new()
            } else {
                format!("Authorization: {authorization}\r\n")
            };
            // The body never comes, so any reply at all was made without it.
            let head = format!(
                "{method} {path} HTTP/1.1\r\nHost: localhost\r\n{header}Expect: 100-continue\r\nContent-Length: 999999\r\n\r\n"
            );
            let reply = read_until_closed(server.connect(head));
            assert!(
                reply.starts_with("HTTP/1.1 401") && reply.contains("www-authenticate: Bearer"),
                "{method} {path}: {reply}"
            );
        }
    }
    server.send("POST", "/rebuild", &[("authorization", "bearer admin")], "a\n").ok();
}

#[test]
fn a_read_token_closes_all_but_the_probes() {
    let server =
        Server::launch(&[], &[("MEMBERD_READ_TOKEN", "reader"), ("MEMBERD_ADMIN_TOKEN", "admin")]).ready();
    server.send("POST", "/rebuild", &[("authorization", "Bearer admin")], "a\n").ok();
    server.get("/healthz").ok();
    server.post("/contains", "a").refused(401, "unauthorized", "read token");
    for path in [
        "/contains/a",
        "/bloom?key=a",
        "/bloom",
        "/stats",
        "/versions",
        "/filter",
        "/sets",
        "/overlap?sets=default,default",
        "/metrics",
        "/openapi.yaml",
        "/",
    ] {
        server.get(path).refused(401, "unauthorized", "read token");
        for token in ["Bearer reader", "Bearer admin"] {
            assert_eq!(server.send("GET", path, &[("authorization", token)], "").status, 200, "{path}");
        }
    }
}

/// On a connection of its own, a lookup takes the path that skips hyper.
#[test]
fn the_fast_path_checks_the_read_token() {
    let server = Server::launch(&[], &[("MEMBERD_READ_TOKEN", "reader"), ("MEMBERD_ADMIN_TOKEN", "admin")]);
    server.send("POST", "/rebuild", &[("authorization", "Bearer admin")], "a\n").ok();
    let status = |header: &str| {
        let stream = server.connect(format!("GET /contains/a HTTP/1.1\r\n{header}\r\n"));
        stream.shutdown(std::net::Shutdown::Write).unwrap();
        read_until_closed(stream)[9..12].to_owned()
    };
    assert_eq!(status(""), "401");
    for (token, expected) in
        [("Bearer reader", "200"), ("Bearer admin", "200"), ("Bearer reade", "401"), ("Digest reader", "401")]
    {
        assert_eq!(status(&format!("Authorization: {token}\r\n")), expected, "{token}");
    }
}

#[test]
fn with_no_token_only_plainly_local_requests_write() {
    let server = Server::start(&[]);
    let foreign = [
        ("host", "rebound.example"),
        ("host", "127.0.0.1.example:80"),
        ("x-forwarded-for", "::1"),
        ("forwarded", "for=x"),
        ("via", "1.1 proxy"),
        ("origin", "http://localhost:1"),
        ("origin", "null"),
    ];
    for header in foreign {
        for (method, path) in WRITES {
            server.send(method, path, &[header], "").refused(403, "writes_disabled", "--admin-token-file");
        }
    }
    for header in [("host", "localhost"), ("host", "[::1]:8080"), ("origin", &server.url(""))] {
        server.send("POST", "/rebuild", &[header], "a\n").ok();
    }
    Server::start(&["--listen", "0.0.0.0:0"]).post("/rebuild", "a\n").refused(
        403,
        "writes_disabled",
        "loopback",
    );
}

#[test]
fn an_empty_token_is_refused_at_the_start() {
    let dir = Dir::new();
    run(&["serve", "--admin-token-file", &dir.write("token", "\n")]).fails_with("must hold one token");
    let output = memberd(&["serve"]).env("MEMBERD_READ_TOKEN", "").output().unwrap();
    assert_eq!(output.status.code(), Some(2));
}

#[test]
fn keys_and_tokens_stay_out_of_logs_and_metrics() {
    let server = Server::launch(
        &["--must-not-contain", "SECRETguard"],
        &[("MEMBERD_ADMIN_TOKEN", "SECRETtoken"), ("RUST_LOG", "trace")],
    )
    .ready();
    let upload = |query: &str, list| {
        server.send("POST", &format!("/rebuild{query}"), &[("authorization", "Bearer SECRETtoken")], list)
    };
    upload("", "#SECRET\nSECRETkey\n").ok();
    upload("?key_type=hex", "SECRET\n").refused(400, "invalid_list", "hex");
    upload("", "SECRETguard\n").refused(422, "guard_refused", "");
    upload("", "SECRET,x\nSECRET,y\n").refused(400, "invalid_list", "\"SECRET\", \"x\"");
    for path in [
        "/contains/SECRETkey",
        "/contains?key=SECRET%",
        "/SECRET",
        "/sets/SECRET/stats",
        "/contains/a?SECRET",
    ] {
        server.get(path);
    }
    eventually("the refusals are logged", || server.log().contains("several columns"));
    let told = server.log() + &server.get("/metrics").text() + &server.get("/sets").text();
    assert!(!told.contains("SECRET"), "{told}");
}

#[test]
fn read_only_refuses_every_write_and_still_follows_its_source() {
    let dir = Dir::new();
    let args = [&dir.write("list.txt", "a\n"), "--read-only"];
    for variables in [&[][..], &[("MEMBERD_ADMIN_TOKEN", "admin")]] {
        let server = Server::launch(&args, variables).ready();
        for (method, path) in WRITES.into_iter().filter(|&(method, _)| method != "GET") {
            for headers in [&[][..], &[("authorization", "Bearer admin")]] {
                server.send(method, path, headers, "b\n").refused(403, "writes_disabled", "--read-only");
            }
        }
        assert_eq!(server.get("/sample").status, if variables.is_empty() { 200 } else { 401 });
        let key = format!("key{}", variables.len());
        dir.write("list.txt", &key);
        server.signal("HUP");
        eventually("the source is read again", || server.contains(&key));
    }
}
