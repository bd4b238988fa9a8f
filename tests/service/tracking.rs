//! Which sources list a key.

use crate::support::*;

/// Two feeds of addresses, of which one has values and the other an exception, and an allowlist.
fn start_threats(dir: &Dir, more: &[&str]) -> Server {
    dir.write("ipsum.txt", "192.0.2.7\t10\n198.51.100.4\t3\n192.0.2.200\t1\n203.0.113.1\n");
    dir.write("drop.txt", "192.0.2.0/24\n192.0.0.0/16\n!192.0.2.200\n203.0.113.1\n");
    dir.write("partners.txt", "192.0.2.9\n");
    let config = r#"
        [sets.default]
        key_type = "ip"
        track_sources = true
        sources = [
            { source = "drop.txt", name = "drop", exception_prefix = "!" },
            { source = "ipsum.txt", name = "ipsum", value = 2 },
        ]
        except = "partners.txt"
    "#;
    Server::start(&[&["--config", &dir.write("memberd.toml", config)], more].concat())
}

#[test]
fn a_lookup_names_every_source_even_if_they_are_overruled() {
    let dir = Dir::new();
    let server = start_threats(&dir, &[]);
    let version = server.stats()["version"].clone();
    let drop = json!({ "name": "drop", "entry": "192.0.2.0/24" });
    assert_eq!(
        server.get("/contains/192.0.2.7").text(),
        format!(
            r#"{{"key":"192.0.2.7","member":true,"value":"10","sources":[{{"name":"ipsum","entry":"192.0.2.7","value":"10"}},{drop}],"version":{version}}}{}"#,
            "\n"
        )
    );
    let both = ["drop", "ipsum"].map(|name| json!({ "name": name, "entry": "203.0.113.1" }));
    has(&server.get("/contains/203.0.113.1").ok(), json!({ "sources": both }));
    has(&server.get("/contains/10.0.0.1").ok(), json!({ "member": false, "sources": [] }));
    let allowed =
        json!({ "member": false, "except": "192.0.2.9", "except_source": "partners.txt", "sources": [drop] });
    has(&server.get("/contains/192.0.2.9").ok(), allowed);
    let excepted = server.get("/contains/192.0.2.200").ok();
    assert!(excepted["except_source"] == "drop" && excepted.get("value").is_none());
    server.send("DELETE", "/keys/192.0.2.8", &[], "").ok();
    has(
        &server.get("/contains/192.0.2.8").ok(),
        json!({ "member": false, "edit": "192.0.2.8", "sources": [drop] }),
    );
    assert!(server.get("/bloom/192.0.2.7").ok().get("sources").is_none());

    let keys = ["192.0.2.7", "192.0.2.9", "bad", "10.0.0.1"];
    let batch = server.post("/contains?explain=true&invalid=null", json!(keys).to_string()).ok();
    for (position, key) in keys.iter().enumerate().filter(|(_, key)| **key != "bad") {
        let single = server.get(&format!("/contains/{key}")).ok();
        for (array, field) in
            [("sources", "sources"), ("values", "value"), ("except_source", "except_source")]
        {
            assert_eq!(batch[array][position], single[field], "{array} of {key}");
        }
    }
    assert!(batch["sources"][2].is_null());
    let lines =
        server.send("POST", "/contains?explain=true", &[("accept", "text/plain")], "192.0.2.7\n").text();
    assert_eq!(lines, "1\tvalue 10\tsource ipsum 192.0.2.7 10\tsource drop 192.0.2.0/24\n");
    assert_eq!(
        server.post("/contains", "192.0.2.7\n").ok(),
        json!({ "members": [true], "version": version })
    );
}

#[test]
fn a_lookup_may_count_only_some_sources() {
    let dir = Dir::new();
    let server = start_threats(&dir, &[]);
    server.send("PUT", "/keys/10.0.0.1", &[], "").ok();
    let keys =
        json!(["192.0.2.7", "192.0.2.8", "198.51.100.4", "192.0.2.200", "192.0.2.9", "10.0.0.1"]).to_string();
    for (sources, members, values) in [
        ("ipsum", [true, false, true, true, false, true], json!(["10", null, "3", "1", null, null])),
        ("drop", [true, true, false, false, false, true], json!([null, null, null, null, null, null])),
        ("drop%2Cipsum", [true, true, true, false, false, true], json!(["10", null, "3", null, null, null])),
    ] {
        let reply = server.post(&format!("/contains?sources={sources}&values=true"), &keys).ok();
        has(&reply, json!({ "members": members, "values": values }));
    }
    has(
        &server.get("/contains/192.0.2.7?sources=drop").ok(),
        json!({ "member": true, "match": "192.0.2.0/24" }),
    );
    for sources in ["ipsum,dorp", "", "partners.txt"] {
        server.get(&format!("/contains/192.0.2.7?sources={sources}")).refused(
            400,
            "invalid_request",
            r#"["drop", "ipsum"]"#,
        );
    }
    server.get("/bloom/192.0.2.7?sources=drop").refused(400, "invalid_request", "unknown query parameter");
    server.post("/sets/plain/rebuild", "a\n").ok();
    server.get("/sets/plain/contains/a?sources=upload").refused(400, "invalid_request", "track_sources=true");
}

#[test]
fn a_gateway_is_told_why_and_cannot_be_made_to_choose() {
    let dir = Dir::new();
    let server = start_threats(&dir, &[]);
    server.send("PUT", "/keys/10.0.0.0/8", &[], "").ok();
    server.post("/sets/plain/rebuild?key_type=ip", "192.0.2.0/24\n").ok();
    for (route, key, told) in [
        ("/deny?sources=ipsum", "192.0.2.8", (403, "192.0.2.0/24", "drop")),
        ("/allow", "192.0.2.7", (200, "192.0.2.7", "ipsum,drop")),
        ("/deny", "10.1.1.1", (403, "10.0.0.0/8", "")),
        ("/deny", "192.0.2.9", (200, "", "")),
        ("/sets/plain/deny", "192.0.2.7", (403, "", "")),
    ] {
        let reply = server.send("GET", route, &[("memberd-key", key)], "");
        assert_eq!(
            (reply.status, reply.header("memberd-match"), reply.header("memberd-source")),
            told,
            "{route} {key}"
        );
    }
}

#[test]
fn names_stay_text_in_headers_lines_and_metrics() {
    let dir = Dir::new();
    let name = "a\"} 1\r\nX: <b>é%\\";
    dir.write("a.txt", "key é\n");
    let config = format!(
        "[sets.default]\ntrack_sources = true\nsources = [{{ source = 'a.txt', name = {} }}]",
        json!(name)
    );
    let server = Server::start(&["--config", &dir.write("memberd.toml", config)]);
    assert_eq!(server.get("/contains/key%20%C3%A9").ok()["sources"][0]["name"], name);
    let reply = read_until_closed(
        server.connect("GET /deny HTTP/1.1\r\nHost: a\r\nConnection: close\r\nMemberd-Key: key é\r\n\r\n"),
    );
    assert!(
        reply.contains(
            "memberd-match: key%20%C3%A9\r\nmemberd-source: a%22}%201%0D%0AX:%20<b>%C3%A9%25%5C\r\n"
        ),
        "{reply}"
    );
    let lines = server.send("POST", "/contains?explain=true", &[("accept", "text/plain")], "key é\n").text();
    assert_eq!(lines, "1\tsource a\"} 1\\r\\nX: <b>é%\\\\ key é\n");
    assert_eq!(
        server.metric("memberd_source_entries{set=\"default\",source=\"a\\\"} 1\r\\nX: <b>é%\\\\\"}"),
        1.0
    );
}

#[test]
fn stats_tell_what_each_source_adds_and_when_it_changed() {
    let dir = Dir::new();
    let server = start_threats(&dir, &[]);
    let before = server.stats();
    has(&before["sources"][0], json!({ "name": "drop", "entries": 4, "unique": 2, "kept": false }));
    has(&before["sources"][1], json!({ "name": "ipsum", "entries": 4, "unique": 3 }));
    assert_eq!(server.metric(r#"memberd_source_unique_entries{set="default",source="ipsum"}"#), 3.0);
    let changed = |name| {
        server
            .metric(&format!(r#"memberd_source_changed_timestamp_seconds{{set="default",source="{name}"}}"#))
    };
    let first = changed("drop");
    std::thread::sleep(std::time::Duration::from_millis(1100));
    dir.write(
        "drop.txt",
        "# A new comment is no change.\n192.0.2.0/24\n192.0.0.0/16\n!192.0.2.200\n203.0.113.1\n",
    );
    dir.write("ipsum.txt", "192.0.2.7\t11\n198.51.100.4\t3\n192.0.2.200\t1\n");
    has(
        &server.post_nothing("/rebuild").ok(),
        json!({ "changed": true, "added": 0, "removed": 0, "updated": 2 }),
    );
    assert!(changed("drop") == first && changed("ipsum") > first);
    // A new allowlist keeps the list's sources.
    dir.write("partners.txt", "192.0.2.7\n");
    server.post_nothing("/rebuild").ok();
    has(&server.get("/contains/192.0.2.7").ok(), json!({ "except_source": "partners.txt" }));
}

#[test]
fn each_file_of_a_directory_is_a_source_and_an_upload_is_one_too() {
    let dir = Dir::new();
    for number in 0..10_000 {
        dir.write(&format!("feeds/{number:04}.txt"), format!("everywhere\nonly{number}\n"));
    }
    let origin = MockOrigin::start(http_reply(200, "", "everywhere\n"));
    let url = format!("http://ann:secret@{}/lists/0007.txt?token=secret", origin.address);
    let server = Server::start(&[&url, &dir.path("feeds"), "--track-sources"]);
    let sources = server.get("/contains/everywhere").ok()["sources"].clone();
    let names: Vec<_> = sources.as_array().unwrap().iter().map(|source| text(&source["name"])).collect();
    assert_eq!(
        (names.len(), names[0], names[1], names[8]),
        (10_001, "0007.txt", "0000.txt", "feeds/0007.txt")
    );
    let keys = r#"["only8","only9"]"#;
    assert_eq!(server.post("/contains?sources=0009.txt", keys).ok()["members"], json!([false, true]));
    assert_eq!(server.post("/contains?sources=feeds", keys).ok()["members"], json!([true, true]));
    has(&server.stats()["sources"][1], json!({ "name": "feeds", "unique": 10_000, "files": 10_000 }));
    let header =
        server.send("GET", "/deny", &[("memberd-key", "everywhere")], "").header("memberd-source").to_owned();
    assert!(header.len() < 1100 && header.ends_with("..."));

    // A snapshot that has no sources becomes one.
    let snapshot = dir.path("a.snapshot");
    assert_eq!(run(&["build", &dir.write("a.txt", "a\n"), "-o", &snapshot]).code, 0);
    let versions = [b"a\n".to_vec(), std::fs::read(snapshot).unwrap()].map(|body| {
        let version = server.post("/sets/other/rebuild", body).ok()["version"].clone();
        has(
            &server.get("/sets/other/contains/a").ok(),
            json!({ "sources": [{ "name": "upload", "entry": "a" }] }),
        );
        version
    });
    assert_eq!(versions[0], versions[1]);
}

#[test]
fn a_reply_that_would_outgrow_the_memory_is_refused() {
    let dir = Dir::new();
    let value = "v".repeat(1024);
    (0..100).for_each(|number| drop(dir.write(&format!("feeds/{number}.txt"), format!("k\t{value}\n"))));
    let limits =
        ["--max-memory", "128MiB", "--max-in-flight-bytes", "16MiB", "--redis-listen", "127.0.0.1:0"];
    let server =
        Server::start(&[&[&dir.path("feeds"), "--track-sources", "--value", "2"], &limits[..]].concat());
    server.post("/contains?explain=true", "k\n".repeat(10_000)).refused(503, "overloaded", "split the batch");
    assert_eq!(
        server.post("/contains?explain=true", "k\n".repeat(10)).ok()["sources"][9][99]["value"],
        *value
    );
    assert!(peak_bytes(&server) < 160 << 20);
}

#[test]
fn one_batch_asks_several_sets() {
    let dir = Dir::new();
    let server = start_threats(&dir, &[]);
    let names = server.post("/sets/names/rebuild?key_type=domain", ".spam.example\n").ok();
    let keys = r#"["192.0.2.7","a.spam.example","not a key","ham.example"]"#;
    for sets in ["default,names", "*"] {
        let reply = server.post(&format!("/lookup?sets={sets}"), keys).ok();
        assert_eq!(reply["default"]["members"], json!([true, null, null, null]));
        assert_eq!(
            reply["names"],
            json!({ "members": [false, true, null, false], "version": names["version"] })
        );
        assert_eq!(reply.as_object().unwrap().len(), 2);
    }
    let hits = server.post("/lookup?sets=*&hits_only=true&values=true", keys).ok();
    has(
        &hits["default"],
        json!({ "hits": [{ "position": 0, "key": "192.0.2.7", "value": "10" }], "invalid": [1, 2, 3] }),
    );
    let hits = server
        .post("/sets/names/contains?hits_only=true&explain=true", "not a key\nham.example\na.spam.example\n")
        .ok();
    has(
        &hits,
        json!({ "hits": [{ "position": 2, "key": "a.spam.example", "match": ".spam.example" }], "invalid": [0] }),
    );
    server.post("/lookup?sets=names&invalid=error", keys).refused(400, "invalid_key", "in the set names");
    server.post("/lookup?sets=names,nmaes", keys).refused(404, "unknown_set", "nmaes");
    for sets in ["", "names,names", "names,*"] {
        server.post(&format!("/lookup?sets={sets}"), keys).refused(400, "invalid_request", "");
    }
}

#[test]
fn a_lookup_in_all_sets_fails_while_one_has_not_loaded() {
    let dir = Dir::new();
    let origin = MockOrigin::start(Vec::new());
    let release = origin.hold(http_reply(200, "", "a\n"));
    dir.write("a.txt", "a\n");
    let config =
        format!("[sets.quick]\nsource = 'a.txt'\n[sets.slow]\nsource = 'http://{}/'", origin.address);
    let server = Server::launch(&["--config", &dir.write("memberd.toml", config)], &[]);
    eventually("one set has loaded", || server.get("/sets/quick/contains/a").status == 200);
    server.post("/lookup?sets=*", "a\n").refused(503, "not_ready", "");
    drop(release);
    assert_eq!(server.ready().post("/lookup?sets=*", "a\n").ok()["slow"]["members"], json!([true]));
}

#[test]
fn the_commands_and_the_library_name_sources_too() {
    let dir = Dir::new();
    let [a, b] = [dir.write("a.txt", "x.example\t1\ny.example\n"), dir.write("b.txt", ".x.example\t2\n")];
    let (old, new, allowed) = (dir.path("old"), dir.path("new"), dir.write("ok.txt", "w.x.example\n"));
    let options = ["--key-type", "domain", "--value", "2", "--track-sources", "--except", &allowed];
    let build = |path| run(&[&["build", &a, &b, "-o", path, "--json"], &options[..]].concat()).json();
    has(&build(&old), json!({ "tracked_sources": 2, "has_values": true, "values": 2 }));
    assert_eq!(
        run(&["check", &old, "--explain", "x.example", "w.x.example"]).out,
        "yes\tx.example\tvalue 1\tsource a.txt x.example 1\tsource b.txt .x.example 2\n\
         no\tw.x.example\texcept w.x.example\texcept_source ok.txt\tsource b.txt .x.example 2\n"
    );
    let checked = run(&["check", &old, "--explain", "--json", "--sources", "b.txt", "x.example"]).json();
    has(&checked, json!({ "member": true, "match": ".x.example", "value": "2" }));
    run(&["check", &old, "--sources", "c.txt", "x.example"]).fails_with("no source \"c.txt\"");
    let exported = run(&["export", &old, "--list-only", "--json"]).json();
    assert_eq!(
        exported[0],
        json!({ "key": ".x.example", "value": "2", "sources": [{ "name": "b.txt", "value": "2" }] })
    );

    dir.write("b.txt", ".x.example\t2\ny.example\n");
    build(&new);
    let diff = run(&["diff", &old, &new]);
    assert_eq!(
        (diff.code, &*diff.out),
        (1, "-y.example\tsource a.txt\n+y.example\tsource a.txt\tsource b.txt\n")
    );

    let set = memberd::Set::open(&old).unwrap();
    let sources = set.sources("X.example").unwrap();
    assert_eq!(
        (&*sources[1].name, &*sources[1].entry, sources[1].value.as_deref()),
        ("b.txt", ".x.example", Some(&b"2"[..]))
    );
    assert_eq!(
        set.value_batch(&["v.x.example", "w.x.example", "y.example"]).unwrap(),
        [Some(&b"2"[..]), None, None]
    );
    set.save(&new).unwrap();
    assert_eq!(run(&["diff", &old, &new]).code, 0);
}

#[test]
fn a_bad_name_or_policy_stops_the_start() {
    let dir = Dir::new();
    for (fields, words) in [
        ("sources = [{ source = 'a', name = 'a,b' }]", "no comma"),
        (
            "sources = [{ source = 'a', name = 'n' }, { source = 'b', name = 'n' }]",
            "two sources have the name",
        ),
        ("sources = [{ source = 'a', on_error = 'ignore' }]", "`fail` or `keep`"),
        ("sources = [{ source = 'a', max_age = '1d' }]", "on_error"),
        ("sources = [{ source = 'a', on_error = 'keep' }]\ntrack_sources = false", "track_sources"),
        ("source = 'a'\nexcept = [{ source = 'b', on_error = 'keep' }]", "not for an allowlist"),
    ] {
        run(&[
            "serve",
            "--check-config",
            "--config",
            &dir.write("memberd.toml", format!("[sets.a]\n{fields}")),
        ])
        .fails_with(words);
    }
}

#[test]
fn the_version_tells_an_entry_from_a_sources_name() {
    let dir = Dir::new();
    let version = |files: [&str; 2]| {
        dir.write("feeds/a", files[0]);
        dir.write("feeds/b", files[1]);
        run(&["inspect", &dir.path("feeds"), "--track-sources", "--json"]).json()["version"].clone()
    };
    assert_ne!(version(["a\nb\n", "a\n"]), version(["b\n", "a\nb\n"]));
}
