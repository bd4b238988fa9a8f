//! `--compress`.

use crate::support::*;

fn names(numbers: std::ops::Range<u32>) -> String {
    numbers.map(|number| format!(".host{number}.department.example\n")).collect()
}

fn sorted(text: &str) -> Vec<&str> {
    let mut lines: Vec<_> = text.lines().collect();
    lines.sort_unstable();
    lines
}

fn format_of(file: &str) -> u8 {
    std::fs::read(file).unwrap()[8]
}

#[test]
fn a_compressed_snapshot_is_the_same_version_in_less_room() {
    let dir = Dir::new();
    let keys = format!("{}東京\n{}\n", list(100_000..150_000), "unlike the others ~".repeat(500));
    let source = dir.write("list.txt", &keys);
    let [plain, coded] = ["plain", "coded"].map(|name| dir.path(name));
    let of_plain = run(&["build", &source, "-o", &plain, "--json"]).json();
    let of_coded = run(&["build", &source, "-o", &coded, "--json", "--compress"]).json();
    let same =
        json!({ "version": of_plain["version"], "key_bytes": of_plain["key_bytes"], "compressed": true });
    has(&of_coded, same);
    assert!(of_coded["table_bytes"].as_f64().unwrap() < 0.7 * of_plain["table_bytes"].as_f64().unwrap());
    assert_eq!([format_of(&plain), format_of(&coded)], [1, 2]);
    assert_eq!(sorted(&run(&["export", &coded]).out), sorted(&keys));
    assert_eq!(run(&["diff", &coded, &plain]).code, 0);

    let server = Server::start(&[&coded, "--mmap"]);
    assert_eq!(server.post("/contains", &keys).ok()["members"], json!(vec![true; 50_002]));
    assert_eq!(server.post("/contains", list(90_000..100_000)).ok()["members"], json!(vec![false; 10_000]));
    assert!(server.get("/filter").body == Server::start(&[&plain]).get("/filter").body);

    let converted = run(&["build", &plain, "-o", &dir.path("again"), "--compress", "--mmap"]);
    assert!(converted.err.contains("converted in memory"), "{}", converted.err);
    let again = run(&["build", &coded, "-o", &dir.path("again"), "--compress=false", "--json"]).json();
    has(&again, json!({ "version": of_plain["version"], "compressed": false }));
    assert_eq!(format_of(&dir.path("again")), 1);
}

#[test]
fn hashes_stay_plain_and_the_report_says_so() {
    let hashes: String =
        (0..5000u32).map(|n| format!("{}\n", sha1_smol::Sha1::from(n.to_le_bytes()).digest())).collect();
    let server = Server::start(&["--key-type", "hex", "--strict"]);
    let outcome = server.post("/rebuild?compress=true&strict=true", hashes).ok();
    has(&outcome, json!({ "keys": 5000, "compressed": false }));
    assert!(text(&outcome["warnings"][0]).contains("stored plain"), "{outcome}");
}

#[test]
fn subdomains_edits_and_rollback_work_on_a_compressed_set() {
    let dir = Dir::new();
    let server = replica(&dir, &["--key-type", "domain", "--mmap"]);
    let first = server.post("/rebuild?compress=true", names(0..20_000)).ok();
    // It stays in force.
    has(
        &server.post("/rebuild", names(5..20_007)).ok(),
        json!({ "compressed": true, "added": 7, "removed": 5 }),
    );
    has(
        &server.get("/contains/a.host9.department.example").ok(),
        json!({ "match": ".host9.department.example" }),
    );
    has(&server.send("DELETE", "/keys/.host9.department.example", &[], "").ok(), json!({ "changed": 1 }));
    let exported = server.get("/keys").text();
    assert_eq!(sorted(&exported), sorted(&(names(5..9) + &names(10..20_007))));

    has(&server.post_nothing("/rollback").ok(), json!({ "version": first["version"] }));
    let other = replica(&dir, &[]);
    has(&other.stats(), json!({ "version": first["version"], "compressed": true }));
    assert!(other.contains("host0.department.example") && !other.contains("host9.department.example"));

    let plain = other.post("/rebuild?compress=false", names(0..20_000)).ok();
    has(&plain, json!({ "version": first["version"], "changed": true, "added": 0, "compressed": false }));
}

#[test]
fn the_config_field_compresses_its_set_alone() {
    let dir = Dir::new();
    dir.write("list.txt", list(0..20_000));
    let config = "[sets.a]\nsource = 'list.txt'\ncompress = true\n[sets.b]\nsource = 'list.txt'\n";
    let server = Server::start(&["--config", &dir.write("memberd.toml", config)]);
    let compressed =
        ["a", "b"].map(|set| server.get(&format!("/sets/{set}/stats")).ok()["compressed"].clone());
    assert_eq!(compressed, [true, false]);
}
