//! Finding the keys of one type in running text: a rule, a log line, a sentence.
//!
//! Every key has a character that most text lacks, such as a dot. The search jumps from one such
//! *anchor* to the next, and looks only at the word around it. The word is a URL, an e-mail address,
//! a key, or several parts that colons join.

mod addresses;
mod escapes;
mod queries;
#[cfg(test)]
mod tests;
mod words;

use std::net::{IpAddr, Ipv4Addr};
use std::ops::Range;

pub(crate) use queries::QueryFinder;

use super::name::{Reach, to_ascii};
use super::pattern::length_of_netmask;
use super::{KeyType, Pattern, url};

/// Top-level domains that are reserved, or in special use, and so are not in the root zone.
const RESERVED_ENDINGS: [&str; 8] =
    ["test", "example", "invalid", "localhost", "local", "internal", "onion", "alt"];
/// Hex digits for fewer bytes than this could be a word or a number.
pub(crate) const MIN_HASH_BYTES: usize = 8;

/// Longer text is taken for no host, network or hash. The bound keeps the search linear.
const MAX_PART_BYTES: usize = 1024;

/// A key or a pattern of the extractor's type.
pub(crate) struct Found<'a> {
    /// The key, in a spelling that its type accepts.
    pub(crate) key: &'a str,
    /// Where the text has the key, or the URL or e-mail address that the key is the host of.
    pub(crate) span: Range<usize>,
    pub(crate) within: Option<Within>,
}

/// What a host was cut out of, which leaves it standing for more than the text did.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Within {
    UrlWithPath,
    Email,
}

pub(crate) struct Extractor {
    key_type: KeyType,
    scratch: Vec<u8>,
    spelled: Vec<u8>,
}

/// Whether `name` has several labels, and the last is a real or a reserved top-level domain.
pub(crate) fn has_known_ending(name: &str) -> bool {
    let Some((_, last)) = name.trim_matches(['*', '.']).rsplit_once('.') else { return false };
    to_ascii(last).is_some_and(|last| {
        tld::exist_case_insensitive(&last)
            || RESERVED_ENDINGS.iter().any(|ending| ending.eq_ignore_ascii_case(&last))
    })
}

/// Whether `text`, which is valid hex for that many `bytes`, is too long to be a word or a number.
pub(crate) fn is_likely_hash(text: &str, bytes: usize) -> bool {
    bytes >= 2 * MIN_HASH_BYTES
        || (bytes >= MIN_HASH_BYTES && text.bytes().any(|byte| byte.is_ascii_alphabetic()))
}

/// The length of the prefix that a netmask gives, or one of Cisco's wildcard masks, such as `0.0.0.255`.
/// A mask that could mean either one address or all of them means one.
pub(crate) fn length_of_mask(mask: Ipv4Addr) -> Option<u32> {
    length_of_netmask(mask).or(length_of_netmask(!mask))
}

impl Extractor {
    /// A text type has no keys that could be told from the text around them, and finds none.
    pub(crate) fn new(key_type: KeyType) -> Self {
        Self { key_type, scratch: Vec::new(), spelled: Vec::new() }
    }

    /// Gives `found` each key in `text`, in order.
    pub(crate) fn find(&mut self, text: &str, found: &mut dyn FnMut(Found<'_>)) {
        if matches!(self.key_type, KeyType::Hex | KeyType::Uuid) && !words::has_room_for_hash(text) {
            return;
        }
        let mut search = Search { extractor: self, text, floor: 0, after_address: 0, found };
        while let Some(anchor) = search.next_anchor() {
            let word = words::word_around(&text[search.floor..], anchor);
            let word = search.floor + word.start..search.floor + word.end;
            search.floor = search.word(word.clone()).unwrap_or(word.end).max(search.floor + anchor + 1);
        }
    }

    /// Whether `text` holds any key.
    pub(crate) fn finds_any(&mut self, text: &str) -> bool {
        let mut is_found = false;
        self.find(text, &mut |_| is_found = true);
        is_found
    }
}

struct Search<'a> {
    extractor: &'a mut Extractor,
    text: &'a str,
    /// The text before this place has been dealt with.
    floor: usize,
    /// Where the latest e-mail address or URL ended. A local part may hold what looks like several words.
    after_address: usize,
    found: &'a mut dyn FnMut(Found<'_>),
}

impl Search<'_> {
    /// The place of the next anchor, counted from `floor`.
    #[inline]
    fn next_anchor(&self) -> Option<usize> {
        let rest = &self.text.as_bytes()[self.floor..];
        match self.extractor.key_type {
            KeyType::Text | KeyType::Nfc | KeyType::Nocase => None,
            KeyType::Domain | KeyType::Ip | KeyType::Email | KeyType::Url => {
                memchr::memchr3(b'.', b':', b'@', rest)
            }
            KeyType::Hex | KeyType::Uuid | KeyType::Int => {
                rest.iter().position(|byte| byte.is_ascii_hexdigit() || matches!(byte, b':' | b'.'))
            }
        }
    }

    /// Deals with one word. Returns where to go on, if that is not the word's end.
    fn word(&mut self, word: Range<usize>) -> Option<usize> {
        let text = self.text;
        let bytes = &text.as_bytes()[word.clone()];
        let (has_slash, has_at) = bytes
            .iter()
            .fold((false, false), |(slash, at), &byte| (slash | (byte == b'/'), at | (byte == b'@')));
        if has_slash && let Some(colon) = bytes.windows(3).position(|three| three == b"://") {
            let colon = word.start + colon;
            // `*://a.example/` has no scheme that a URL could have.
            let scheme = words::scheme_start(text, colon).max(word.start);
            let start = if scheme < colon { scheme } else { colon + 1 };
            return Some(self.url(words::url_from(text, start, colon + 3)));
        }
        if self.extractor.key_type == KeyType::Domain
            && bytes.starts_with(b"/")
            && let Some(end) = self.names_between_slashes(word.clone())
        {
            return Some(end);
        }
        if has_at
            && let Some(at) =
                bytes.iter().position(|&byte| byte == b'@' || byte == b'/').filter(|&at| bytes[at] == b'@')
        {
            let floor =
                if self.extractor.key_type == KeyType::Email { self.after_address } else { self.floor };
            self.address(words::address_around(text, floor, word.start + at));
            self.after_address = word.end;
            return None;
        }
        self.joined_parts(words::trimmed(text, word), has_slash)
    }

    /// Deals with a word such as `/a.example/b.example/#`, as resolvers write their rules. Returns the word's
    /// end, if it had a name.
    fn names_between_slashes(&mut self, word: Range<usize>) -> Option<usize> {
        let mut start = word.start + 1;
        while let Some(length) = memchr::memchr(b'/', &self.text.as_bytes()[start..word.end])
            && let Some(end) = self.key(start..start + length)
        {
            start = end + 1;
        }
        (start > word.start + 1).then_some(word.end)
    }

    /// Deals with a word such as `a.example:443` or `label:2001:db8::1`. Returns the end of a key that is found.
    fn joined_parts(&mut self, word: Range<usize>, has_slash: bool) -> Option<usize> {
        let text = self.text;
        let mut start = word.start;
        let mut is_after_labels = true;
        while start < word.end {
            let rest = &text[start..word.end];
            let part = rest.bytes().position(|byte| byte == b':').map_or(rest, |colon| &rest[..colon]);
            if has_slash && self.starts_url(part, rest) {
                return Some(self.url(words::url_from(text, start, start)));
            }
            // An IPv6 address or a fingerprint has colons of its own.
            let has_colons = matches!(self.extractor.key_type, KeyType::Ip | KeyType::Hex) && part.len() <= 4;
            if is_after_labels
                && (has_colons || part.len() == rest.len())
                && let Some(end) = self.key(start..word.end)
            {
                return Some(end);
            }
            // The numbers of a time or of a port are no keys.
            let is_untried = part.len() < rest.len() || !is_after_labels;
            if is_untried
                && self.extractor.key_type != KeyType::Int
                && let Some(end) = self.key(words::trimmed(text, start..start + part.len()))
                && end > word.end
            {
                return Some(end);
            }
            is_after_labels &= self.is_label(part);
            start += part.len() + 1;
        }
        None
    }

    /// Whether `part` could be the label of a key that follows it, and not the start of a longer value.
    fn is_label(&self, part: &str) -> bool {
        match self.extractor.key_type {
            KeyType::Int => {
                part.bytes().all(|byte| byte.is_ascii_alphabetic() || matches!(byte, b'_' | b'-'))
            }
            _ => part.len() > 4 || !part.bytes().all(|byte| byte.is_ascii_hexdigit()),
        }
    }

    /// Whether `rest`, whose first part before any colon is `part`, is a URL with no scheme.
    fn starts_url(&self, part: &str, rest: &str) -> bool {
        let rest = &rest[..rest.floor_char_boundary(MAX_PART_BYTES)];
        let Some((authority, path)) = rest.split_once('/') else { return false };
        let host = part.split('/').next().unwrap_or(part);
        let has_port_at_most = authority[host.len()..].bytes().skip(1).all(|byte| byte.is_ascii_digit());
        let is_network = host == authority && path.split([':', '-']).next().is_some_and(is_length_or_mask);
        has_port_at_most
            && if host.parse::<Ipv4Addr>().is_ok() { !is_network } else { has_known_ending(host) }
    }

    /// Reports the text in `span`, if it is a key. Returns the key's end, which for a range may lie further on.
    fn key(&mut self, span: Range<usize>) -> Option<usize> {
        let Extractor { key_type, scratch, .. } = self.extractor;
        let key = &self.text[span.clone()];
        let is_valid = |scratch: &mut Vec<u8>| match Pattern::parse(key, *key_type) {
            Some(pattern) => pattern.is_ok(),
            None => key_type.canonical_entry(key, scratch).is_ok_and(|entry| !entry.is_empty()),
        };
        let is_key = match key_type {
            _ if key.len() > MAX_PART_BYTES => false,
            KeyType::Ip => return self.address_or_network(span),
            KeyType::Domain => has_known_ending(key) && is_valid(scratch),
            KeyType::Hex => {
                key.len() >= 2 * MIN_HASH_BYTES && is_valid(scratch) && is_likely_hash(key, scratch.len())
            }
            KeyType::Uuid => is_valid(scratch),
            KeyType::Int => is_valid(scratch) && !words::is_among_thousands(self.text, span.clone()),
            // A name amid other text is seldom meant as a URL, and would cover its whole host.
            KeyType::Url => {
                let is_port = |rest: &str| rest.bytes().all(|byte| byte == b':' || byte.is_ascii_digit());
                let is_alone = span.start == 0 && is_port(&self.text[span.end..]);
                is_alone && (has_known_ending(key) || key.parse::<Ipv4Addr>().is_ok()) && is_valid(scratch)
            }
            _ => false,
        };
        is_key.then(|| self.report(span))
    }

    fn address_or_network(&mut self, span: Range<usize>) -> Option<usize> {
        let text = self.text;
        let key = &text[span.clone()];
        // The shortest address with a digit is `::1`. `std::fmt` and `a::b` are no addresses.
        if key.len() < 3 || !(key.as_bytes()[0].is_ascii_hexdigit() || key.starts_with("::")) {
            return None;
        }
        let has_gap = key.as_bytes().windows(2).any(|two| two == b"::");
        let count = |mark: u8| key.bytes().filter(|&byte| byte == mark).count();
        // Most words with a dot or a colon are times and versions, which are not worth parsing.
        if !has_gap && count(b'.') < 3 && count(b':') < 7 {
            return None;
        }
        let address = if has_gap { key.split('%').next()? } else { key };
        if address.parse::<IpAddr>().is_err() {
            return Pattern::is_valid(key, KeyType::Ip).then(|| self.report(span));
        }
        if !address.bytes().any(|byte| byte.is_ascii_digit()) {
            return None;
        }
        if let Some((mark, second)) = second_half(text, span.end) {
            let written = &text[second.clone()];
            let joined = match written.parse().ok().and_then(length_of_mask) {
                Some(length) if mark == '/' => format!("{address}/{length}"),
                _ => format!("{address}{mark}{written}"),
            };
            if Pattern::is_valid(&joined, KeyType::Ip) {
                (self.found)(Found { key: &joined, span: span.start..second.end, within: None });
                return Some(second.end);
            }
        }
        self.report(span.start..span.start + address.len());
        Some(span.end)
    }

    /// Reports the URL in `span`, or its host. Returns the URL's end.
    fn url(&mut self, span: Range<usize>) -> usize {
        let url = &self.text[span.clone()];
        self.after_address = span.end;
        let Extractor { key_type, scratch, spelled } = self.extractor;
        spelled.clear();
        match key_type {
            KeyType::Url if !url.is_empty() && key_type.entries(url, scratch).is_ok() => {
                return self.report(span);
            }
            KeyType::Domain | KeyType::Ip if let Some(rest) = url::append_host(url, spelled) => {
                let host = str::from_utf8(spelled).unwrap_or_default();
                if is_host(host, *key_type, scratch) {
                    let within = (!matches!(rest, "" | "/" | "/*")).then_some(Within::UrlWithPath);
                    (self.found)(Found { key: host, span: span.clone(), within });
                }
            }
            _ => {}
        }
        span.end
    }

    /// Reports the e-mail address in `span`, or its host.
    fn address(&mut self, span: Range<usize>) {
        let text = self.text;
        let Some((local, host)) = text[span.clone()].split_once('@') else { return };
        let Extractor { key_type, scratch, .. } = self.extractor;
        match key_type {
            KeyType::Email => {
                // In `"a b"@a.example`, the part from the `@` on is not a whole domain's entry.
                let before = text[..span.start].chars().next_back();
                let is_whole = !local.is_empty()
                    || before
                        .is_none_or(|before| before.is_whitespace() || text[span.end..].starts_with(before));
                if is_whole
                    && has_known_ending(host)
                    && key_type.entries(&text[span.clone()], scratch).is_ok()
                {
                    self.report(span);
                }
            }
            KeyType::Domain | KeyType::Ip if is_host(host, *key_type, scratch) => {
                let within = (!matches!(local, "" | "*")).then_some(Within::Email);
                (self.found)(Found { key: host, span, within });
            }
            _ => {}
        }
    }

    fn report(&mut self, span: Range<usize>) -> usize {
        (self.found)(Found { key: &self.text[span.clone()], span: span.clone(), within: None });
        span.end
    }
}

fn is_host(host: &str, key_type: KeyType, scratch: &mut Vec<u8>) -> bool {
    let name = if key_type == KeyType::Domain { Reach::split_text(host).1 } else { host };
    (key_type == KeyType::Ip || has_known_ending(host))
        && key_type.canonical(name, scratch).is_ok_and(|key| !key.is_empty())
}

fn is_length_or_mask(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.')
}

/// What follows the address that ends at `end`, if it could be the end of a spaced range or a netmask.
/// Also gives the mark that would join it to the address.
fn second_half(text: &str, end: usize) -> Option<(char, Range<usize>)> {
    let rest = text[end..].strip_prefix([' ', '\t'])?.trim_start();
    let (mark, second) = match rest.strip_prefix(['-', '–']) {
        Some(second) => ('-', second.trim_start()),
        None => {
            let mask = rest.strip_prefix("netmask ").or(rest.strip_prefix("mask ")).unwrap_or(rest);
            ('/', (mask.starts_with("255.") || mask.starts_with("0.")).then_some(mask)?)
        }
    };
    let start = text.len() - second.len();
    second
        .starts_with(|c: char| c.is_ascii_hexdigit())
        .then(|| (mark, words::trimmed(text, start..words::word_end(text, start))))
}
