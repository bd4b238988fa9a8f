//! `memberd scan`: its records, formats and streams.

use std::io::{BufRead, BufReader, Write};

use crate::support::*;

const NETWORKS: &str = "192.0.2.0/24\tscanner\n2001:db8::/32\n";

/// Scans `input` against `list`. The words of `flags` are the further arguments.
fn scan(list: &str, flags: &str, input: &str) -> Ran {
    let dir = Dir::new();
    let list = dir.write("list.txt", list);
    run_with_input(&[vec!["scan", &list], flags.split_whitespace().collect()].concat(), input)
}

#[track_caller]
fn printed(ran: Ran) -> String {
    assert_eq!(ran.code, 0, "{}", ran.err);
    ran.out
}

#[test]
fn lines_are_picked_as_grep_picks_them() {
    let log =
        "a 192.0.2.7 b\r\n198.51.100.1 ok\n\nno address\n198.51.100.1 to [2001:DB8::1]:443\n192[.]0[.]2[.]9";
    let ip = |flags: &str| scan("192.0.2.0/24\n2001:db8::/32\n", &format!("--key-type ip {flags}"), log);
    let found = ip("");
    assert_eq!(found.out, "a 192.0.2.7 b\r\n198.51.100.1 to [2001:DB8::1]:443\n192[.]0[.]2[.]9\n");
    assert!(
        found
            .err
            .contains("left out unchecked: 1 of 6, first at standard input, line 4: the line has no key")
    );
    assert_eq!(printed(ip("--count")), "3\n");
    assert_eq!(printed(ip("-v --invalid keep")), "198.51.100.1 ok\n\nno address\n");
    assert_eq!(printed(ip("-v --invalid drop -c")), "2\n");
    ip("--invert").fails_with("line 4: the line has no key");
    let none = scan("10.0.0.1\n", "--key-type ip -c", log);
    assert_eq!((none.code, &*none.out), (1, "0\n"));
    scan("a\n", "", log).fails_with("--field");
}

#[test]
fn a_scrub_keeps_the_bytes_of_a_table_and_passes_nothing_unchecked() {
    let scrub = |flags: &str, table: &str| {
        scan("bob@a.test\n@b.test\n", &format!("--key-type email -f email -v {flags}"), table)
    };
    let (header, ann, cy) =
        ("\u{feff}note;\"EMail\"\r\n", "\"two\r\nlines; \"\"x\"\"\";ann@a.test\r\n", "5\" disk;cy@a.test");
    let table = format!("{header}{ann}x; Bob <BOB@a.test> \r\n\r\n;\"eve@b.test\"\r\n{cy}");
    assert_eq!(printed(scrub("", &table)), format!("{header}{ann}{cy}"));
    for (row, reason) in [
        ("x,\n", "\"email\" is missing"),
        ("x\n", "\"email\" is missing"),
        ("x,bob@a.test;ann@a.test\n", "not an e-mail address"),
        ("Lee,ann@a.test,bob@a.test\n", "more cells than the header"),
        ("\"a\"b,ann@a.test\n", "text follows a closing quote"),
    ] {
        let (good, table) = ("name,email\n\"a\nb\",cy@a.test\n", |rows: &str| {
            format!("name,email\n\"a\nb\",cy@a.test\n{rows}")
        });
        let (stopped, dropped) = (scrub("", &table(row)), scrub("--invalid drop", &table(row)));
        stopped.fails_with(reason);
        assert!(
            stopped.err.contains("line 4") && dropped.err.contains("1 of 2") && dropped.err.contains(reason)
        );
        assert_eq!([stopped.out, printed(dropped)], [good; 2]);
        assert_eq!(printed(scrub("--invalid keep", &table(row))), table(row));
    }
    for hiding in ["\"x,ann@a.test\ny,bob@a.test\n", "\"x,ann@a.test\ny,bob@a.test\n\"z\",cy@a.test\n"] {
        let ran = scrub("--invalid keep", &format!("name,email\n{hiding}"));
        ran.fails_with("line 2: a quote seems to hide");
        assert_eq!(ran.out, "name,email\n");
    }
    scrub("", "name,mail\nx,bob@a.test\n").fails_with(r#"one of ["name", "mail"]"#);
    for header in ["email,\"note\nbob@a.test,x\n", "email\t\"note\nbob@a.test\t5\"\n"] {
        scrub("", header).fails_with("in the first row, a quote seems to hide");
    }
    scrub("", "email,Email\n").fails_with("two columns");
}

#[test]
fn a_column_may_be_a_position_and_a_line_may_be_the_key() {
    let keys = "a, b\n007\n";
    let text = |flags: &str, input| printed(scan(keys, &format!("--format raw {flags}"), input));
    assert_eq!(text("-f 1", "x\na, b\n=\"007\"\n"), "a, b\n=\"007\"\n");
    assert_eq!(text("-f 2 --input-header", "id\tkey\n1\t007\n2\t7\n"), "id\tkey\n1\t007\n");
    assert_eq!(text("-f 2 --input-delimiter space", "x 007 [a b] \"c d\"\ny 8\n"), "x 007 [a b] \"c d\"\n");
    assert_eq!(
        text("-f 3 --input-delimiter space --explain", " Oct  1\t007 \"x\n"),
        " Oct  1\t007 \"x\t007\t007\t\t\n"
    );
    assert_eq!(text("-f 1 --input-delimiter none", "a, b\n\"x\n{y}\n007\n"), "a, b\n007\n");
    for (flags, unclear) in [("-f 1", "a, b\n"), ("-f 2", "x\t007, b\n")] {
        scan(keys, &format!("--format raw -v {flags}"), unclear).fails_with("--input-delimiter");
    }
    let stray_quotes = "k\tn\nx\t\"Big\n007\tJoe\ny\t5\"\n";
    scan(keys, "--format raw -f k -v", stray_quotes).fails_with("--input-quotes=false");
    assert_eq!(text("-f k --input-quotes=false", stray_quotes), "k\tn\n007\tJoe\n");
    assert_eq!(text("-f k -v --input-quotes", stray_quotes), stray_quotes);
    assert_eq!(text("-f k", "sep=|\nk|a,b,c\n007|x\n"), "sep=|\nk|a,b,c\n007|x\n");
}

#[test]
fn json_fields_may_be_nested_or_arrays() {
    let lines = [
        r#"{"source":{"ip":"192.0.2.1"},"n":1.50}"#,
        r#" {"source.ip":"192.0.2.\u0032"} "#,
        r#"{"source":{"ip":["10.0.0.1",null,"2001:db8::1"]}}"#,
        r#"{"source":{"ip":"10.0.0.1"},"note":"192.0.2.1"}"#,
        r#"{"source":{"ip":true},"hops":[{"ip":"192.0.2.3"}]}"#,
        r#"{"source":{"ip":"10.0.0.1"}} cut"#,
    ];
    let json =
        |flags: &str| scan(NETWORKS, &format!("--key-type ip --value 2 {flags}"), &(lines.join("\n") + "\n"));
    let found = json("-f source.ip");
    assert!(
        found.err.contains("line 5: the field \"source.ip\" is neither")
            && found.err.contains("line 6: the line is not")
    );
    assert_eq!(printed(found), lines[..3].join("\n") + "\n");
    assert_eq!(printed(json("-f $.hops[*].ip")).trim(), lines[4]);
    assert_eq!(printed(json("-f source.ip -v --invalid drop")).trim(), lines[3]);
    let all = printed(json("-f source.ip --explain --all"));
    let added: Vec<_> = all
        .lines()
        .take(5)
        .map(|line| serde_json::from_str::<Value>(line).unwrap()["memberd"].take())
        .collect();
    let first = json!({ "field": "source.ip", "set": "default", "key": "192.0.2.1", "entry": "192.0.2.0/24", "value": "scanner" });
    assert_eq!([&added[0], &added[3], &added[4]], [&json!([first]), &json!([]), &Value::Null]);
    assert!(
        all.starts_with(r#"{"source":{"ip":"192.0.2.1"},"n":1.50,"memberd":"#)
            && all.trim().ends_with(lines[5])
    );
    scan(NETWORKS, "--key-type ip -f ip", "[\n{\"ip\":\"192.0.2.1\"}\n]").fails_with("jq -c");
}

#[test]
fn added_cells_stay_text() {
    let list = "@a.test\t=cmd|' /C calc'!A0\nann@b.test\t-5\n+bob@b.test\tsay \"hi\"\n";
    let explain = |flags: &str, input| {
        printed(scan(list, &format!("--key-type email --value 2 --track-sources --explain {flags}"), input))
    };
    assert_eq!(
        explain("-f to --all", "to,n\r\nx@a.test,1\r\nANN@b.test\r\n+bob@b.test,3,\r\nx,5\r\ncy@b.test,4"),
        "to,n,memberd_key,memberd_entry,memberd_sources,memberd_value\r\n\
         x@a.test,1,x@a.test,'@a.test,list.txt,\"'=cmd|' /C calc'!A0\"\r\n\
         ANN@b.test,,ANN@b.test,ann@b.test,list.txt,-5\r\n\
         +bob@b.test,3,'+bob@b.test,'+bob@b.test,list.txt,\"say \"\"hi\"\"\",\r\n\
         x,5,,(unchecked),,\r\n\
         cy@b.test,4,,,,"
    );
    assert_eq!(
        explain("", "to <x@a.test> x@a.test\n"),
        "to <x@a.test> x@a.test\tx@a.test\t'@a.test\tlist.txt\t'=cmd|' /C calc'!A0\n"
    );
}

#[test]
fn packed_files_and_several_files_make_one_output() {
    let dir = Dir::new();
    let list = dir.write("list.txt", "b\n");
    let scan = |names: &[&str]| {
        let paths: Vec<_> = names.iter().map(|name| dir.path(name)).collect();
        run(&[vec!["scan", &list, "-f", "k"], paths.iter().map(String::as_str).collect()].concat())
    };
    dir.write("1.csv", "k,n\na,1\nb,2");
    dir.write("2.csv.gz", gzip("k,n\nb,3\n"));
    shell(&dir, "tar -czf both.tgz 1.csv 2.csv.gz; head -c 25 2.csv.gz > cut.gz");
    assert_eq!(printed(scan(&["1.csv", "2.csv.gz", "both.tgz"])), "k,n\nb,2\nb,3\nb,2\nb,3\n");
    let mut piped = memberd(&["scan", &list, "-f", "k"]).spawn().unwrap();
    piped.stdin.take().unwrap().write_all(&gzip("k\nb\n")).unwrap();
    assert_eq!(piped.wait_with_output().unwrap().stdout, b"k\nb\n");

    dir.write("other.csv", "n,k\n4,b\n");
    dir.write("wide.csv", b"\xff\xfek\0\n\0b\0\n\0");
    dir.write("long.csv", format!("k\n\"{}", "a".repeat(17 << 20)));
    scan(&["1.csv", "other.csv"]).fails_with("other columns");
    for (name, words) in [
        ("cut.gz", "gzip"),
        ("wide.csv", "UTF-16"),
        ("long.csv", "longer than"),
        ("absent", "cannot be read"),
        ("", "directory"),
    ] {
        scan(&[name]).fails_with(words);
    }
    let appended = std::fs::File::options().append(true).open(dir.path("1.csv")).unwrap();
    let output = memberd(&["scan", &list, "-f", "k", &dir.path("1.csv")]).stdout(appended).output().unwrap();
    assert!(String::from_utf8_lossy(&output.stderr).contains("is also the output"));
}

#[test]
fn a_long_input_keeps_its_order_and_takes_no_more_memory_than_a_short_one() {
    let dir = Dir::new();
    let mut child = memberd(&["scan", &dir.write("list.txt", "7\n"), "--key-type", "int", "-f", "k", "-v"])
        .spawn()
        .unwrap();
    let (mut input, mut output) =
        (child.stdin.take().unwrap(), BufReader::new(child.stdout.take().unwrap()).lines());
    let row = |number: u32| format!("{},\"{number}\n{:100}\"", number % 10, "");
    let feed = std::thread::spawn(move || {
        input.write_all(b"k,n\n").unwrap();
        for first in (0..1_000_000).step_by(1000) {
            input
                .write_all(
                    (first..first + 1000).map(|number| row(number) + "\n").collect::<String>().as_bytes(),
                )
                .unwrap();
        }
        input
    });
    let mut next = || output.next().unwrap().unwrap();
    assert_eq!(next(), "k,n");
    let mut early_peak = 0;
    for number in (0..1_000_000).filter(|number| number % 10 != 7) {
        assert_eq!(format!("{}\n{}", next(), next()), row(number));
        if number == 100_000 {
            early_peak = peak_of(child.id());
        }
    }
    assert!(peak_of(child.id()) <= early_peak + (40 << 20));
    drop(feed.join().unwrap());
    assert!(child.wait().unwrap().success());
}

#[test]
fn each_record_of_a_growing_log_is_answered_at_once() {
    let dir = Dir::new();
    let list = dir.write("list.txt", "192.0.2.0/24\n");
    for (flags, lines) in [
        (&[][..], ["192.0.2.1\n", "192.0.2.2\n"]),
        (&["-f", "ip"], ["ip\n", "192.0.2.2\n"]),
        (&["-f", "ip"], ["{\"ip\":\"192.0.2.1\"}\n"; 2]),
    ] {
        let mut child =
            memberd(&[&["scan", &list, "--key-type", "ip", "--invalid", "error"], flags].concat())
                .spawn()
                .unwrap();
        let (mut input, mut output) =
            (child.stdin.take().unwrap(), BufReader::new(child.stdout.take().unwrap()).lines());
        for line in lines {
            input.write_all(line.as_bytes()).unwrap();
            assert_eq!(output.next().unwrap().unwrap(), line.trim());
        }
        // It stops at an error, or when its reader has gone, though its input stays open.
        let loses_reader = flags.is_empty();
        let output = (!loses_reader).then_some(output);
        input.write_all(if loses_reader { lines[1] } else { "x\n" }.as_bytes()).unwrap();
        assert_eq!(child.wait().unwrap().code(), Some(if loses_reader { 0 } else { 2 }));
        drop(output);
    }
}
