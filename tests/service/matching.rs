//! Subdomains and networks.

use crate::support::*;

const NAMES: &str = "a.example\n.b.example\n*.c.example\n.deep.b.example\n";

#[test]
fn a_reply_says_which_entry_matched() {
    let dir = Dir::new();
    let list = dir.write("list.txt", NAMES);
    let server = Server::start(&[&list, "--key-type", "domain"]);
    let version = server.stats()["version"].clone();
    let cases = [
        ("A.example", true, None),
        ("x.a.example", false, None),
        ("b.example", true, Some(".b.example")),
        ("x.y.deep.b.example", true, Some(".deep.b.example")),
        ("xb.example", false, None),
        ("c.example", false, None),
        ("x.c.example", true, Some("*.c.example")),
    ];
    for (key, member, entry) in cases {
        let mut expected = json!({ "key": key, "member": member, "version": version });
        entry.inspect(|&entry| expected["match"] = entry.into());
        assert_eq!(server.get(&format!("/contains/{key}")).ok(), expected);
        assert!(!member || server.get(&format!("/bloom/{key}")).ok()["maybe"] == true);
    }
    let batch = json!(cases.map(|case| case.0)).to_string();
    let members = cases.map(|case| case.1);
    assert_eq!(server.post("/contains", &batch).ok(), json!({ "members": members, "version": version }));
    has(
        &server.post("/contains?explain=true", &batch).ok(),
        json!({ "members": members, "match": cases.map(|case| case.2) }),
    );
    assert_eq!(
        run(&["check", &list, "--key-type", "domain", "--explain", "x.c.example", "c.example"]).out,
        "yes\tx.c.example\tmatch *.c.example\nno\tc.example\n"
    );
    server.get("/contains/*.c.example").refused(400, "invalid_key", "a query is one name");
    server.post("/bloom", "a.example\n.b.example\n").refused(400, "invalid_key", "position 1");
}

#[test]
fn networks_reach_replicas_and_edges_and_roll_back() {
    let dir = Dir::new();
    let [origin, other] = [(); 2].map(|()| replica(&dir, &["--key-type", "ip", "--delta", "1e-9"]));
    origin.post("/rebuild", "192.0.2.0/24\n2001:db8::/32\n").ok();
    let second = origin.post("/rebuild", "192.0.2.0-192.0.2.127\n2001:db8::/32\n198.51.100.1\n").ok();
    has(&second, json!({ "keys": 3, "added": 2, "removed": 1 }));
    let reply =
        other.get(&format!("/contains/::ffff:192.0.2.127?min_generation={}", second["generation"])).ok();
    assert!(reply["match"] == "192.0.2.0/25" && !other.contains("192.0.2.128"));
    other.get("/contains/192.0.2.0/25").refused(400, "invalid_key", "a query is one address");

    let edge = Server::start(&[&origin.url("/filter")]);
    let probes = "192.0.2.127\n192.0.2.128\n2001:db8:ffff::1\n2001:db9::\n198.51.100.1\n";
    assert_eq!(edge.post("/bloom", probes).ok()["maybe"], json!([true, false, true, false, true]));
    let exported = origin.get("/keys").body;
    assert_eq!(origin.post("/rebuild", exported).ok()["changed"], false);
    other.post_nothing("/rollback").ok();
    assert!(other.contains("192.0.2.128"));
}

#[test]
fn a_line_that_matches_too_much_is_refused() {
    let server = Server::start(&["--key-type", "ip"]);
    server.post("/rebuild", "192.0.2.0/24\n0.0.0.0/0\n").refused(422, "guard_refused", "line 2");
    server.post("/rebuild?force=true", "0.0.0.0/0\n").ok();
    assert!(server.contains("255.255.255.255") && !server.contains("::1"));

    let guards = ["--must-contain", "www.a.example", "--must-not-contain", "www.ours.example"];
    let server = Server::start(&[&["--key-type", "domain"], &guards[..]].concat());
    server.post("/rebuild", "a.example\n").refused(422, "guard_refused", "missing");
    server.post("/rebuild", ".example\n").refused(422, "guard_refused", "is in the list");
    server.post("/rebuild?subdomains=true", "a.example\n").ok();
}

#[test]
fn only_a_set_with_patterns_or_exceptions_is_format_2() {
    let dir = Dir::new();
    let snapshot = dir.path("snapshot");
    let allowed = dir.write("allowed.txt", "a.example\n");
    let empty = dir.write("empty.txt", "");
    for (list, flags, format) in [
        ("a.example\n", &["--key-type", "domain"][..], 1),
        ("192.0.2.1/32\n", &["--key-type", "ip"], 1),
        (".a.example\n", &[], 1),
        ("a.example\n", &["--except", &empty], 1),
        ("a.example\n", &["--except", &allowed], 2),
        ("a.example\n", &["--subdomains"], 2),
        ("192.0.2.0/31\n", &["--key-type", "ip"], 2),
    ] {
        assert_eq!(run_with_input(&[&["build", "-", "-o", &snapshot], flags].concat(), list).code, 0);
        assert_eq!(std::fs::read(&snapshot).unwrap()[8], format, "{list} {flags:?}");
    }
}

#[test]
fn rules_make_a_union_one_of_domains_in_either_order() {
    let dir = Dir::new();
    let plain = dir.write("plain.txt", "B.example\n");
    let rules = dir.write("rules.txt", "||a.example^\n");
    for sources in [[&plain, &rules], [&rules, &plain]] {
        assert_eq!(run(&["export", sources[0], sources[1]]).out, ".a.example\nb.example\n");
    }
    assert_eq!(run(&["diff", &plain, &rules]).out, "-b.example\n+.a.example\n");
    assert_eq!(run(&["diff", &rules, &plain]).out, "-.a.example\n+b.example\n");
}

#[test]
fn a_list_that_changes_the_key_type_of_a_set_says_so() {
    let server = Server::start(&[]);
    server.post("/rebuild", "alice\nbob\n").ok();
    assert!(
        text(&server.post("/rebuild", "||a.example^\n").ok()["warnings"][0]).contains("from text to domain")
    );
    assert_eq!(server.post("/rebuild", "||b.example^\n").ok()["warnings"], json!([]));
}

#[test]
fn urls_addresses_and_numbers_have_edits_exceptions_and_matches_on_every_replica() {
    for (key_type, list, [member, entry], [allowed, exception], [added, asked]) in [
        (
            "url",
            "https://.a.example/files/\n",
            ["HTTP://cdn.A.example:8080\\x\\..\\files/1.exe?y#z", ".a.example/files/"],
            ["a.example/files/ok?v=2", "a.example/files/ok"],
            ["b.example/", "https://b.example/any"],
        ),
        (
            "email",
            "@.a.example\n",
            ["Ann <Ann@mx.a.example>", "@.a.example"],
            ["Boss@a.example", "boss@a.example"],
            ["@b.example", "mailto:x@B.example"],
        ),
        ("int", "1001\n7\n", ["+01001.0", ""], ["07", "7"], ["-5", "-5.0"]),
    ] {
        let dir = Dir::new();
        let writer = replica(
            &dir,
            &["--key-type", key_type, "--except", &dir.write("allowed.txt", format!("{exception}\n"))],
        );
        writer.post("/rebuild", list).ok();
        let generation =
            writer.post("/edits", json!({ "add": [added] }).to_string()).ok()["generation"].clone();
        for server in [&writer, &replica(&dir, &[])] {
            let keys = json!([member, allowed, asked]).to_string();
            has(
                &server.post(&format!("/contains?explain=true&min_generation={generation}"), &keys).ok(),
                json!({
                    "members": [true, false, true],
                    "match": [Some(entry).filter(|entry| !entry.is_empty()), null, null],
                    "except": [null, exception, null],
                    "edit": [null, null, added],
                }),
            );
            assert_eq!(server.post("/bloom", &keys).ok()["maybe"], json!([true, true, true]));
            server.get("/contains/not%20a%20key").refused(400, "invalid_key", "not a");
        }
    }
}
