//! Sets with several sources, and directories.

use crate::support::*;

fn url(origin: &MockOrigin) -> String {
    format!("http://{}/feed", origin.address)
}

#[test]
fn the_commands_take_the_union_of_their_sources() {
    let dir = Dir::new();
    let plain = dir.write("a.txt", "a\nb\n");
    let table = dir.write("b.csv", "id,key\n1,b\n2,c\n");
    let snapshot = dir.path("ab.snapshot");
    assert_eq!(run(&["build", &plain, &table, "--column", "key", "--strict", "-o", &snapshot]).code, 0);
    assert_eq!(run_with_input(&["export", &snapshot, "-"], "d\n").out, "a\nb\nc\nd\n");
    let report = run(&["inspect", "--json", &plain, &table, "--column", "key"]).json();
    has(&report, json!({ "keys": 3, "duplicates": 1, "files": 2 }));
    has(&report["sources"][1], json!({ "location": table, "entries": 2, "format": "csv" }));

    run(&["export", &plain, &table]).fails_with("b.csv: line 1");
    run(&["build", &plain, &dir.write("empty.txt", ""), "-o", &snapshot]).fails_with("empty.txt");
    run(&["export", &snapshot, &table, "--key-type", "hex"]).fails_with("key type text");
    let token = dir.write("token", "secret");
    run(&[
        "serve",
        "--check-config",
        "http://a.invalid/",
        "http://b.invalid/",
        "--source-token-file",
        &token,
    ])
    .fails_with("several servers");
}

#[test]
fn each_source_has_its_own_options_and_token() {
    let dir = Dir::new();
    let [private, public] = ["id,key\n1,a\n", "b\n"].map(|body| MockOrigin::start(http_reply(200, "", body)));
    dir.write("token", "secret");
    dir.write("c.json", r#"{"list": ["c"]}"#);
    let config = format!(
        "[sets.default]\nwatch = '30ms'\nsources = [{{ source = '{}', column = 'key', source_token_file = 'token' }}, '{}', {{ source = 'c.json', select = '$.list[*]' }}]",
        url(&private),
        url(&public)
    );
    let server = Server::start(&["--config", &dir.write("m.toml", config)]);
    assert!(["a", "b", "c"].iter().all(|key| server.contains(key)) && server.stats()["keys"] == 3);
    assert!(private.requests()[0].contains("secret") && !public.requests().concat().contains("secret"));

    public.answer(&[http_reply(200, "", "d\n")]);
    eventually("a URL's change is seen", || server.contains("d"));
    dir.write("c.json", r#"{"list": ["e"]}"#);
    eventually("a file's change is seen", || server.contains("e"));
    assert!(server.contains("a") && server.stats()["keys"] == 3);
}

#[test]
fn a_parameter_that_every_source_overrides_is_warned_of() {
    let dir = Dir::new();
    dir.write("a.csv", "id,host\n1,a\n");
    let config = dir.write("m.toml", "[sets.default]\nsources = [{ source = 'a.csv', column = 'host' }]");
    let outcome = Server::start(&["--config", &config]).post_nothing("/rebuild?column=id").ok();
    assert!(text(&outcome["warnings"][0]).starts_with("column= has no effect"));
}

#[test]
fn a_source_that_fails_or_shrinks_is_named_and_keeps_its_keys() {
    let dir = Dir::new();
    let large = dir.write("large.txt", list(10_000..30_000));
    let origin = MockOrigin::start(http_reply(200, "", list(0..2000)));
    drop(replica(&dir, &[&large, &url(&origin)]));
    // What it gave before is known after a restart too.
    origin.answer(&[http_reply(200, "", list(0..900))]);
    let server = replica(&dir, &[&large, &url(&origin)]);
    eventually("the first look has ended", || !server.stats()["sources"][1]["error"].is_null());
    for (reply, status, code) in [
        (http_reply(404, "", ""), 502, "source_failed"),
        (http_reply(200, "", "<html>"), 400, "invalid_list"),
        (http_reply(200, "", "# nothing\n"), 422, "guard_refused"),
        (http_reply(200, "", list(0..999)), 422, "guard_refused"),
    ] {
        origin.answer(&[reply]);
        server.post_nothing("/rebuild").refused(status, code, &url(&origin));
        let stats = server.stats();
        assert!(stats["keys"] == 22_000 && stats["sources"][0]["error"].is_null());
        assert_eq!(stats["sources"][1]["error"]["code"], code);
    }
    origin.answer(&[http_reply(200, "", list(0..10))]);
    server.post_nothing("/rebuild?force=true").ok();
    has(&server.stats()["sources"][1], json!({ "location": url(&origin), "entries": 10, "error": null }));
    origin.answer(&[http_reply(200, "", "Too\nmany\nrequests\n")]);
    server.post_nothing("/rebuild").refused(422, "guard_refused", "from 10 keys to 3");
}

#[test]
fn a_directory_is_the_union_of_its_files_and_waits_for_its_marker() {
    let dir = Dir::new();
    for (name, content) in [
        ("part-0.csv", "id\na\n"),
        ("day=1/part-1.csv", "id\nb\n"),
        ("part-2.csv", ""),
        (".part-0.csv.crc", "\0"),
        ("_temporary/0/part-3.csv", "id\nx\n"),
        ("_SUCCESS", ""),
    ] {
        dir.write(&format!("out/{name}"), content);
    }
    shell(&dir, "ln -s .. out/day=1/loop");
    let args = [&dir.path("out"), "--column", "id", "--watch", "30ms"];
    let server = replica(&dir, &args);
    assert!(server.contains("b") && server.stats()["keys"] == 2);
    drop(server);

    shell(&dir, "rm out/_SUCCESS out/part-0.csv");
    let server = replica(&dir, &args);
    assert!(server.stats()["source"]["error"].to_string().contains("_SUCCESS") && server.contains("a"));
    dir.write("out/part-0.csv", "id\nc\n");
    dir.write("out/_SUCCESS", "");
    eventually("the finished directory is read", || server.contains("c") && !server.contains("a"));
}

#[test]
fn a_bad_file_beside_a_url_is_read_once_and_stays_reported() {
    let dir = Dir::new();
    let origin = MockOrigin::start(http_reply(200, "ETag: \"1\"\r\n", "remote\n"));
    let url = format!("http://{}/", origin.address);
    let server = Server::start(&[&dir.write("list.txt", "local\n"), &url, "--watch", "50ms"]);
    origin.answer(&[http_reply(304, "", "")]);
    dir.write("list.txt", "\0");
    eventually("the file is reported", || server.stats()["sources"][0]["error"]["code"] == "invalid_list");
    origin.answer(&[http_reply(304, "", "")]);
    eventually("the URL has been polled since", || origin.requests().len() >= 3);
    assert!(origin.requests().iter().all(|request| request.contains("if-none-match")));
    assert_eq!(server.stats()["sources"][0]["error"]["code"], "invalid_list");
    assert_eq!(server.metric(r#"memberd_rebuilds_total{set="default",outcome="failed"}"#), 1.0);

    origin.answer(&[http_reply(503, "", ""), http_reply(304, "", "")]);
    eventually("the URL has failed and recovered", || origin.requests().len() >= 3);
    assert_eq!(server.stats()["sources"][0]["error"]["code"], "invalid_list");
}

#[test]
fn a_second_source_does_not_stop_a_flag_from_applying() {
    let dir = Dir::new();
    let plain = dir.write("plain.txt", "z\n");
    for (name, content, flags, keys) in [
        ("a.txt", "1 x\n2 y\n", &["--delimiter", "space", "--column", "2"][..], "x\ny\nz\n"),
        ("b.txt", "1:x\n2:y\n", &["--delimiter", ":", "--column", "2"], "x\ny\nz\n"),
        ("c.jsonl", "\"x\"\n", &["--format", "raw"], "\"x\"\nz\n"),
    ] {
        assert_eq!(run(&[&["export", &dir.write(name, content), &plain], flags].concat()).out, keys);
    }
}

#[test]
fn a_notice_does_not_replace_a_small_table_in_a_union() {
    let dir = Dir::new();
    let origin = MockOrigin::start(http_reply(200, "", "n,host\n1,a\n2,b\n"));
    let server = Server::start(&[&url(&origin), &dir.write("k.csv", "n,host\n1,c\n"), "--column", "host"]);
    origin.answer(&[http_reply(200, "", "Too many requests.\n")]);
    server.post_nothing("/rebuild").refused(422, "guard_refused", "may be a notice");
}

#[test]
fn a_source_is_guarded_when_it_is_respelled_and_joined_by_another() {
    let dir = Dir::new();
    drop(replica(&dir, &[&dir.write("a.txt", list(0..2000))]));
    dir.write("a.txt", list(0..3));
    let server = replica(&dir, &[&dir.path("./a.txt"), &dir.write("b.txt", list(5000..9000))]);
    assert!(text(&server.stats()["sources"][0]["error"]["detail"]).contains("shrunk from 2000"));
}

#[test]
fn a_marker_counts_even_if_the_read_that_saw_it_failed() {
    let dir = Dir::new();
    dir.write("d/part-0", list(0..50));
    let server = Server::start(&[&dir.path("d")]);
    shell(&dir, "touch d/_SUCCESS; printf '<html>' > d/part-1");
    server.post_nothing("/rebuild").refused(400, "invalid_list", "part-1");
    shell(&dir, "rm d/_SUCCESS d/part-1");
    server.post_nothing("/rebuild").refused(502, "source_failed", "_SUCCESS");
}

#[test]
fn a_directorys_files_get_a_suggestion_and_may_have_one_record() {
    let dir = Dir::new();
    dir.write("notes/a", "a.example\n");
    dir.write("notes/b", "b.example #note\nc.example\n");
    assert_eq!(
        run(&["inspect", "--json", &dir.path("notes")]).json()["suggested"],
        json!(["--key-type", "domain"])
    );
    dir.write("spark/part-0.json", "{\"id\":\"a\"}\n{\"id\":\"b\"}\n");
    dir.write("spark/part-1.json", "{\"id\":\"c\"}\n");
    assert_eq!(run(&["export", &dir.path("spark"), "--column", "id"]).out, "a\nb\nc\n");
}
