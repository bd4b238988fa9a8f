//! Commands typed as a line, with Redis's quoting.

use std::ops::Range;

/// Whether `line` starts an HTTP request, or is the header that every browser sends.
pub(super) fn is_http(line: &[u8]) -> bool {
    let words: Vec<_> = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()).take(4).collect();
    let starts = |word: &[u8], start: &str| {
        word.get(..start.len()).is_some_and(|own| own.eq_ignore_ascii_case(start.as_bytes()))
    };
    match words[..] {
        [_, _, [b'H', b'T', b'T', b'P', b'/', b'0'..=b'9', ..]] => true,
        [first, ..] => first.eq_ignore_ascii_case(b"POST") || starts(first, "Host:"),
        [] => false,
    }
}

/// Unquotes the words of `line` in place, and says where they are. `None` if its quotes are unbalanced.
pub(super) fn split(line: &mut [u8]) -> Option<Vec<Range<usize>>> {
    let mut words = Vec::new();
    let mut at = 0;
    while at < line.len() {
        if line[at].is_ascii_whitespace() {
            at += 1;
            continue;
        }
        let (word, length) = unquote(&line[at..])?;
        line[at..at + word.len()].copy_from_slice(&word);
        words.push(at..at + word.len());
        at += length;
    }
    Some(words)
}

/// The word that `text` starts with, and how many bytes spell it.
fn unquote(text: &[u8]) -> Option<(Vec<u8>, usize)> {
    let plain = text.iter().take_while(|byte| !byte.is_ascii_whitespace() && !b"\"'".contains(byte)).count();
    let mut word = text[..plain].to_vec();
    let [quote @ (b'"' | b'\''), ref inside @ ..] = text[plain..] else { return Some((word, plain)) };
    let mut rest = inside;
    loop {
        let (byte, length) = match (quote, rest) {
            (_, []) => return None,
            (_, [last, after @ ..]) if *last == quote => {
                return after
                    .first()
                    .is_none_or(u8::is_ascii_whitespace)
                    .then(|| (word, text.len() - after.len()));
            }
            (b'"', &[b'\\', b'x', high, low, ..])
                if let Ok([byte]) = const_hex::decode_to_array([high, low]) =>
            {
                (byte, 4)
            }
            (b'"', &[b'\\', letter, ..]) => (unescape(letter), 2),
            (b'\'', [b'\\', b'\'', ..]) => (b'\'', 2),
            (_, &[byte, ..]) => (byte, 1),
        };
        word.push(byte);
        rest = &rest[length..];
    }
}

fn unescape(letter: u8) -> u8 {
    match letter {
        b'n' => b'\n',
        b'r' => b'\r',
        b't' => b'\t',
        b'b' => 8,
        b'a' => 7,
        other => other,
    }
}
