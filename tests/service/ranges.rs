//! `/range`, and the files of the Pwned Passwords downloader.

use std::collections::BTreeMap;
use std::io::Read;

use crate::sorted::{count_of, counted_hashes, sha1};
use crate::support::*;

const FLAGS: [&str; 6] = ["--key-type", "hex", "--layout", "sorted", "--value", "2"];

fn serve(args: &[&str]) -> Server {
    Server::start(&[&FLAGS[..], &["--range-api"], args].concat())
}

/// A hash in the range ABCDE.
fn hash(number: u32) -> String {
    format!("ABCDE{}", &sha1(number)[5..])
}

fn body_of(counts: &BTreeMap<String, u32>) -> String {
    counts.iter().map(|(hash, count)| format!("{}:{count}", &hash[5..])).collect::<Vec<_>>().join("\r\n")
}

/// A list with 2,000 hashes in the range ABCDE and some on each side, and the counts of that range.
fn crowded_list(dir: &Dir) -> (String, BTreeMap<String, u32>) {
    let counts: BTreeMap<_, _> = (0..2000).map(|number| (hash(number), count_of(number))).collect();
    let own: String = counts.iter().map(|(hash, count)| format!("{hash}:{count}\n")).collect();
    let beside = format!("ABCDD{}:1\nABCDF{}:1\n", "F".repeat(35), "0".repeat(35));
    (dir.write("list.txt", counted_hashes(0..3000).concat() + &own + &beside), counts)
}

#[test]
fn a_range_has_its_rows_in_order_and_in_the_form_that_clients_need() {
    let dir = Dir::new();
    let (list, counts) = crowded_list(&dir);
    let server =
        Server::launch(&[&FLAGS[..], &["--range-api", &list]].concat(), &[("RUST_LOG", "trace")]).ready();
    for path in ["/range/ABCDE", "/range/abcde", "/sets/default/range/aBcDe?mode=sha1"] {
        let reply = server.get(path);
        assert_eq!((reply.status, reply.header("content-type")), (200, "text/plain"));
        assert!(reply.text() == body_of(&counts), "{path}");
        assert_eq!(reply.header("access-control-allow-origin"), "*");
    }
    assert_eq!(server.get("/range/00000").text(), "0".repeat(35) + ":0");
    for bad in ["", "ABCD", "ABCDEF", "ABCDG", "+BCDE", "ABCDE/", "%41BCDE", &hash(1)] {
        let reply = server.get(&format!("/range/{bad}"));
        reply.refused(400, "invalid_key", "5 hex digits");
        assert_eq!(reply.header("access-control-allow-origin"), "*");
    }
    server.get("/range/ABCDE?mode=md5").refused(400, "invalid_request", "sha1 or ntlm");
    server.get("/range/ABCDE?mode=ntlm").refused(400, "invalid_request", "--ntlm-set");
    let preflight = server.send("OPTIONS", "/range/ABCDE", &[("origin", "https://a.example")], "");
    assert!(
        preflight.status == 204 && preflight.header("access-control-allow-headers").contains("add-padding")
    );
    eventually("requests are logged", || server.log().contains("invalid_request"));
    assert!(!server.log().to_uppercase().contains("ABCDE"));

    let packed = server.send("GET", "/range/ABCDE", &[("accept-encoding", "br, GZIP;q=0.5")], "");
    let mut unpacked = String::new();
    flate2::read::GzDecoder::new(&packed.body[..]).read_to_string(&mut unpacked).unwrap();
    assert!(unpacked == body_of(&counts) && packed.body.len() < unpacked.len() * 6 / 10);
    assert!(server.send("GET", "/range/ABCDE", &[("accept-encoding", "gzip; q=0")], "").text() == unpacked);
}

#[test]
fn a_value_that_is_no_positive_whole_number_counts_one() {
    let values = [
        ("\t007", 7),
        ("\t0", 1),
        ("\t-3", 1),
        ("\t2.5", 1),
        ("\tmany", 1),
        ("", 1),
        ("\t4294967295", u32::MAX),
    ];
    let list: String =
        values.iter().zip(0..).map(|((value, _), number)| format!("{}{value}\n", hash(number))).collect();
    let counts = values.iter().zip(0..).map(|(&(_, count), number)| (hash(number), count)).collect();
    assert_eq!(serve(&[&Dir::new().write("list.txt", list)]).get("/range/ABCDE").text(), body_of(&counts));
}

#[test]
fn padding_adds_rows_in_order_and_never_hides_a_real_one() {
    let dir = Dir::new();
    let (list, counts) = crowded_list(&dir);
    let server = serve(&[&list]);
    let padded = |server: &Server, path| server.send("GET", path, &[("add-padding", "true")], "");
    let mut sizes = Vec::new();
    for (path, real) in
        [("/range/ABCDE", body_of(&counts)), ("/range/00000", String::new())].iter().cycle().take(40)
    {
        let reply = padded(&server, *path);
        let text = reply.text();
        let rows: Vec<_> = text.split("\r\n").collect();
        assert!(
            rows.is_sorted_by(|one, next| one[..35] < next[..35])
                && rows.iter().all(|row| &row[35..36] == ":")
        );
        let (padding, others): (Vec<_>, Vec<_>) = rows.into_iter().partition(|row| row.ends_with(":0"));
        assert!(others.join("\r\n") == *real && (10..=209).contains(&padding.len()));
        assert_eq!(reply.header("etag"), server.get(path).header("etag"));
        sizes.push(padding.len());
    }
    assert!(sizes.iter().any(|&size| size != sizes[0]));
    let short = serve(&[
        &dir.write("short.txt", (0..15).map(|digit| format!("ABCDE{digit:X}\t2\n")).collect::<String>())
    ]);
    let real = short.get("/range/ABCDE").text();
    assert_eq!(padded(&short, "/range/ABCDE").text().trim_end_matches("\r\nF:0"), real);
}

#[test]
fn edits_and_exceptions_change_the_rows_and_the_tag() {
    let dir = Dir::new();
    let (list, mut counts) = crowded_list(&dir);
    let server = serve(&[&list, "--except", &dir.write("allowed.txt", hash(1) + "\n" + &hash(2))]);
    counts.retain(|key, _| ![hash(1), hash(2)].contains(key));
    let mut tags = Vec::new();
    let mut check = |counts: &BTreeMap<String, u32>, is_new: bool| {
        let known = tags.last().cloned().unwrap_or("\"none\"".to_owned());
        let reply = server.send("GET", "/range/ABCDE", &[("if-none-match", &known)], "");
        assert_eq!(reply.status, if is_new { 200 } else { 304 });
        assert!(server.get("/range/ABCDE").text() == body_of(counts));
        tags.push(reply.header("etag").to_owned());
    };
    check(&counts, true);
    let elsewhere: Vec<_> = (10_000..15_000).map(sha1).collect();
    server.post("/edits", json!({ "add": elsewhere }).to_string()).ok();
    check(&counts, false);
    let add = json!([hash(2), hash(4), hash(5000), { "key": hash(5001), "value": "12" }, { "key": hash(6), "value": "8" }]);
    server.post("/edits", json!({ "add": add, "remove": [hash(3), hash(5002)] }).to_string()).ok();
    counts.extend([(hash(2), count_of(2)), (hash(5000), 1), (hash(5001), 12), (hash(6), 8)]);
    counts.remove(&hash(3));
    check(&counts, true);
    server.post("/edits", json!({ "add": ["ABCDE1", &hash(5004)[..32]] }).to_string()).ok();
    check(&counts, false);
    server.send("PUT", &format!("/keys/{}?ttl=1h", hash(5003)), &[], "").ok();
    assert!(server.get("/range/ABCDE").text().contains(&hash(5003)[5..]));
    server.send("PUT", &format!("/keys/{}?ttl=1s", hash(5003)), &[], "").ok();
    eventually("the add expires", || server.get("/range/ABCDE").text() == body_of(&counts));
    assert!(server.get(&format!("/range/{}", &sha1(10_000)[..5])).text().contains(&sha1(10_000)[5..]));
}

#[test]
fn each_set_is_asked_under_its_own_switch_and_its_own_rights() {
    let dir = Dir::new();
    dir.write("sha1.txt", hash(1) + ":5\n");
    dir.write("ntlm.txt", hash(2)[..32].to_owned() + ":6\n");
    let sets = |ntlm_has_api: bool| {
        let set = |name, source| {
            format!("[sets.{name}]\nsource = '{source}'\nkey_type = 'hex'\nlayout = 'sorted'\nvalue = 2\n")
        };
        let tokens = "[tokens.web]\nread = ['default', 'closed']\n[tokens.ad]\nread = ['ntlm']\n";
        let ntlm = format!("{}range_api = {ntlm_has_api}\n", set("ntlm", "ntlm.txt"));
        let default = set("default", "sha1.txt") + "range_api = true\nntlm_set = 'ntlm'\n";
        dir.config(&(default + &ntlm + &set("closed", "sha1.txt") + tokens))
    };
    run(&["serve", "--check-config", "--config", &sets(false)]).fails_with("which has no range API");
    let server = Server::start(&["--config", &sets(true)]);
    assert_eq!(server.by("web", "GET /range/ABCDE").text(), hash(1)[5..].to_owned() + ":5");
    assert_eq!(server.by("ad", "GET /range/ABCDE?mode=ntlm").text(), hash(2)[5..32].to_owned() + ":6");
    assert_eq!(server.by("ad", "GET /range/00000?mode=ntlm").text(), "0".repeat(27) + ":0");
    server.by("web", "GET /range/ABCDE?mode=ntlm").refused(403, "forbidden", "read");
    server.by("ad", "GET /range/ABCDE").refused(403, "forbidden", "read");
    server.by("", "GET /range/ABCDE").refused(401, "unauthorized", "token");
    let closed = server.by("web", "GET /sets/closed/range/ABCDE");
    closed.refused(404, "not_found", "--range-api");
    assert_eq!(closed.header("access-control-allow-origin"), "");
}

#[test]
fn a_list_that_has_no_ranges_gives_an_error_and_never_an_empty_range() {
    run(&["serve", "--check-config", "--range-api", "--key-type", "int"]).fails_with("--key-type hex");
    let server = Server::start(&["--range-api"]);
    assert_eq!(server.get("/range/ABCDE").status, 503);
    server.get("/sets/other/range/ABCDE").refused(404, "unknown_set", "set");
    for (options, list) in [
        ("key_type=hex&layout=table", hash(1)),
        ("key_type=hex", "ABCD".into()),
        ("key_type=int", "1".into()),
    ] {
        let warnings = server.post(&format!("/rebuild?{options}"), list).ok()["warnings"].to_string();
        assert!(warnings.contains("every range will be refused"), "{warnings}");
        server.get("/range/ABCDE").refused(409, "no_ranges", "layout=sorted");
    }
    let crowd: String = (0..70_000).map(|number| format!("ABCDE{number:07X}\n")).collect();
    server.post("/rebuild?key_type=hex", crowd).ok();
    server.get("/range/ABCDE").refused(413, "too_large", "/contains");
}

#[test]
fn a_cut_list_and_hashes_of_the_wrong_kind_do_not_pass_unnoticed() {
    let dir = Dir::new();
    let mut rows = counted_hashes(0..3000);
    rows.sort();
    let server = Server::start(&["--range-api", "--key-type", "hex"]);
    let upload = |query: &str, list: String| server.post(&format!("/rebuild?value=2{query}"), list);
    assert_eq!(upload("", rows.concat()).ok()["warnings"], json!([]));
    for part in [&rows[..2800], &rows[200..]] {
        let warnings = upload("", part.concat()).ok()["warnings"].to_string();
        assert!(warnings.contains("check that the list is whole"));
        let prefix = |row: &String| u32::from_str_radix(&row[..5], 16).unwrap();
        let empty = prefix(&part[0]) + (0xFFFFF - prefix(part.last().unwrap()));
        assert!(warnings.contains(&format!("\"{empty} ranges at the start or the end")), "{warnings}");
    }
    let ntlm: String = rows.iter().map(|row| row[..32].to_owned() + ":1\n").collect();
    upload("", ntlm.clone()).refused(422, "guard_refused", "32 digits");
    upload("&force=true", ntlm.clone()).ok();

    let set = |name, list: &str| {
        let source = dir.write(&format!("{name}.txt"), list);
        format!("[sets.{name}]\nsource = '{source}'\nkey_type = 'hex'\nvalue = 2\nrange_api = true\n")
    };
    let swapped = set("ntlm", &rows.concat()) + &set("default", &ntlm) + "ntlm_set = 'ntlm'\n";
    let server = Server::start(&["--config", &dir.config(&swapped)]);
    server.get("/range/ABCDE").refused(409, "no_ranges", "32 digits");
    server.get("/range/ABCDE?mode=ntlm").refused(409, "no_ranges", "40 digits");
}

#[test]
fn both_outputs_of_the_downloader_give_one_version() {
    let dir = Dir::new();
    let mut ranges = BTreeMap::<_, Vec<_>>::new();
    for number in 0..3000 {
        let prefix = format!("{:05X}", number % 60 * 4099);
        ranges.entry(prefix).or_default().push(format!("{}:{}", &sha1(number)[5..], count_of(number)));
    }
    let (mut plain, mut marked) = (String::new(), String::new());
    for (index, (prefix, rows)) in ranges.iter_mut().enumerate() {
        rows.sort();
        let lines: String = rows.iter().map(|row| format!("{prefix}{row}\r\n")).collect();
        plain += &lines;
        marked += &format!("\u{feff}{lines}");
        dir.write(
            &format!("ranges/{prefix}.txt"),
            ["", "\u{feff}"][index % 2].to_owned() + &rows.join("\r\n"),
        );
    }
    dir.write("ranges/sha1.index", "00000\t\"0x8DB\"\n");
    let folder = dir.path("ranges");
    let inspect =
        |source: &str, flags: &[&str]| run(&[&["inspect", source, "--json"], &FLAGS[..], flags].concat());
    let expected = inspect(&dir.write("plain.txt", plain), &[]).json();
    let same = json!({ "version": expected["version"], "keys": 3000, "values": 3000, "warnings": [] });
    has(&inspect(&dir.write("marked.txt", marked), &[]).json(), same.clone());
    has(&inspect(&folder, &["--allow-missing-ranges"]).json(), same);

    inspect(&folder, &[])
        .fails_with("1048516 of the 1048576 ranges are missing or empty, the first being 00001.txt");
    run(&["inspect", &folder]).fails_with("--key-type hex");
    inspect(&dir.path("ranges/00000.txt"), &[]).fails_with("one range of Pwned Passwords");
    assert!(run(&["inspect", &dir.path("ranges/00000.txt")]).err.contains("one range of Pwned Passwords"));
    let server = Server::launch(
        &[
            "--config",
            &dir.config("[sets.default]\nsource = 'ranges'\nrequired = false\nkey_type = 'hex'\nvalue = 2"),
        ],
        &[],
    )
    .ready();
    eventually("the first load has ended", || server.post_nothing("/rebuild").status != 409);
    server.post_nothing("/rebuild").refused(422, "guard_refused", "force=true");
    assert_eq!(server.post_nothing("/rebuild?force=true").ok()["version"], expected["version"]);

    dir.write("ranges/01003.txt", format!("{}:1\r\n{}", &sha1(1)[5..], &sha1(2)[5..20]));
    inspect(&folder, &["--allow-missing-ranges"]).fails_with("01003.txt: line 2");
    dir.write("ranges/notes.md", "mine\n");
    inspect(&folder, &["--allow-missing-ranges"]).fails_with("notes.md");
}

#[test]
fn other_files_with_such_names_are_still_a_union() {
    let dir = Dir::new();
    dir.write("parts/00000.txt", sha1(1));
    dir.write("parts/00001.txt", sha1(2));
    has(&run(&["inspect", &dir.path("parts"), "--key-type", "hex", "--json"]).json(), json!({ "keys": 2 }));
}
