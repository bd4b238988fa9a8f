use crate::support::*;

fn serving(dir: &Dir) -> Server {
    dir.write("list", "bad\ncafé\n");
    dir.write("ips", "192.0.2.0/24\n");
    let config = r#"
        sets.default.source = "list"
        sets.ips = { source = "ips", key_type = "ip", key_header = "X-Real-IP" }
        sets.filter = { source = "list", approximate_only = true }
        sets.unloaded = {}
    "#;
    Server::start(&["--config", &dir.write("memberd.toml", config)])
}

fn status(server: &Server, request: &str, headers: impl AsRef<[u8]>) -> u16 {
    let start = format!("{request} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n");
    let reply = read_until_closed(server.connect([start.as_bytes(), headers.as_ref(), b"\r\n"].concat()));
    reply[9..12].parse().unwrap()
}

#[test]
fn the_status_follows_the_header_and_nothing_else() {
    let dir = Dir::new();
    let server = serving(&dir);
    let version = server.stats()["version"].clone();
    for method in ["GET", "HEAD", "POST", "PUT", "DELETE", "OPTIONS", "PROPFIND"] {
        for rest in [
            "",
            "/",
            "?key=%zz&min_generation=99",
            "/../rebuild",
            "/../keys/good",
            "/%2e%2e/contains/x",
            "//sets/ips",
        ] {
            for (route, key, expected) in [
                ("/deny", "bad", 403),
                ("/sets/default/deny", "good", 200),
                ("/allow", "café", 200),
                ("/allow", "good", 403),
            ] {
                let request = format!("{method} {route}{rest}");
                let headers = format!("Memberd-Key: {key}\r\nContent-Length: 2\r\n\r\nx");
                assert_eq!(status(&server, &request, headers), expected, "{request}");
            }
        }
    }
    assert!(server.stats()["version"] == version && !server.contains("good"));
    let denied = server.send("GET", "/deny", &[("memberd-key", "bad")], "");
    assert!(denied.body.is_empty() && denied.header("memberd-version") == version);
    assert_eq!(denied.header("cache-control"), "no-store");
    server.send("PUT", "/keys/good", &[], "").ok();
    assert_eq!(status(&server, "GET /deny", "Memberd-Key: good\r\n"), 403);
}

#[test]
fn they_fail_closed() {
    let dir = Dir::new();
    let server = serving(&dir);
    for route in ["deny", "allow"] {
        for (set, headers, expected) in [
            ("default", &b""[..], 400),
            ("default", b"Memberd-Key: \r\n", 400),
            ("default", b"Memberd-Key: bad\r\nmemberd-key: good\r\n", 400),
            ("default", b"Memberd-Key: caf\xe9\r\n", 400),
            ("ips", b"X-Real-IP: 192.0.2.1, 198.51.100.1\r\n", 400),
            ("ips", b"Memberd-Key: 192.0.2.1\r\n", 400),
            ("nowhere", b"Memberd-Key: bad\r\n", 404),
            ("unloaded", b"Memberd-Key: bad\r\n", 503),
            ("filter", b"Memberd-Key: bad\r\n", 409),
            ("filter", b"Memberd-Key: good\r\n", 409),
        ] {
            let found = status(&server, &format!("GET /sets/{set}/{route}"), headers);
            assert_eq!(found, expected, "{set} {}", headers.escape_ascii());
        }
        assert_eq!(status(&server, &format!("GET /{route}x"), "Memberd-Key: bad\r\n"), 404);
    }
    assert_eq!(status(&server, "GET /sets/ips/deny", "X-Real-IP: 192.0.2.1\r\nMemberd-Key: ::1\r\n"), 403);
    let closed = Server::launch(&["--start-empty"], &[("MEMBERD_READ_TOKEN", "r")]).ready();
    assert_eq!(status(&closed, "GET /deny", "Memberd-Key: a\r\n"), 401);
    run(&["serve", "--key-header", "X Real", "--check-config"])
        .fails_with("--key-header is not a header's name");
}

#[test]
fn a_set_can_take_its_key_from_the_right_of_a_list() {
    let dir = Dir::new();
    let list = dir.write("ips", "192.0.2.0/24\n");
    let flags = ["--key-type", "ip", "--key-header", "X-Forwarded-For", "--key-from-right", "2"];
    let server = Server::start(&[&[&*list], &flags[..]].concat());
    for (lines, expected) in [
        (&[&b"192.0.2.1, 10.0.0.5"[..]][..], 403),
        (&[b"::1,192.0.2.1 ,10.0.0.5"], 403),
        (&[b"::1, ::1", b"192.0.2.1", b"10.0.0.5"], 403),
        (&[b"\xff,,\"", b"192.0.2.1, 10.0.0.5"], 403),
        (&[b"192.0.2.1, ::1, 192.0.2.1"], 200),
        (&[], 400),
        (&[b"::1"], 400),
        (&[b"::1, , 10.0.0.5"], 400),
        (&[b"::1, unknown, 10.0.0.5"], 400),
        (&[b"\xff, 10.0.0.5"], 400),
    ] {
        let headers: Vec<_> =
            lines.iter().flat_map(|&line| [b"X-Forwarded-For: ", line, b"\r\n"].concat()).collect();
        assert_eq!(status(&server, "GET /deny", &headers), expected, "{}", headers.escape_ascii());
    }
    let direct = server.send("GET", "/deny", &[("x-forwarded-for", "::1")], "");
    direct.refused(400, "invalid_request", "no item 2 from the right");

    run(&["serve", "--check-config", "--key-from-right", "0"]).fails_with("1 for the last item");
    let config = dir.write("memberd.toml", "sets.ips.key_from_right = -1");
    run(&["serve", "--check-config", "--config", &config])
        .fails_with("key_from_right: give 1 for the last item");
}

#[test]
fn a_gateway_may_send_its_token_beside_the_authorization_of_its_client() {
    let tokens = [("MEMBERD_READ_TOKEN", "r"), ("MEMBERD_ADMIN_TOKEN", "a")];
    let server = Server::launch(&["--start-empty"], &tokens).ready();
    for (request, credentials, expected) in [
        ("GET /deny", "Memberd-Token: r\r\nAuthorization: Bearer user", 200),
        ("POST /allow/x", "Memberd-Token: r", 403),
        ("GET /deny", "Memberd-Token: forged\r\nAuthorization: Bearer r", 200),
        ("GET /deny", "Memberd-Token: wrong\r\nAuthorization: Bearer user", 401),
        ("GET /deny", "Memberd-Token: ", 401),
        ("GET /contains/k", "Memberd-Token: r", 401),
        ("PUT /keys/k", "Memberd-Token: a", 401),
    ] {
        let found = status(&server, request, format!("Memberd-Key: k\r\n{credentials}\r\n"));
        assert_eq!(found, expected, "{request} with {credentials}");
    }
}
