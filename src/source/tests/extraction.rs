//! The options `extract` and `exception_prefix`.

use super::containers::xlsx;
use super::*;

const IP: &str = "--key-type ip --extract";
const DOMAIN: &str = "--key-type domain --extract";

#[test]
fn rules_in_any_syntax_get_the_extractor_suggested() {
    let keys = ["192.0.2.1", "198.51.100.0/24", "203.0.113.7"];
    for (header, form) in [
        ("", "deny _;"),
        ("create bad hash:net\n", "add bad _"),
        ("payload:\n", "  - '_'"),
        ("", "-A INPUT -s _ -j DROP"),
    ] {
        let list = header.to_owned() + &keys.map(|key| form.replace('_', key) + "\n").concat();
        assert!(read_with(list.as_bytes(), &flags("")).unwrap().1.warnings.serious().next().is_some());
        is_mended_by(&list, "", IP, &keys);
        gives(&list, &format!("--key-type ip {}", suggestion(&list, "--key-type ip")), &keys);
    }
    is_mended_by(
        "Some Net:192.0.2.0-192.0.2.255\nB:198.51.100.0-198.51.100.127\n",
        "",
        IP,
        &["192.0.2.0/24", "198.51.100.0/25"],
    );
    let stix = r#"{"objects": [{"pattern": "[domain-name:value='a.test']"}, {"pattern": "[domain-name:value='b.test']"}]}"#;
    is_mended_by(stix, "", &format!("--select $.objects[*].pattern {DOMAIN}"), &["a.test", "b.test"]);
}

#[test]
fn comments_are_skipped_and_odd_lines_are_counted() {
    let list = "# 192.0.2.8\n;192.0.2.8\ndeny 192.0.2.1; #was 192.0.2.8\n/* 192.0.2.8\n # */ 192.0.2.2 /* 192.0.2.8 */ 192.0.2.3 // 192.0.2.8\nend\n\n192[.]0[.]2[.]4:80\n";
    let report = gives(list, IP, &["192.0.2.1", "192.0.2.2", "192.0.2.3", "192.0.2.4"]);
    assert_eq!((report.without_keys, report.with_several_keys, report.comments, report.blanks), (1, 1, 5, 1));
    notices(list, IP, "no key was found (1, the first on line 6");
    notices(list, IP, "several keys (1, the first on line 5");
    gives_cleanly(format!("{} 192.0.2.1\n", "word ".repeat(50_000)), IP, &["192.0.2.1"]);
    refuses("a.test", "--extract", &["--key-type"]);
}

#[test]
fn with_no_column_every_cell_and_every_string_is_searched() {
    gives("n,from,to\n1,x a.test,b.test\n", &format!("--name a.csv {DOMAIN}"), &["a.test", "b.test"]);
    gives_cleanly("n,from,to\n1,x a.test,b.test\n", &format!("--column from {DOMAIN}"), &["a.test"]);
    let sheet = r#"<row><c><v>1</v></c><c t="inlineStr"><is><t>see a.test</t></is></c></row>"#;
    gives_cleanly(xlsx(&[("S", sheet)]), DOMAIN, &["a.test"]);
    let document = r#"{"a.test": {"n": 1, "also": ["at b.test"]}, "c": [{"d": "c.test"}]}"#;
    gives_cleanly(document, DOMAIN, &["a.test", "b.test", "c.test"]);
    gives_cleanly(document, &format!("--select $.c {DOMAIN}"), &["c.test"]);
    // The syntax of a known format is not searched: it would lose its exceptions.
    gives_cleanly("||a.test^\n@@||b.a.test^\n", DOMAIN, &[".a.test", "@@.b.a.test"]);
}

#[test]
fn cutting_urls_down_to_hosts_is_warned_of_and_never_suggested() {
    let urls = "https://files.test/u/1.exe\nhttps://b.test/\n";
    assert!(gives(urls, DOMAIN, &["files.test", "b.test"]).warnings.serious().next().is_some());
    warns(urls, DOMAIN, "cut down to their host (1,");
    assert!(!suggestion(urls, "--key-type domain").contains("extract"));
    refuses(urls, "--key-type domain", &["--key-type url", "--extract"]);
}

#[test]
fn a_prefix_marks_exceptions() {
    let list = "! a title\n!Title\n*.a.test\n!www.a.test\n! b.a.test\n!c.a.test # why\n";
    let entries = ["@@www.a.test", "@@b.a.test", "@@c.a.test", "*.a.test"];
    is_mended_by(list, "--key-type domain", "--exception-prefix !", &entries);
    is_mended_by(
        "*.a.test\n!www.a.test\n",
        "",
        "--key-type domain --exception-prefix !",
        &[entries[0], entries[3]],
    );
    gives_cleanly("n,k\n1,a\n2,-b\n", "--column k --exception-prefix -", &["a", "@@b"]);
    gives_cleanly(r#"["a", "not b", "nothing"]"#, "--exception-prefix not", &["a", "@@b", "nothing"]);
    let late = format!("{}-b.test\n", "a.test\n".repeat(3000));
    assert_eq!(
        read_with(late.as_bytes(), &flags("--key-type domain --exception-prefix -"))
            .unwrap()
            .1
            .exception_rules,
        1
    );
    // With no pattern to overrule, the line may as well be commented out.
    notices("192.0.2.1\n!192.0.2.7\n", "--key-type ip", "a key after a '!'");
}

#[test]
fn a_rule_that_allows_is_not_read_as_one_that_blocks_in_silence() {
    let nginx = "allow 192.0.2.1;\ndeny 192.0.2.0/24;\ndeny 198.51.100.1;\n";
    is_mended_by(nginx, IP, "--exception-prefix allow", &["@@192.0.2.1", "192.0.2.0/24", "198.51.100.1"]);
    assert_eq!(suggestion(nginx, ""), format!("{IP} --exception-prefix allow"));
    let postfix = "spam.test REJECT go away\npartner.test OK\n";
    is_mended_by(postfix, "--key-type domain", "--delimiter space --column 1 --where 2!=OK", &["spam.test"]);
    is_mended_by(
        "do,ip\nallow,192.0.2.1\ndeny,192.0.2.2\n",
        "--column ip",
        "--where do!=allow",
        &["192.0.2.2"],
    );
    let ipset = "add s 192.0.2.0/24\nadd s 192.0.2.1 nomatch\nadd s 198.51.100.0/24\n";
    warns(ipset, IP, "seem to allow their key (1, the first on line 2)");
    assert_eq!(suggestion(ipset, ""), "");

    assert_eq!(suggestion(ipset, "--key-type ip"), "");
    warns(ipset, "--key-type ip --delimiter space --column 3", "seem to allow");
    let suggested = suggestion(format!("{postfix}friend.test DUNNO\n"), "--key-type domain");
    assert!(suggested.ends_with("--where 2!=OK --where 2!=DUNNO"), "{suggested}");
    let objects = r#"[{"do": "deny", "host": "a.test"}, {"do": "Allow", "host": "b.test"}]"#;
    is_mended_by(objects, "", "--column host --where do!=Allow", &["a.test"]);
    for rule in
        ["192.0.2.1 RELAY", "-A IN ! -s 192.0.2.1", "[10.0.0.0/8,!10.0.0.1]", "whitelist_ip 192.0.2.1"]
    {
        warns(format!("deny 198.51.100.1\n{rule}\n"), IP, "seem to allow their key (1, the first on line 2)");
    }
    notices("id,result\n1,pass\n2,reject\n", "--column id", "seem to allow");

    notices("allow 192.0.2.1;\nallow 192.0.2.2;\n", IP, "seem to allow");
    gives_cleanly("a.test OK\n", "--key-type domain --allowlist", &["a.test"]);
    gives_cleanly(
        "a.test pass the hash\nb.test # allow\nc.test ok\n",
        "--key-type domain",
        &["a.test", "b.test", "c.test"],
    );
}

#[test]
fn a_number_in_a_name_begins_no_comment() {
    let list = "Some Net #12:192.0.2.0-192.0.2.255\ndeny 198.51.100.1 #1: was 198.51.100.2\n";
    gives_cleanly(list, IP, &["192.0.2.0/24", "198.51.100.1"]);
}

#[test]
fn a_refusal_mentions_extraction_that_it_cannot_vouch_for() {
    refuses("ip\nset {\n a 192.0.2.1 192.0.2.2\n}\n", "--key-type ip", &["--extract takes keys"]);
}
