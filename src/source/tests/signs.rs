//! The signs of a misread list, and the lists that show them innocently.

use super::*;

const MD5: &str = "00112233445566778899aabbccddeeff";

fn hint(list: &str, options: &str) -> String {
    let report = read_with(list.as_bytes(), &flags(options)).unwrap().1;
    assert!(report.warnings.is_empty(), "{:?}", report.warnings);
    report.suggestion.words().join(" ")
}

#[test]
fn keys_that_are_right_as_text_get_only_a_suggestion() {
    assert_eq!(hint("https://a.test/x?y#z\nhttp://b.test\n", ""), "--key-type url");
    assert_eq!(hint("Ann@a.test\nBob <b@a.test>\n", ""), "--key-type email");
    assert_eq!(hint("0.0.0.0 a.test\n0.0.0.0 b.test\n", ""), "--key-type domain");
    assert_eq!(hint("ann@a.test\nbob\nbob@b.test\n", ""), "");
    assert_eq!(hint("ann@a.test\n", "--key-type nocase"), "");
}

#[test]
fn text_that_holds_a_key_may_be_right() {
    for list in [
        "192.0.2.1:80\n192.0.2.2:81\n",
        "Copy of a.zip\nCopy of b.zip\n",
        &format!("session:{MD5}\n"),
        "Bot/1 (a.test)\nOther/2 (+https://b.test/bot)\n",
    ] {
        notices(list, "", "among other text");
    }
    assert_eq!(hint("setup.exe /q\nnotes.txt -x\n/srv/a.test\n", "--format raw"), "");
}

#[test]
fn expressions_and_base64_are_named() {
    let expressions = "/^(.*\\.)?a\\.test$/\n(^|\\.)b\\.test$\n^ad[0-9]+\n";
    warns(expressions, "", "regular expressions (3,");
    assert_eq!(suggestion(expressions, ""), "");
    notices("fHxhLmV4YW1wbGUuY29tCnx8Yi5leGFtcGxlLmNvbQp8fGMuZXhhbXBsZS5jb20K\n", "", "base64");
    assert_eq!(hint("q83vEjRWeJCrze8SNFZ4kKvN7xI0VniQq83vEjRWeJA=\np4ss^w0rd$\n", ""), "");
}

#[test]
fn a_column_that_barely_varies_is_noticed() {
    let table: String = (0..9).map(|number| format!("192.0.2.{number},addr\n")).collect();
    notices(format!("ip,kind\n{table}"), "--column kind", "nearly constant");
}

#[test]
fn a_few_keys_of_another_kind_are_noticed_wherever_they_are() {
    let names = "a.test\n".repeat(3000);
    for odd in ["192.0.2.1", MD5] {
        notices(format!("{names}{odd}\n"), "--key-type domain", "among domains (1, the first on line 3001");
    }
    let mixed = format!(r#"["a.test", "{MD5}", "setup.exe"]"#);
    is_mended_by(mixed, "--key-type domain", "--extract", &["a.test"]);
    let hashes = format!("{MD5}\n").repeat(3000);
    notices(
        format!("{hashes}{}\n", &MD5[2..]),
        "--key-type hex",
        "another length than most (1, the first on line 3001",
    );
    notices(format!("abcd\n{hashes}"), "--key-type hex", "another length than most (1, the first on line 1");
    assert_eq!(hint("ab\nabcd\nab\n", "--key-type hex"), "");
    notices(format!("0x{}\n", MD5.to_uppercase()), "", "Suggested: --key-type hex");
}

#[test]
fn a_hosts_file_in_text_must_be_spelled_as_it_is_asked() {
    for name in ["A.test", "a.test."] {
        is_mended_by(
            format!("0.0.0.0 b.test\n0.0.0.0 {name}\n"),
            "",
            "--key-type domain",
            &["b.test", "a.test"],
        );
    }
}

#[test]
fn a_word_above_data_is_likely_a_header() {
    is_mended_by("user_id\n1\n2\n", "", "--header", &["1", "2"]);
    is_mended_by("email\na@a.test\nb@a.test\n", "", "--header", &["a@a.test", "b@a.test"]);
    is_mended_by("host\na.test\nb.test\n", "--key-type domain", "--header", &["a.test", "b.test"]);
    gives(
        "id\n1\n2\n",
        &format!("--key-type int {}", suggestion("id\n1\n2\n", "--key-type int")),
        &["1", "2"],
    );
    notices("root\n1\n2\n", "", "a word above");
    assert_eq!(hint("localhost\na.test\nb.test\n", "--key-type domain"), "");
    assert_eq!(hint("id\n1\nbob\n2\n", ""), "");
}

#[test]
fn rival_fields_are_listed_with_samples_and_none_is_suggested() {
    let record = |n| {
        format!(
            r#"{{"url": "http://p{n}.test/x", "report": "http://r.test/{n}", "hosts": [{{"ip": "192.0.2.{n}"}}]}}"#
        )
    };
    let feed = format!("[{},{}]", record(1), record(2));
    let table = "site,owner\na.test,ann@x.test\nb.test,bob@x.test\n";
    assert_eq!([suggestion(&feed, ""), suggestion(table, "")], ["", ""]);
    refuses(
        &feed,
        "",
        &[
            "--column url gives keys like \"http://p1.test/x\"",
            "'$[*].hosts[*].ip' gives keys like \"192.0.2.1\"",
        ],
    );
    refuses(table, "", &["--column site gives keys like \"a.test\"", "--column owner"]);
    assert!(
        !read_with(table.as_bytes(), &flags(""))
            .unwrap_err()
            .message()
            .redacted()
            .to_string()
            .contains("a.test")
    );
    is_mended_by(&feed, "--key-type url", "--column url", &["p1.test/x", "p2.test/x"]);
    is_mended_by(
        "host,link\na.test,http://r.test/1\nb.test,http://r.test/2\n",
        "",
        "--column host",
        &["a.test", "b.test"],
    );
}

#[test]
fn rows_of_several_kinds_are_sorted_by_a_condition_and_not_by_a_false_header() {
    let rules = |count| {
        "KEYWORD,ads\nKEYWORD,popup\n".to_owned()
            + &(0..count).map(|n| format!("SUFFIX,h{n}.test\n")).collect::<String>()
    };
    is_mended_by(
        rules(3),
        "",
        "--column 2 --where 1=SUFFIX --subdomains",
        &[".h0.test", ".h1.test", ".h2.test"],
    );
    // The rest of a long list may have kinds that the condition would lose.
    assert_eq!(suggestion(rules(500), ""), "");
    refuses(rules(500), "", &["--column 2", "sorts its rows into \"KEYWORD\", \"SUFFIX\"", "--where"]);
    let mixed = format!(
        r#"{{"a": [{{"type": "domain", "value": "a.test"}}, {{"type": "md5", "value": "{MD5}"}}, {{"type": "file", "value": "x.exe"}}]}}"#
    );
    refuses(&mixed, "", &["sorts its rows", "--where"]);
    is_mended_by(&mixed, "--key-type hex", "--select $.a[*].value --where type=md5", &[MD5]);
    is_mended_by(
        "1,localhost\n2,a.test\n3,b.test\n",
        "--name a.csv --key-type domain",
        "--column 2",
        &["localhost", "a.test", "b.test"],
    );
}

#[test]
fn lists_of_the_new_types_have_comments_notes_and_patterns() {
    let long = |line: &str| line.repeat(1500);
    let addresses = "#ann@a.test\nAnn <A@a.test>\nb@a.test,Bob\n*@b.test # all\nc[at]a[.]test\n";
    let expected = ["a@a.test", "b@a.test", "@b.test", "c@a.test"];
    gives_cleanly(addresses, "--key-type email --format lines", &expected);
    let late = read_with((long("x@a.test\n") + addresses).as_bytes(), &flags("--key-type email")).unwrap().0;
    assert_eq!(late[1500..], expected);
    let urls = "// note\n//a.test/x;y#z\t7\nhxxps://b[.]test/p ; seen\nhttp://.c.test/d/\n";
    gives_cleanly(urls, "--key-type url", &["a.test/x;y", "b.test/p", ".c.test/d/"]);
    gives_cleanly(
        "a.test/d/\n192.0.2.1/d/\n",
        "--key-type url --subdomains",
        &[".a.test/d/", "192.0.2.1/d/"],
    );
    gives_cleanly("@a.test\nb@a.test\n", "--key-type email --subdomains", &["@.a.test", "b@a.test"]);
    notices("http://a.test\nb.test/x\n", "--key-type url", "cover a whole host (1,");
    is_mended_by("a.test/x phish\nb.test/y scam\n", "--key-type url", "--extract", &["a.test/x", "b.test/y"]);
    warns("@.test\n", "--key-type email", "top-level domain");
    gives_cleanly("1001 # note\n-07\n", "--key-type int", &["1001", "-7"]);
    refuses("1 001\n", "--key-type int", &["not a whole number"]);
    is_mended_by("id\n123.0\n7.0\n", "--column id", "--key-type int", &["123", "7"]);
}

#[test]
fn a_line_is_not_taken_for_another_address_or_url() {
    let notes = "a@a.test seen by Bob <b@b.test>\nCy <c@a.test> spam\nd@a.test <D@a.test>\n";
    gives(notes, "--key-type email --format lines", &["a@a.test", "c@a.test", "d@a.test"]);
    notices("sales*@a.test\n", "--key-type email", "no wildcard");
    let url = "--key-type url --name a.txt";
    let slashes = "//192.0.2.1/x\n//a.corp:80/x\n//b.test?q\n//http://old.test/x\n//e.g. this\n";
    gives_cleanly(slashes, url, &["192.0.2.1/x", "a.corp/x", "b.test/?q"]);
    is_mended_by(
        "http://a.test/x,bad,1\nhttp://b.test/y,bad,2\n",
        url,
        "--column 1",
        &["a.test/x", "b.test/y"],
    );
    warns("a.test/ads/*\n", url, "no wildcard (1, the first on line 1)");
    gives_cleanly("http://*.a.test/x\n", url, &["*.a.test/x"]);
    for odd in ["N/A", "192.0.2.0/24"] {
        notices(odd, url, "do not look like URLs");
    }
}

#[test]
fn a_value_is_not_offered_as_a_columns_name() {
    for (list, key_type) in [
        ("1.23457E+15\n5\n6\n7\n8\n", "int"),
        (":127.0.0.2:Listed\n192.0.2.0/24\n198.51.100.0/24\n", "ip"),
        ("geo $bad {\n 192.0.2.0/24 1;\n 198.51.100.0/24 1;\n 203.0.113.0/24 1;\n}\n", "ip"),
    ] {
        let suggested = suggestion(list, &format!("--key-type {key_type}"));
        assert!(!suggested.contains(&format!("--column {}", &list[..3])), "{suggested}");
    }
    assert_eq!(suggestion("value,type\na.test,domain\n192.0.2.1:443,socket\n", ""), "");
}

#[test]
fn an_entry_past_the_widest_is_refused() {
    for (options, within, beyond) in [
        ("ip --widest /12", "10.0.0.0/12", "0.0.0.0/1"),
        ("ip --widest /4", "10.0.0.0/7", "10.0.0.0-30.0.0.0"),
        ("ip --widest /24,/48", "2001:db8::/48", "2001:db8::/47"),
        ("ip --widest /24,/48 --allow-everything", "::ffff:10.0.0.0/120", "::ffff:10.0.0.0/119"),
        ("domain --widest 2", ".a.test\ntest", "*.test"),
        ("domain --widest 3 --subdomains", "b.a.test", "a.test"),
        ("email --widest 2", "@.a.test", "@.test"),
        ("url --widest 2", ".a.test/x", ".test/x"),
    ] {
        let options = format!("--skip-invalid --key-type {options}");
        assert_eq!(hint(within, &options), "");
        refuses(format!("# title\n{beyond}"), &options, &["line 2", "--widest"]);
    }
    refuses("192.0.2.1", "--key-type ip --widest 12", &["/12"]);
    refuses("a.test", "--key-type domain --widest /12", &["--widest 2"]);
}
