use std::ffi::OsStr;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::time::Duration;

use crate::support::*;

#[test]
fn no_disaster_at_the_source_replaces_the_list() {
    let good = list(0..5000);
    let (whole, packed) = (http_reply(200, "", &good), gzip(&good));
    let origin = MockOrigin::start(whole.clone());
    let url = format!("http://user:hunter2@{}/list.txt?key=hunter2", origin.address);
    let asked = Server::start(&[&url, "--source-timeout", "2s"]);
    let watching = Server::start(&[&url, "--source-timeout", "2s", "--watch", "50ms"]);
    assert!(origin.requests()[0].contains("authorization: Basic dXNlcjpodW50ZXIy"));
    let version = asked.stats()["version"].clone();

    let disasters = [
        (http_reply(403, "", "no"), false, 502, "source_failed", "403"),
        (http_reply(200, "", "<!DOCTYPE html>\n<p>Sign in"), false, 400, "invalid_list", "HTML"),
        (http_reply(200, "", ""), false, 422, "guard_refused", "empty"),
        (http_reply(200, "", &good[..good.len() * 12 / 100]), false, 422, "guard_refused", "shrink"),
        (whole[..whole.len() * 9 / 10].to_vec(), false, 502, "source_failed", "cut short"),
        (
            http_reply(200, "", &packed[..packed.len() - 9]),
            false,
            400,
            "invalid_list",
            "gzip stream is truncated",
        ),
        (whole[..whole.len() / 2].to_vec(), true, 502, "source_failed", "stalled"),
        (http_reply(206, "", &good[..good.len() - 20]), false, 502, "source_failed", "206"),
        (Vec::new(), true, 502, "source_failed", "stalled"),
    ];
    for (reply, stall, status, code, words) in disasters {
        if stall {
            origin.stall_after(&reply)
        } else {
            origin.answer(&[reply])
        }
        asked.post_nothing("/rebuild").refused(status, code, words);
        for server in [&asked, &watching] {
            eventually(words, || {
                text(&server.stats()["last_rebuild"]["error"]["detail"]).contains(words)
                    && server.log().contains(words)
            });
            has(&server.get("/contains/key4999").ok(), json!({ "member": true, "version": version }));
            assert!(!(server.log() + &server.stats().to_string()).contains("hunter2"));
        }
    }
    origin.answer(&[whole]);
    eventually("the source is seen to recover", || watching.stats()["source"]["error"].is_null());
}

#[test]
fn passing_failures_are_retried_but_not_for_ever() {
    let origin = MockOrigin::start(Vec::new());
    origin.answer(&[
        http_reply(503, "", ""),
        Vec::new(),
        http_reply(200, "Content-Type: text/csv\r\n", "name\na\n"),
    ]);
    let server = Server::start(&[&format!("http://{}/export", origin.address), "--header"]);
    assert!(server.contains("a") && !server.contains("name"));
    for (status, attempts) in [(500, 3), (404, 1)] {
        origin.answer(&[http_reply(status, "", "")]);
        server.post_nothing("/rebuild").refused(502, "source_failed", &status.to_string());
        assert_eq!(origin.requests().len(), attempts);
    }
}

#[test]
fn a_watched_url_is_asked_conditionally() {
    let validators = [
        ("ETag: \"one\"", "if-none-match: \"one\""),
        ("Last-Modified: Mon, 01 Jan 2024 00:00:00 GMT", "if-modified-since: Mon, 01 Jan 2024"),
    ];
    for (given, asked) in validators {
        let origin = MockOrigin::start(http_reply(200, &format!("{given}\r\n"), "a\n"));
        let server = Server::start(&[&format!("http://{}/", origin.address), "--watch", "30ms"]);
        origin.answer(&[http_reply(304, "", "")]);
        eventually("it has polled", || origin.requests().len() > 2);
        assert!(origin.requests()[..3].iter().filter(|request| request.contains(asked)).count() >= 2);
        assert!(server.stats()["source"]["error"].is_null());
        if given.starts_with("Last") {
            eventually("a date is not trusted for ever", || {
                origin.requests().iter().any(|request| !request.contains(asked))
            });
        }
        origin.answer(&[http_reply(200, "", "b\n")]);
        eventually("the change is live", || server.contains("b"));
    }
}

#[test]
fn watch_follows_renames_and_symlink_swaps() {
    let dir = Dir::new();
    dir.write("v1/list.txt", "one\n");
    symlink("v1", dir.path("..data")).unwrap();
    symlink("..data/list.txt", dir.path("list.txt")).unwrap();
    let server = Server::start(&[&dir.path("list.txt"), "--watch", "30ms"]);
    dir.write("v1/list.txt", "two\n");
    eventually("a rename is seen", || server.contains("two"));
    dir.write("v2/list.txt", "six\n");
    symlink("v2", dir.path("..next")).unwrap();
    std::fs::rename(dir.path("..next"), dir.path("..data")).unwrap();
    eventually("a swapped link is seen", || server.contains("six"));
    std::fs::remove_file(dir.path("v2/list.txt")).unwrap();
    eventually("a missing file is reported", || server.stats()["source"]["error"]["code"] == "source_failed");
    dir.write("v2/list.txt", "secret,row\n<b>,x\n\0");
    eventually("a bad file is reported", || server.stats()["source"]["error"]["code"] == "invalid_list");
    assert!(server.contains("six"));
}

#[test]
fn watch_waits_for_a_slow_writer() {
    let dir = Dir::new();
    let server = Server::start(&[&dir.write("list.txt", "old\n"), "--watch", "20ms"]);
    let mut file = std::fs::File::create(dir.path("list.txt")).unwrap();
    for part in 0..30 {
        file.write_all(list(part..part + 1).as_bytes()).unwrap();
        std::thread::sleep(Duration::from_millis(50));
    }
    eventually("the whole file is live", || server.stats()["keys"] == 30);
    assert_eq!(server.stats()["generation"], 2, "no part of it was live before");
}

#[test]
fn a_file_that_changes_during_the_read_is_read_again() {
    let dir = Dir::new();
    let server = Server::start(&[&dir.write("list.txt", "old\n")]);
    dir.write("list.txt", list(0..4_000_000));
    std::thread::scope(|scope| {
        let rebuild = scope.spawn(|| server.post_nothing("/rebuild").ok());
        eventually("the read has begun", || server.stats()["rebuilding"]["bytes_read"].as_u64() > Some(0));
        dir.write("list.txt", "new\n");
        assert_eq!(rebuild.join().unwrap()["keys"], 1);
    });
    assert!(server.contains("new"));
}

#[test]
fn watch_knows_what_a_requested_rebuild_applied() {
    let dir = Dir::new();
    let point_at = |name: &str| {
        symlink(name, dir.path("next")).unwrap();
        std::fs::rename(dir.path("next"), dir.path("list.txt")).unwrap();
    };
    dir.write("good", "good\n");
    dir.write("withdrawn", "withdrawn\n");
    point_at("good");
    let server = Server::start(&[&dir.path("list.txt"), "--watch", "1s"]);
    point_at("withdrawn");
    assert_eq!(server.post_nothing("/rebuild").ok()["changed"], true);
    point_at("good");
    eventually("the return to the first list is seen", || server.contains("good"));
}

#[test]
fn a_slow_source_holds_up_no_other_set() {
    let dir = Dir::new();
    let origin = MockOrigin::start(Vec::new());
    origin.stall_after(b"");
    dir.write("quick.txt", "one\n");
    let config = format!("[sets.a]\nsource = 'http://{}/'\n[sets.b]\nsource = 'quick.txt'\n", origin.address);
    let server =
        Server::launch(&["--config", &dir.write("memberd.toml", config), "--source-timeout", "1h"], &[]);
    eventually("the other set is served", || server.get("/sets/b/contains/one").status == 200);
    server.get("/readyz").refused(503, "not_ready", "");
}

#[test]
fn a_notice_does_not_replace_a_small_set() {
    let origin = MockOrigin::start(http_reply(203, "", list(0..10)));
    let server = Server::start(&[&format!("http://{}/", origin.address), "--allow-empty"]);
    let rebuild = |status, body: &str, query: &str| {
        origin.answer(&[http_reply(status, "", body)]);
        server.post_nothing(&format!("/rebuild{query}"))
    };
    for status in [201, 202, 204, 226] {
        rebuild(status, &list(1..20), "?force=true").refused(502, "source_failed", &status.to_string());
    }
    for notice in ["Too many requests.", "Error\nTry later\nThank you\n"] {
        rebuild(200, notice, "").refused(422, "guard_refused", "force=true");
    }
    origin.answer(&[http_reply(200, "Content-Type: text/csv\r\n", "Too many requests.")]);
    server.post_nothing("/rebuild").refused(422, "guard_refused", "force=true");
    assert_eq!(server.stats()["keys"], 10);
    for list in ["key1\nnew\n", "a\nb\nc\nd\n", "[\"a\"]"] {
        rebuild(200, list, "?dry_run=true").ok();
    }
    server.post("/rebuild?dry_run=true", "an upload\n").ok();
    rebuild(200, "Too many requests.", "?force=true").ok();
    rebuild(200, &list(0..9), "").ok();
    assert_eq!(rebuild(200, "small sets do change whole", "").ok()["keys"], 1);
}

#[test]
fn a_source_that_drips_is_given_up_and_lets_uploads_in() {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let _ = std::io::Read::read(&mut stream, &mut [0; 1024]);
            let _ = stream.write_all(b"HTTP/1.1 200 OK\r\nConnection: close\r\n\r\n");
            for _ in 0..60 {
                let _ = stream.write_all(b"a\n");
                std::thread::sleep(Duration::from_millis(50));
            }
        }
    });
    assert_eq!(run(&["export", &url, "--source-timeout", "2s", "--source-min-rate", "0"]).out, "a\n");
    let dir = Dir::new();
    replica(&dir, &[]).post("/rebuild", "b\n").ok();
    let server = replica(&dir, &[&url, "--source-timeout", "2s"]);
    eventually("the read has failed", || {
        text(&server.stats()["source"]["error"]["detail"]).contains("--source-min-rate")
    });
    eventually("an upload gets in", || server.post("/rebuild", "c\n").status == 200);
}

#[test]
fn retry_after_is_honoured_by_retries_and_by_later_reads() {
    let origin = MockOrigin::start(Vec::new());
    origin.answer(&[http_reply(429, "Retry-After: 2\r\n", ""), http_reply(200, "", "a\n")]);
    let asked = std::time::Instant::now();
    let url = format!("http://{}/", origin.address);
    assert!(run(&["export", &url]).out == "a\n" && asked.elapsed() >= Duration::from_secs(2));

    let by_date = "Date: Mon, 01 Jan 2024 00:00:00 GMT\r\nRetry-After: Mon, 01 Jan 2024 01:00:00 GMT\r\n";
    for headers in ["Retry-After: 3600\r\n", by_date] {
        origin.answer(&[http_reply(200, "", "a\n")]);
        let server = Server::start(&[&url, "--watch", "20ms"]);
        origin.answer(&[http_reply(503, headers, "")]);
        eventually("several polls have failed", || server.log().matches("Retry-After").count() > 5);
        server.post_nothing("/rebuild").refused(502, "source_failed", "will not be asked again for");
        assert!(origin.requests().len() == 1 && server.contains("a"));
    }
}

#[test]
fn secret_headers_go_to_their_own_server_and_nowhere_else() {
    let dir = Dir::new();
    let (origin, mirror) = (MockOrigin::start(Vec::new()), MockOrigin::start(http_reply(200, "", "a\n")));
    let redirect = |to: &str| http_reply(302, &format!("Location: {to}\r\n"), "");
    let headers = dir.write("headers", "\u{feff}# feed\r\nAuth-Key: hunter2\r\nAccept: text/plain\r\n");
    let token = dir.write("token", "hunter3\n");
    let url = format!("http://{}/list", origin.address);
    let config = format!(
        "[sets.default]\nsource_token_file = 'token'\nsources = [{{ source = '{url}', source_headers_file = 'headers' }}]"
    );
    let config = dir.write("memberd.toml", config);
    for args in [
        &[&url, "--source-headers-file", &headers, "--source-token-file", &token][..],
        &["--config", &config],
    ] {
        origin.answer(&[redirect("/moved"), redirect(&format!("http://{}/copy", mirror.address))]);
        let server = Server::launch(args, &[("RUST_LOG", "trace")]).ready();
        let has_secrets =
            |request: &String| request.contains("auth-key: hunter2") && request.contains("Bearer hunter3");
        assert!(
            origin.requests().len() == 2 && origin.requests().iter().all(has_secrets) && server.contains("a")
        );
        assert!(
            !(mirror.requests().concat() + &server.log() + &server.stats().to_string()).contains("hunter")
        );
    }
    origin.answer(&[redirect("/list")]);
    run(&["inspect", &url]).fails_with("redirected more than 10 times");
    for command in ["inspect", "diff"] {
        run(&[command, &url, &format!("http://{}/", mirror.address), "--source-headers-file", &headers])
            .fails_with("several servers");
    }
    let ran = run(&["inspect", &url, "--source-headers-file", &dir.write("bad", "\nAuth-Key hunter2\n")]);
    ran.fails_with("line 2 is no header");
    assert!(!ran.err.contains("hunter2"));
}

#[test]
fn a_small_list_with_nothing_in_common_does_not_replace_a_large_set() {
    let origin = MockOrigin::start(http_reply(200, "", list(0..500)));
    let server = Server::start(&[&format!("http://{}/", origin.address)]);
    let rebuild = |body: &str, query: &str| {
        origin.answer(&[http_reply(200, "", body)]);
        server.post_nothing(&format!("/rebuild{query}"))
    };
    for notice in ["<?php\necho 1;\nexit();\n?>\n", "[\"closed\"]", &list(500..549)] {
        rebuild(notice, "").refused(422, "guard_refused", "none of its keys");
    }
    for list in [list(499..503), list(500..550)] {
        rebuild(&list, "?dry_run=true").ok();
    }
    assert_eq!(rebuild(&list(500..504), "?force=true").ok()["keys"], 4);
}

#[test]
fn a_directory_loses_no_file_whose_name_is_not_utf8() {
    let dir = Dir::new();
    for (name, keys) in [(b"caf\xe8", "a\n"), (b"caf\xe9", "b\n")] {
        std::fs::write(Path::new(&dir.path("")).join(OsStr::from_bytes(name)), keys).unwrap();
    }
    assert_eq!(run(&["export", &dir.path("")]).out, "a\nb\n");
}
