//! What the router and its layers do with a request, whichever handler it is for.

use std::io::Write;
use std::time::Duration;

use crate::support::*;

/// The reply to `line`, which is a method and a target.
fn ask(server: &Server, line: &str, headers: &str) -> String {
    let head = format!("{line} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n{headers}\r\n");
    read_until_closed(server.connect(head))
}

#[test]
fn the_path_is_judged_first_then_the_method_the_token_and_the_name() {
    let server = Server::launch(&["--start-empty"], &[("MEMBERD_READ_TOKEN", "reader")]).ready();
    let cases = [
        ("GET /sets/BAD/nothing", 404, 404),
        ("GET /sets/", 404, 404),
        ("GET /stats/", 404, 404),
        ("GET /containsa", 404, 404),
        ("POST /sets/default/lookup", 404, 404),
        ("OPTIONS *", 404, 404),
        ("PUT /sets/BAD/stats", 405, 405),
        ("BREW /contains/a", 405, 405),
        ("GET /sets/BAD/stats", 401, 400),
        ("GET /sets//contains/a", 401, 400),
        ("GET /contains/%ff", 401, 400),
        ("GET /contains/", 401, 200),
        ("GET /sets/default/contains//a/", 401, 200),
        ("BREW /deny/", 401, 200),
        ("BREW /sets/default/allow/%ff/b", 401, 403),
    ];
    for (line, without_token, with_token) in cases {
        for (token, status) in [("wrong", without_token), ("reader", with_token)] {
            let reply = ask(&server, line, &format!("Authorization: Bearer {token}\r\nMemberd-Key: a\r\n"));
            assert!(reply.starts_with(&format!("HTTP/1.1 {status}")), "{line}: {reply}");
            assert!(reply.contains("cache-control: no-store\r\nx-request-id: "), "{line}: {reply}");
            assert_eq!(reply.contains("\r\nallow: "), status == 405, "{line}: {reply}");
        }
    }
}

#[test]
fn a_refused_method_is_told_the_allowed_ones() {
    let server = Server::start(&[]);
    let cases = [
        ("/contains", "GET,HEAD,POST"),
        ("/keys/", "PUT,DELETE"),
        ("/sets/a/keys", "GET,HEAD,PUT,DELETE"),
        ("/edits", "POST,GET,HEAD,DELETE"),
        ("/sets/a", "DELETE"),
    ];
    for (path, allowed) in cases {
        let reply = server.send("PATCH", path, &[], "");
        reply.refused(405, "method_not_allowed", "Allow");
        assert_eq!(reply.header("allow"), allowed);
    }
}

#[test]
fn a_refused_request_is_counted_under_the_kind_of_its_route() {
    let server = Server::start(&[]);
    let cases = [
        ("PUT /contains/a", "lookup"),
        ("GET /bloomy", "lookup"),
        ("POST /deny", "lookup"),
        ("POST /contains/a", "batch"),
        ("POST /sets/a/lookup", "batch"),
        ("POST /keys/a", "edit"),
        ("PUT /sets/a/keysa", "edit"),
    ];
    for (line, kind) in cases {
        let count = || server.metric(&format!("memberd_request_duration_seconds_count{{kind=\"{kind}\"}}"));
        let before = count();
        ask(&server, line, "");
        assert_eq!(count(), before + 1.0, "{line}");
    }
    assert_eq!(server.metric(r#"memberd_errors_total{code="not_found"}"#), 3.0);
    assert_eq!(server.metric(r#"memberd_errors_total{code="method_not_allowed"}"#), 3.0);
}

#[test]
fn a_batch_has_one_deadline_and_an_upload_need_only_keep_moving() {
    const LINES: usize = 30;
    let server = Server::start(&["--start-empty", "--body-timeout", "2s"]);
    let mut streams = ["/contains", "/rebuild"].map(|path| server.begin_post(path, 2 * LINES, ""));
    for _ in 0..LINES {
        std::thread::sleep(Duration::from_millis(100));
        for stream in &mut streams {
            // The batch's connection may have been closed by now.
            let _ = stream.write_all(b"a\n");
        }
    }
    let [batch, upload] = streams.map(read_until_closed);
    assert!(batch.starts_with("HTTP/1.1 408"), "{batch}");
    assert!(upload.starts_with("HTTP/1.1 200"), "{upload}");
}
