//! `--spill-dir`: builds that are several times `--max-memory`.

use std::collections::BTreeSet;
use std::io::Write;
use std::ops::Range;
use std::process::{Command, Stdio};

use crate::support::*;

const LIMIT: u64 = 64 << 20;

/// About 100 bytes a key.
fn keys(numbers: Range<u32>) -> String {
    numbers
        .map(|number| format!("{number}/{}\n", &"a-long-key--".repeat(9)[..80 + number as usize % 28]))
        .collect()
}

fn spilling(dir: &Dir) -> [String; 4] {
    ["--spill-dir".into(), dir.path("spill"), "--max-memory".into(), LIMIT.to_string()]
}

fn server(dir: &Dir, args: &[&str]) -> Server {
    Server::start(&[&spilling(dir).each_ref().map(String::as_str)[..], &["--mmap"], args].concat())
}

fn files(dir: &Dir, folder: &str) -> usize {
    std::fs::read_dir(dir.path(folder)).unwrap().count()
}

/// What an upload to the store looks like until it is complete.
fn unfinished_upload(dir: &Dir) -> std::fs::File {
    std::fs::File::create(format!("{}#1", stored(dir, "")[0].display())).unwrap()
}

/// The report of a build of the file `built`, whose peak has been checked.
#[track_caller]
fn build(dir: &Dir, args: &[&str]) -> Value {
    let mut command = memberd(&[&["build", "-o", &dir.path("built"), "--json"], args].concat());
    let mut child = command.args(spilling(dir)).spawn().unwrap();
    let mut peak = 0;
    eventually_within(600, "the build ends", || {
        peak = peak.max(peak_of(child.id()));
        child.try_wait().unwrap().is_some()
    });
    let ran = child.wait_with_output().unwrap();
    assert!(ran.status.success() && peak < LIMIT, "{peak} bytes: {}", String::from_utf8_lossy(&ran.stderr));
    serde_json::from_slice(&ran.stdout).unwrap()
}

#[track_caller]
fn check_answers(server: &Server, present: Range<u32>, absent: Range<u32>) {
    for (numbers, member) in [(present, true), (absent, false)] {
        let expected = json!(vec![member; numbers.len()]);
        assert_eq!(server.post("/contains", keys(numbers)).ok()["members"], expected);
    }
}

#[test]
fn a_build_on_disk_gives_what_one_in_memory_does() {
    let dir = Dir::new();
    let source = dir.write("list.txt", keys(0..1_200_000) + &keys(0..300_000));
    let limit = LIMIT.to_string();
    run(&["build", &source, "-o", &dir.path("none"), "--max-memory", &limit]).fails_with("--spill-dir");
    let expected = Server::start(&[&source]);
    let same = json!({ "version": expected.stats()["version"], "keys": 1_200_000, "duplicates": 300_000 });
    for compress in [false, true] {
        let report = build(&dir, &[&source, &format!("--compress={compress}")]);
        has(&report, same.clone());
        assert_eq!(report["compressed"], compress);
        let built = Server::start(&[&dir.path("built"), "--mmap"]);
        check_answers(&built, 1_150_000..1_200_000, 1_200_000..1_250_000);
        assert!(["/filter", "/sample"].iter().all(|path| built.get(path).body == expected.get(path).body));
    }
    let flags = spilling(&dir);
    run(&[&["export", &source], &flags.each_ref().map(String::as_str)[..]].concat()).fails_with("GET /keys");
    has(&build(&dir, &[&source, "--approximate-only"]), same);
    assert!(std::fs::read(dir.path("built")).unwrap() == expected.get("/filter").body);
    assert_eq!(files(&dir, "spill"), 0);
}

#[test]
fn neither_one_key_repeated_nor_a_large_sample_passes_the_limit() {
    let dir = Dir::new();
    let repeated = dir.write("repeated.txt", keys(7..8).repeat(2_000_000));
    has(&build(&dir, &[&repeated]), json!({ "keys": 1, "duplicates": 1_999_999 }));

    let filler = "x".repeat(8000);
    let long =
        dir.write("long.txt", (0..15_000).map(|number| format!("{filler}{number}\n")).collect::<String>());
    let expected = run(&["inspect", &long, "--json"]).json();
    has(&build(&dir, &[&long]), json!({ "keys": 15_000, "version": expected["version"] }));
}

#[test]
fn a_server_rebuilds_on_disk_from_its_source_and_from_uploads() {
    for has_store in [false, true] {
        let dir = Dir::new();
        let source = dir.write("list.txt", keys(0..800_000));
        let store = ["--store", &dir.path("store")];
        let server = server(&dir, &[&[source.as_str()], &store[..2 * usize::from(has_store)]].concat());
        let mut phases = BTreeSet::new();
        let outcome = std::thread::scope(|scope| {
            let upload = scope.spawn(|| server.post("/rebuild", keys(100_000..1_000_000)).ok());
            while !upload.is_finished() {
                phases.insert(text(&server.stats()["rebuilding"]["phase"]).to_owned());
                std::thread::sleep(std::time::Duration::from_millis(2));
            }
            upload.join().unwrap()
        });
        has(&outcome, json!({ "keys": 900_000, "added": 200_000, "removed": 100_000, "warnings": [] }));
        assert!(
            ["reading", "merging", "placing", "filtering", "comparing"]
                .iter()
                .all(|phase| phases.contains(*phase)),
            "{phases:?}"
        );

        // A ready-made snapshot, which is larger than the limit too.
        let built = build(&dir, &[&source]);
        let outcome = server.post("/rebuild", std::fs::read(dir.path("built")).unwrap()).ok();
        has(&outcome, json!({ "version": built["version"], "added": 100_000, "removed": 200_000 }));
        for _ in 0..3 {
            assert_eq!(server.get("/keys").text().lines().count(), 800_000);
        }
        // Before any lookup, since the pages that those map are the kernel's to take back.
        assert!(peak_bytes(&server) < LIMIT, "{}", peak_bytes(&server));
        check_answers(&server, 0..20_000, 800_000..820_000);
    }
}

#[test]
fn a_spill_file_that_cannot_grow_is_a_clear_error() {
    let dir = Dir::new();
    let source = dir.write("list.txt", keys(0..600_000));
    let memberd = memberd(&[]);
    let mut command = Command::new("sh");
    command.args(["-c", "trap '' XFSZ; ulimit -f 8192; exec \"$@\"", "sh"]).arg(memberd.get_program());
    command.args(["build", &source, "-o", &dir.path("built")]).args(spilling(&dir));
    let ran = command.env_clear().stdin(Stdio::null()).output().unwrap();
    let error = String::from_utf8_lossy(&ran.stderr);
    assert!(ran.status.code() == Some(2) && error.contains("make room there"), "{error}");

    let refused =
        run(&["build", &source, "-o", "-", "--spill-dir", &dir.path("spill"), "--max-memory", "30MiB"]);
    assert!(
        refused.err.contains("beside the 24.0 MiB") && !refused.err.contains("--spill-dir"),
        "{}",
        refused.err
    );
    run(&["build", &source, "-o", "-", "--spill-dir", &source]).fails_with("the spill directory");
    run(&["serve", "--spill-dir", &dir.path("spill"), "--check-config"]).fails_with("give --mmap too");
}

#[test]
fn a_kill_leaves_nothing_that_the_next_start_keeps() {
    let dir = Dir::new();
    let store = ["--store", &dir.path("store")];
    let first = server(&dir, &store);
    first.post("/rebuild", "old\n").ok();
    let start = keys(0..600_000);
    let mut upload = first.begin_post("/rebuild", 2 * start.len(), "");
    upload.write_all(start.as_bytes()).unwrap();
    unfinished_upload(&dir);
    drop(server(&dir, &store));
    assert_eq!(stored(&dir, "").len(), 2, "a running replica's upload was removed");

    first.kill();
    assert!(server(&dir, &store).contains("old"));
    assert_eq!([files(&dir, "spill"), stored(&dir, "").len()], [0, 1]);
}

#[test]
fn a_filter_with_edits_is_built_on_fewer_threads_when_memory_is_short() {
    let dir = Dir::new();
    // The filter takes 20 MB, and there is room for only one.
    let server = server(&dir, &[&dir.write("list.txt", list(0..3_700_000)), "--delta", "1e-9"]);
    server.send("PUT", "/keys/new", &[], "").ok();
    assert_eq!(server.get("/filter").status, 200);
}

#[test]
fn sets_in_memory_leave_room_for_a_build_on_disk() {
    let dir = Dir::new();
    let server = server(&dir, &[]);
    for (set, count) in [130_000, 60_000, 30_000, 20_000, 20_000, 130_000].into_iter().enumerate() {
        has(&server.post(&format!("/sets/s{set}/rebuild"), keys(0..count)).ok(), json!({ "keys": count }));
    }
}

#[test]
fn a_start_spares_a_writer_that_holds_no_lock_and_waits_for_no_lock() {
    let dir = Dir::new();
    replica(&dir, &[]).post("/rebuild", "old\n").ok();
    let upload = unfinished_upload(&dir);
    drop(replica(&dir, &["--read-only"]));
    // As if it were written to again, whenever it is looked at.
    upload.set_modified(std::time::SystemTime::now() + std::time::Duration::from_secs(600)).unwrap();
    drop(replica(&dir, &[]));
    assert_eq!(stored(&dir, "").len(), 2);

    let lock = std::fs::File::open(dir.path("store")).unwrap();
    lock.lock().unwrap();
    assert!(replica(&dir, &[]).contains("old"));
}

#[test]
fn sorted_keys_are_built_compared_and_served_on_disk_in_any_order() {
    let dir = Dir::new();
    let mut lines = crate::sorted::counted_hashes(0..1_500_000);
    let shuffled = dir.write("shuffled.txt", lines.concat() + &lines[..1000].concat());
    let shorter = dir.write("shorter.txt", lines[500..].concat().replacen(':', ":7", 3));
    lines.sort_unstable();
    let flags = ["--key-type", "hex", "--value", "2", "--layout", "sorted"];
    let expected = run(&["inspect", &shuffled, "--key-type", "hex", "--value", "2", "--json"]).json();
    for source in [shuffled, dir.write("ordered.txt", lines.concat())] {
        let report = build(&dir, &[&[source.as_str()], &flags[..]].concat());
        has(&report, json!({ "version": expected["version"], "keys": 1_500_000 }));
        assert!(report["table_bytes"].as_u64().unwrap() < 1_500_000 * 195 / 10, "{report}");
    }
    let exported = run(&[
        "export",
        &dir.path("built"),
        "--mmap",
        "--max-memory",
        "64MiB",
        "--spill-dir",
        &dir.path("spill"),
    ]);
    assert!(exported.out == lines.concat().to_lowercase().replace(':', "\t").replace('\r', ""));
    let server = server(&dir, &[&dir.path("built"), "--range-api"]);
    for line in lines.iter().step_by(5000) {
        assert!(
            server
                .get(&format!("/range/{}", &line[..5]))
                .text()
                .split("\r\n")
                .any(|row| row == line[5..].trim())
        );
    }
    for (layout, changes) in [("sorted", (500, 3)), ("table", (0, 0)), ("sorted", (0, 0))] {
        let outcome =
            server.post(&format!("/rebuild?value=2&layout={layout}"), std::fs::read(&shorter).unwrap());
        has(
            &outcome.ok(),
            json!({ "added": 0, "removed": changes.0, "updated": changes.1, "changed": true }),
        );
    }
    assert_eq!(files(&dir, "spill"), 0);
}
