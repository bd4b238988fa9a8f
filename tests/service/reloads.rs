//! SIGHUP reads the config file again.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::support::*;

fn reload(server: &Server, dir: &Dir, config: &str) {
    let verdicts = || ["is in force", "stays as it was"].map(|words| server.log().matches(words).count());
    let before = verdicts();
    dir.config(config);
    server.signal("HUP");
    eventually("the signal has been handled", || verdicts() != before);
}

fn set(name: &str, fields: &str) -> String {
    format!("[sets.{name}]\nsource = \"{name}.txt\"\n{fields}\n")
}

fn has_key(server: &Server, set: &str, key: &str) -> bool {
    server.get(&format!("/sets/{set}/contains/{key}")).ok()["member"] == true
}

#[test]
fn sets_are_added_changed_and_dropped_with_no_failed_lookup() {
    for has_store in [true, false] {
        let dir = Dir::new();
        for name in ["stays", "old", "new"] {
            dir.write(&format!("{name}.txt"), format!("both\n{name}\n{}", list(0..20_000)));
        }
        let first = set("stays", "") + &set("old", "redis_key = \"app:key\"");
        let second = set("stays", "key_type = \"nocase\"\nkey_header = \"X-Key\"")
            + &set("new", "redis_key = \"app:key\"");
        let (config, store) = (dir.config(&first), dir.path("store"));
        let args = ["--config", &config, "--redis-listen", "127.0.0.1:0", "--store", &store];
        let server = Server::start(&args[..if has_store { 6 } else { 4 }]);
        server.by("", "PUT /sets/old/keys/edited").ok();

        let is_done = AtomicBool::new(false);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                let mut redis = Redis::connect(&server);
                while !is_done.load(Relaxed) {
                    assert!(has_key(&server, "stays", "both"));
                    server.post("/lookup?sets=*", "both").ok();
                    assert_eq!(redis.ask("SISMEMBER app:key both"), ":1");
                }
            });
            for config in [&second, &first, &second, &first, &second] {
                reload(&server, &dir, config);
            }
            is_done.store(true, Relaxed);
        });
        eventually("the changed set is rebuilt", || has_key(&server, "stays", "BOTH"));
        assert_eq!(server.send("GET", "/sets/stays/deny", &[("x-key", "both")], "").status, 403);
        assert_eq!(Redis::connect(&server).ask("SMISMEMBER app:key new old"), "*2 :1 :0");
        server.get("/sets/old/contains/old").refused(404, "unknown_set", "old");
        server.by("", "PUT /sets/old/keys/a").refused(404, "unknown_set", "old");
        assert!(
            !server.get("/sets").text().contains("\"old\"")
                && !server.get("/metrics").text().contains("\"old\"")
        );

        if has_store {
            assert!(has_key(&replica(&dir, &[]), "old", "edited"));
        }
        reload(&server, &dir, &first);
        assert_eq!(["old", "edited"].map(|key| has_key(&server, "old", key)), [true, has_store]);
    }
}

#[test]
fn only_the_present_source_is_watched_and_options_apply_without_one() {
    let dir = Dir::new();
    let config = |source: &str| format!("[sets.default]\nsource = \"{source}\"\nwatch = \"20ms\"\n");
    dir.write("a.txt", "a\n");
    dir.write("b.txt", "b\n");
    let server = replica(&dir, &["--config", &dir.config(&config("a.txt"))]);
    reload(&server, &dir, &config("b.txt"));
    eventually("the new source is live", || server.contains("b"));
    dir.write("a.txt", "a2\n");
    dir.write("b.txt", "b2\n");
    eventually("the new source is watched", || server.contains("b2"));
    assert_eq!(server.get("/versions").ok()["versions"].as_array().unwrap().len(), 3);

    let is_approximate = || server.stats()["approximate_only"] == true;
    reload(&server, &dir, "[sets.default]\napproximate_only = true\n[sets.fresh]\nstart_empty = true");
    eventually("the keys are dropped", is_approximate);
    assert!(!has_key(&server, "fresh", "a"));
    reload(&server, &dir, "[sets.default]");
    eventually("the keys are back", || !is_approximate());
    assert!(server.contains("b2"));
}

#[test]
fn tokens_are_replaced_and_the_last_one_leaves_access_closed() {
    let dir = Dir::new();
    let token = |name: &str, right: &str| format!("[tokens.{name}]\n{right} = [\"*\"]\n");
    let server =
        Server::start(&["--start-empty", "--config", &dir.config(""), "--redis-listen", "127.0.0.1:0"]);
    let mut early = Redis::connect(&server);
    assert_eq!(early.ask("SADD default a"), ":1");
    reload(&server, &dir, &token("app", "edit"));
    early.refuses("SISMEMBER default a", "-NOAUTH", "");
    let mut redis = Redis::of("app", &server);
    assert_eq!(redis.ask("SADD default b"), ":1");

    reload(&server, &dir, &token("app", "read"));
    redis.refuses("SADD default c", "-NOPERM", "`edit`");
    server.by("app", "GET /contains/a").ok();

    reload(&server, &dir, "");
    redis.refuses("SISMEMBER default a", "-NOAUTH", "");
    for (holder, request) in [("app", "GET /contains/a"), ("", "GET /contains/a"), ("", "PUT /keys/a")] {
        server.by(holder, request).refused(401, "unauthorized", "token");
    }
}

#[test]
fn an_invalid_file_changes_nothing_and_the_sources_are_still_read() {
    let dir = Dir::new();
    dir.write("default.txt", "a\n");
    let good = set("default", "");
    let server = Server::start(&["--config", &dir.config(&good)]);
    let closing = "[tokens.app]\nread = [\"*\"]\n";
    for (number, (config, words)) in [
        (format!("{closing}[sets.other"), "line 4"),
        (format!("{closing}[sets.a]\nredis_key = \"b\"\n[sets.b]"), "would mean both"),
        (format!("{closing}[sets.a]\nwatch = \"1s\""), "watch needs a source"),
        (String::new(), "has no bytes"),
    ]
    .into_iter()
    .enumerate()
    {
        dir.write("default.txt", format!("key{number}\n"));
        reload(&server, &dir, &config);
        assert!(server.log().contains(words), "{words}");
        assert_eq!(server.metric("memberd_config_failing"), 1.0);
        eventually("the source is read", || server.contains(&format!("key{number}")));
    }
    reload(&server, &dir, &good);
    assert_eq!(server.metric("memberd_config_failing"), 0.0);
}

#[test]
fn a_set_that_is_not_required_does_not_stop_the_start() {
    let dir = Dir::new();
    dir.write("up.txt", "a\n");
    let config = |fields: &str| dir.config(&(set("up", fields) + &set("down", fields)));
    run(&["serve", "--listen", "127.0.0.1:0", "--config", &config("")]).fails_with("nothing to serve");
    let server = Server::start(&["--config", &config("required = false")]);
    assert!(has_key(&server, "up", "a"));
    server.get("/sets/down/contains/a").refused(503, "not_ready", "has not loaded");
    server.by("", "PUT /sets/down/keys/a").refused(503, "not_ready", "has not loaded");
    assert_eq!(server.metric("memberd_source_failing{set=\"down\"}"), 1.0);
    assert_eq!(server.post("/lookup?sets=*", "a").ok().get("down"), None);
    dir.write("down.txt", "a\n");
    eventually("the set is tried again", || server.get("/sets/down/contains/a").status == 200);
}

#[test]
fn a_feed_that_hangs_holds_up_no_other_change() {
    let (dir, feed) = (Dir::new(), MockOrigin::start(Vec::new()));
    feed.stall_after(b"");
    let cache = "[sets.cache]\nstart_empty = true\nredis_prefix = \"\"\n";
    let flags = ["--redis-listen", "127.0.0.1:0", "--source-timeout", "10m"];
    let server = Server::start(&[&["--config", &dir.config(cache)], &flags[..]].concat());
    let slow = format!("{cache}[sets.slow]\nsource = \"http://{}/list.txt\"\n", feed.address);
    for name in ["first", "second", "third"] {
        reload(
            &server,
            &dir,
            &format!("{slow}[sets.{name}]\nstart_empty = true\nredis_prefix = \"{name}:\""),
        );
        assert_eq!(Redis::connect(&server).ask(&format!("SET {name}:a 1; SISMEMBER {name} a")), "+OK; :1");
    }
}

#[test]
fn a_change_that_the_next_start_would_refuse_shows_as_failing() {
    let dir = Dir::new();
    let config = "[sets.default]\nstart_empty = true\n";
    let server = replica(&dir, &["--config", &dir.config(config)]);
    server.by("", "PUT /keys/a").ok();
    reload(&server, &dir, &format!("{config}key_type = \"uuid\""));
    assert!(server.log().contains("only in part") && server.contains("a"));
    assert_eq!(server.metric("memberd_config_failing"), 1.0);
}

#[test]
fn a_token_from_a_pipe_outlasts_a_reload_which_withdraws_another() {
    let dir = Dir::new();
    shell(&dir, "mkfifo pipe");
    let piped = "[tokens]\npiped = { files = [\"pipe\"], read = [\"*\"] }\n";
    let config = dir.config(&format!("{piped}[tokens.app]\nread = [\"*\"]\n"));
    let server = std::thread::scope(|scope| {
        scope.spawn(|| std::fs::write(dir.path("pipe"), token_of("piped")).unwrap());
        Server::start(&["--start-empty", "--config", &config])
    });
    reload(&server, &dir, piped);
    assert_eq!(["piped", "app"].map(|holder| server.by(holder, "GET /contains/a").status), [200, 401]);
}
