use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::io::BufRead;

use axum::http::Method;
use serde_json::value::RawValue;
use yaml_rust2::{Yaml, YamlLoader};

use super::batch::{self, Rules, Syntax};
use super::edit_batch;
use super::fast_path::PlainGet;
use super::keys::with_gaps;
use super::lookup::SingleLookup;
use super::params::{Params, decode};
use super::problem::Problem;
use super::routes::routes;
use crate::code::Code;
use crate::edits::Time;
use crate::server::{RequestKind, Right};
use crate::testing::fuzz;

fn openapi() -> Yaml {
    YamlLoader::load_from_str(include_str!("../../openapi.yaml")).unwrap().remove(0)
}

fn parse(body: &[u8], syntax: Syntax, max_keys: usize) -> Result<Vec<Cow<'_, str>>, Problem> {
    Ok(batch::parse(body, syntax, Rules { max_keys, allows_gaps: false })?.keys)
}

fn batch(body: &str, syntax: Syntax) -> Result<Vec<String>, String> {
    let keys = parse(body.as_bytes(), syntax, 4)
        .map_err(|problem| format!("{}: {}", problem.code.name(), problem.detail))?;
    Ok(keys.into_iter().map(String::from).collect())
}

#[test]
fn openapi_has_exactly_the_routes_and_marks_the_writes() {
    let document = openapi();
    let mut documented = BTreeSet::new();
    for (path, item) in document["paths"].as_hash().unwrap() {
        for (method, operation) in
            item.as_hash().unwrap().iter().filter(|(key, _)| key.as_str() != Some("parameters"))
        {
            let is_write = !operation["security"][0]["adminToken"].is_badvalue();
            documented.insert((
                method.as_str().unwrap().to_uppercase(),
                path.as_str().unwrap().to_owned(),
                is_write,
            ));
        }
    }
    let mut served = BTreeSet::new();
    for route in routes() {
        // openapi.yaml describes a gateway's route as a `GET`.
        let gateway = route.gateway.map(|_| (Method::GET, Right::Read));
        let operations = route.operations.iter().map(|operation| (operation.method.clone(), operation.right));
        for (method, right) in operations.chain(gateway) {
            for prefix in route.prefixes {
                let path = format!("{prefix}{}", route.path.replace("{*key}", "{key}"));
                let path = path.replace("/range/{key}", "/range/{prefix}");
                served.insert((method.to_string(), path, !matches!(right, Right::Public | Right::Read)));
            }
        }
    }
    assert_eq!(documented, served);
    assert_eq!(document["info"]["version"].as_str(), Some(env!("CARGO_PKG_VERSION")));
}

#[test]
fn the_routes_that_the_fast_path_answers_are_lookups_for_any_reader() {
    let mut answered = 0;
    for route in routes() {
        for prefix in route.prefixes {
            let path = format!("{prefix}{}", route.path).replace("{name}", "a").replace("{*key}", "b/c");
            if SingleLookup::parse(&path, None).is_some() {
                let get = route.operations.iter().find(|operation| operation.method == Method::GET);
                assert!(get.is_some_and(|get| get.right == Right::Read), "{path}");
                assert!(matches!(route.label.kind(&Method::GET), RequestKind::Lookup), "{path}");
                answered += 1;
            }
        }
    }
    assert_eq!(answered, 8);
}

#[test]
fn openapi_has_exactly_the_error_codes() {
    let document = openapi();
    let documented = document["components"]["schemas"]["Code"]["enum"].as_vec().unwrap();
    assert!(
        documented.iter().map(|code| code.as_str().unwrap()).eq(Code::ALL.iter().map(|code| code.name()))
    );
}

#[test]
fn escapes_are_decoded_once_and_strictly() {
    assert_eq!(decode("a%252Fb+%e6%9D%B1", false).unwrap(), "a%2Fb+東");
    assert_eq!(decode("a+b%2B", true).unwrap(), "a b+");
    for bad in ["100%", "%4", "%zz", "%+1", "%ff", "%e6%9d", "%ed%a0%80", "%é"] {
        assert!(decode(bad, false).is_err(), "{bad}");
    }
}

#[test]
fn batches_keep_positions_and_spellings() {
    let expected = Ok(vec![" a".to_owned(), String::new(), "1.50".into(), "é\"".into()]);
    assert_eq!(batch(r#" { "keys" : [" a", "",1.50 , "\u00e9\""] } "#, Syntax::Either), expected);
    assert_eq!(batch("\u{feff} a\r\n\n1.50\né\"\n", Syntax::Either), expected);
    assert_eq!(batch("[x]\r\r\n", Syntax::Lines), Ok(vec!["[x]\r".into()]));
    assert_eq!((batch("", Syntax::Lines), batch("[ ]", Syntax::Json)), (Ok(vec![]), Ok(vec![])));
    for bad in [
        "",
        "a",
        "[null]",
        "[01]",
        "[\"a\",]",
        "[\"a\"",
        "[\"a\nb\"]",
        "[\"\\ud800\"]",
        "{\"key\":[]}",
        "{\"keys\":[],\"x\":1}",
        "[] []",
    ] {
        assert!(batch(bad, Syntax::Json).unwrap_err().starts_with("invalid_request"), "{bad}");
    }
    assert!(batch(&"[".repeat(100_000), Syntax::Json).unwrap_err().contains("nested"));
    for too_many in ["[1,2,3,4,5]", r#"["a","b","c","d","e"]"#, r#"["a","b","c","d","e","f"]"#] {
        assert!(batch(too_many, Syntax::Json).unwrap_err().starts_with("too_large"));
    }
    let not_utf8 = parse(&[&[b'a'; 100][..], b"\xff"].concat(), Syntax::Lines, 4).unwrap_err();
    assert!(not_utf8.detail.starts_with("byte 100 "), "{}", not_utf8.detail);
}

#[test]
fn fuzz_batches() {
    let corpus = [
        r#"{"keys": ["a long plain key", -1.5e3, "東\u00e9\\"]}"#,
        r#"["", "abcdefgh", "\"\n"]"#,
        r#"["a9993e364706816aba3e25717850c26c9cd0d89da9993e364706816aba3e25717850c26c",",","\",\"",""]"#,
        "a\r\n\nb",
    ]
    .map(str::as_bytes);
    fuzz(&corpus, 100_000, |input, _| {
        let ours = parse(input, Syntax::Json, usize::MAX);
        if let Ok(strings) = serde_json::from_slice::<Vec<String>>(input) {
            assert_eq!(ours.unwrap(), strings);
        } else if ours.is_ok() {
            serde_json::from_slice::<serde::de::IgnoredAny>(
                input.strip_prefix("\u{feff}".as_bytes()).unwrap_or(input),
            )
            .unwrap();
        }
        if let Ok(lines) = parse(input, Syntax::Lines, 8) {
            assert!(lines.len() <= 8 && lines.iter().all(|line| !line.contains('\n')));
        }
    });
}

#[test]
fn fuzz_batches_of_several_sets_with_gaps() {
    let corpus: [&[u8]; 4] = [
        br#"{"a": ["x", null, "\ud800", "y"], "b":[], "c-1":["\u00e9",true,"",""]}"#,
        b"{}",
        b"a\r\n\nb",
        b"first\n\xff\r\nsecond\n\xc3\n\xc3\xa9\n",
    ];
    let rules = Rules { max_keys: 12, allows_gaps: true };
    let mut gaps_in_lines = 0;
    fuzz(&corpus, 100_000, |input, _| {
        let content = input.strip_prefix("\u{feff}".as_bytes()).unwrap_or(input);
        if let Ok(keys) = batch::parse(input, Syntax::Lines, rules) {
            gaps_in_lines += keys.gaps.len();
            let expected = BufRead::split(content, b'\n').map(|line| {
                let mut line = line.unwrap();
                line.pop_if(|last| *last == b'\r');
                String::from_utf8(line).ok().map(Cow::from)
            });
            assert_eq!(with_gaps(keys.keys, &keys.gaps), expected.collect::<Vec<_>>());
        }
        let Ok(sets) = batch::parse_sets(input, rules) else { return };
        let theirs: BTreeMap<String, Vec<&RawValue>> = serde_json::from_slice(content).unwrap();
        assert!(theirs.len() == sets.len() && theirs.values().map(Vec::len).sum::<usize>() <= 12);
        for (name, keys) in sets {
            let expected = theirs[name.as_str()].iter().map(|raw| match raw.get().as_bytes()[0] {
                b'-' | b'0'..=b'9' => Some(raw.get().into()),
                _ => serde_json::from_str::<String>(raw.get()).ok().map(Cow::from),
            });
            assert_eq!(with_gaps(keys.keys, &keys.gaps), expected.collect::<Vec<_>>());
        }
    });
    assert!(gaps_in_lines > 0, "no line was invalid");
}

#[test]
fn fuzz_edit_batches() {
    let corpus = [
        r#"{"add":["a", 1.50, {"key":"\u00e9","ttl":"15m"}],"remove":[{"key":7,"expires_at":"2030-01-01T00:00:00+01:00"}]}"#,
        r#"{"ttl":1e3,"remove":["",""],"add":null}"#,
        r#"{"if":"longer","reason":"r","add":[{"key":"a","if":"own","by":"b","at":"2030-01-01T00:00:00.5Z","reason":""}]}"#,
    ];
    fuzz(&corpus.map(str::as_bytes), 50_000, |input, _| {
        let author = edit_batch::Author { name: "a", may_restore: true, now: Time(1) };
        let Ok(edit_batch::Batch { requests, .. }) = edit_batch::parse(input, Default::default(), author, 6)
        else {
            return;
        };
        assert!(requests.len() <= 6);
        assert!(
            requests.iter().all(|request| request.expires <= Time::LATEST || request.expires == Time::NEVER)
        );
    });
}

#[test]
fn fuzz_percent_decoding() {
    fuzz(
        &["key=a%2Fb+%E6%9D%B1&min_generation=7", "%41é%c3%a9=&&x"].map(str::as_bytes),
        100_000,
        |input, _| {
            let text = String::from_utf8_lossy(input);
            let escaped: String = text.bytes().map(|byte| format!("%{byte:02x}")).collect();
            assert_eq!(decode(&escaped, true).unwrap(), text);
            let mut params = Params::new(Some(&text));
            if let Ok(Some(key)) = params.text("key") {
                assert!(
                    url::form_urlencoded::parse(text.as_bytes())
                        .any(|(name, value)| name == "key" && value == key)
                );
            }
            let _ = (params.count("min_generation"), params.finish());
        },
    );
}

#[test]
fn fuzz_fast_path_requests() {
    let corpus = [
        "GET /contains/a%2Fb?x=1 HTTP/1.1\r\nHost: h\r\nAccept: text/plain\r\nConnection: keep-alive\r\n\r\n",
        "GET /bloom?key=a HTTP/1.1\r\nContent-Length: 0\r\n\r\n",
    ];
    fuzz(&corpus.map(str::as_bytes), 100_000, |input, _| {
        let Some(plain) = PlainGet::parse(input) else { return };
        let target =
            String::from_utf8_lossy(input).split(' ').nth(1).unwrap().parse::<axum::http::Uri>().unwrap();
        assert_eq!((plain.path, plain.query), (target.path(), target.query()));
        assert!(
            PlainGet::parse(&input[..input.len() - 1]).is_none()
                && PlainGet::parse(&[input, b"G"].concat()).is_none()
        );
        assert!(!String::from_utf8_lossy(input).to_lowercase().contains("\ncontent-length:"));
    });
}

#[test]
fn the_bound_on_keys_counts_every_separator_of_a_long_body() {
    for length in [0, 1, 63, 64, 65, 255 * 64, 255 * 64 + 1, 100_000] {
        let most = |body: &str, syntax| batch::most_keys(body.as_bytes(), syntax, usize::MAX);
        let (commas, lines) = (format!("\u{feff}[{}", ",".repeat(length)), "[,\n\n".repeat(length));
        assert_eq!([most(&commas, Syntax::Either), most(&commas, Syntax::Lines)], [length + 1, 1]);
        assert_eq!([most(&lines, Syntax::Json), most(&lines, Syntax::Lines)], [length + 1, 2 * length + 1]);
    }
}
