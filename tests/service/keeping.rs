//! A source that fails, and does not hold up the others.

use std::time::Duration;

use crate::support::*;

const FEED: &str = "||ads.example^\n@@||ok.ads.example^\n";

struct Fleet {
    dir: Dir,
    origin: MockOrigin,
    config: String,
}

impl Fleet {
    /// `of_feed` and `of_set` are further fields of the feed and of the set.
    fn new(of_feed: &str, of_set: &str) -> Self {
        let (dir, origin) = (Dir::new(), MockOrigin::start(http_reply(200, "ETag: \"1\"\r\n", FEED)));
        dir.write("own.txt", "first.example\n");
        let feed = format!(
            "{{ source = 'http://{}/ads.txt?key=secret', on_error = 'keep' {of_feed} }}",
            origin.address
        );
        let config = dir.write(
            "memberd.toml",
            format!("[sets.default]\nsources = ['own.txt', {feed}]\nkey_type = 'domain'\n{of_set}"),
        );
        Self { dir, origin, config }
    }

    fn replica(&self) -> Server {
        replica(&self.dir, &["--config", &self.config])
    }

    fn fail(&self) {
        self.origin.answer(&[http_reply(404, "", "")]);
    }
}

#[track_caller]
fn assert_has_the_feed(server: &Server) {
    has(
        &server.get("/contains/x.ads.example").ok(),
        json!({ "member": true, "sources": [{ "name": "ads.txt", "entry": ".ads.example" }] }),
    );
    has(&server.get("/contains/ok.ads.example").ok(), json!({ "member": false, "except_source": "ads.txt" }));
}

fn is_kept(server: &Server) -> bool {
    server.metric(r#"memberd_source_kept{set="default",source="ads.txt"}"#) == 1.0
}

#[test]
fn the_others_refresh_whichever_way_a_source_fails() {
    let fleet = Fleet::new("", "strict = true");
    let server = fleet.replica();
    let failures = [
        (http_reply(404, "", ""), "source_failed"),
        (http_reply(200, "", "half.example\nsecret line!\n"), "invalid_list"),
        (http_reply(200, "", ""), "guard_refused"),
        (http_reply(200, "", "notice.example\n"), "guard_refused"),
        (http_reply(200, "", "||com^\n||ads.example^\n"), "invalid_list"),
    ];
    for (round, (reply, code)) in failures.into_iter().enumerate() {
        fleet.origin.answer(&[reply]);
        fleet.dir.write("own.txt", format!("own{round}.example\n"));
        let outcome = server.post_nothing("/rebuild").ok();
        has(&outcome, json!({ "changed": true, "added": 1, "removed": 1, "updated": 0 }));
        assert!(
            outcome["kept"][0]["name"] == "ads.txt" && outcome["kept"][0]["error"]["code"] == code,
            "{outcome}"
        );
        assert!(server.contains(&format!("own{round}.example")) && !server.contains("half.example"));
        assert_has_the_feed(&server);
        let stats = &server.stats()["sources"][1];
        assert!(stats["kept"] == true && stats["error"]["code"] == code && is_kept(&server), "{stats}");
    }
    assert!(server.log().contains("were kept") && !server.log().contains("secret"));

    // The operator's own list is not kept.
    fleet.dir.write("own.txt", "");
    server.post_nothing("/rebuild").refused(422, "guard_refused", "own.txt");
    fleet.dir.write("own.txt", "own4.example\n");
    fleet.origin.answer(&[http_reply(200, "", FEED)]);
    let outcome = server.post_nothing("/rebuild").ok();
    assert!(outcome["changed"] == false && outcome.get("kept").is_none() && !is_kept(&server), "{outcome}");
}

#[test]
fn a_replica_that_has_never_read_the_source_keeps_it_after_a_restart() {
    let fleet = Fleet::new("", "");
    drop(fleet.replica());
    fleet.fail();
    fleet.dir.write("own.txt", "second.example\n");
    let server = fleet.replica();
    eventually("the own list is live", || server.contains("second.example"));
    assert_has_the_feed(&server);
    assert!(is_kept(&server));
}

#[test]
fn a_source_is_not_kept_if_the_live_version_lacks_it_or_it_is_too_old() {
    let fleet = Fleet::new(", max_age = '2s'", "");
    let server = fleet.replica();
    server.post("/rebuild", "uploaded.example\n").ok();
    fleet.fail();
    server.post_nothing("/rebuild").refused(502, "source_failed", "the live version lacks this source");
    server.post_nothing("/rollback").ok();
    std::thread::sleep(Duration::from_millis(2100));
    fleet.dir.write("own.txt", "second.example\n");
    server.post_nothing("/rebuild").refused(502, "source_failed", "within its max_age");
    assert!(!server.contains("second.example"));
    assert_has_the_feed(&server);
}

#[test]
fn a_watched_source_that_never_changes_stays_young_and_its_failure_undoes_no_rollback() {
    let fleet = Fleet::new(", max_age = '40s'", "watch = '100ms'");
    let server = fleet.replica();
    let last_read =
        || server.metric(r#"memberd_source_read_timestamp_seconds{set="default",source="ads.txt"}"#);
    let first = last_read();
    eventually("the log learns of a later good read", || last_read() > first);

    fleet.dir.write("own.txt", "bad.example\n");
    eventually("the change is live", || server.contains("bad.example"));
    server.post_nothing("/rollback").ok();
    fleet.fail();
    eventually("the source is kept", || is_kept(&server));
    assert!(!server.contains("bad.example"));
    fleet.dir.write("own.txt", "good.example\n");
    eventually("the next change is live", || server.contains("good.example"));
    assert_has_the_feed(&server);

    fleet.origin.answer(&[http_reply(200, "", FEED)]);
    eventually("the source has recovered", || {
        !is_kept(&server) && server.stats()["sources"][1]["error"].is_null()
    });
}

#[test]
fn a_directory_is_kept_with_its_files_names_and_values() {
    let dir = Dir::new();
    let files = [("feeds/a.txt", "k\t1\n"), ("feeds/b.txt", "k\t2\nl\n"), ("other/a.txt", "k\t3\n")];
    files.iter().for_each(|(path, lines)| drop(dir.write(path, lines)));
    let config = "[sets.default]\nvalue = 2\nsources = [{ source = 'feeds', on_error = 'keep' }, 'other']";
    let server = Server::start(&["--config", &dir.write("memberd.toml", config)]);
    let before = server.get("/contains/k").ok();
    assert_eq!(before["sources"][0], json!({ "name": "feeds/a.txt", "entry": "k", "value": "1" }));
    std::fs::remove_dir_all(dir.path("feeds")).unwrap();
    let outcome = server.post_nothing("/rebuild").ok();
    assert!(outcome["changed"] == false && outcome["kept"][0]["name"] == "feeds", "{outcome}");
    assert_eq!(server.get("/contains/k").ok(), before);
}

#[test]
fn a_source_never_gets_the_entries_of_another() {
    for paths in [["a/hosts", "b/hosts", "c/hosts"], ["list?a", "list?b", "list?c"]] {
        let (dir, origin) = (Dir::new(), MockOrigin::start(http_reply(200, "", "a.example\n")));
        let start = |paths: &[&str]| {
            let source = |path: &&str| {
                format!("{{ source = 'http://{}/{path}', on_error = 'keep' }},", origin.address)
            };
            let sources: String = paths.iter().map(source).collect();
            replica(
                &dir,
                &["--config", &dir.write("memberd.toml", format!("[sets.default]\nsources = [{sources}]"))],
            )
        };
        origin.answer(&["a", "b", "c"].map(|name| http_reply(200, "", format!("{name}.example\n"))));
        drop(start(&paths));
        origin.answer(&[http_reply(404, "", "")]);
        let server = start(&paths[1..]);
        eventually("the first read has failed", || server.stats()["last_rebuild"]["ok"] == false);
        server.post_nothing("/rebuild").refused(502, "source_failed", "under its present name");
        assert!(server.contains("b.example") && server.contains("c.example"));
    }
}

#[test]
fn a_snapshot_with_sources_of_its_own_is_not_kept_in_part() {
    let dir = Dir::new();
    let snapshot = dir.path("all.snapshot");
    let [feed, own] = [("feed", "a\n"), ("own", "b\n")].map(|(name, keys)| dir.write(name, keys));
    run(&["build", &feed, &own, "--track-sources", "-o", &snapshot, "--json"]).json();
    let config = "[sets.default]\nsources = [{ name = 'feed', source = 'all.snapshot', on_error = 'keep' }]";
    let server = Server::start(&["--config", &dir.write("memberd.toml", config)]);
    std::fs::remove_file(snapshot).unwrap();
    server.post_nothing("/rebuild").refused(502, "source_failed", "as one source");
    assert!(server.contains("a") && server.contains("b"));
}

#[test]
fn a_passing_failure_undoes_no_rollback_even_if_a_comment_has_changed() {
    let fleet = Fleet::new("", "watch = '100ms'");
    let server = fleet.replica();
    let bad_feed = [http_reply(200, "ETag: \"2\"\r\n", format!("{FEED}||bad.example^\n"))];
    fleet.origin.answer(&bad_feed);
    eventually("the change is live", || server.contains("bad.example"));
    server.post_nothing("/rollback").ok();
    fleet.dir.write("own.txt", "# today\nfirst.example\n");
    let fail_and_recover = |while_kept: &dyn Fn()| {
        fleet.fail();
        eventually("the source is kept", || is_kept(&server));
        while_kept();
        assert!(!server.contains("bad.example"));
        fleet.origin.answer(&bad_feed);
        eventually("the source has recovered", || !is_kept(&server));
    };
    fail_and_recover(&|| ());
    assert!(!server.contains("bad.example"));

    // A real change ends a rollback, and so the feed's newest list follows when it can be read.
    fail_and_recover(&|| {
        fleet.dir.write("own.txt", "second.example\n");
        eventually("the own list is live", || server.contains("second.example"));
    });
    eventually("the feed is live", || server.contains("bad.example"));
}

#[test]
fn a_source_that_stays_bad_does_not_have_the_others_read_at_every_poll() {
    let [good, bad] = ["a\n", "b\n"].map(|keys| MockOrigin::start(http_reply(200, "ETag: \"1\"\r\n", keys)));
    let dir = Dir::new();
    let file = dir.write("file.txt", "c\n");
    let config = format!(
        "[sets.default]\nwatch = '20ms'\nsources = ['http://{}/a', {{ source = 'http://{}/b', on_error = 'keep' }}, {{ source = 'file.txt', on_error = 'keep' }}]",
        good.address, bad.address
    );
    let server = Server::start(&["--config", &dir.write("memberd.toml", config)]);
    std::fs::remove_file(file).unwrap();
    bad.answer(&[http_reply(200, "ETag: \"2\"\r\n", "")]);
    [&good, &bad].into_iter().for_each(MockOrigin::honour_etags);
    eventually("both are kept", || (1..3).all(|index| server.stats()["sources"][index]["kept"] == true));
    let before = good.requests().len();
    eventually("there have been many polls", || good.requests().len() >= before + 100);
    let is_whole = |request: &&String| !request.to_lowercase().contains("if-none-match");
    assert!(good.requests()[before..before + 100].iter().filter(is_whole).count() < 30);
}

#[test]
fn a_strict_source_that_gives_two_values_is_kept() {
    for [of_set, of_feed] in [["strict = true", ""], ["", ", strict = true"]] {
        let dir = Dir::new();
        [("own", "a\t1\n"), ("feed", "b\t1\n")].iter().for_each(|(name, lines)| drop(dir.write(name, lines)));
        let sources = format!("['own', {{ source = 'feed', on_error = 'keep' {of_feed} }}]");
        let config =
            dir.write("memberd.toml", format!("[sets.default]\nvalue = 2\nsources = {sources}\n{of_set}"));
        let server = Server::start(&["--config", &config]);
        [("own", "c\t1\n"), ("feed", "b\t2\nb\t3\n")]
            .iter()
            .for_each(|(name, lines)| drop(dir.write(name, lines)));
        assert_eq!(server.post_nothing("/rebuild").ok()["kept"][0]["name"], "feed");
        assert!(server.contains("c") && server.get("/contains/b").ok()["value"] == "1");
    }
}

#[test]
fn a_source_that_has_moved_with_the_same_entries_can_be_kept() {
    let dir = Dir::new();
    let start = |file: &str| {
        dir.write(file, "a\n");
        let config =
            format!("[sets.default]\nsources = [{{ name = 'feed', source = '{file}', on_error = 'keep' }}]");
        replica(&dir, &["--config", &dir.write("memberd.toml", config)])
    };
    drop(start("old.txt"));
    let server = start("new.txt");
    eventually("the source has been read", || !server.stats()["sources"][0]["last_read"].is_null());
    std::fs::remove_file(dir.path("new.txt")).unwrap();
    assert_eq!(server.post_nothing("/rebuild").ok()["kept"][0]["name"], "feed");
}

#[test]
fn a_watched_source_says_when_its_max_age_has_run_out() {
    let fleet = Fleet::new(", max_age = '3s'", "watch = '50ms'");
    let server = fleet.replica();
    fleet.fail();
    eventually("the error names max_age", || {
        server.stats()["source"]["error"].to_string().contains("max_age")
    });
    assert_has_the_feed(&server);
}
