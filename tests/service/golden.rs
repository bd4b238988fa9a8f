//! Files that a release wrote. They are never regenerated: every later release must open them.

use std::process::Command;

use crate::support::*;

fn golden(name: &str) -> String {
    format!("{}/tests/golden/v1/{name}", env!("CARGO_MANIFEST_DIR"))
}

/// A directory with a copy of the store at `path`, which a server may write to.
fn copy_of_store(path: &str) -> Dir {
    let dir = Dir::new();
    assert!(Command::new("cp").args(["-R", path, &dir.path("store")]).status().unwrap().success());
    dir
}

fn golden_2(name: &str) -> String {
    golden(&format!("../v2/{name}"))
}

fn golden_3(name: &str) -> String {
    golden(&format!("../v3/{name}"))
}

fn golden_4(name: &str) -> String {
    golden(&format!("../v4/{name}"))
}

#[test]
fn format_4_snapshots_answer_as_their_lists_do_today() {
    let [feed, own, allowed] = ["feed.txt", "own.txt", "allowed.txt"].map(golden_4);
    let options = ["--key-type", "ip", "--value", "2", "--exception-prefix", "!", "--track-sources"];
    let fresh = Server::start(&[&[&feed, &own, "--except", &allowed], &options[..]].concat());
    let keys = r#"["192.0.2.7","192.0.2.8","192.0.2.9","192.0.2.200","198.51.100.4","10.0.0.1"]"#;
    let ask = |server: &Server| server.post("/contains?explain=true", keys).ok();
    let stored = ask(&Server::start(&[&golden_4("sources.snapshot")]));
    assert_eq!(stored, ask(&fresh));
    assert_eq!(stored["values"], json!(["10", "scanner", null, null, "", null]));
    assert_eq!(stored["except_source"], json!([null, null, "allowed.txt", "feed.txt", null, null]));
    assert_eq!(
        stored["sources"][0][1],
        json!({ "name": "feed.txt", "entry": "192.0.2.0/24", "value": "scanner" })
    );

    // Each form of column: a dictionary, and inline labels of one length and of many.
    for name in ["kinds", "distinct", "uneven"] {
        let (list, snapshot) = (golden_4(&format!("{name}.txt")), golden_4(&format!("{name}.snapshot")));
        assert_eq!(run(&["export", &snapshot]).out, std::fs::read_to_string(&list).unwrap(), "{name}");
        let version = |args: &[&str]| run(&[&["inspect", "--json"], args].concat()).json()["version"].clone();
        assert_eq!(version(&[&snapshot]), version(&[&list, "--value", "2"]));
    }
}

#[test]
fn sorted_snapshots_open_with_every_kind_of_block_and_with_rare_labels() {
    let dense = (0..1500).filter(|id| id % 3 > 0);
    let runs = (10_000..14_000).filter(|id| id / 100 % 2 == 0);
    let ids = (-300..0i64).map(|root| root.pow(5)).chain(dense).chain(runs);
    let value = |at: usize| if at.is_multiple_of(5) { at } else { at % 3 };
    let ids: String = ids.enumerate().map(|(at, id)| format!("{id}\t{}\n", value(at))).collect();
    let mut hashes: Vec<_> =
        (0..300).map(|number| crate::sorted::sha1(number).to_lowercase() + "\n").collect();
    hashes.sort();
    for (name, list) in [("sorted-ids", ids), ("sorted-hashes", hashes.concat())] {
        let snapshot = golden_4(&format!("{name}.snapshot"));
        assert!(run(&["export", &snapshot]).out == list, "{name}");
        let keys: Vec<_> = list.lines().filter_map(|line| line.split('\t').next()).collect();
        let answers = Server::start(&[&snapshot]).post("/bloom", keys.join("\n")).ok();
        assert_eq!(answers["maybe"], json!(vec![true; keys.len()]));
    }
    let dir = copy_of_store(&golden_4("sorted-store"));
    has(&replica(&dir, &[]).stats(), json!({ "layout": "sorted", "filter_bytes": 0, "keys": 3 }));
}

#[test]
fn a_format_4_store_opens_with_its_sources_and_the_values_of_its_edits() {
    let dir = copy_of_store(&golden_4("store"));
    let server = replica(&dir, &[]);
    let keys = r#"["192.0.2.7","10.0.0.1","10.0.0.2","10.0.0.3","10.0.0.4","192.0.2.9"]"#;
    let reply = server.post("/contains?explain=true", keys).ok();
    assert_eq!(reply["values"], json!(["10", "in an object", "", null, "in a delta", null]));
    assert!(reply["values_base64"][3] == "/wA=" && reply["except_source"][5] == "allowed.txt");
    // The snapshot knows which of its exceptions came with the list.
    let snapshot = stored(&dir, text(&reply["version"]))[0].to_str().unwrap().to_owned();
    let replaced = run(&["check", &snapshot, "--except", "/dev/null", "192.0.2.9", "192.0.2.200"]);
    assert_eq!(replaced.out, "yes\t192.0.2.9\nno\t192.0.2.200\n");
}

#[test]
fn a_format_4_store_opens_with_its_authors_its_hold_and_its_protected_exceptions() {
    let dir = copy_of_store(&golden_4("team-store"));
    let server = replica(&dir, &[]);
    has(
        &server.get("/contains/10.0.0.1").ok(),
        json!({ "value": "v", "by": "ann", "at": "2027-01-01T08:46:18.037Z", "reason": "gründ" }),
    );
    has(&server.get("/contains/192.0.2.7").ok(), json!({ "member": false, "reason": "lifted" }));
    assert_eq!(server.get("/edits?search=192.0.2.9").ok()["edits"][0]["action"], "add");
    assert!(!server.contains("192.0.2.9"));
    let live = &server.get("/versions").ok()["versions"][1];
    has(live, json!({ "live": true, "action": "rollback", "reason": "a bad feed" }));
    assert_eq!(live["published"]["reason"], "second");
    assert_eq!(server.stats()["held_until"], "2127-01-02T08:46:17.957Z");
}

#[test]
fn format_3_files_answer_as_their_lists_do_today() {
    for (name, key_type, members, others) in [
        (
            "numbers",
            "int",
            &["-9223372036854775808", "1001.0", "18446744073709551615"][..],
            &["1", "-1001", "9223372036854775808"][..],
        ),
        (
            "addresses",
            "email",
            &["ANN@a.example", "straße@xn--bcher-kva.example", "x@b.example", "x@c.example", "x@y.d.example"],
            &["bob@a.example", "strasse@bücher.example", "x@y.b.example", "x@d.example"],
        ),
        (
            "urls",
            "url",
            &[
                "https://a.example/page?q",
                "a.example/find?q=1",
                "a.example/x/y/z",
                "b.example/ads/1",
                "x.c.example/p",
                "192.0.2.1/~ann/%C3%BC",
                "[2001:db8:0::1]/x",
            ],
            &["a.example/page/", "a.example/find", "a.example/x/", "b.example/", "c.example/p"],
        ),
    ] {
        let file = |extension| golden_3(&format!("{name}.{extension}"));
        let fresh = Server::start(&[&file("txt"), "--key-type", key_type]);
        for server in [&Server::start(&[&file("snapshot")]), &fresh] {
            for (keys, answer) in [(members, true), (others, false)] {
                let reply = server.post("/contains", json!(keys).to_string()).ok();
                assert_eq!(reply["members"], json!(vec![answer; keys.len()]), "{keys:?}");
            }
            for kind in ["filter", "sample"] {
                let stored = std::fs::read(file(kind)).unwrap();
                assert!(server.get(&format!("/{kind}")).body == stored, "{name}.{kind}");
            }
        }
        let answers = run_with_input(&["check", &file("filter")], &members.join("\n")).out;
        assert_eq!(answers.matches("maybe\t").count(), members.len());
    }
}

#[test]
fn a_format_3_store_opens_with_its_lists_and_edits() {
    let dir = copy_of_store(&golden_3("store"));
    let server = replica(&dir, &[]);
    for (set, member, other_member, removed) in [
        ("numbers", "1001", "7", "0"),
        ("addresses", "ann@a.example", "eve@b.example", "bob@b.example"),
        ("urls", "a.example/x/y/z", "www.e.example/z/1", "a.example/x/y/ok/1"),
    ] {
        let reply =
            server.post(&format!("/sets/{set}/contains"), json!([member, other_member, removed]).to_string());
        assert_eq!(reply.ok()["members"], json!([true, true, false]), "{set}");
    }
}

#[test]
fn format_2_files_answer_as_their_lists_do_today() {
    let allowed = golden_2("allowed.txt");
    for (name, flags, members, others) in [
        (
            "names",
            ["--except", &allowed],
            ["x.a.example", "allowed.a.example", "plain.example"],
            ["own.a.example", "x.allowed.a.example", "c.example"],
        ),
        (
            "networks",
            ["--key-type", "ip"],
            ["192.0.2.127", "198.51.100.7", "2001:db8:1::"],
            ["192.0.2.128", "198.51.100.8", "2001:db9::"],
        ),
    ] {
        let file = |extension| golden_2(&format!("{name}.{extension}"));
        let fresh = Server::start(&[&file("txt"), flags[0], flags[1]]);
        for server in [&Server::start(&[&file("snapshot")]), &fresh] {
            assert!(
                members.iter().all(|key| server.contains(key))
                    && !others.iter().any(|key| server.contains(key))
            );
            for kind in ["filter", "sample"] {
                assert!(
                    server.get(&format!("/{kind}")).body == std::fs::read(file(kind)).unwrap(),
                    "{name}.{kind}"
                );
            }
        }
        assert_eq!(run(&["check", &file("filter"), members[0]]).code, 0);
    }
    // The snapshot knows which of its exceptions came from an allowlist.
    let replaced = run(&[
        "check",
        &golden_2("names.snapshot"),
        "--except",
        "/dev/null",
        "own.a.example",
        "x.allowed.a.example",
    ]);
    assert_eq!(replaced.out, "no\town.a.example\nyes\tx.allowed.a.example\n");
}

#[test]
fn a_compressed_snapshot_has_the_keys_of_its_list() {
    let (source, snapshot) = (golden_2("compressed.txt"), golden_2("compressed.snapshot"));
    let keys = std::fs::read_to_string(&source).unwrap();
    let server = Server::start(&[&snapshot]);
    has(
        &server.stats(),
        json!({ "compressed": true, "version": Server::start(&[&source]).stats()["version"] }),
    );
    assert_eq!(server.post("/contains", &keys).ok()["members"], json!(vec![true; keys.lines().count()]));
    assert!(!server.contains("user0@mail.example."));
    assert_eq!(run(&["diff", &snapshot, &source]).code, 0);
}

#[test]
fn format_1_files_answer_as_their_lists_do_today() {
    for (name, key_type, absent) in [("words", "nocase", "absent"), ("hashes", "hex", "00ff")] {
        let (source, snapshot) = (golden(&format!("{name}.txt")), golden(&format!("{name}.snapshot")));
        let keys = std::fs::read_to_string(&source).unwrap();
        let (stored, fresh) =
            (Server::start(&[&snapshot]), Server::start(&[&source, "--key-type", key_type]));
        assert_eq!(stored.post("/contains", &keys).ok()["members"], json!(vec![true; keys.lines().count()]));
        assert!(!stored.contains(absent));
        // Equal bytes pin the version, the filter's size and hashes, and the container.
        assert!(
            stored.get("/filter").body == fresh.get("/filter").body
                && stored.get("/sample").body == fresh.get("/sample").body
        );
    }
    let words = Server::start(&[&golden("words.snapshot")]);
    assert!(words.get("/filter").body == std::fs::read(golden("words.filter")).unwrap());
    assert!(words.get("/sample").body == std::fs::read(golden("words.sample")).unwrap());
    assert_eq!(run(&["check", &golden("words.filter"), "STRASSE"]).out, "maybe\tSTRASSE\n");
    assert_eq!(
        run(&["estimate", &golden("words.sample"), &golden("words.txt"), "--key-type", "nocase", "--json"])
            .json()["jaccard"],
        1.0
    );
}

#[test]
fn a_format_1_partial_sample_combines_with_todays() {
    let dir = Dir::new();
    let integers: String = (0..20_000).map(|number| format!("{number}\n")).collect();
    has(
        &run(&["estimate", &golden("integers.sample"), &dir.write("list.txt", integers), "--json"]).json(),
        json!({ "jaccard": 1.0, "exact": false }),
    );
}

#[test]
fn a_format_1_store_opens_with_its_history_and_its_rollback() {
    let dir = copy_of_store(&golden("store"));
    // The source was applied and then replaced by an upload, so it must not come back.
    let server =
        Server::start(&[&golden("words.txt"), "--key-type", "nocase", "--store", &dir.path("store")]);
    assert!(server.contains("UPLOADED") && !server.contains("strasse"));
    assert_eq!(server.get("/sets/hashes/stats").ok()["key_type"], "hex");
    assert!(server.post_nothing("/rollback").ok()["generation"] == 4 && server.contains("strasse"));
}

#[test]
fn a_format_2_store_opens_with_edits_from_its_checkpoint_segments_and_steps() {
    let dir = copy_of_store(&golden_2("store"));
    let server = replica(&dir, &[]);
    for key in ["listed", "later", "forgotten", "checkpoint0", "checkpoint199", "segment", "whole", "step"] {
        assert!(server.contains(key), "{key}");
    }
    assert!(!server.contains("removed") && !server.contains("expired"));
    has(
        &server.get("/contains/expiring").ok(),
        json!({ "member": true, "expires_at": "9000-01-01T00:00:00Z" }),
    );
    has(&server.stats()["edits"], json!({ "added": 204, "removed": 1 }));
    has(
        &server.get("/sets/networks/contains/10.1.2.3").ok(),
        json!({ "member": false, "edit": "10.1.0.0/16" }),
    );
    has(&server.send("DELETE", "/keys/step", &[], "").ok(), json!({ "changed": 1 }));
}
