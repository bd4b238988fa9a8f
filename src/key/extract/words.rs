//! Where a word, a URL or an e-mail address ends, in running text.

use std::ops::Range;

use crate::key::email::is_in_local_part;

/// The ASCII characters that stay within a word. A key is never cut out of a word at any of them but `:`,
/// so `v1.2.3.4`, `ads*.a.example` and `/srv/a.example` hold none.
const IN_WORD: [bool; 128] = {
    let mut table = [false; 128];
    let mut byte = 0u8;
    while byte < 128 {
        table[byte as usize] = byte.is_ascii_alphanumeric()
            || matches!(byte, b'.' | b':' | b'/' | b'-' | b'_' | b'@' | b'*' | b'%' | b'+' | b'~' | b'\\');
        byte += 1;
    }
    table
};

/// Whether `c`, which is not ASCII, is white space or punctuation. The en dash joins the ends of a range.
fn is_wide_separator(c: char) -> bool {
    c.is_whitespace()
        || matches!(c, '«' | '»' | '—'..='⁞' | '、' | '〈'..='】' | '（' | '）' | '，' | '：' | '；' | '\u{feff}')
}

/// The end of the run of characters from `start` that pass their test.
#[inline(always)]
fn run_end(text: &str, start: usize, mut goes_on: impl FnMut(u8, usize) -> bool) -> usize {
    let mut at = start;
    while let Some(&byte) = text.as_bytes().get(at) {
        if byte.is_ascii() {
            if !goes_on(byte, at) {
                break;
            }
            at += 1;
        } else {
            match text[at..].chars().next().filter(|&c| !is_wide_separator(c)) {
                Some(c) => at += c.len_utf8(),
                None => break,
            }
        }
    }
    at
}

/// The start of the run of characters before `end` that pass their test.
#[inline(always)]
fn run_start(text: &str, end: usize, goes_on: impl Fn(u8) -> bool) -> usize {
    let mut at = end;
    while let Some(&byte) = text.as_bytes()[..at].last() {
        if byte.is_ascii() {
            if !goes_on(byte) {
                break;
            }
            at -= 1;
        } else {
            match text[..at].chars().next_back().filter(|&c| !is_wide_separator(c)) {
                Some(c) => at -= c.len_utf8(),
                None => break,
            }
        }
    }
    at
}

/// The word that holds the ASCII character at `anchor`.
#[inline]
pub(super) fn word_around(text: &str, anchor: usize) -> Range<usize> {
    run_start(text, anchor, |byte| IN_WORD[usize::from(byte)])..word_end(text, anchor)
}

#[inline]
pub(super) fn word_end(text: &str, start: usize) -> usize {
    run_end(text, start, |byte, _| IN_WORD[usize::from(byte)])
}

/// `span` without the punctuation of the sentence around it.
#[inline]
pub(super) fn trimmed(text: &str, span: Range<usize>) -> Range<usize> {
    let word = &text[span.clone()];
    let after_dots = if word.starts_with("..") { word.trim_start_matches('.') } else { word };
    let inner = after_dots.trim_start_matches('+');
    let start = span.end - inner.len();
    let inner = inner.trim_end_matches('.');
    let inner = if inner.ends_with("::") { inner } else { inner.trim_end_matches(':') };
    start..start + inner.len()
}

/// Where the scheme starts that ends at `colon`.
pub(super) fn scheme_start(text: &str, colon: usize) -> usize {
    colon - text.as_bytes()[..colon].iter().rev().take_while(|byte| byte.is_ascii_alphanumeric()).count()
}

/// The URL that begins at `start`, and whose host begins at `host`.
pub(super) fn url_from(text: &str, start: usize, host: usize) -> Range<usize> {
    // The quote or delimiter before a URL also ends it, though a path could hold that character.
    let opener = text.as_bytes()[..start].last().copied().filter(|byte| b"',;|".contains(byte));
    let (mut is_in_host, mut depth) = (true, 0u32);
    let end = run_end(text, host, |byte, at| {
        is_in_host &= !matches!(byte, b'/' | b'?' | b'#');
        match byte {
            ..=b' ' | b'"' | b'<' | b'>' | b'`' | 0x7f => false,
            b',' | b';' | b'|' | b'\'' | b'^' | b'$' | b'(' if is_in_host => false,
            b',' | b';' | b'|' if text[at + 1..].starts_with("http") => false,
            b'(' | b'[' | b'{' => {
                depth += 1;
                true
            }
            b')' | b']' | b'}' => depth.checked_sub(1).inspect(|&outer| depth = outer).is_some(),
            _ => Some(byte) != opener,
        }
    });
    let url = &text[start..end];
    // A URL that is the whole text has no sentence around it.
    let url = if url.len() == text.len() {
        url
    } else {
        url.trim_end_matches(['.', ',', ';', ':', '!', '?', '\''])
    };
    start..start + url.len()
}

/// The e-mail address whose `@` is at `at`. It starts no earlier than `floor`.
pub(super) fn address_around(text: &str, floor: usize, at: usize) -> Range<usize> {
    let is_local = |byte: u8| is_in_local_part(byte.into()) && !b"|`{}".contains(&byte);
    let local = &text[floor + run_start(&text[floor..], at - floor, is_local)..at];
    // `to=ann@…` has a label, but the signs in `SRS0=ab=c.example=ann@…` are a part of the address.
    let is_label = |before: &str| {
        let name = before.rsplit(['?', '&']).next().unwrap_or(before);
        name.bytes().all(|byte| byte.is_ascii_alphabetic() || matches!(byte, b'_' | b'-'))
    };
    let local =
        local.rsplit_once('=').filter(|(before, _)| is_label(before)).map_or(local, |(_, after)| after);
    let start = at - local.trim_start_matches(['\'', '!', '#']).len();
    let end = run_end(text, at + 1, |byte, _| IN_WORD[usize::from(byte)] && byte != b':');
    start..at + 1 + text[at + 1..end].trim_end_matches('.').len()
}

/// Whether the number in `span` is a part of one like `12,345,678`.
pub(super) fn is_among_thousands(text: &str, span: Range<usize>) -> bool {
    /// A longer run of digits and commas is no number of 64 bits, and so is a list.
    const LONGEST: usize = 26;
    let bytes = text.as_bytes();
    let is_in_run = |byte: &&u8| byte.is_ascii_digit() || **byte == b',';
    let start = span.end - bytes[..span.end].iter().rev().take(LONGEST + 1).take_while(is_in_run).count();
    let end = span.end + bytes[span.end..].iter().take(LONGEST + 1).take_while(is_in_run).count();
    let run = text[start..end].trim_matches(',');
    run.split_once(',').is_some_and(|(first, rest)| {
        run.len() <= LONGEST && first.len() <= 3 && rest.split(',').all(|group| group.len() == 3)
    })
}

/// Whether `text` has a run of characters that is long enough for a hash, in any of its spellings.
pub(super) fn has_room_for_hash(text: &str) -> bool {
    const SHORTEST: usize = 2 * super::MIN_HASH_BYTES;
    let is_foreign = |byte: &u8| !(byte.is_ascii_hexdigit() || matches!(byte, b':' | b'-' | b'x' | b'X'));
    let mut rest = text.as_bytes();
    // No run can begin before a window's last foreign byte, so most bytes are never looked at.
    while let Some(window) = rest.get(..SHORTEST) {
        match window.iter().rposition(is_foreign) {
            Some(at) => rest = &rest[at + 1..],
            None => return true,
        }
    }
    false
}
