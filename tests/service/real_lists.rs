//! Public lists, which are not part of this repository.

use std::collections::{BTreeSet, HashSet};

use crate::support::*;

fn real(name: &str) -> String {
    format!(
        "{}/{name}",
        std::env::var("MEMBERD_REAL_LISTS").expect("MEMBERD_REAL_LISTS names the folder of public lists")
    )
}

/// Holds the list to its count and members, both from a file and as an upload. Returns its warnings.
fn check(name: &str, column: Option<&str>, count: usize, members: &[&str], others: &[&str]) -> Value {
    let path = real(name);
    let from_file = Server::start(
        &[vec![path.as_str()], column.map_or(vec![], |column| vec!["--column", column])].concat(),
    );
    let uploaded = Server::start(&[]);
    let query = column.map_or(String::new(), |column| format!("?column={column}"));
    let outcome = uploaded.post(&format!("/rebuild{query}"), std::fs::read(&path).unwrap()).ok();
    for server in [&from_file, &uploaded] {
        has(&server.stats(), json!({ "keys": count, "version": outcome["version"] }));
        // Each edge spells its options its own way.
        let count = |warnings: &Value| warnings.as_array().unwrap().len();
        assert_eq!(count(&server.stats()["last_rebuild"]["warnings"]), count(&outcome["warnings"]));
        assert!(
            members.iter().all(|key| server.contains(key)) && !others.iter().any(|key| server.contains(key)),
            "{name}"
        );
    }
    outcome["warnings"].clone()
}

#[test]
#[ignore = "needs the public lists in MEMBERD_REAL_LISTS"]
fn public_lists_give_the_keys_their_owners_see() {
    let warnings = [
        check("disposable.txt", None, 8335, &["0-mail.com"], &["example.com"]),
        check("hosts.txt", None, 313, &["1q2w3.fun"], &["0.0.0.0", "0.0.0.0 1q2w3.fun"]),
        check("country-codes.csv", Some("ISO3166-1-Alpha-2"), 249, &["NA", "DE"], &["ISO3166-1-Alpha-2"]),
        check("words-en-bom-crlf.txt", None, 859, &["I", "a", "ours"], &["ours "]),
        check("emoji.json", None, 1906, &["#\u{fe0f}\u{20e3}"], &["#"]),
        check(
            "urls-utf16.txt",
            None,
            132,
            &["https://www.whitehouse.gov/ceq/"],
            &["https://www.whitehouse.gov/ceq"],
        ),
    ];
    assert_eq!(json!(warnings), json!([[], [], [], [], [], []]));
    assert!(text(&check("ip-ranges.txt", None, 8627, &["2.56.11.0/24"], &["#"])[0]).contains("only as text"));
    let table = real("country-codes.csv");
    run(&["inspect", &table]).fails_with("\"ISO3166-1-Alpha-2\"");
    Server::start(&[]).post("/rebuild", std::fs::read(table).unwrap()).refused(
        400,
        "invalid_list",
        "\"ISO3166-1-Alpha-2\"",
    );
}

#[test]
#[ignore = "needs the public lists in MEMBERD_REAL_LISTS"]
fn blocklists_match_as_their_authors_mean() {
    let warnings = check("adguard.txt", None, 949, &["4556.de", "www.4556.de"], &["x4556.de", "wixsite.com"]);
    assert!(text(&warnings[0]).contains("(10, "), "{warnings}");
    let members = ["adgoogle.net", "a.b.adgoogle.net"];
    check("dnsmasq.conf", None, 6832, &members, &["tenor.com"]);
    check("rpz.txt", None, 2 * 3156, &members, &["localhost", "tenor.com"]);
    let server = Server::start(&[&real("ip-ranges.txt"), "--key-type", "ip", "--strict"]);
    let edges = server.post("/contains", "2.56.10.255\n2.56.11.0\n2.56.11.255\n2.56.12.0\n").ok();
    assert!(server.stats()["keys"] == 8627 && edges["members"] == json!([false, true, true, false]));
}

#[test]
#[ignore = "needs the public lists in MEMBERD_REAL_LISTS"]
fn troublesome_feeds_load_right_with_what_is_suggested() {
    for (name, suggested, count, member, other) in [
        (
            "smart-tv.txt",
            ["--key-type", "domain"],
            245,
            "collect.myhomescreen.tv",
            "mhc-ajax-eu.myhomescreen.tv",
        ),
        ("dmarc.inc", ["--key-type", "domain"], 854, "adp.com", "www.adp.com"),
        ("shorteners.json", ["--select", "$.list[*]"], 255, "adf.ly", "hostname"),
    ] {
        let path = real(name);
        let report: Value = serde_json::from_str(&run(&["inspect", "--json", &path]).out).unwrap();
        assert_eq!(report["suggested"], json!(suggested), "{report}");
        let server = Server::start(&[&path, "--strict", suggested[0], suggested[1]]);
        assert!(
            server.stats()["keys"] == count && server.contains(member) && !server.contains(other),
            "{name}"
        );
    }
}

#[test]
#[ignore = "needs the public lists in MEMBERD_REAL_LISTS"]
fn every_column_of_csv_spectrum_matches_its_json() {
    let files = std::fs::read_dir(real("csv-spectrum"))
        .unwrap()
        .map(|file| file.unwrap().file_name().into_string().unwrap());
    let names: Vec<String> =
        files.filter_map(|file| Some(format!("csv-spectrum/{}", file.strip_suffix(".csv")?))).collect();
    assert!(names.len() > 10);
    for name in names {
        let rows: Vec<Value> =
            serde_json::from_slice(&std::fs::read(real(&format!("{name}.json"))).unwrap()).unwrap();
        for column in rows[0].as_object().unwrap().keys() {
            let values: BTreeSet<&str> =
                rows.iter().map(|row| text(&row[column])).filter(|value| !value.is_empty()).collect();
            check(&format!("{name}.csv"), Some(column), values.len(), &Vec::from_iter(values), &[column]);
        }
    }
}

#[test]
#[ignore = "needs Debian's wamerican-insane"]
fn a_dictionary_and_as_many_near_misses_have_zero_error() {
    const PATH: &str = "/usr/share/dict/american-english-insane";
    let dictionary = std::fs::read_to_string(PATH).unwrap();
    let reference: HashSet<&str> = dictionary.lines().collect();
    let server = Server::start(&[PATH]);
    assert!(reference.len() == 663_473 && server.stats()["keys"] == reference.len());
    let near_miss = |(index, word): (usize, &str)| {
        let edits = [
            word.chars().skip(1).collect(),
            word.replacen('e', "a", 1),
            word.to_uppercase(),
            format!("{word}s"),
            format!("{word}\0"),
        ];
        edits.into_iter().skip(index % 4).find(|edit| !reference.contains(edit.as_str())).unwrap()
    };
    let (words, misses): (Vec<String>, Vec<String>) = (
        dictionary.lines().map(String::from).collect(),
        dictionary.lines().enumerate().map(near_miss).collect(),
    );
    for (route, field, probes, answer) in [
        ("/contains", "members", &words, true),
        ("/contains", "members", &misses, false),
        ("/bloom", "maybe", &words, true),
    ] {
        for batch in probes.chunks(100_000) {
            assert!(
                server.post(route, json!(batch).to_string()).ok()[field] == json!(vec![answer; batch.len()])
            );
        }
    }
}
