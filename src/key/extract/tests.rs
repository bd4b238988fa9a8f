use super::*;
use crate::key::KeyType::*;

const MD5: &str = "00112233445566778899aabbccddeeff";

fn extract(key_type: KeyType, text: &str) -> Vec<String> {
    let mut keys = Vec::new();
    Extractor::new(key_type).find(text, &mut |found| keys.push(found.key.to_owned()));
    keys
}

#[track_caller]
fn check(key_type: KeyType, cases: &[(&str, &str)]) {
    let wrong = cases.iter().map(|&(text, expected)| (text, expected, extract(key_type, text).join(" ")));
    assert_eq!(wrong.filter(|(_, expected, found)| expected != found).collect::<Vec<_>>(), []);
}

#[test]
fn addresses_are_found_with_their_networks_and_ranges() {
    check(
        Ip,
        &[
            ("deny 192.0.2.1;", "192.0.2.1"),
            ("add bad 198.51.100.0/24 timeout 5", "198.51.100.0/24"),
            ("  - '192.0.2.0/24'", "192.0.2.0/24"),
            ("192.0.2.7:443,[2001:db8::1]:443", "192.0.2.7 2001:db8::1"),
            ("Some Net:192.0.2.0-192.0.2.255", "192.0.2.0-192.0.2.255"),
            ("Le Cafe:192.0.2.0-192.0.2.255", "192.0.2.0-192.0.2.255"),
            ("Net:192.0.2.0 - 192.0.2.255 , 100", "192.0.2.0-192.0.2.255"),
            ("route 192.0.2.0 netmask 255.255.255.0", "192.0.2.0/24"),
            ("[ipv4-addr:value = '192.0.2.1' OR ipv6-addr:value='2001:db8::/32']", "192.0.2.1 2001:db8::/32"),
            ("ip6:2001:db8::1 src=::1 fe80::1%eth0, 2001:db8::.", "2001:db8::1 ::1 fe80::1 2001:db8::"),
            ("From 192.0.2.1. Then “192.0.2.2”: 192.0.2.3: done", "192.0.2.1 192.0.2.2 192.0.2.3"),
            (
                "192.0.2.1 - - [01/Jan/2030:10:00:00 +0000] \"GET /a.php HTTP/1.1\" Chrome/120.0.0.0",
                "192.0.2.1",
            ),
            (
                "http://192.0.2.1/24 https://[::1]:8/?x=192.0.2.9 root@192.0.2.2 192.0.2.3:81/x",
                "192.0.2.1 [::1] 192.0.2.2 192.0.2.3",
            ),
            (
                "1.2.3.4.5 v1.2.3.4 1.2.3.4x 1.2.3.256 010.0.0.1 1.2.3.4.a.test 1.2.3.* 1.2.3.0/33 1.2.3.4-9",
                "",
            ),
            ("std::fmt a::b :: 12:30:45 00:11:22:33:44:55 1:2:3:4:5:6:7:8:9 Intel::ADDR", ""),
        ],
    );
}

#[test]
fn a_name_needs_a_known_top_level_domain() {
    check(
        Domain,
        &[
            ("[domain-name:value='h0.example.com']", "h0.example.com"),
            ("see A.Test, b.org. and (bücher.рф)!", "A.Test b.org bücher.рф"),
            ("- '+.a.test' *.b.test full:c.test:53 ...d.test", ".a.test *.b.test c.test d.test"),
            ("https://u:p@A.test:8/b.test?c.test d.test/e.test", "a.test d.test"),
            ("Ann <ann.me+x@a.test>, @b.test", "a.test b.test"),
            (
                "setup.exe 1.2.3.4 e.g. .com a.test_x a.testing /srv/a.test C:\\a.com ads*.a.test a\\.b.test x%2Fa.test",
                "",
            ),
        ],
    );
}

#[test]
fn urls_end_where_their_text_goes_on() {
    check(
        Url,
        &[
            ("[url:value = 'http://a.test/x?a=1,2;3']", "http://a.test/x?a=1,2;3"),
            (
                "See (https://a.test/w_(x)), or a.test:8/y. Thanks to b.test!",
                "https://a.test/w_(x) a.test:8/y",
            ),
            ("1,http://a.test/x,phish", "http://a.test/x"),
            (
                "http://a.test/x,http://b.test/?u=http://c.test/",
                "http://a.test/x http://b.test/?u=http://c.test/",
            ),
            ("<a href=\"http://a.test\">url:hxxp://b.test/", "http://a.test hxxp://b.test/"),
            ("http://a.test/x.", "http://a.test/x."),
            ("a.test", "a.test"),
            ("and/or 192.0.2.0/24 ann@a.test http:// file:///x", ""),
        ],
    );
}

#[test]
fn an_address_keeps_its_whole_local_part() {
    check(
        Email,
        &[
            ("From: \"Lee, Ann\" <Ann+x@a.test>; o'neil@b.test.", "Ann+x@a.test o'neil@b.test"),
            (
                "to=ann@a.test,'bob@a.test' mailto:cy@a.test?x dee@a.test:secret",
                "ann@a.test bob@a.test cy@a.test dee@a.test",
            ),
            ("SRS0=ab=c.test=ann@a.test", "SRS0=ab=c.test=ann@a.test"),
            ("@a.test '@.b.test'", "@a.test @.b.test"),
            ("\"a b\"@a.test ann@host logo@2x.png @ann http://u@a.test/ a@b@a.test", ""),
        ],
    );
}

#[test]
fn hashes_and_numbers_are_whole_words() {
    let uuid = "00112233-4455-6677-8899-aabbccddeeff";
    let text = format!("md5:{MD5}:7 ({uuid}) 0x{MD5}. x{MD5} {MD5}0 {MD5}.exe 1234567890123456 deadbeef");
    assert_eq!(extract(Hex, &text), [MD5, uuid, &format!("0x{MD5}")]);
    assert_eq!(extract(Uuid, &format!("id={uuid}; not-{uuid}")), [uuid]);
    check(Hex, &[("SHA1=00:11:22:33:44:55:66:AA", "00:11:22:33:44:55:66:AA")]);
    check(
        Int,
        &[("id=1001, user:-7 (8).", "1001 -7 8"), ("2030-01-01 12:30:45 1.5 v2 192.0.2.1:80 a.test/3", "")],
    );
    check(Int, &[("1,001 and -12,345,678, or 9", "9"), ("3,4 1001,002", "3 4 1001 002")]);
    check(Ip, &[("deny ip 192.0.2.0 0.0.0.255 any", "192.0.2.0/24")]);
    check(
        Domain,
        &[("ipset=/a.test/b.test/set /c/d.test/", "a.test b.test"), ("*://*.a.test/*", "*.a.test")],
    );
    check(Text, &[("a.test", "")]);
}

#[test]
fn fuzz_the_extractor() {
    let corpus = [
        "deny 192.0.2.1; Net:192.0.2.0 - 192.0.2.9 [2001:db8::1]:443 10.0.0.0 mask 255.0.0.0 fe80::1%e",
        "[url:value='https://u@bücher.test:8/a(b)?c=d,http://e.test'] *.a.test/x “b.org”",
        "Ann <to=o'a+b@a.test>, @.b.test; mailto:c@d.test.",
        "md5:00112233445566778899aabbccddeeff 00112233-4455-6677-8899-aabbccddeeff id=-1001.0",
    ];
    crate::testing::fuzz(&corpus.map(str::as_bytes), 20_000, |input, _| {
        let text = &*String::from_utf8_lossy(input);
        for key_type in [Domain, Ip, Url, Email, Hex, Uuid, Int] {
            let mut floor = 0;
            Extractor::new(key_type).find(text, &mut |Found { key, span, .. }| {
                let is_entry =
                    key_type.entries(key, &mut Vec::new()).is_ok() || Pattern::is_valid(key, key_type);
                assert!(is_entry && !key.is_empty() && floor <= span.start, "{key_type} {key}");
                // No key is cut out of a run of letters and digits.
                let is_cut = |at: usize| {
                    text.as_bytes()
                        .get(at.wrapping_sub(1)..=at)
                        .is_some_and(|pair| pair.iter().all(u8::is_ascii_alphanumeric))
                };
                assert!(!is_cut(span.start) && !is_cut(span.end), "{key_type} {key}");
                floor = span.end;
            });
        }
    });
}

#[test]
fn a_long_line_of_any_one_pattern_is_searched_to_its_end() {
    for piece in [
        ":",
        "a:",
        "/:",
        "a.test:",
        "@",
        "a@",
        "a.",
        "a.b=",
        "1 - ",
        "://",
        "a://,http",
        "a.test/,",
        "::1 ",
        "1.1.1.1:",
        "ax:",
        "a.test/,httpx=",
    ] {
        let text = piece.repeat(50_000) + " 192.0.2.1";
        for key_type in [Domain, Url, Email, Hex, Int] {
            extract(key_type, &text);
        }
        assert_eq!(extract(Ip, &text).last().unwrap(), "192.0.2.1", "{piece}");
    }
}
