use crate::support::*;

fn names(server: &Server) -> Vec<String> {
    server.get("/sets").ok()["sets"]
        .as_array()
        .unwrap()
        .iter()
        .map(|set| text(&set["set"]).to_owned())
        .collect()
}

#[test]
fn uploads_create_sets_and_delete_removes_them() {
    let server = Server::start(&["--max-sets", "2"]);
    server.post("/sets/bad/rebuild", "").refused(422, "guard_refused", "");
    assert!(names(&server).is_empty());
    has(&server.post("/sets/a-1/rebuild", "x\n").ok(), json!({ "set": "a-1", "previous": null, "added": 1 }));
    server.post("/sets/b/rebuild", "y\n").ok();
    assert_eq!(names(&server), ["a-1", "b"]);
    assert_eq!(
        ["a-1", "b"].map(|set| server.get(&format!("/sets/{set}/contains/x")).ok()["member"] == true),
        [true, false]
    );
    server.post("/sets/c/rebuild", "z\n").refused(413, "too_large", "--max-sets");
    server.post("/rebuild", "z\n").refused(413, "too_large", "--max-sets");
    for name in ["A", "-a", "a.b", "a%2Fb", &"a".repeat(65)] {
        server.post(&format!("/sets/{name}/rebuild"), "z\n").refused(400, "invalid_request", "name");
    }
    server.send("DELETE", "/sets/b", &[], "").ok();
    server.send("DELETE", "/sets/b", &[], "").refused(404, "unknown_set", "");
    server.get("/sets/b/contains/y").refused(404, "unknown_set", "");
    assert!(!server.get("/metrics").text().contains("set=\"b\""));
    server.post("/sets/c/rebuild", "z\n").ok();
}

#[test]
fn a_config_file_gives_each_set_its_source_options_and_guards() {
    let dir = Dir::new();
    dir.write("lists/users.csv", "id;mail\n1;Ann@Example.com\n");
    let config = "[sets.users]\nsource = 'lists/users.csv'\ncolumn = 2\nheader = true\nkey_type = 'nocase'\nmust_contain = ['ann@example.com']\n\n[sets.tokens]\nkey_type = 'hex'\ndelta = 1e-6\n";
    let server = Server::start(&["--config", &dir.write("memberd.toml", config), "--delta", "0.1"]);
    has(&server.get("/sets/users/bloom/ANN@example.com").ok(), json!({ "maybe": true, "delta": 0.1 }));
    server.post("/sets/users/rebuild", "id;mail\n2;bob\n").refused(422, "guard_refused", "must-contain");
    server.get("/sets/tokens/contains/ab").refused(503, "not_ready", "");
    assert_eq!(names(&server), ["tokens", "users"]);
    assert_eq!(server.metric("memberd_set_loaded{set=\"tokens\"}"), 0.0);
    server.post("/sets/tokens/rebuild", "AB\n").ok();
    has(&server.get("/sets/tokens/bloom/ab").ok(), json!({ "maybe": true, "delta": 1e-6 }));
}

#[test]
fn mistakes_in_a_config_file_are_named() {
    let dir = Dir::new();
    let mistakes = [
        ("[sets.a]\nsource = 'x'\nkeytype = 'hex'\n", "line 3: unknown field `keytype`"),
        ("listen = 'x'\n", "unknown field `listen`"),
        ("[sets.A]\n", "a set's name"),
        ("[sets.a]\ndelta = 5.0\n", "1e-12"),
        ("[sets.a]\nwatch = '1s'\n", "needs a source"),
        ("[sets.a]\nmax_shrink = 50\n", "from 0 to 1"),
        ("[sets.a]\nkey_type = 'ip'\nmust_contain = ['x']\n", "not an IP address"),
    ];
    for (config, words) in mistakes {
        run(&["serve", "--config", &dir.write("memberd.toml", config)]).fails_with(words);
    }
    run(&["serve", "list.txt", "--config", &dir.write("memberd.toml", "[sets.default]\n")])
        .fails_with("keep one");
    run(&["serve", "-", "--watch", "1s"]).fails_with("cannot be watched");
}

#[test]
fn the_example_config_serves() {
    let server = Server::start(&["--config", concat!(env!("CARGO_MANIFEST_DIR"), "/deploy/memberd.toml")]);
    assert_eq!(server.get("/sets/blocked/contains/SPAM.example.").ok()["member"], true);
}

#[test]
fn check_config_judges_the_configuration_and_touches_nothing() {
    let dir = Dir::new();
    let origin = MockOrigin::start(http_reply(200, "", "a\n"));
    let config = format!("[sets.a]\nsource = 'http://{}/'\n[sets.b]\nsource = 'later.txt'\n", origin.address);
    let store = dir.path("store");
    let check =
        |args: &[&str]| run(&[&["serve", "--check-config", "--listen", &origin.address], args].concat());
    let ran = check(&["--config", &dir.write("good.toml", config), "--store", &store, "--cache", &store]);
    assert!(ran.code == 0 && ran.out.contains("valid") && ran.err.contains("later.txt does not exist"));
    assert!(origin.requests().is_empty() && !std::path::Path::new(&store).exists());

    for (config, words) in [
        ("[sets.a]\n\nformat = 'xml'\n", "line 3: format is not valid: give one of lines"),
        ("[sets.a]\nheader = 'yes'\n", "line 2"),
        ("[sets.a]\nmust_contain = 'a secret'\n", "line 2: found a string, expected a sequence"),
        ("[sets.a]\nmust_contain = ['a']\nmust_not_contain = ['a']\n", "no list can pass"),
        ("[sets.a]\nsource = 'a.txt'\nformat = 'lines'\ncolumn = 2\n", "are for tables"),
        ("sets = 1\n", "[sets.NAME]"),
    ] {
        check(&["--config", &dir.write("bad.toml", config)]).fails_with(words);
    }
    check(&["--store", "ftp://host/"]).fails_with("s3://BUCKET");
    check(&["--admin-token-file", &dir.path("missing")]).fails_with("token file");
}
