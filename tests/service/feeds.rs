//! Seeing what was read: `inspect`, `--strict`, `export`, `diff` and `/keys`.

use crate::support::*;

#[test]
fn inspect_always_gives_one_object_with_what_to_add() {
    let dir = Dir::new();
    let feed = dir.write("feed.txt", "a.example\nb.example #seen twice\n");
    has(
        &run(&["inspect", "--json", &feed]).json(),
        json!({ "suggested": ["--key-type", "domain"], "first_keys": ["a.example", "b.example #seen twice"] }),
    );
    let typed = ["inspect", "--strict", "--key-type", "domain", &feed];
    has(
        &run(&[&typed[..], &["--json"]].concat()).json(),
        json!({ "suggested": [], "warnings": [], "notes": 1 }),
    );
    assert!(run(&typed).out.contains("key: \"b.example\""));

    let nested = dir.write("feed.json", r#"{"list": ["a.example"]}"#);
    for (args, suggested) in [
        (vec![nested.as_str()], json!(["--select", "$.list[*]"])),
        (vec![&feed, "--strict"], json!(["--key-type", "domain"])),
        (vec!["missing"], json!([])),
    ] {
        let ran = run(&[&["inspect", "--json"], &args[..]].concat());
        let report: Value = serde_json::from_str(&ran.out).unwrap();
        assert!(ran.code == 2 && report["error"].is_string() && report["suggested"] == suggested, "{report}");
    }
    run(&["inspect", &nested]).fails_with("Suggested: --select '$.list[*]'");
}

#[test]
fn each_edge_takes_the_repeated_options_and_strict() {
    let dir = Dir::new();
    let list = r#"{"v4": ["a", "x"], "v6": ["b", "y"]}"#;
    let path = dir.write("feed.json", list);
    let config = "[sets.default]\nsource = 'feed.json'\nselect = ['$.v4[*]', '$.v6[*]']\nnull = ['x', 'y']\nstrict = true";
    let by_config = Server::start(&["--config", &dir.write("m.toml", config)]);
    let by_flags =
        Server::start(&[&path, "--select", "$.v4[*]", "--select", "$.v6[*]", "--null", "x", "--null", "y"]);
    let by_query = Server::start(&[]);
    by_query.post("/rebuild?select=$.v4[*]&null=x&select=$.v6[*]&null=y", list).ok();
    for server in [&by_config, &by_flags, &by_query] {
        assert!(server.stats()["keys"] == 2 && server.contains("b"));
    }
    let by_variables =
        Server::launch(&[&path], &[("MEMBERD_SELECT", "$.v6[*]"), ("MEMBERD_NULL", "y")]).ready();
    assert_eq!(by_variables.stats()["keys"], 1);

    let noted = "a.example\nb.example x\n";
    by_config.post("/rebuild?format=lines&select=$", noted).refused(
        400,
        "invalid_list",
        "strict=true refuses",
    );
    by_query.post("/rebuild?strict=true", noted).refused(400, "invalid_list", "Suggested: key_type=domain");
    by_config.post("/rebuild?strict=false", noted).ok();
}

#[test]
fn a_suggested_name_reaches_the_client_and_no_log() {
    let server = Server::start(&[]);
    server.post("/rebuild", r#"{"secret": ["a.example"]}"#).refused(400, "invalid_list", "select=%24.secret");
    assert!(!server.stats().to_string().contains("secret"));
    let rows = "id,secret\n1,a@x.example\n2,b@x.example\n";
    let warned = server.send("POST", "/rebuild", &[("content-type", "text/plain")], rows).ok();
    assert!(text(&warned["warnings"][0]).ends_with("column=secret"));
    assert!(!server.stats().to_string().contains("secret") && !server.log().contains("secret"));
}

#[test]
fn a_bomb_is_refused_under_the_default_limits() {
    let mebibyte = vec![b'#'; 1 << 20];
    for piece in [gzip(&mebibyte), zstd::encode_all(&mebibyte[..], 3).unwrap()] {
        let dir = Dir::new();
        assert_eq!(run(&["inspect", &dir.write("repetitive", piece.repeat(100))]).code, 0);
        run(&["inspect", &dir.write("bomb", piece.repeat(2000))]).fails_with("decompression bomb");
    }
}

#[test]
fn an_export_reads_back_to_the_same_version() {
    let dir = Dir::new();
    for (key_type, list, lines) in [
        ("text", r##"["# a", " b ", "\u0000", "<html>", "NULL"]"##, "\0\n b \n# a\n<html>\nNULL\n"),
        ("nocase", "Straße\n", "strasse\n"),
        ("hex", "AB:CD\n00\n", "00\nabcd\n"),
        ("ip", "::ffff:192.0.2.1\n2001:DB8::0001\n", "2001:db8::1\n192.0.2.1\n"),
        ("domain", "Bücher.example.\n", "xn--bcher-kva.example\n"),
        ("uuid", "00112233445566778899AABBCCDDEEFF", "00112233-4455-6677-8899-aabbccddeeff\n"),
        ("int", "+007\n-1.0\n", "-1\n7\n"),
        ("email", "Ann <A@B.example>\n*@.c.example\n", "@.c.example\na@b.example\n"),
        ("url", "http://*.A.example/é/\nhttp://host/%2541?\n", "*.a.example/%C3%A9/\nhost/A?\n"),
        ("text", "", ""),
    ] {
        let with_type = |args: &[&str]| run(&[args, &["--key-type", key_type]].concat());
        let path = dir.write("list", list);
        assert_eq!(with_type(&["export", &path]).out, lines);
        let again = dir.write("again", with_type(&["export", "--json", &path]).out);
        let [before, after] = [&path, &again].map(|path| with_type(&["inspect", "--json", path]).json());
        assert_eq!(before["version"], after["version"]);
    }
    run_with_input(&["export", "-"], r#"["a\nb"]"#).fails_with("--json");
}

#[test]
fn the_keys_route_streams_one_version_to_those_who_may_write() {
    let server = Server::launch(&[], &[("MEMBERD_ADMIN_TOKEN", "admin")]).ready();
    let admin = ("authorization", "Bearer admin");
    let version = server.send("POST", "/rebuild", &[admin], list(0..50_000)).ok()["version"].clone();
    server.get("/keys").refused(401, "unauthorized", "");
    let reply = server.send("GET", "/sets/default/keys", &[admin], "");
    assert!(reply.header("memberd-version") == version && reply.text().lines().count() == 50_000);
    assert_eq!(server.send("POST", "/rebuild", &[admin], reply.text()).ok()["changed"], false);

    server.send("POST", "/rebuild?force=true", &[admin], r#"["a\nb"]"#).ok();
    server.send("GET", "/keys", &[admin], "").refused(400, "invalid_request", "application/json");
    assert_eq!(
        server.send("GET", "/keys", &[admin, ("accept", "application/json")], "").ok(),
        json!(["a\nb"])
    );
}

#[test]
fn diff_prints_the_changes_and_exits_as_diff_does() {
    let dir = Dir::new();
    let old = dir.write("old.txt", "A.example\nb.example\n");
    let new = dir.write("new.txt", "c.example\na.EXAMPLE\n");
    let snapshot = dir.path("old.snapshot");
    assert_eq!(run(&["build", &old, "--key-type", "domain", "-o", &snapshot]).code, 0);
    for (pair, code, out) in [
        ([&snapshot, &new], 1, "-b.example\n+c.example\n"),
        ([&new, &snapshot], 1, "-c.example\n+b.example\n"),
        ([&old, &old], 0, ""),
    ] {
        let ran = run(&["diff", pair[0], pair[1]]);
        assert_eq!((ran.code, ran.out.as_str()), (code, out), "{}", ran.err);
    }
    run(&["diff", &old, "missing"]).fails_with("missing");
}

#[test]
fn inspect_prints_an_object_even_for_a_bad_argument() {
    let ran = run(&["inspect", "-", "--json", "--delimiter", "many"]);
    ran.fails_with("--delimiter");
    let report: Value = serde_json::from_str(&ran.out).unwrap();
    assert!(text(&report["error"]).contains("--delimiter") && report["suggested"] == json!([]));
}

#[test]
fn diff_warns_only_of_the_reading_that_it_uses() {
    let dir = Dir::new();
    let notes = dir.write("notes.txt", "a.example #note\nb.example\n");
    let table = dir.write("table.csv", "n,host\n1,a.example\n2,b.example\n");
    let snapshot = dir.path("snapshot");
    assert_eq!(run(&["build", &notes, "--key-type", "domain", "-o", &snapshot]).code, 0);
    for args in [&[notes.as_str(), &snapshot][..], &[&snapshot, &table, "--column", "host"]] {
        let ran = run(&[&["diff", "--strict"], args].concat());
        assert_eq!((ran.code, ran.err.as_str()), (0, ""));
    }
}

#[test]
fn each_edge_takes_the_options_that_find_keys() {
    let dir = Dir::new();
    let list = "kind,rule,end\nv4,192.0.2.0,192.0.2.255\nv4,not 192.0.2.4,192.0.2.7\nv6,::,::1\n";
    let path = dir.write("feed.csv", list);
    let options = [
        ("column", "rule"),
        ("where", "kind=v4"),
        ("range_end", "end"),
        ("exception_prefix", "not"),
        ("widest", "/24"),
        ("key_type", "ip"),
    ];
    let spell = |spell: &dyn Fn(&str, &str) -> String| options.map(|(name, value)| spell(name, value));
    let config = format!(
        "[sets.default]\nsource = 'feed.csv'\nextract = true\n{}",
        spell(&|name, value| format!("{name} = '{value}'\n")).concat()
    );
    let flags = spell(&|name, value| format!("--{}={value}", name.replace('_', "-")));
    let names = spell(&|name, _| format!("MEMBERD_{}", name.to_uppercase()));
    let variables: Vec<_> = names
        .iter()
        .zip(options)
        .map(|(name, (_, value))| (name.as_str(), value))
        .chain([("MEMBERD_EXTRACT", "1")])
        .collect();
    let by_query = Server::start(&[]);
    let query = spell(&|name, value| format!("&{name}={value}")).concat();
    has(
        &by_query.post(&format!("/rebuild?extract=true{query}"), list).ok(),
        json!({ "filtered": 1, "warnings": [] }),
    );
    for server in [
        by_query,
        Server::start(&["--config", &dir.write("m.toml", config)]),
        Server::start(&[&[&path, "--extract"], &flags.each_ref().map(String::as_str)[..]].concat()),
        Server::launch(&[&path], &variables).ready(),
    ] {
        assert_eq!(
            server.post("/contains", "192.0.2.3\n192.0.2.7\n::1\n").ok()["members"],
            json!([true, false, false])
        );
    }
}

#[test]
fn a_changed_condition_is_applied_at_the_next_start() {
    let dir = Dir::new();
    let path = dir.write("feed.csv", "k,n\na,1\nb,2\n");
    for (condition, member) in [("n=1", "a"), ("n=2", "b")] {
        let server = replica(&dir, &[&path, "--column", "k", "--where", condition]);
        eventually("the condition is applied", || server.contains(member));
    }
}

#[test]
fn like_warnings_are_merged_and_wide_ones_come_first() {
    let dir = Dir::new();
    for number in 0..30 {
        dir.write(&format!("parts/{number:02}.txt"), "192.0.2.1 192.0.2.2 x\n192.0.2.3\nnonsense\n");
    }
    dir.write("parts/zz.txt", "0.0.0.0/1\n");
    let report = run(&["inspect", &dir.path("parts"), "--key-type", "ip", "--skip-invalid", "--json"]).json();
    let warnings: Vec<_> = report["warnings"].as_array().unwrap().iter().map(text).collect();
    assert!(
        warnings.len() == 3 && warnings[0].contains("\"zz.txt\": entries that cover more than a /8"),
        "{warnings:?}"
    );
    assert!(
        warnings[1..]
            .iter()
            .any(|warning| warning.contains("\"00.txt\" and 29 other files: invalid keys (30,")),
        "{warnings:?}"
    );
}

#[test]
fn a_better_key_type_is_suggested_with_no_warning() {
    let urls = "https://a.example/x\nhttps://b.example/y\n";
    has(
        &Server::start(&[]).post("/rebuild?strict=true", urls).ok(),
        json!({ "suggested": "key_type=url", "warnings": [] }),
    );
    let ran = run_with_input(&["inspect", "-", "--strict"], urls);
    assert!(ran.err.is_empty() && ran.out.ends_with("suggested: --key-type url\n"), "{}", ran.out);
}
