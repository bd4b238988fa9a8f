//! A value with each entry, from a list or from an edit.

use crate::support::*;

fn value(server: &Server, key: &str) -> Value {
    server.get(&format!("/contains/{key}")).ok()["value"].clone()
}

fn put(server: &Server, path: &str) -> Value {
    server.send("PUT", &format!("/keys/{path}"), &[], "").ok()
}

#[test]
fn a_change_of_a_value_alone_is_published_counted_and_rolled_back() {
    let dir = Dir::new();
    let server = replica(&dir, &["--value", "2"]);
    let first = server.post("/rebuild", "a\tsecret1\nb\t\nc\nd\tsecret2\nd\tsecret3\n").ok();
    assert!(text(&first["warnings"][0]).contains("two values (1 in all, some in upload)"), "{first}");
    let values = || server.post("/contains?values=true", "a\nb\nc\nd\ne\n").ok()["values"].clone();
    assert_eq!(values(), json!(["secret1", "", null, "secret2", null]));
    has(
        &server.post("/rebuild", "d\tsecret2\nc\nb\t\na\tsecret1\n").ok(),
        json!({ "changed": false, "updated": 0 }),
    );
    let second = server.post("/rebuild", "a\tsecret1\nb\nc\t\nd\tsecret2\n").ok();
    has(&second, json!({ "changed": true, "added": 0, "removed": 0, "updated": 2 }));
    assert_eq!(
        replica(&dir, &[]).get("/contains/c").ok(),
        json!({ "key": "c", "member": true, "value": "", "version": second["version"] })
    );
    has(&server.post_nothing("/rollback").ok(), json!({ "version": first["version"], "updated": 2 }));
    assert_eq!(values()[1], "");
    server.post("/rebuild", format!("a\tsecret{}\n", "4".repeat(1024))).refused(
        400,
        "invalid_list",
        "1024 bytes",
    );
    assert!(!server.log().contains("secret") && !server.get("/stats").text().contains("secret"));

    // A list with no values has the version and the replies that it always had.
    let plain = Server::start(&[]).post("/rebuild", "a\n").ok();
    assert!(plain.get("updated").is_none());
    assert_eq!(server.post("/rebuild", "a\n").ok()["version"], plain["version"]);
}

#[test]
fn an_edit_carries_a_value_to_every_replica_and_into_a_backup() {
    let dir = Dir::new();
    let server = Server::launch(&["--store", &dir.path("store")], &[("RUST_LOG", "trace")]).ready();
    server.post("/rebuild?key_type=domain&value=2", ".listed.example\tads\n").ok();
    put(&server, "a.example?value=secret+one&ttl=1h");
    put(&server, "empty.example?value=");
    put(&server, "bytes.example?value=%FF%00");
    put(&server, "w.listed.example");
    let items = json!([{ "key": "b.example", "value": 17 }, { "key": "c.example", "value_base64": "/w==" }, { "key": "d.example", "value": "\"\né" }]);
    let generation = server
        .post("/edits", json!({ "add": items, "remove": ["x.listed.example"] }).to_string())
        .ok()["generation"]
        .clone();

    let restored = Server::start(&[]);
    restored.post("/rebuild?key_type=domain&value=2", ".listed.example\tads\n").ok();
    restored.post("/edits", server.get("/edits").body).ok();
    let keys =
        ["a", "empty", "bytes", "w.listed", "x.listed", "b", "c", "d"].map(|name| format!("{name}.example"));
    let other = replica(&dir, &[]);
    other.get(&format!("/stats?min_generation={generation}")).ok();
    for server in [&server, &other, &restored] {
        let reply = server.post("/contains?values=true", json!(keys).to_string()).ok();
        assert_eq!(reply["values"], json!(["secret one", "", null, "ads", null, "17", null, "\"\né"]));
        assert_eq!(reply["values_base64"], json!([null, null, "/wA=", null, null, null, "/w==", null]));
        let single = server.get("/contains/bytes.example").ok();
        assert!(single["value_base64"] == "/wA=" && single.get("value").is_none());
    }
    let lines = server.send(
        "POST",
        "/contains?values=true",
        &[("accept", "text/plain")],
        "bytes.example\nd.example\nz.example\n",
    );
    assert_eq!(lines.text(), "1\tvalue \\xff\\0\n1\tvalue \"\\né\n0\n");
    put(&server, "a.example");
    assert!(value(&server, "a.example").is_null());

    let long = "v".repeat(1025);
    put(&server, &format!("a.example?value={}", &long[1..]));
    server.send("PUT", &format!("/keys/a.example?value={long}"), &[], "").refused(
        413,
        "too_large",
        "1024 bytes",
    );
    server.send("DELETE", "/keys/a.example?value=1", &[], "").refused(400, "invalid_request", "only an add");
    for item in [
        json!({ "key": "a", "value": "1", "value_base64": "" }),
        json!({ "key": "a", "value_base64": "*" }),
        json!({ "key": "a", "value": [] }),
    ] {
        server.post("/edits", json!({ "add": [item] }).to_string()).refused(
            400,
            "invalid_request",
            "position 0 of add",
        );
    }
    assert!(value(&server, "a.example") == long[1..] && !server.log().contains("secret"));
}

#[test]
fn the_redis_port_treats_a_set_as_a_hash() {
    let server = Server::start(&["--redis-listen", "127.0.0.1:0"]);
    server.post("/rebuild?key_type=ip&value=2", "192.0.2.0/24\tspam\n192.0.2.1\n192.0.2.2\t\n").ok();
    let mut redis = Redis::connect(&server);
    assert_eq!(
        redis.ask("HGET default 192.0.2.9; HGET default 192.0.2.1; HGET default 10.0.0.1"),
        "$4 spam; $1 1; $-1"
    );
    assert_eq!(redis.ask("HMGET default 192.0.2.2 10.0.0.1 192.0.2.9"), "*3 $0  $-1 $4 spam");
    assert_eq!(redis.ask("HEXISTS default 192.0.2.2; HEXISTS default 10.0.0.1"), ":1; :0");
    let transaction = "MULTI; HGET default 192.0.2.9; SREM default 192.0.2.9; HGET default 192.0.2.9; EXEC";
    assert!(redis.ask(transaction).ends_with("*3 $4 spam :1 $-1"));
    redis.refuses("HGET missing 192.0.2.9", "-", "missing");
    redis.refuses("HMGET default 192.0.2.9 bad", "-", "position 1");
    // This is how rspamd asks. The address that was removed must not match by its network.
    assert_eq!(
        redis.ask("HMGET default 192.0.2.8 192.0.2.8/32 192.0.2.0/24 192.0.0.0/8"),
        "*4 $4 spam $-1 $-1 $-1"
    );
    assert_eq!(redis.ask("HMGET default 192.0.2.9 192.0.2.0/24"), "*2 $-1 $-1");
    redis.refuses("HMGET default 10.0.0.1 192.0.2.0/24", "-", "position 1");
    redis.refuses("HGET default 192.0.2.0/24", "-", "invalid_key");
    redis.refuses("HGET default", "-ERR wrong number", "hget");
    redis.ask("HELLO 3");
    assert_eq!(redis.ask("HMGET default 10.0.0.1"), "*1 _");
}

#[test]
fn an_export_reads_back_with_its_values() {
    let dir = Dir::new();
    let server = Server::start(&[]);
    let version = server.post("/rebuild?value=2", "a b\t1, 2\nc\t\nd\n").ok()["version"].clone();
    let lines = server.get("/keys?values=true").body;
    assert_eq!(server.post("/sets/copy/rebuild?value=2", &lines).ok()["version"], version);
    assert_eq!(server.get("/keys").text().len(), "a b\nc\nd\n".len());
    put(&server, "d?value=%0A");
    server.get("/keys?values=true").refused(400, "invalid_request", "Accept: application/json");
    let objects = server.send("GET", "/keys?values=true", &[("accept", "application/json")], "").body;
    server.post("/sets/copy/rebuild?column=key&value=value", objects).ok();
    assert_eq!(
        server.post("/sets/copy/contains?values=true", "a b\nc\nd\n").ok()["values"],
        json!(["1, 2", "", "\n"])
    );

    let (list, snapshot) = (dir.write("list.txt", lines), dir.path("snapshot"));
    assert_eq!(run(&["build", &list, "--value", "2", "-o", &snapshot, "--json"]).json()["version"], version);
    assert_eq!(run(&["export", &snapshot]).out, "a b\t1, 2\nc\t\nd\n");
    assert_eq!(run(&["export", &snapshot, "--keys-only"]).out, "a b\nc\nd\n");
    let changed = dir.write("changed.txt", "a b\t3\nc\t\nd\n");
    assert_eq!(run(&["diff", &snapshot, &changed, "--value", "2"]).out, "-a b\tvalue 1, 2\n+a b\tvalue 3\n");
    // In a union, a snapshot's values need a build that keeps labels.
    let more = dir.write("more.txt", "e\n");
    assert!(run(&["export", &snapshot, &more]).err.contains("values are left out"));
    assert_eq!(run(&["export", &snapshot, &more, "--track-sources"]).out, "a b\t1, 2\nc\t\nd\ne\n");
}

#[test]
fn values_survive_compression_mapping_and_a_build_on_disk_and_stay_out_of_filters() {
    let dir = Dir::new();
    let key = |number: u32| format!("customer-{number}@mail.example");
    let lines = |numbers: std::ops::Range<u32>| {
        numbers.map(|number| format!("{}\tsecret{number}\n", key(number))).collect::<String>()
    };
    let [a, b] = [dir.write("a.txt", lines(0..400_000)), dir.write("b.txt", lines(300_000..700_000))];
    let options = [&a, &b, "--value", "2", "--track-sources"];
    let [plain, spilled] = [dir.path("plain"), dir.path("spilled")];
    let version = run(&[&["build", "-o", &plain, "--json"], &options[..]].concat()).json()["version"].clone();
    let on_disk = ["build", "-o", &spilled, "--compress", "--max-memory", "64MiB", "--json"];
    run(&[&on_disk[..], &options].concat()).fails_with("--spill-dir");
    let built = run(&[&on_disk[..], &options, &["--spill-dir", &dir.path("spill")]].concat()).json();
    has(&built, json!({ "version": version, "compressed": true }));
    assert_eq!(run(&["diff", &plain, &spilled]).code, 0);

    let numbers: Vec<_> = (0..710_000).step_by(997).collect();
    let keys = json!(numbers.iter().map(|&number| key(number)).collect::<Vec<_>>()).to_string();
    let values = json!(
        numbers
            .iter()
            .map(|&number| (number < 700_000).then(|| format!("secret{number}")))
            .collect::<Vec<_>>()
    );
    for args in [&[&spilled, "--mmap"][..], &[&plain, "--compress"], &[&spilled, "--compress=false"]] {
        let server = Server::start(args);
        has(
            &server.post("/contains?values=true", &keys).ok(),
            json!({ "values": values, "version": version }),
        );
        assert_eq!(server.get(&format!("/contains/{}", key(350_000))).ok()["sources"][1]["name"], "b.txt");
        for file in ["/filter", "/sample"].map(|route| server.get(route).body) {
            assert!(file[8] == 1 && memchr::memmem::find(&file, b"secret").is_none());
        }
    }
}
