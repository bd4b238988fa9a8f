//! Finding the keys to look up in a line of a log.
//!
//! In a list, a false key blocks someone, so the [`Extractor`] takes only what is surely a key. In a log, a
//! false key is merely looked up, and a missed one is a wrong answer. So this search also looks inside paths
//! and URLs, and behind escapes. It gives only single keys, and never a network or a wildcard.

use uuid::Uuid;

use super::{Extractor, addresses, escapes};
use crate::key::KeyType;
use crate::key::name::Reach;

const MAX_DECODINGS: usize = 3;

pub(crate) struct QueryFinder {
    extractor: Extractor,
    may_have_escapes: bool,
}

impl QueryFinder {
    /// A finder for the lines of `block`.
    pub(crate) fn new(key_type: KeyType, block: &[u8]) -> Self {
        Self { extractor: Extractor::new(key_type), may_have_escapes: escapes::may_have_escapes(block) }
    }

    /// Gives `found` each key in `line`. A key may come more than once.
    #[inline]
    pub(crate) fn find(&mut self, line: &str, found: &mut impl FnMut(&str)) {
        self.find_as_written(line, found);
        if self.may_have_escapes && escapes::may_have_escapes(line.as_bytes()) {
            // One log may quote another, as Docker's JSON does a colour code.
            let decodings = std::iter::successors(escapes::unescaped(line), |text| escapes::unescaped(text));
            decodings.take(MAX_DECODINGS).for_each(|plain| self.find_as_written(&plain, found));
        }
    }

    fn find_as_written(&mut self, text: &str, found: &mut impl FnMut(&str)) {
        // The extractor reads on past these characters, so the text is searched again with spaces for them.
        let breaks = match self.extractor.key_type {
            KeyType::Ip => return self.find_addresses(text, found),
            KeyType::Domain => "/\\+",
            KeyType::Email => "/=?&#:",
            KeyType::Hex | KeyType::Uuid => {
                find_uuids(text, found);
                "/\\._-@"
            }
            KeyType::Url => ",|",
            _ => "?",
        };
        self.extract(text, found);
        let is_break =
            |c: char| if c.is_ascii() { breaks.as_bytes().contains(&(c as u8)) } else { is_east_asian(c) };
        let spaced = text.replace(is_break, " ").replace("->", " ").replace("...", " ");
        if spaced != text {
            self.extract(&spaced, found);
        }
    }

    fn extract(&mut self, text: &str, found: &mut impl FnMut(&str)) {
        let has_wildcards = self.extractor.key_type == KeyType::Domain;
        self.extractor
            .find(text, &mut |key| found(if has_wildcards { Reach::split_text(key.key).1 } else { key.key }));
    }

    #[inline]
    fn find_addresses(&mut self, text: &str, found: &mut impl FnMut(&str)) {
        let (bytes, mut start) = (text.as_bytes(), 0);
        while let Some(anchor) = addresses::next_anchor(&bytes[start..]).map(|at| start + at) {
            let address = match bytes[anchor..] {
                [b'.', ..] => addresses::ipv4_at(bytes, anchor),
                // The host of a URL may be an address in another notation, such as one number.
                [b':', b'/', b'/', ..] => {
                    let host = bytes[anchor + 3..]
                        .iter()
                        .take_while(|&&byte| byte.is_ascii_alphanumeric() || b".-".contains(&byte));
                    self.extract(&text[anchor..anchor + 3 + host.count()], found);
                    None
                }
                _ => addresses::ipv6_at(text, anchor),
            };
            start = address.as_ref().map_or(0, |address| address.end).max(anchor + 1);
            address.into_iter().for_each(|address| found(&text[address]));
        }
    }
}

/// Finds a UUID even if a hyphen joins it to more, as in `req-` and a UUID.
fn find_uuids(text: &str, found: &mut impl FnMut(&str)) {
    let is_apart = |at: usize| !text.as_bytes().get(at).is_some_and(u8::is_ascii_alphanumeric);
    for start in memchr::memchr_iter(b'-', text.as_bytes()).filter_map(|hyphen| hyphen.checked_sub(8)) {
        let uuid = text
            .get(start..start + uuid::fmt::Hyphenated::LENGTH)
            .filter(|uuid| Uuid::try_parse(uuid).is_ok());
        if let Some(uuid) =
            uuid.filter(|uuid| is_apart(start.wrapping_sub(1)) && is_apart(start + uuid.len()))
        {
            found(uuid);
        }
    }
}

/// Chinese, Japanese and Korean put no space between a word and a key.
fn is_east_asian(c: char) -> bool {
    matches!(c, '\u{3000}'..='\u{9fff}' | '\u{ac00}'..='\u{d7af}')
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::key::KeyType::{Domain, Email, Hex, Int, Ip, Url, Uuid};

    const MD5: &str = "00112233445566778899aabbccddeeff";

    fn find(key_type: KeyType, line: &str) -> String {
        let mut keys = Vec::new();
        QueryFinder::new(key_type, line.as_bytes()).find(line, &mut |key| {
            if !keys.iter().any(|known| known == key) {
                keys.push(key.to_owned());
            }
        });
        keys.join(" ")
    }

    #[test]
    fn an_address_is_found_however_a_log_wraps_it() {
        for wrapped in [
            "outside:@/443",
            "@/24",
            "@ - x",
            "HIER_DIRECT/@",
            "IPV4/UDP/@/5060",
            "x-@:80->",
            "/lookup/@?a",
            "src:@.",
            "[@]:80",
            "a\\n@",
            "#011@",
            "wget%20@%2C",
            "\\u003c@\\u003e",
            "\x1b[1;31m@\x1b[0m",
            "来自@的",
            "@:55555",
            "ip6:@: done",
            "...@",
            "\u{fffd}@",
        ] {
            for address in ["192.0.2.7", "2001:db8::9:1111:2:3:4", "2001:db8:1:2:3:4:5:6"] {
                let line = wrapped.replace('@', address);
                assert!(
                    find(Ip, &line).split(' ').any(|found| found == address),
                    "{line}: {}",
                    find(Ip, &line)
                );
            }
        }
    }

    #[test]
    fn other_keys_are_found_however_a_log_wraps_them() {
        let colours = [r"\u001b[32m$\u001b[0m", "#033[31m$", r"\033[38:5:1m$", "\x1b(B$", r"x\\n$"];
        for (key_type, key, wrappings) in [
            (
                Email,
                "a@a.test",
                &["smtp.mailfrom=$", "cs1=$", "/u?$", "/u#$", "b@a.test:$", "$-> x", "$...ok"][..],
            ),
            (
                Domain,
                "a.test",
                &["$->1.2.3.4", r"\\$\share", "resolving...$", "?q=x+$", "https%253A%252F%252F$"],
            ),
            (Uuid, "00112233-4455-6677-8899-aabbccddeeff", &["req-$", "$-1", "<$@a.test>"]),
            (Hex, MD5, &["x-$", "/tmp/$_1.exe"]),
            (Url, "http://a.test/x", &["$,200,GET", "url=$|200"]),
            (Int, "1001", &["https://a.test/?id=$"]),
            (Ip, "2001:db8::9", &["$:54321: error"]),
        ] {
            for line in wrappings.iter().chain(&colours).map(|wrapping| wrapping.replace('$', key)) {
                assert!(find(key_type, &line).split(' ').any(|found| found == key), "{line}");
            }
        }
    }

    #[test]
    fn only_single_keys_are_found() {
        for (key_type, line, expected) in [
            (
                Ip,
                "192.0.2.1-192.0.2.9 192.0.2.2 255.255.0.0 ::ffff:192.0.2.3",
                "192.0.2.1 192.0.2.9 192.0.2.2 255.255.0.0 ::ffff:192.0.2.3",
            ),
            (Ip, "http://3221225985/x fe80::1%eth0 2001:db8::9:55555", "192.0.2.1 fe80::1 2001:db8::9"),
            (Ip, "[01/Jan/2030:10:00:00] Chrome/120.0.0.0 1.2.3.4.5 v1.2.3.4 1.2.3.4.a.test 1.2.3.256", ""),
            (Ip, "std::fmt a::b :: 12:30:45 00:11:22:33:44:55 Intel::ADDR ipv4::1x", ""),
            (Domain, "Domain=.a.test *.b.test DIRECT/c.test 到d.test了", "a.test b.test c.test d.test"),
            (
                Domain,
                r"https:\/\/a.test\/x https://b.test/r?u=https://c.test/,d.test",
                "b.test a.test c.test d.test",
            ),
            (Email, r"/unsub/a@a.test ?to=b%40a.test \u003cc@a.test\u003e", "a@a.test b@a.test c@a.test"),
            (Url, r#""https:\/\/a.test\/x""#, "https://a.test/x"),
            (Hex, &format!(r"C:\temp\{MD5}.exe"), MD5),
            (Int, "id=7 on 12/25/2030", "7"),
        ] {
            assert_eq!(find(key_type, line), expected, "{line}");
        }
    }

    #[test]
    fn an_address_is_found_at_every_place_in_a_line() {
        let filler = |length: usize| "a.b 1:2 3.4 ".chars().cycle().take(length).collect::<String>();
        for address in [
            "1.2.3.4",
            "192.168.100.200",
            "::1",
            "1::",
            "1:2:3:4:5:6:7:8",
            "2001:0db8:aaaa:bbbb:cccc:dddd:eeee:ffff",
        ] {
            for (before, after) in (0..200).flat_map(|before| [0, 1, 20, 100].map(|after| (before, after))) {
                let line = format!("{} {address} {}", filler(before), filler(after));
                assert_eq!(find(Ip, line.trim()), address, "{line}");
            }
        }
    }

    #[test]
    fn a_long_line_of_any_one_pattern_is_searched_to_its_end() {
        for piece in [":", "1:", "1.", "://1", "%", "\\u", "\x1b[1", "1.1.1.1-"] {
            assert!(find(Ip, &(piece.repeat(50_000) + " 192.0.2.1")).ends_with("192.0.2.1"), "{piece}");
        }
    }

    #[test]
    fn fuzz_the_finder() {
        let corpus = [
            "192.0.2.1:80 [2001:db8::1]:443 http://0x7f.1/é ::ffff:1.2.3.4.",
            "a%40b.test \\u00e9\\x41#011\x1b[0m到/c.test",
        ];
        crate::testing::fuzz(&corpus.map(str::as_bytes), 10_000, |input, _| {
            let line = &*String::from_utf8_lossy(input);
            let addresses = find(Ip, line);
            assert!(
                addresses.split(' ').all(|key| Ip.canonical(key, &mut Vec::new()).is_ok()),
                "{addresses}"
            );
            for key_type in [Domain, Url, Email, Hex, Int] {
                find(key_type, line);
            }
        });
    }
}
