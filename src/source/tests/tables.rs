//! Tables and JSON, as tools and feeds write them.

use super::*;

#[test]
fn rows_above_the_header_are_titles_or_are_warned_of() {
    warns("ann\nbob\nemail\ncy\n", "--column email", "look like data (2");
    warns("1,ann\nid,email\n2,cy\n", "--column email", "look like data");
    gives_cleanly("Export of June\nemail\ncy\n", "--column email", &["cy"]);
    gives_cleanly("Export,June\nid,email,n\n1,cy,2\n", "--column email", &["cy"]);
}

#[test]
fn a_header_that_comes_again_is_no_key() {
    gives_cleanly(
        "id,email\n1,a\n\u{feff}id,email\n2,b\nemail,id\nc,3\n",
        "--column email",
        &["a", "b", "c"],
    );
    gives_cleanly("id,email\n1,a\nid,email\n2,b\n", "--column 2 --header", &["a", "b"]);
    gives_cleanly("word,n\nword,7\n", "--column word", &["word"]);
    assert_eq!(gives("email\na\nemail\nb\n", "--column email", &["a", "b"]).warnings.messages().len(), 1);
}

#[test]
fn psql_mysql_and_markdown_tables_are_read() {
    gives_cleanly(" email \n--------\n a@x\n(1 row)\n\n", "", &["a@x"]);
    let psql = " id | email \n----+-------\n  1 | a, b\n  2 | \n  3 | c\n(3 rows)\n\nTime: 1 ms\n";
    let mysql = "mysql> select 1;\n+----+-------+\n| id | email |\n+----+-------+\n|  1 | a, b  |\n|  3 | c     |\n+----+-------+\n2 rows in set (0.00 sec)\n";
    let markdown =
        "# Users\n\nSome, prose.\n\n| id | email |\n|---:|:--|\n| 1 | a, b |\n| 3 | `c` |\n\nMore prose.\n";
    for table in [
        psql,
        mysql,
        markdown,
        "id | email\n-|-\n1 | a, b\n3 | c",
        "id,email\n--,-----\n1,\"a, b\"\n3,c\n\n(2 rows affected)\n",
    ] {
        for table in [
            table.to_owned(),
            table.replace('\n', "\r\n"),
            format!("{table}\n\n{table}").replace("Time: 1 ms", ""),
        ] {
            let (keys, report) = read_with(table.as_bytes(), &flags("--column email")).unwrap();
            assert!(
                keys.chunks(2).all(|keys| keys == ["a, b", "c"]) && !keys.is_empty(),
                "{table}: {keys:?}"
            );
            assert!(report.warnings.is_empty(), "{table}: {:?}", report.warnings);
        }
        refuses(table, "", &["several columns", "\"email\""]);
    }
    gives_cleanly("| a |\n|---|\n| x\\|y |\n| - |\n", "--column a", &["x|y", "-"]);
    gives_cleanly("Title\n-----\nkey\n", "", &["Title", "-----", "key"]);
    gives_cleanly("id,body\n1,\"x\n|a|b|\n|-|-|\n\"\n", "--column id", &["1"]);
}

#[test]
fn a_header_may_be_a_comment() {
    let feed = "########\n# A \"feed, of hashes\n#\n# date,hash,reason\n2024,ab,x\n2025,cd,y\n# END (2 entries, in all)\n";
    for (options, keys) in [
        ("--column date", ["2024", "2025"]),
        ("--column hash", ["ab", "cd"]),
        ("--column 2", ["ab", "cd"]),
        ("--column 2 --header", ["ab", "cd"]),
        ("--column # date", ["2024", "2025"]),
    ] {
        gives_cleanly(feed, options, &keys);
    }
    gives_cleanly("#date,hash\n2024,ab\n2025,cd\n# end\n", "--column date", &["2024", "2025"]);
    gives_cleanly("# \"a\",\"b\"\n\"1\", \"2\"\n", "--column a", &["1"]);
    gives_cleanly("# email\nid,email\n1,a\n2,b\n", "--column email", &["a", "b"]);
    gives("colour,name\n#fff,white\n", "--column colour", &["#fff"]);
}

#[test]
fn nulls_and_spreadsheet_numbers_are_noticed() {
    is_mended_by("id,n\nNULL,1\n\\N,2\nNA,3\n", "--column id", "--null NULL --null \\N", &["NA"]);
    is_mended_by("192.0.2.1\n\\N\n", "--key-type ip", "--null \\N", &["192.0.2.1"]);
    gives_cleanly("NULL\nnot known\n", "--null not known", &["NULL"]);
    warns("id\n123.0\n7.0\n", "--column id", "123.0");
    gives_cleanly("id,n\n=\"007\",1\n\"=\"\"008\"\"\",2\n", "--column id", &["007", "008"]);
}

#[test]
fn one_broken_record_can_be_skipped() {
    for broken in ["\"x\"y,2", "\"open,2", "2,\"open", "2,3,4"] {
        for end in ["5,6\n", "\"5\",6\n"] {
            let table = format!("a,b\n1,\"two\nlines\"\n{broken}\n3,4\n{end}");
            is_mended_by(&table, "--column a", "--skip-invalid", &["1", "3", "5"]);
            warns(table.replace('\n', "\r\n"), "--column a --skip-invalid", "(1, the first on line 4)");
        }
    }
    for broken in
        [r#"{"meta": 1}"#, r#"{"a": "x"y"}"#, r#"{"a": "open"#, r#"{"a": 2,"#, r#"{"a":"#, r#"{"a": [2]}"#]
    {
        is_mended_by(
            format!("{{\"a\": 1}}\n{broken}\n{{\"a\": 3}}\n"),
            "--column a",
            "--skip-invalid",
            &["1", "3"],
        );
    }
}

#[test]
fn columns_may_be_lined_up_with_spaces() {
    let table = "NAME    ADDRESS     NOTE\nann     192.0.2.1   a long note\n  bob\t192.0.2.2   x\n";
    is_mended_by(table, "--key-type ip --column address", "--delimiter space", &["192.0.2.1", "192.0.2.2"]);
    gives_cleanly(table, "--delimiter space --column name", &["ann", "bob"]);
    warns("a b\n1 2\nx y 3\n", "--delimiter space --column b", "shifts");
}

#[test]
fn the_evident_column_is_suggested() {
    is_mended_by(
        "id,email\n1,a@x.example\n2,b@x.example\n",
        "",
        "--column email",
        &["a@x.example", "b@x.example"],
    );
    is_mended_by(
        "1,a.example\n2,b.example\n",
        "--key-type domain",
        "--column 2",
        &["a.example", "b.example"],
    );
    is_mended_by("id\n1\n2\n", "--name a.csv", "--header", &["1", "2"]);
    assert_eq!(suggestion("a,b\nx,y\nz,w\n", ""), "");
    let error = read_with(b"id,secret\n1,a@x.example\n", &flags("")).unwrap_err();
    assert!(
        error.to_string().contains("secret") && !error.message().redacted().to_string().contains("secret")
    );
}

#[test]
fn nested_json_is_read_by_paths() {
    let rows =
        r#"{"meta": {"id": 0}, "data": {"rows": [{"id": "a", "x": [{"id": 9}]}, {"id": 2}, {"other": 1}]}}"#;
    gives_cleanly(rows, "--select $.data.rows[*].id", &["a", "2"]);
    gives_cleanly(rows, "--select $.*.id", &["0"]);
    gives_cleanly("{\"u\":{\"id\":1}}\n{\"u\":{\"id\":2}}\n", "--select $.u.id", &["1", "2"]);
    gives_cleanly(r#"{"a": []}"#, "--select $.a[*].id", &[]);
    refuses(r#"{"error": "no"}"#, "--select $.a[*]", &["nothing in the JSON matches"]);
    warns(rows, "--select $.meta.id --select $.Data", "path number 2");
    gives_cleanly(r#"["a"]"#, "--inherited --select $.list[*]", &["a"]);

    let feed = r#"{"names": ["x", "y", "z"], "v4": [{"ip": "192.0.2.1", "n": 1}], "v6": [{"ip6": "::1"}]}"#;
    is_mended_by(feed, "", "--select $.v4[*].ip --select $.v6[*].ip6", &["192.0.2.1", "::1"]);
    is_mended_by(
        r#"{"7": [{"ioc": "a.example"}], "8": [{"ioc": "b.example"}]}"#,
        "",
        "--select $[*][*].ioc",
        &["a.example", "b.example"],
    );
    is_mended_by(r#"[{"n": 1, "host": "a.example"}]"#, "", "--column host", &["a.example"]);
    assert_eq!(suggestion(r#"{"errors": ["slow", "down"]}"#, ""), "");
}

#[test]
fn nothing_that_looks_like_data_is_passed_over_in_silence() {
    gives("pass\n|\n|-|\nqwerty\n", "", &["pass", "|", "|-|", "qwerty"]);
    gives("a.example\n|e|\n|-|\nb.example\n", "", &["a.example", "|e|", "|-|", "b.example"]);
    warns("| e |\n|---|\n| x |\n\nb.example\n", "", "outside of the table");
    warns("# export\nid,tag\n# 1,a\n2,b\n", "--column tag", "comments that look like rows");
    gives_cleanly("id,e,n\n1,a,A\nE,ID\nb,2\n", "--column e", &["a", "b"]);
    gives_cleanly("id,e\n1,a\ne,id\nb,2\n", "--column 2 --header", &["a", "b"]);
    gives_cleanly("# Updated: Jan 1, 2026\nid,host\n1,a\n", "--column 2 --header", &["a"]);
    gives_cleanly("email\na\nb\n(2 rows)\n", "--column email", &["a", "b"]);
    gives_cleanly(" e \n---\n a\n\n(1 Zeile)\n", "", &["a"]);
}

#[test]
fn a_guess_is_not_suggested() {
    for list in [
        r#"{"allow": ["a.example"], "deny": ["b.example"]}"#,
        r#"{"a.example": ["phish"], "b.example": ["scam"]}"#,
        r#"{"a.example": {"n": 1}, "b.example": {"n": 2}}"#,
        r#"[["a", 1], ["b", 2]]"#,
        "from\tpeer\n192.0.2.0\t192.0.2.9\n",
        "code,wiki\nDE,https://a.example/1\nFR,https://a.example/2\n",
        "shop.example##.ad\nnews.example#@#.banner\n",
    ] {
        assert_eq!(suggestion(list, ""), "", "{list}");
    }
}

#[test]
fn an_address_family_that_is_empty_today_is_selected_too() {
    let feed = r#"{"tags":[],"v4":[],"v6":["2001:db8::1"]}"#;
    is_mended_by(feed, "", "--select $.v6[*] --select $.v4[*]", &["2001:db8::1"]);
}
