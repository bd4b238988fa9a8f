use crate::support::*;

fn serving(args: &[&str]) -> Server {
    let server = Server::start(args);
    server.post("/sets/ips/rebuild?key_type=ip", "192.0.2.0/24\n").ok();
    server.post("/rebuild", "a\n").ok();
    server
}

#[test]
fn one_request_asks_several_sets() {
    let server = serving(&["--max-batch-keys", "4"]);
    let reply =
        server.post("/lookup?min_generation=1", r#"{"ips":["192.0.2.1","::1"],"default":["b","a"]}"#).ok();
    let alone = |set: &str, keys: &str| server.post(&format!("/sets/{set}/contains"), keys).ok();
    assert_eq!(
        reply,
        json!({ "ips": alone("ips", "192.0.2.1\n::1\n"), "default": alone("default", "b\na\n") })
    );
    assert_eq!(reply["ips"]["members"], json!([true, false]));
    assert_eq!(server.post("/lookup", "{}").ok(), json!({}));
    let explained = server.post("/lookup?explain=true&invalid=null", r#"{"ips":["x","192.0.2.1"]}"#).ok();
    has(&explained["ips"], json!({ "members": [null, true], "match": [null, "192.0.2.0/24"] }));

    server.post("/lookup", r#"{"default":["a"],"ips":["::1","x"]}"#).refused(
        400,
        "invalid_key",
        "set ips, the key at position 1",
    );
    server.post("/lookup?invalid=null", r#"{"nowhere":[]}"#).refused(404, "unknown_set", "nowhere");
    server.post("/lookup", r#"{"ips":[],"ips":[]}"#).refused(400, "invalid_request", "twice");
    server.post("/lookup", r#"["a"]"#).refused(400, "invalid_request", "for each set");
    server.post("/lookup", r#"{"default":[1,2,3],"ips":["::1","::2"]}"#).refused(
        413,
        "too_large",
        "--max-batch-keys",
    );
}

#[test]
fn on_request_a_bad_key_gets_null_in_its_place() {
    let server = serving(&["--max-key-bytes", "20"]);
    let keys =
        r#"["-", "192.0.2.1", null, "::1", "\ud800", "", "0000:0000:0000:0000:0000::1", "192.0.2.9", 7]"#;
    let expected = json!([null, true, null, false, null, false, null, true, null]);
    assert_eq!(server.post("/sets/ips/contains?invalid=null", keys).ok()["members"], expected);
    assert_eq!(server.metric(r#"memberd_lookups_total{set="ips",route="contains",result="no"}"#), 2.0);
    assert_eq!(
        server.post("/sets/ips/bloom?invalid=null", r#"["-","192.0.2.1"]"#).ok()["maybe"],
        json!([null, true])
    );
    let lines =
        server.send("POST", "/contains?invalid=null", &[("accept", "text/plain")], b"a\r\n\xff\nb\0\n");
    assert_eq!(lines.text(), "1\nnull\n0\n");

    server.post("/sets/ips/contains", r#"["-"]"#).refused(400, "invalid_key", "position 0");
    server.post("/contains?invalid=null", b"\xff\xfea\0\n\0a\0").refused(400, "invalid_key", "UTF-8");
    server.post("/contains?invalid=null", "[nul]").refused(400, "invalid_request", "JSON");
    server.post("/contains?invalid=false", "a\n").refused(400, "invalid_request", "error, null");
}

#[test]
fn a_batch_may_be_in_gzip_and_its_limits_apply_to_what_it_unpacks_to() {
    let server = serving(&["--max-batch-bytes", "1MiB"]);
    let post = |path: &str, coding: &str, body: &[u8]| {
        server.send("POST", path, &[("content-encoding", coding)], body)
    };
    let two_members = [gzip("a\n"), gzip("b\n")].concat();
    assert_eq!(post("/contains", "gzip", &two_members).ok()["members"], json!([true, false]));
    assert_eq!(server.post("/bloom", gzip("a\n")).ok()["maybe"], json!([true]));
    assert_eq!(
        post("/lookup", "GZIP", &gzip(r#"{"default":["a"]}"#)).ok()["default"]["members"],
        json!([true])
    );
    assert_eq!(post("/edits", "gzip", &gzip(r#"{"add":["c"]}"#)).ok()["changed"], 1);
    assert_eq!(post("/contains", "utf-8", b"a\n").ok()["members"], json!([true]));

    let bomb = gzip("k".repeat(1 << 20)).repeat(100);
    assert!(bomb.len() < 1 << 20);
    post("/contains", "gzip", &bomb).refused(413, "too_large", "--max-batch-bytes");
    post("/contains", "gzip", &gzip("\n".repeat(100_001))).refused(413, "too_large", "--max-batch-keys");
    post("/contains", "gzip", &two_members[..two_members.len() - 1]).refused(
        400,
        "invalid_request",
        "not whole gzip",
    );
    post("/contains", "gzip", b"a\n").refused(400, "invalid_request", "not whole gzip");
    post("/contains", "br", b"a\n").refused(400, "invalid_request", "use gzip");
    assert!(peak_bytes(&server) < 64 << 20);
}

#[test]
fn a_file_of_another_format_is_refused_and_not_answered_with_no() {
    let server = serving(&[]);
    let parquet = b"PAR1\x15\x04\na\n\x15\x02\x02\0\0\0PAR1";
    let zstd = zstd::encode_all(&b"a\n"[..], 1).unwrap();
    let form = "application/x-www-form-urlencoded";
    for (label, body, words) in [
        ("application/vnd.apache.parquet", &parquet[..], "a Parquet file"),
        ("text/plain", parquet, "a Parquet file"),
        ("text/plain", b"BZh91AY&SY\x19\x93", "compressed with bzip2"),
        (form, &gzip(parquet), "a Parquet file"),
        (form, &zstd, "zstd"),
        ("application/x-ndjson", b"\"a\"\n\"b\"\n", "NDJSON"),
        ("application/jsonl", b"1\n\"a\"\n", "NDJSON"),
        ("application/x-ndjson", b"{\"key\":\"a\"}\n{\"key\":\"b\"}\n", "NDJSON"),
        (form, b"\xef\xbb\xbfnull\r\n\"a\"\r\n7\r\n", "NDJSON"),
        (form, b"\"a\"", "NDJSON"),
        ("text/csv; charset=utf-8", b"key,seen\na,1\n", "several columns"),
        ("text/csv", b"key;seen\r\na;1\r\n", "several columns"),
        ("text/tab-separated-values", b"a\t1\n", "several columns"),
        ("text/csv", b"key\n\"a\"\n", "quotes"),
    ] {
        for path in ["/contains?invalid=null", "/contains", "/bloom"] {
            let reply = server.send("POST", path, &[("content-type", label)], body);
            reply.refused(400, "invalid_request", words);
            assert!(reply.text().contains("a key on each line"), "{}", reply.text());
        }
    }
}

#[test]
fn keys_that_only_resemble_another_format_are_answered() {
    let server = Server::start(&[]);
    server.post("/rebuild", json!(["a", "7", "a,1", "a;1", "\"a\"", "{\"k\":1}", "PAR1"]).to_string()).ok();
    for (label, body, members) in [
        ("text/plain", "\"a\"\n{\"k\":1}\n", [true, true]),
        ("text/plain", "a,1\nb,1\n", [true, false]),
        ("application/octet-stream", "a,1\nb,1\n", [true, false]),
        ("application/octet-stream", "\"a\"\nb\n", [true, false]),
        ("application/octet-stream", "PAR1\nlonger than a footer PAR1", [true, false]),
        ("text/csv", "a;1\r\nb\r\n", [true, false]),
        ("application/x-ndjson", "7\n8\n", [true, false]),
        ("application/x-ndjson", "[\"a\",\"b\"]\n", [true, false]),
    ] {
        let reply = server.send("POST", "/contains", &[("content-type", label)], body);
        assert_eq!(reply.ok()["members"], json!(members), "{body}");
    }
}
