use std::io::Write;

use crate::support::*;

fn serving(args: &[&str]) -> Server {
    let server = Server::start(args);
    server.post("/rebuild", "a\n").ok();
    server
}

#[test]
fn under_a_memory_cap_oversized_input_is_refused_by_name() {
    let server = serving(&["--max-memory", "96MiB", "--max-list-bytes", "256MiB"]);
    let long_key = "k".repeat(16_385);
    server.get(&format!("/contains/{long_key}")).refused(413, "too_large", "--max-key-bytes");
    server.post("/bloom", format!("a\n{long_key}")).refused(413, "too_large", "position 1");
    server.post("/contains", "\n".repeat(100_001)).refused(413, "too_large", "--max-batch-keys");
    server.post("/contains", "[".repeat(1 << 20)).refused(400, "invalid_request", "nested");
    server.post("/rebuild", "[".repeat(1 << 20)).refused(400, "invalid_list", "nested");
    assert!(read_until_closed(server.begin_post("/contains", 33 << 20, "")).contains("the batch is larger"));
    assert!(read_until_closed(server.begin_post("/rebuild", 257 << 20, "")).contains("--max-list-bytes"));

    // Each unpacks to a gibibyte.
    let bomb = |filler: &str| gzip(filler.repeat((1 << 20) / filler.len())).repeat(1024);
    server.post("/rebuild", bomb("k")).refused(413, "too_large", "--max-key-bytes");
    server.post("/rebuild", bomb(&format!("{}\n", "k".repeat(1023)))).refused(
        413,
        "too_large",
        "after decompression",
    );
    server.post("/rebuild", bomb(&format!("# {}\n", "k".repeat(1021)))).refused(
        413,
        "too_large",
        "after decompression",
    );
    server.post("/rebuild", list(0..8_000_000)).refused(507, "insufficient_memory", "--max-memory");

    server.post("/rebuild", list(0..1_000_000)).ok();
    assert!(server.contains("key999999") && peak_bytes(&server) < 96 << 20, "{:?}", peak_bytes(&server));
}

#[test]
fn comments_unused_columns_and_duplicates_take_no_memory() {
    let server = serving(&[]);
    let padded = |start: &str, filler: &str, end: &str| {
        [gzip(start), gzip(filler.repeat((1 << 20) / filler.len())).repeat(128), gzip(end)].concat()
    };
    let lists = [
        ("", padded("b # ", "comment ", "\n")),
        ("?column=key", padded("key,unused\nb,\"", "unused, ", "\"\n")),
        ("?column=key", padded("[{\"key\":\"b\",\"unused\":[", "\"unused\",", "0]}]")),
        ("", padded("", "the same key, again and again\n", "")),
    ];
    for (query, list) in lists {
        assert_eq!(
            server.send("POST", &format!("/rebuild{query}"), &[("content-type", "text/plain")], list).ok()["keys"],
            1
        );
    }
    assert!(peak_bytes(&server) < 48 << 20, "{:?}", peak_bytes(&server));
}

#[test]
fn lookups_succeed_beside_1000_stalled_connections() {
    rlimit::increase_nofile_limit(8192).unwrap();
    // The second has no room for them, and must make some.
    for limit in ["10000", "200"] {
        let server = serving(&["--max-connections", limit, "--header-timeout", "1h"]);
        let starts = [
            "",
            "GET /contains/a HTTP/1.1\r\nHo",
            "POST /contains HTTP/1.1\r\nContent-Length: 33554432\r\n\r\n[",
        ];
        let stalled: Vec<_> = (0..1000).map(|index| server.connect(starts[index % 3])).collect();
        let fresh = server.connect("GET /contains/a HTTP/1.1\r\nConnection: close\r\n\r\n");
        assert!(read_until_closed(fresh).contains("\"member\":true") && server.contains("a"));
        assert!(server.metric("memberd_connections") <= limit.parse().unwrap());
        assert_eq!(server.metric("memberd_connections_cut_total") == 0.0, limit == "10000");
        drop(stalled);
    }
}

#[test]
fn each_kind_of_stall_has_a_deadline() {
    let server = serving(&["--header-timeout", "1s", "--body-timeout", "1s"]);
    let request = "GET /contains/a HTTP/1.1\r\n\r\n";
    let mut idle = server.connect(request);
    let (silent, slow_headers) = (server.connect(""), server.connect("GET /contains/a HTTP/1.1\r\n"));
    let (slow_batch, slow_upload) =
        (server.begin_post("/contains", 9, "a"), server.begin_post("/rebuild", 9, "b\n"));
    assert_eq!(read_until_closed(silent) + &read_until_closed(slow_headers), "");
    assert!(
        read_until_closed(slow_batch).starts_with("HTTP/1.1 408")
            && read_until_closed(slow_upload).contains("stalled")
    );

    let never_reads = server.connect("GET /openapi.yaml HTTP/1.1\r\n\r\n".repeat(2000));
    eventually("the client that does not read is cut", || {
        server.metric("memberd_connections_cut_total") == 3.0
    });
    drop(never_reads);
    idle.write_all(b"GET /contains/a HTTP/1.1\r\nConnection: close\r\n\r\n").unwrap();
    assert_eq!(read_until_closed(idle).matches("\"member\":true").count(), 2, "being idle is not stalling");
    let impatient = serving(&["--idle-timeout", "1s"]);
    assert!(read_until_closed(impatient.connect(request)).starts_with("HTTP/1.1 200"));
}

#[test]
fn too_many_batch_bytes_in_flight_is_overloaded() {
    let server = serving(&["--max-in-flight-bytes", "1000"]);
    let hog = server.begin_post("/contains", 1000, &"a\n".repeat(450));
    eventually("its bytes are counted", || server.metric("memberd_in_flight_bytes") == 900.0);
    server.post("/contains", "a\n".repeat(100)).refused(503, "overloaded", "--max-in-flight-bytes");
    server.get("/contains/a").ok();
    drop(hog);
    eventually("its bytes are released", || server.post("/contains", "a\n".repeat(500)).status == 200);
}

#[test]
fn a_reply_before_the_whole_body_says_that_the_connection_closes() {
    let server = Server::start(&["--start-empty"]);
    for path in ["/rebuild?delta=7", "/contains?no=such", "/nowhere", "/deny"] {
        let head =
            format!("POST {path} HTTP/1.1\r\nHost: localhost\r\nMemberd-Key: a\r\nContent-Length: 9\r\n\r\n");
        let reply = read_until_closed(server.connect(head));
        assert!(reply.contains("connection: close\r\n"), "{reply}");
    }
}
