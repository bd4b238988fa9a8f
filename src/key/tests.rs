use super::KeyType::*;
use super::*;

fn canonical(kind: KeyType, text: &str) -> Result<Vec<u8>, KeyError> {
    kind.canonical(text, &mut vec![1, 2, 3]).map(<[u8]>::to_vec)
}

#[test]
fn spellings_share_their_frozen_canonical_form() {
    let uuid = "123e4567-e89b-12d3-a456-426614174000";
    let cases: [(KeyType, &str, &[&str]); 22] = [
        (Nfc, "café", &["cafe\u{301}"]),
        (Nocase, "strasse é", &["STRASSE É", "Straße E\u{301}"]),
        (Nocase, "σοσ", &["ΣΟΣ", "σος"]),
        (Hex, "00ff1a", &["00FF1A", "00Ff1a", "0x00ff1A", "0X00FF1A"]),
        (Hex, "123e4567e89b12d3a456426614174000", &[uuid]),
        (Uuid, uuid, &["123E4567E89B12D3A456426614174000", "{123E4567-e89b-12d3-a456-426614174000}"]),
        (
            Domain,
            "xn--bcher-kva.example",
            &["Bücher.example.", "XN--BCHER-KVA.Example", "bu\u{308}cher。example"],
        ),
        (Domain, "_dmarc.example.com", &["_DMARC.example.com."]),
        (Ip, "192.0.2.1", &["::ffff:192.0.2.1", "::FFFF:C000:201"]),
        (Ip, "2001:db8::1", &["2001:0DB8:0:0:0:0:0:0001", "[2001:db8::1]"]),
        (Int, "1001", &["+1001", "01001", "1001.0", "1001.000", "1.001e3", "1.001000E+03"]),
        (Int, "0", &["-0", "+00", "-0.0"]),
        (Int, "-9223372036854775808", &["-09223372036854775808"]),
        (Int, "18446744073709551615", &["+18446744073709551615"]),
        (Int, "-9007199254740991", &["-9007199254740991.0"]),
        (
            Email,
            "ann+x@a.test",
            &[
                "ANN+x@A.Test.",
                "Ann <ann+x@a.test>",
                "\"Lee, <b@c>\" <Ann+x@a.test>",
                "MAILTO:ann%2Bx@a.test?cc=b@c.test",
            ],
        ),
        (
            Email,
            "straßeσi@xn--bcher-kva.test",
            &["STRAẞEΣİ@Bücher.test", "<mailto:stra%C3%9Fe%CF%83i@bücher.test>"],
        ),
        (Email, "\"a b@c\"@a.test", &["\"A B@C\"@a.test"]),
        (
            Url,
            "a.test/x/y?Q=/..\\",
            &["HTTPS://u:p@A.test:8443\\x\\.\\z\\..\\y?Q=/..\\#f", "http:a.test/x/%79?Q=%2F..%5C"],
        ),
        (
            Url,
            "evil.test/p",
            &["http://good.test%2F@evil.test/p", "//evil.test/x%3F/%2e%2E/p", "http:\\\\evil.test/p"],
        ),
        (
            Url,
            "192.0.2.1/",
            &[
                "0xc0.0.0x2.01",
                "http://192.513",
                "http://0300.0.513.",
                "[::ffff:192.0.2.1]",
                "http://[64:ff9b::c000:201]:80",
            ],
        ),
        (Url, "xn--bcher-kva.test/%C3%BC", &["Bücher。test/ü", "http://b%C3%BCcher.test/%c3%bc"]),
    ];
    for (kind, usual, others) in cases {
        let bytes = canonical(kind, usual).unwrap();
        assert_eq!(kind.spell(&bytes), usual);
        for other in others {
            assert_eq!(canonical(kind, other).unwrap(), bytes, "{kind} {other}");
        }
    }
    assert_eq!(canonical(Hex, "00ff").unwrap(), [0, 255]);
    assert_eq!(canonical(Ip, "192.0.2.1").unwrap(), [192, 0, 2, 1]);
    assert_eq!(canonical(Int, "258").unwrap(), [1, 0, 0, 0, 0, 0, 0, 1, 2]);
    assert_eq!(canonical(Int, "-1").unwrap(), [0, 255, 255, 255, 255, 255, 255, 255, 255]);
}

#[test]
fn hex_keys_of_every_length_have_every_digit_checked() {
    for len in 1..=80u8 {
        let bytes: Vec<u8> = (0..len).map(|index| index.wrapping_mul(37) ^ len).collect();
        let text: String = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
        assert_eq!(canonical(Hex, &text.to_uppercase()).unwrap(), bytes);
        assert_eq!(canonical(Hex, &text).unwrap(), bytes);
        for (at, neighbour) in (0..text.len()).zip("/:@G`g".chars().cycle()) {
            let spoilt = format!("{}{neighbour}{}", &text[..at], &text[at + 1..]);
            assert_eq!(canonical(Hex, &spoilt), Err(KeyError::Hex), "{spoilt}");
        }
    }
}

#[test]
fn different_keys_stay_different() {
    for (kind, a, b) in [
        (Text, "café", "cafe\u{301}"),
        (Text, "a", "a "),
        (Nfc, "a", "A"),
        (Hex, "00ff", "ff"),
        (Domain, "faß.de", "fass.de"),
        (Ip, "::1", "0.0.0.1"),
        (Int, "-1", "18446744073709551615"),
        (Email, "straße@a.test", "strasse@a.test"),
        (Email, "a.b@a.test", "ab@a.test"),
        (Url, "a.test/x", "a.test/X"),
        (Url, "a.test/x", "a.test/x/"),
        (Url, "a.test/x", "a.test/x?"),
        (Url, "http://a.test\\@b.test/", "b.test"),
    ] {
        assert_ne!(canonical(kind, a).unwrap(), canonical(kind, b).unwrap());
    }
}

#[test]
fn invalid_keys_are_named() {
    let cases: [(KeyType, KeyError, &[&str]); 12] = [
        (Hex, KeyError::Hex, &["abc", "zz", "é", " ab ", "0x", "0xa", "0x0xab", "0xab:cd"]),
        (Uuid, KeyError::Uuid, &["abcd"]),
        (
            Domain,
            KeyError::Domain,
            &["a.*.com", "..a", "a..b", ".", "http://a.com", "a b", "ü.com/x", "\u{ad}"],
        ),
        (Ip, KeyError::Ip, &["1.2.3", "010.0.0.1", "1.2.3.4:80"]),
        (Domain, KeyError::Wildcard, &["*.a.com", ".a.com", ".ü.com"]),
        (Ip, KeyError::Network, &["10.0.0.0/8", "2001:db8::/32", "10.0.0.1/32", "10.0.0.1 - 10.0.0.9"]),
        (
            Int,
            KeyError::Int,
            &[
                "18446744073709551616",
                "-9223372036854775809",
                "1.5",
                "1,001",
                "1.",
                ".0",
                "-",
                "+-1",
                " 1",
                "0x1",
                "1e-1",
                "١",
                "NaN",
            ],
        ),
        (
            Int,
            KeyError::LostDigits,
            &["1.23E+15", "1e3", "9007199254740992.0", "-1.2345678901234568e+16", "1e999"],
        ),
        (
            Email,
            KeyError::Email,
            &[
                "ann",
                "a.test",
                "ann@",
                "a b@a.test",
                "a@b@a.test",
                "a@.a.test",
                "a@a.test, B <b@a.test>",
                "<a@a.test> <b@a.test>",
                "mailto:a@a.test,b@a.test",
            ],
        ),
        (Email, KeyError::WholeDomain, &["@a.test", "@.a.test", "*@a.test"]),
        (
            Url,
            KeyError::Url,
            &[
                "word",
                "Try again later.",
                "/path",
                "http://",
                "file:///x",
                "ann@a.test",
                "mailto:a@a.test",
                "mailto:a@a.test?subject=x",
                "||a.test/x",
                "javascript:alert(1)",
                "a.test:8x/",
                "1,http://a.test/",
                "http://a%2Fb.test/",
                "http://[::g]/",
                "a*.test/",
            ],
        ),
        (Url, KeyError::WildcardUrl, &["*.a.test/x", ".a.test", "https://*.a.test/"]),
    ];
    for (kind, error, texts) in cases {
        for text in texts {
            assert_eq!(canonical(kind, text), Err(error), "{text}");
        }
        assert_eq!(canonical(kind, ""), Ok(vec![]));
    }
}

#[cfg(feature = "service")]
#[test]
fn every_type_that_the_command_offers_can_be_read_from_a_snapshot() {
    for &kind in <KeyType as clap::ValueEnum>::value_variants() {
        assert_eq!(KeyType::from_code(kind as u64), Some(kind));
    }
}

#[test]
fn a_batch_gives_what_its_keys_give_one_by_one() {
    let uuid = "123e4567-e89b-12d3-a456-426614174000";
    let long = ["l".repeat(64), "l.".repeat(100) + "l", "l.".repeat(127) + "l"];
    let names = ["a.", ".a", "a..b", "*.a", "a b", "A_b.C-d", &long[0], &long[1], &long[2]];
    let oddities: [&[&str]; 9] =
        [&[], &[""], &["abc", "d"], &["0x"], &["", "0xab"], &["é"], &["zz", "y"], &[uuid], &["::1"]];
    let cases = KeyType::ALL.iter().flat_map(|&kind| oddities.map(|odd| (kind, odd)));
    for (kind, odd) in cases.chain(names.chunks(1).map(|odd| (Domain, odd))) {
        let usual = |number: usize| match kind {
            Uuid => format!("{number:032X}"),
            Ip => format!("::{number}"),
            Int => number.to_string(),
            Email => format!("U{number}@a.test"),
            Url => format!("https://{}.test/{number}", ["a", "A", "b"][number % 3]),
            _ => format!("{number:02X}").repeat(1 + number % 23),
        };
        for place in 0..=140 {
            let mut texts: Vec<String> = (0..140).map(usual).collect();
            texts.splice(place..place, odd.iter().map(|&text| text.into()));
            let singly: Vec<_> = texts.iter().map(|text| canonical(kind, text)).collect();
            let (mut scratch, mut refused) = (vec![1, 2, 3], Vec::new());
            let keys = kind.canonical_batch(&texts, &mut scratch, |at, error| refused.push((at, error)));
            let mut batch: Vec<_> = keys.into_iter().map(|key| Ok(Vec::from(key))).collect();
            assert!(refused.is_sorted_by_key(|&(at, _)| at));
            for (at, error) in refused {
                assert_eq!(std::mem::replace(&mut batch[at], Err(error)), Ok(Vec::new()));
            }
            assert_eq!(batch, singly, "{kind} {odd:?}");
        }
    }
}

/// The examples in Google's "Safe Browsing: URLs and Hashing", with the scheme cut from each result. Text
/// cannot hold the raw byte 0x80 of one example, so that byte is escaped here.
#[test]
fn urls_are_canonical_as_in_safe_browsings_examples() {
    let verify = "195.127.0.11/uploads/%20%20%20%20/.verify/.eBaysecure=updateuserdataxplimnbqmn-xplmvalidateinfoswqpcmlx=hgplmcx/";
    for (url, expected) in [
        ("http://host/%25%32%35", "host/%25"),
        ("http://host/%25%32%35%25%32%35", "host/%25%25"),
        ("http://host/%2525252525252525", "host/%25"),
        ("http://host/asdf%25%32%35asd", "host/asdf%25asd"),
        ("http://host/%%%25%32%35asd%%", "host/%25%25%25asd%25%25"),
        ("http://www.google.com/", "www.google.com/"),
        (
            "http://%31%36%38%2e%31%38%38%2e%39%39%2e%32%36/%2E%73%65%63%75%72%65/%77%77%77%2E%65%62%61%79%2E%63%6F%6D/",
            "168.188.99.26/.secure/www.ebay.com/",
        ),
        (&format!("http://{verify}"), verify),
        (
            "http://host%23.com/%257Ea%2521b%2540c%2523d%2524e%25f%255E00%252611%252A22%252833%252944_55%252B",
            "host%23.com/~a!b@c%23d$e%25f^00&11*22(33)44_55+",
        ),
        ("http://3279880203/blah", "195.127.0.11/blah"),
        ("http://www.google.com/blah/..", "www.google.com/"),
        ("www.google.com/", "www.google.com/"),
        ("www.google.com", "www.google.com/"),
        ("http://www.evil.com/blah#frag", "www.evil.com/blah"),
        ("http://www.GOOgle.com/", "www.google.com/"),
        ("http://www.google.com.../", "www.google.com/"),
        ("http://www.google.com/foo\tbar\rbaz\n2", "www.google.com/foobarbaz2"),
        ("http://www.google.com/q?", "www.google.com/q?"),
        ("http://www.google.com/q?r?", "www.google.com/q?r?"),
        ("http://www.google.com/q?r?s", "www.google.com/q?r?s"),
        ("http://evil.com/foo#bar#baz", "evil.com/foo"),
        ("http://evil.com/foo;", "evil.com/foo;"),
        ("http://evil.com/foo?bar;", "evil.com/foo?bar;"),
        ("http://\x01%80.com/", "%01%80.com/"),
        ("http://notrailingslash.com", "notrailingslash.com/"),
        ("http://www.gotaport.com:1234/", "www.gotaport.com/"),
        ("  http://www.google.com/  ", "www.google.com/"),
        ("http:// leadingspace.com/", "%20leadingspace.com/"),
        ("http://%20leadingspace.com/", "%20leadingspace.com/"),
        ("%20leadingspace.com/", "%20leadingspace.com/"),
        ("https://www.securesite.com/", "www.securesite.com/"),
        ("http://host.com/ab%23cd", "host.com/ab%23cd"),
        ("http://host.com//twoslashes?more//slashes", "host.com/twoslashes?more//slashes"),
        ("http://[2001:0db8:0000::1]/", "[2001:db8::1]/"),
    ] {
        assert_eq!(canonical(Url, url).map(|bytes| Url.spell(&bytes)), Ok(expected.into()), "{url}");
    }
}

#[test]
fn a_number_in_any_spelling_keeps_its_value_and_its_order() {
    use rand::{RngExt, SeedableRng};
    let mut rng = rand::rngs::StdRng::seed_from_u64(1);
    let mut earlier = (0, canonical(Int, "0").unwrap());
    for _ in 0..20_000 {
        let number: i128 = rng.random::<i128>() >> rng.random_range(60..128);
        let bytes = canonical(Int, &format!("{number:+024}"));
        assert_eq!(bytes.is_ok(), (-(1 << 63)..1 << 64).contains(&number), "{number}");
        let as_float = canonical(Int, &format!("{:.1}", number as f64));
        assert_eq!(as_float.ok(), bytes.clone().ok().filter(|_| number.abs() < 1 << 53), "{number}");
        let Ok(bytes) = bytes else { continue };
        assert_eq!((Int.spell(&bytes), bytes.cmp(&earlier.1)), (number.to_string(), number.cmp(&earlier.0)));
        earlier = (number, bytes);
    }
}

#[test]
fn a_directory_that_levels_cannot_hold_is_a_query_but_no_entry() {
    for (depth, is_entry) in [(125, true), (126, false)] {
        let url = format!("a.test/{}", "d/".repeat(depth));
        assert!(canonical(Url, &url).is_ok());
        for entry in [url.clone(), format!(".{url}")] {
            assert_eq!(Url.entries(&entry, &mut Vec::new()).err(), (!is_entry).then_some(KeyError::DeepUrl));
        }
    }
}

/// An export must read back as the same entries, and the quick way for URLs must agree with the full one.
#[test]
fn fuzz_urls_and_addresses() {
    let corpus = [
        "https://www.example.test/a/b/c.php?x=1&y=%20#top",
        "http://a-long-name.of-many.labels_and.more-than.one-window.example/a/long/path/that/fills/several/windows/",
        "http://u:p@0x7f.1:80\\a/../%252e/b",
        "*.bücher％41.test/x/",
        "a.test/x",
        "http://[::1]/",
        "Ann Lee <Ann@Bücher.test>",
        "mailto:\"a\\\"b\"%40a.test?x",
        "@.a.test",
        "-1.0010e+03",
    ];
    crate::testing::fuzz(&corpus.map(str::as_bytes), 30_000, |input, _| {
        let text = String::from_utf8_lossy(input);
        if let Some(plain) = url::as_plain(&text) {
            let mut full = Vec::new();
            assert_eq!(url::append(&text, &mut full).map(|()| &full[..]), Ok(plain));
        }
        for kind in [Url, Email, Int] {
            let entries = |text: &str| {
                Some(kind.entries(text, &mut Vec::new()).ok()?.map(Vec::from).collect::<Vec<_>>())
            };
            if let Some([entry]) = entries(&text).as_deref() {
                assert_eq!(entries(&kind.spell(entry)), Some(vec![entry.clone()]), "{kind}");
            }
        }
    });
}

#[test]
fn a_plain_address_gets_the_same_bytes_by_the_short_way() {
    let mut taken = 0;
    for number in 0..8usize.pow(6) {
        let digits = std::iter::successors(Some(number), |rest| Some(rest / 8)).take_while(|&rest| rest > 0);
        let end: String = digits.map(|rest| char::from(b"aZ@.+-: "[rest % 8])).collect();
        for text in [format!("{}{end}", "x".repeat(58)), end] {
            let (mut short, mut long) = (vec![1], vec![1]);
            if email::append_plain(&[&text], &mut short) {
                assert_eq!(email::append_any(&text, &mut long), Ok(()), "{text}");
                taken += 1;
            }
            assert_eq!(short, long, "{text}");
            assert_eq!(email::append(&text, &mut short), email::append_any(&text, &mut long));
            assert_eq!(short, long, "{text}");
        }
    }
    assert!(taken > 1000, "{taken}");
}

#[test]
fn an_ipv4_address_is_read_as_the_standard_library_reads_it() {
    let parts =
        ["0", "00", "01", "9", "10", "100", "255", "256", "1000", "", "1.1", "a", "+1", "/", ":", "1\0", "é"];
    for number in 0..parts.len().pow(4) {
        let text = [0, 1, 2, 3].map(|place| parts[number / parts.len().pow(place) % parts.len()]).join(".");
        assert_eq!(network::parse_ipv4(text.as_bytes()), text.parse().ok(), "{text}");
    }
}
