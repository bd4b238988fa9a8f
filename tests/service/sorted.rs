//! `--layout sorted` and `--no-filter`.

use std::ops::Range;

use crate::support::*;

const SORTED: [&str; 2] = ["--layout", "sorted"];

pub(crate) fn sha1(number: u32) -> String {
    sha1_smol::Sha1::from(number.to_string()).digest().to_string().to_uppercase()
}

/// Most counts are small, and a few are large.
pub(crate) fn count_of(number: u32) -> u32 {
    1 + 100_000 / (number.wrapping_mul(7919) % 100_000 + 1) * (1 + number % 3)
}

pub(crate) fn counted_hashes(numbers: Range<u32>) -> Vec<String> {
    numbers.map(|number| format!("{}:{}\r\n", sha1(number), count_of(number))).collect()
}

fn ids(numbers: Range<i64>) -> String {
    numbers.filter(|id| id % 5 != 0).map(|id| format!("{id}\n")).collect()
}

#[test]
fn each_key_type_has_the_version_and_the_answers_of_a_table() {
    let dir = Dir::new();
    let uuids =
        |numbers: Range<u32>| numbers.map(|number| sha1(number)[..32].to_owned() + "\n").collect::<String>();
    let hashes = |numbers: Range<u32>| numbers.map(|number| sha1(number) + "\n").collect::<String>();
    let extremes = format!("{}\n{}\n", u64::MAX, i64::MIN);
    for (key_type, list, probes) in [
        ("int", ids(-3000..20_000) + &extremes, ids(-4000..0) + &extremes + "0\n5\n20001\n19999\n"),
        ("uuid", uuids(0..5000), uuids(4000..6000)),
        ("hex", hashes(0..5000), hashes(4000..6000) + "ab\n" + &sha1(1)[..38] + "\n" + &sha1(1) + "00\n"),
    ] {
        let source = dir.write("list.txt", list);
        let [table, sorted] = ["table", "sorted"].map(|layout| {
            let flags = ["--key-type", key_type, "--layout", layout, "--json"];
            run(&[&["build", &source, "-o", &dir.path(layout)], &flags[..]].concat()).json()
        });
        has(
            &sorted,
            json!({ "layout": "sorted", "version": table["version"], "key_bytes": table["key_bytes"] }),
        );
        assert!(sorted["table_bytes"].as_u64() < table["table_bytes"].as_u64() && table["layout"].is_null());
        let [table, sorted] = ["table", "sorted"].map(|layout| dir.path(layout));
        assert_eq!(run(&["export", &sorted]).out, run(&["export", &table]).out);
        assert_eq!(run(&["diff", &sorted, &table]).code, 0);
        let [table, sorted] = [table, sorted].map(|file| Server::start(&[&file]));
        assert_eq!(sorted.post("/contains", &probes).ok(), table.post("/contains", &probes).ok());
        assert!(["/filter", "/sample"].iter().all(|path| sorted.get(path).body == table.get(path).body));
    }
}

#[test]
fn values_sources_and_exceptions_survive_a_conversion_either_way() {
    let dir = Dir::new();
    let first = dir.write("first.txt", counted_hashes(0..3000).concat());
    let second = dir.write("second.txt", counted_hashes(2000..4000).concat().replace(':', ":9"));
    let allowed = dir.write("allowed.txt", sha1(7));
    let flags = ["--key-type", "hex", "--value", "2", "--track-sources", "--except", &allowed, "--json"];
    let build = |sources: &[&str], output: &str, flags: &[&str]| {
        run(&[&["build", "-o", &dir.path(output)], sources, flags].concat()).json()["version"].clone()
    };
    let version = build(&[&first, &second], "table", &flags);
    assert_eq!(
        build(&[&first, &second], "sorted", &[&flags[..], &SORTED, &["--no-filter"]].concat()),
        version
    );
    assert_eq!(
        build(&[&dir.path("table")], "to-sorted", &["--layout", "sorted", "--no-filter", "--json"]),
        version
    );
    assert_eq!(
        build(&[&dir.path("sorted")], "to-table", &["--layout", "table", "--no-filter=false", "--json"]),
        version
    );
    let probes: String = (0..4100).map(|number| sha1(number) + "\n").collect();
    let ask = |file: &str| {
        let server = Server::start(&[&dir.path(file)]);
        (
            server.post("/contains?explain=true", &probes).ok(),
            server.stats()["layout"].clone(),
            server.get("/filter").body,
        )
    };
    let (expected, _, filter) = ask("table");
    assert!(ask("to-table") == (expected.clone(), Value::Null, filter));
    for file in ["sorted", "to-sorted"] {
        let (answers, layout, _) = ask(file);
        assert!(answers == expected && layout == "sorted", "{file}");
    }
    let changed = dir.write("changed.txt", counted_hashes(1..3000).concat().replacen(":", ":5", 1));
    build(&[&changed], "new", &[&flags[..4], &SORTED, &["--json"]].concat());
    build(&[&first], "old", &[&flags[..4], &SORTED, &["--json"]].concat());
    let diff = run(&["diff", &dir.path("old"), &dir.path("new")]);
    assert_eq!((diff.code, diff.out.lines().count()), (1, 3), "{}", diff.out);
}

#[test]
fn the_layout_stays_through_edits_rebuilds_rollbacks_and_other_replicas() {
    let dir = Dir::new();
    let server = replica(&dir, &["--key-type", "int"]);
    let version = server.post("/rebuild", ids(0..1000)).ok()["version"].clone();
    let outcome = server.post("/rebuild?layout=sorted&no_filter=true", ids(0..1000)).ok();
    has(&outcome, json!({ "version": version, "changed": true, "added": 0, "removed": 0 }));
    server.post("/edits", r#"{"add":["5"],"remove":["6"]}"#).ok();
    let other = replica(&dir, &["--mmap"]);
    has(&other.post("/rebuild", ids(100..1200)).ok(), json!({ "added": 160, "removed": 80 }));
    has(&other.stats(), json!({ "layout": "sorted", "filter_bytes": 0 }));
    other.post_nothing("/rollback").ok();
    for server in [&server, &other] {
        let answers = server.post("/contains?min_generation=latest", "5\n6\n7\n10\n1001\n").ok();
        assert_eq!(answers["members"], json!([true, false, true, false, false]));
        assert_eq!(server.get("/keys").text().lines().count(), 800);
    }
    server.post("/rebuild?key_type=text", "a\n").refused(400, "invalid_list", "layout=table");
    server.post("/rebuild?layout=tree", "1\n").refused(400, "invalid_request", "layout");
    server.post("/rebuild?layout=table", ids(0..1000)).ok();
    assert!(server.stats()["layout"].is_null());
}

#[test]
fn a_set_with_no_filter_answers_bloom_exactly_and_can_still_give_a_replica_one() {
    let dir = Dir::new();
    let (source, allowed) = (dir.write("list.txt", list(0..1000)), dir.write("allowed.txt", "key3\n"));
    let server = replica(&dir, &[&source, "--no-filter", "--delta", "0.5", "--except", &allowed]);
    let expected: Vec<_> = (0..2000).map(|number| number < 1000 && number != 3).collect();
    assert_eq!(server.post("/bloom", list(0..2000)).ok()["maybe"], json!(expected));
    has(&server.get("/bloom/key3").ok(), json!({ "maybe": false }));
    has(&server.get("/bloom").ok(), json!({ "bits": 0, "expected_rate": 0.0 }));
    server.get("/filter").refused(409, "no_filter", "no_filter=false");
    let with_filter = Server::start(&[&source, "--delta", "0.5", "--except", &allowed]);
    assert_eq!(server.stats()["version"], with_filter.stats()["version"]);
    let edge = replica(&dir, &["--approximate-only"]);
    assert!(edge.get("/filter").body == with_filter.get("/filter").body);
}

#[test]
fn a_compressed_snapshot_stays_compressed_when_it_gets_a_filter() {
    let dir = Dir::new();
    let keys: String = (0..20_000).map(|number| format!("customer{number}@mail.example.test\n")).collect();
    let (bare, whole) = (dir.path("bare"), dir.path("whole"));
    run(&["build", &dir.write("list.txt", keys), "--compress", "--no-filter", "-o", &bare, "--json"]).json();
    let built = run(&["build", &bare, "--no-filter=false", "-o", &whole, "--json"]).json();
    assert!(built["compressed"] == true && built["filter_bytes"] != 0, "{built}");
}

#[test]
fn keys_that_the_layout_cannot_hold_are_refused_with_a_remedy() {
    let dir = Dir::new();
    let build = |list: &str, flags: &[&str]| {
        run(&[&["build", &dir.write("list.txt", list), "-o", &dir.path("out")], &SORTED[..], flags].concat())
    };
    build("a\n", &[]).fails_with("int, uuid and hex");
    build("abcd\nabcdef\n", &["--key-type", "hex"]).fails_with("2 and 3 bytes");
    build(&"ab".repeat(129), &["--key-type", "hex"]).fails_with("--layout table");
    run(&["serve", "--check-config", "--layout", "sorted", "--key-type", "ip"]).fails_with("this set has ip");
    assert!(build("1\n", &["--key-type", "int", "--compress"]).err.contains("--compress has no effect"));
    assert_eq!(build("", &["--key-type", "int", "--value", "2", "--track-sources", "--allow-empty"]).code, 0);
    assert!(!Server::start(&[&dir.path("out"), "--allow-empty"]).contains("1"));
}

#[test]
fn compare_measures_the_layout_beside_the_bound_and_recommends_it() {
    let dir = Dir::new();
    let report = run(&["compare", &dir.write("ids.txt", ids(0..20_000)), "--json"]).json();
    let row = report["schemes"].as_array().unwrap().iter().find(|row| row["scheme"] == "sorted (served)");
    let measured = &row.unwrap()["measured"];
    has(measured, json!({ "error": 0.0, "false_negatives": 0 }));
    let bound = report["lower_bounds"]["exact"].as_f64().unwrap();
    assert!((bound..bound + 0.6).contains(&measured["bits_per_key"].as_f64().unwrap()), "{measured}");
    assert!(report["recommendation"].to_string().contains("--key-type int --layout sorted --no-filter"));
}
