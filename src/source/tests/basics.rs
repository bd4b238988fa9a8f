//! Ordinary lists in each text format.

use proptest::prelude::*;

use super::*;
use crate::testing::seeded;

#[test]
fn lines_have_comments_only_where_people_mean_them() {
    let text = "# title\r\n\r\n#\n##x\n#tag\rC#\n//cdn/x\n// note\n//\n1.2.3.4  # note\na #b\n\u{feff}\u{a0}padded\t\nlast";
    let report = gives(text, "", &["#tag", "C#", "//cdn/x", "1.2.3.4", "a #b", "padded", "last"]);
    assert_eq!(
        (report.format, report.encoding, report.comments, report.blanks),
        (Format::Lines, "UTF-8", 6, 1)
    );
    gives("\u{feff} a \r\n\n# b\na\0\n", "--format raw", &[" a ", "# b", "a\0"]);
    gives("[::1]\n[2001:db8::1]\n", "", &["[::1]", "[2001:db8::1]"]);
    gives("{1234-abcd}\n{5678-abcd}\n", "", &["{1234-abcd}", "{5678-abcd}"]);
    gives("", "", &[]);
}

#[test]
fn hosts_files_give_their_names() {
    let text = "#no space\n127.0.0.1 localhost\n::1\tip6-localhost ip6-loopback\nfe80::1%lo0 localhost\n0.0.0.0 0.0.0.0\n0.0.0.0 a.example b.example#c\n";
    assert_eq!(gives(text, "--name hosts.txt", &["a.example", "b.example"]).format, Format::Hosts);
    gives("0.0.0.0\ta.example\n0.0.0.0\tb.example\n", "", &["a.example", "b.example"]);
    let long_preamble = format!("{}0.0.0.0 a.example\n", "# licence\n".repeat(30_000));
    gives(long_preamble, "", &["a.example"]);
    refuses(format!("{}stray\n", "0.0.0.0 a.example\n".repeat(30)), "", &["line 31", "--format lines"]);
    refuses("192.0.2.1\t5\n192.0.2.2\t7\n", "", &["several columns"]);
}

#[test]
fn resaved_tables_give_the_same_keys() {
    let clean = "id,Code,note\n1,NA,\"x, y\"\n2,007,\"two\nlines\"\n3,,\n4,\"é \"\"q\"\"\",\n";
    let variants = [
        clean.to_owned(),
        clean.replace('\n', "\r\n"),
        clean.replace('\n', "\r"),
        clean.replace(',', ";"),
        clean.replace(',', "\t"),
        clean.replace(',', "|"),
        clean.replace(',', " , "),
        format!("sep=;\n{}", clean.replace(',', ";")),
        format!("\u{feff}Export, June\n\n{clean}\n,,\n"),
        format!("Export;;\n;;\n{}", clean.replace(',', ";")),
    ];
    for text in variants {
        for bytes in [
            text.clone().into_bytes(),
            utf16(&format!("\u{feff}{text}"), u16::to_le_bytes),
            gzip(text.as_bytes()),
        ] {
            gives(bytes, "--column code", &["NA", "007", "é \"q\""]);
        }
    }
}

#[test]
fn columns_are_picked_by_position_too() {
    gives("a,b\nc,d\n", "--column 2", &["b", "d"]);
    assert!(gives("\na,b\nc,d\n", "--column 2 --header", &["d"]).warnings.is_empty());
    gives("a:b\nc:d", "--column 1 --delimiter :", &["a", "c"]);
    assert!(
        gives("email\nx\n", "--name list.CSV.gz", &["email", "x"]).warnings.messages()[0]
            .to_string()
            .contains("--header")
    );
    gives("email\nx\n", "--mime text/csv --header", &["x"]);
    gives("url\na;b\nc;d\n", "--column url", &["a;b", "c;d"]);
}

#[test]
fn ambiguous_tables_are_refused_by_cause() {
    refuses("Title\nid,email\n1,x\n2,y\n", "", &["several columns", "--column", "\"id\", \"email\""]);
    refuses("id,email\n1,x\n", "--column mail", &["no row holds", "\"email\""]);
    refuses("id,email\n1,x\n", "--column 3", &["from 1 to 2"]);
    refuses("id,email\n1,x\n", "--column 0", &["from 1 to 2"]);
    refuses("Title,\nid,email\n1,x\n", "--column 2 --header", &["title"]);
    refuses("a,A\n1,2\n", "--column a", &["two columns"]);
    refuses("a;1,5\nb;2,5\n", "--column 1", &["--delimiter"]);
    refuses("name,id\nSmith, J,7\n", "--column id", &["line 2", "more cells"]);
    refuses("id,name,mail,note\n1,Al,a,\n2,Doe, J,j,\n", "--column mail", &["line 3", "more cells"]);
    refuses("a,b\n1,2\n\"open,3\n4,5\n", "--column a", &["line 3", "never closed"]);
    refuses("a,b\n\"x\"y,2\n", "--column a", &["line 2", "closing quote"]);
    refuses("a\n", "--format lines --column 1", &["--format csv"]);
}

#[test]
fn inherited_table_options_apply_only_to_tables() {
    gives("a\nb\n", "--inherited --column email", &["a", "b"]);
    gives("email\nb\n", "--inherited --column email", &["b"]);
    gives("email\n\"b\"\n", "--inherited --header", &["b"]);
    refuses("id,mail\n1,b\n", "--inherited --column email --mime text/plain", &["no row holds"]);
}

#[test]
fn json_keeps_strings_and_numbers_as_written() {
    let keys = [" a ", "1.50", "1e3", "123456789012345678901234567890", "😀\"\0"];
    let array = r#"[" a ", 1.50, 1e3, 123456789012345678901234567890, null, "", "\ud83d\ude00\"\u0000"]"#;
    assert_eq!(gives(array, "", &keys).blanks, 2);
    gives(
        format!("\u{feff}\r\n{{\"about\": {{\"keys\": [\"]\"]}}, \"keys\": {array}}}\n"),
        "--name list.txt",
        &keys,
    );
    gives(r#"[{"ID": 1.0, "x": [{}, true]}, {"id": "b"}, {"id": null}]"#, "--column id", &["1.0", "b"]);
    assert_eq!(gives("{\"id\":\"a\"}\r\n\r\n{\"id\":2}", "--column id", &["a", "2"]).format, Format::Jsonl);
    gives("\"a\"\n\"b\"\n", "", &["a", "b"]);
    gives("1\n\"b\"\n", "--name x.ndjson", &["1", "b"]);
}

#[test]
fn bad_json_is_refused_by_cause() {
    refuses("[\"a\",\n\"b\"", "", &["line 2", "cut short"]);
    refuses("[\"a\",\n]", "", &["line 2", "expected a value"]);
    refuses("['a']", "", &["invalid JSON"]);
    refuses("// note\n[\"a\"]", "", &["invalid JSON"]);
    refuses("[\"a\"] x", "", &["more follows"]);
    refuses("[007]", "", &["invalid JSON"]);
    refuses(r#"{"id": "not_found"}"#, "--column id --name list.json", &["error reply", "--format jsonl"]);
    refuses("[true]", "", &["not keys"]);
    refuses(r#"["\ud800"]"#, "", &["surrogate"]);
    refuses(r#"{"error": "forbidden"}"#, "--name list.csv", &["error reply"]);
    refuses(r#"[{"id": 1, "name": 2}]"#, "", &["--column", "\"id\", \"name\""]);
    refuses(r#"[{"id": 1}, {"name": 2}]"#, "--column id", &["lacks"]);
    refuses("[".repeat(100_000), "", &["nested"]);
    refuses(format!("{{\"x\":{}", "[".repeat(100_000)), "", &["nested more than 64"]);
}

#[test]
fn encodings_are_marked_or_named_and_never_guessed() {
    assert_eq!(gives(utf16("\u{feff}é\r\n東京", u16::to_be_bytes), "", &["é", "東京"]).encoding, "UTF-16BE");
    refuses(b"a\r\nb\r\ncaf\xe9\r\n", "", &["line 3", "--encoding"]);
    refuses(b"a,b\n1,\xe9\n", "--column a", &["line 2", "--encoding"]);
    refuses(b"[\n\"\xe9\"]", "", &["line 2", "--encoding"]);
    refuses(b"a\n\xe6\x9d", "", &["line 2", "UTF-8"]);
    gives(b"caf\xe9\n", "--encoding windows-1252", &["café"]);
    gives("\u{feff}café\n", "--encoding windows-1252", &["café"]);
    refuses(utf16("abc\ndef\n", u16::to_le_bytes), "", &["--encoding utf-16le"]);
    gives(utf16("abc\ndef\n", u16::to_le_bytes), "--encoding utf-16le", &["abc", "def"]);
}

#[test]
fn compressed_streams_must_be_whole() {
    let zstd = |bytes: &[u8]| zstd::encode_all(bytes, 1).unwrap();
    for (name, compress) in [("gzip", gzip as fn(&[u8]) -> Vec<u8>), ("zstd", zstd)] {
        let (first, second) = (compress(b"a\nb"), compress(b"c\nd\n"));
        let both = [first.clone(), second].concat();
        assert_eq!(gives(&both, "", &["a", "bc", "d"]).compression, Some(name));
        for cut in (4..both.len()).filter(|&cut| cut != first.len()) {
            refuses(&both[..cut], "", &[name, "truncated"]);
        }
        refuses(
            compress(&b"a\n".repeat(5 << 20)),
            "--format raw",
            &["after decompression", "--max-list-bytes"],
        );
    }
}

#[test]
fn other_kinds_of_file_are_refused_as_what_they_are() {
    refuses("\n <!DOCTYPE html><p>Sign in", "--format raw", &["HTML"]);
    refuses("<h1>Forbidden</h1>", "--format lines", &["HTML"]);
    refuses("Forbidden", "--mime text/html", &["HTML"]);
    refuses(b"PK\x03\x04rest", "", &["spreadsheet"]);
    refuses("%PDF-1.7", "", &["PDF"]);
    refuses(b"a\nb\n\0\0\0", "", &["line 3", "binary"]);
    gives("<img src=x onerror=alert(1)>\n", "", &["<img src=x onerror=alert(1)>"]);
}

#[test]
fn likely_misreads_are_warned_of() {
    let cases = [
        ("a\n#note\n", "", "start with '#' (1, the first on line 2)"),
        ("cafe\u{301}\n", "", "--key-type nfc"),
        ("10.0.0.0/8\n", "", "only as text"),
        ("a,b\nc,d\n", "--name list.txt", "--column"),
        ("title\n0.0.0.0 a.example\n", "", "--format hosts"),
        ("abc", "--mime application/x-www-form-urlencoded", "--data-binary"),
        ("[\"a \"]", "", "white space"),
        ("id\n1.23E+15\n", "--column id", "rounded"),
        ("a,b\n1,2\n3\n", "--column b", "end before"),
        ("a,b\n1,2,\n3,4,\n", "--column b", "more cells than the header"),
        ("192.0.2.1\tUS\n192.0.2.2\tDE\n", "", "--column 1"),
        ("a\nb\n", "--inherited --column 1 --header", "--format csv"),
        ("café\n", "--encoding latin1", "looks like UTF-8"),
        ("ab\nxyz\n", "--key-type hex --skip-invalid", "invalid keys (1, the first on line 2)"),
    ];
    for (text, options, words) in cases {
        let warnings = read_with(text.as_bytes(), &flags(options)).unwrap().1.warnings;
        assert!(
            warnings.messages().len() == 1 && warnings.messages()[0].to_string().contains(words),
            "{text}: {warnings:?}"
        );
    }
    assert!(gives("a,b\nc\nd\n", "", &["a,b", "c", "d"]).warnings.is_empty());
}

#[test]
fn only_keys_are_limited_in_size() {
    let (huge, longest) = ("x".repeat(1 << 20), "k".repeat(16_384));
    gives(format!("# {huge}\na # {huge}\n{longest}\n"), "", &["a", &longest]);
    gives(format!("a,b\n1,\"{huge}\"\n2,{huge}"), "--column a", &["1", "2"]);
    gives(format!("[{{\"b\":\"{huge}\",\"a\":1}}]"), "--column a", &["1"]);
    for key in [&huge, &format!("{longest}k")] {
        refuses(format!("a\n{key}"), "", &["line 2", "--max-key-bytes"]);
        refuses(format!("a\n{key}"), "--column a", &["line 2", "--max-key-bytes"]);
        refuses(format!("[\n\"{key}\"]"), "", &["line 2", "--max-key-bytes"]);
    }
}

proptest! {
    #![proptest_config(seeded(96))]

    /// The padding puts the end of the first chunk somewhere among the keys.
    #[test]
    fn keys_survive_any_chunk_boundary(keys in proptest::collection::vec("[a-zé😀]([a-z東,\"\\\\ ]{0,4}[a-z😀])?", 1..12), short in 0..60usize, end in "\n|\r\n|\r") {
        let padding = "p".repeat((128 << 10) - 16 - short);
        let expected: Vec<&str> = keys.iter().map(String::as_str).collect();
        let report = gives(format!("# {padding}{end}{}{end}", keys.join(&end)), "--format lines", &expected);
        prop_assert_eq!(report.blanks, 0);
        let rows: Vec<String> = keys.iter().map(|key| format!("x,\"{}\"", key.replace('"', "\"\""))).collect();
        gives(format!("pad,key{end}{padding},{end}{}", rows.join(&end)), "--column key", &expected);
        gives(format!("{{\"pad\":\"{padding}\",\"keys\":{}}}", serde_json::json!(keys)), "", &expected);
    }
}
