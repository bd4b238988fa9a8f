use rand::seq::IndexedRandom;

use super::containers::{bzip2, parquet_of, tar, xlsx, xz, zip};
use super::*;
use crate::testing::fuzz;

#[test]
fn fuzz_key_lists() {
    let (packed, wide, squeezed) = (
        gzip(b"a\nb\n"),
        utf16("\u{feff}a;b\r\n1;é\r\n", u16::to_le_bytes),
        zstd::encode_all(&b"a\nb\n"[..], 1).unwrap(),
    );
    let corpus: [&[u8]; 26] = [
        "# c\na\r\n#t\n// n\n\u{feff}é # x\n10.0.0.0/8\n".as_bytes(),
        b"127.0.0.1 localhost\n0.0.0.0 a.example b # c\n",
        "sep=;\nT\na;b\n\"x\"\"\ny\";é\n 1 ; 2\n".as_bytes(),
        b"a,b\n1,2\n\"3\",4\n",
        r#"["a", -1.5e3, null, "\u00e9\n", "東"]"#.as_bytes(),
        br#"{"x": [{"y": true}], "keys": [{"a": "1", "b": {}}]}"#,
        "{\"a\":\"::1\"}\n{\"a\":\"Bücher.example\"}\n\"00ff\"\n".as_bytes(),
        b"a.example #x\n1.2.3.4 - 1.2.3.9\n00112233445566778899:7\nb[.]example,x\n; c\n",
        b" a | b \n---+---\n 1 | x\n(1 row)\n",
        b"+---+---+\n| a | b |\n+---+---+\n| 1 | NULL |\n+---+---+\n",
        b"# T\n\n| a | b |\n|:-|-:|\n| `1` | x\\|y |\n",
        b"## banner\n# a,b\n=\"007\",2\n\"open,3\na,b\n# end\n",
        b"# a b\nx   1.2.3.4\n y\t2\n",
        br#"{"d": {"r": [{"a": "a.example"}, {"b": [1]}], "1": ["::1"]}}"#,
        b"{\"a\":\"x\"y\"}\n{\"a\":\n{\"a\":\"\xe9\"}\n{\"b\":1}\n",
        b"1.2.3.0/24\n::ffff:1.2.3.0/120\n2001:db8::1-2001:db8::ff\n*.a.example\n.b.example\n",
        b"#fields\ta\tb\n192.0.2.0\t256\n::\t32\n",
        b"allow 1.2.3.4; /* a\n*/ !b.test http://c.test/x # d\n",
        b"local-zone: a.test redirect\nlocal-data: \"a.test A 0.0.0.0\"\nlocal-zone: b.a.test inform\n",
        rules::ADBLOCK.as_bytes(),
        rules::DNSMASQ.as_bytes(),
        rules::UNBOUND.as_bytes(),
        rules::RPZ.as_bytes(),
        &packed,
        &wide,
        &squeezed,
    ];
    let choices = [
        "",
        "--column a",
        "--column 2 --header",
        "--name a.csv",
        "--format raw",
        "--format hosts",
        "--format json",
        "--format jsonl --column a",
        "--encoding shift_jis",
        "--key-type domain --skip-invalid",
        "--key-type ip --skip-invalid",
        "--key-type hex --skip-invalid",
        "--key-type nocase",
        "--subdomains",
        "--format adblock",
        "--format rpz --skip-invalid",
        "--key-type domain",
        "--key-type hex",
        "--column a --skip-invalid",
        "--format jsonl --column a --skip-invalid",
        "--delimiter space --column b --null x",
        "--select $.d.r[*].a --select $.*.*",
        "--key-type ip --extract --exception-prefix !",
        "--key-type domain --extract --name a.csv",
        "--key-type url --skip-invalid",
        "--key-type email --extract",
        "--key-type int --skip-invalid",
        "--column a --where b>=1 --skip-invalid",
        "--select $.d.r[*].a --where b!=1",
        "--key-type ip --column 1 --range-size 2 --skip-invalid",
    ]
    .map(flags);
    fuzz(&corpus, 6000, |input, rng| {
        let flags = choices.choose(rng).unwrap();
        let outcome = read_with(input, flags);
        if let Ok((keys, report)) = &outcome {
            assert!(keys.len() as u64 == report.given() && keys.iter().all(|key| !key.is_empty()));
        }
        if let (Some(Format::Json), Ok(mut strings)) =
            (flags.options.format, serde_json::from_slice::<Vec<String>>(input))
        {
            strings.retain(|key| !key.is_empty());
            assert_eq!(outcome.unwrap().0, strings);
        }
    });
}

#[test]
fn fuzz_containers() {
    let files: [(&str, &[u8]); 2] = [("a.txt", b"a\nb\n"), ("__MACOSX/._a.txt", b"\0")];
    let sheet = xlsx(&[("S", r#"<row><c t="s"><v>0</v></c></row><row><c s="1"><v>7</v></c></row>"#)]);
    let corpus = [
        xz(b"a\nb\n"),
        bzip2(b"a\nb\n"),
        zip(&files),
        tar(&files),
        sheet,
        parquet_of(&[Some("a"), None, Some("a")], "UNCOMPRESSED"),
    ];
    let choices =
        ["", "--column 1", "--member *.txt", "--key-type hex --skip-invalid", "--column 1 --where 1!=a"]
            .map(flags);
    fuzz(&corpus.each_ref().map(Vec::as_slice), 3000, |input, rng| {
        if let Ok((keys, report)) = read_with(input, choices.choose(rng).unwrap()) {
            assert_eq!(keys.len() as u64, report.given());
        }
    });
}
