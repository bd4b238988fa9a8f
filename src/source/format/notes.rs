//! The note that may follow a key on its line, under the key types that show where a key ends.

use super::shape::{Shape, hides_elements, is_valid, refanged, without_wildcard};
use super::signs::is_plain;
use super::{allowing, trim};
use crate::key::{KeyType, MIN_HASH_BYTES, Pattern, has_known_ending};

fn begins_note(c: char) -> bool {
    c.is_whitespace() || matches!(c, '#' | ';' | ',')
}

pub(super) fn is_comment(line: &str) -> bool {
    line.starts_with(['#', ';', '!']) || line.starts_with("//")
}

/// Like [`is_comment`], for a trimmed line of a list of `key_type`.
pub(super) fn is_comment_under(line: &str, key_type: KeyType) -> bool {
    let is_url = || {
        let url = line.split(char::is_whitespace).next().unwrap_or(line);
        let Some(rest) = url.strip_prefix("//").filter(|_| key_type == KeyType::Url) else { return false };
        let host = rest.split(['/', '?', '#', ':']).next().unwrap_or(rest);
        // `//e.g. this` is a comment, and so is a whole URL after `//`.
        let is_evident = rest.contains('/') || has_known_ending(host) || is_valid(host, KeyType::Ip);
        host.contains(['.', '[']) && is_evident && is_valid(url, key_type)
    };
    !key_type.is_text() && is_comment(line) && !is_url()
}

/// The key and the note of a trimmed line, if it has both.
pub(super) fn split(line: &str, key_type: KeyType) -> Option<(&str, &str)> {
    // sha256sum starts a line with a backslash if it has escaped the file's name.
    let line = if key_type == KeyType::Hex { line.strip_prefix('\\').unwrap_or(line) } else { line };
    let first_word = line.find(begins_note).unwrap_or(line.len());
    let end = match key_type {
        // `1,001` and `1 001` must not be cut.
        KeyType::Int => return None,
        // A URL may hold any of the usual marks, and feeds leave spaces in URLs unescaped.
        KeyType::Url => ["\t", " #", " ;"].iter().filter_map(|mark| line.find(mark)).min()?,
        KeyType::Email if line.ends_with('>') && is_valid(line, key_type) => return None,
        KeyType::Email => named_address_end(line).unwrap_or(first_word),
        KeyType::Hex => {
            line[..first_word].find(':').filter(|&colon| colon >= 2 * MIN_HASH_BYTES).unwrap_or(first_word)
        }
        KeyType::Ip => spaced_range_end(line).unwrap_or(first_word),
        _ => first_word,
    };
    Some(line.split_at(line[..end].trim_end().len()))
        .filter(|&(key, note)| !note.is_empty() && !hides_elements(note) && can_have_note(key, key_type))
}

/// Like [`split`], for a line that is not trimmed, and whose note is a value. Under any key type, a tab
/// also ends a key.
pub(super) fn split_for_value(line: &str, key_type: KeyType) -> Option<(&str, &str)> {
    let line = line.trim_start_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
    let before_tab = line.find('\t').map(|tab| (trim(&line[..tab]), &line[tab..]));
    if key_type.is_text() {
        let by_shape = || {
            let (_, note) = split_by_shape(trim(line)).filter(|(_, note)| !note.is_empty())?;
            Some((&line[..trim(line).len() - note.len()], note))
        };
        return before_tab.or_else(by_shape);
    }
    let by_mark = || if key_type == KeyType::Int { None } else { split(trim(line), key_type) };
    before_tab.filter(|&(key, _)| split(key, key_type).is_none()).or_else(by_mark)
}

/// The value that a note holds: its text after the separator, up to any further tab.
pub(super) fn value_in(note: &str) -> &str {
    let rest = match note.strip_prefix('\t') {
        Some(rest) => rest,
        // After a space, a colon may begin an IPv6 address.
        None if trim(note).starts_with("::") && !note.starts_with(':') => note.trim_start(),
        None => trim(trim(note).strip_prefix([':', ';', ',', '#']).unwrap_or(note)),
    };
    trim(rest.split('\t').next().unwrap_or(rest))
}

/// A line's key and its value, if [`split_for_value`] and [`value_in`] would give the same for a valid key.
/// The value must be one word. `is_plain_but_for_tabs` saves checking what the caller knows already.
#[inline(always)]
pub(super) fn split_plainly(
    line: &str,
    key_type: KeyType,
    is_plain_but_for_tabs: bool,
) -> Option<(&str, &str)> {
    let separator = if key_type == KeyType::Hex { b':' } else { b'\t' };
    let find_separator = |text: &str| find_in_words(text.as_bytes(), [b'\t', separator]);
    let (key, note) = line.split_at(find_separator(line)?);
    let value = &note[1..];
    let is_split =
        find_separator(value).is_none() && (note.starts_with('\t') || key.len() >= 2 * MIN_HASH_BYTES);
    let is_word = || value.bytes().fold(true, |is_word, byte| is_word & byte.is_ascii_graphic());
    let is_clean = is_plain_but_for_tabs || (is_word() && (!key_type.is_text() || is_plain(key.as_bytes())));
    let may_allow = allowing::may_start_with_word(value) && allowing::word_in_note(note).is_some();
    (is_split && is_clean && !may_allow && !value.is_empty()).then_some((key, value))
}

/// The first of either of `wanted` in `text`. On a short line, a call of `memchr` costs several times more.
#[inline(always)]
fn find_in_words(text: &[u8], wanted: [u8; 2]) -> Option<usize> {
    const ONES: u64 = u64::MAX / 255;
    let Some(&last) = text.last_chunk::<8>() else {
        return text.iter().position(|byte| wanted.contains(byte));
    };
    let find = |word: [u8; 8], at: usize| {
        let [first, second] = wanted.map(|byte| u64::from_le_bytes(word) ^ (ONES * u64::from(byte)));
        // The lowest bit that is set lies in the first byte that is zero in either word.
        let zeros =
            ((first.wrapping_sub(ONES) & !first) | (second.wrapping_sub(ONES) & !second)) & (ONES << 7);
        (zeros != 0).then(|| at + zeros.trailing_zeros() as usize / 8)
    };
    let mut words = text.as_chunks().0.iter().enumerate();
    words.find_map(|(index, &word)| find(word, 8 * index)).or_else(|| find(last, text.len() - 8))
}

/// Where an address like `Ann <ann@a.example>` ends, if the line begins with one and a note follows.
fn named_address_end(line: &str) -> Option<usize> {
    let end = line.find('>')? + 1;
    (line[end..].starts_with(begins_note) && is_valid(&line[..end], KeyType::Email)).then_some(end)
}

/// Where a range like `192.0.2.10 - 192.0.2.99` ends, if the line begins with one.
fn spaced_range_end(line: &str) -> Option<usize> {
    let (first, rest) = line.split_once(['-', '–'])?;
    let rest = rest.trim_start();
    let last = &rest[..rest.find(begins_note).unwrap_or(rest.len())];
    let is_address =
        |text: &str| !text.is_empty() && KeyType::Ip.canonical(&refanged(text), &mut Vec::new()).is_ok();
    let first = first.trim_end();
    let has_words_after = trim(&rest[last.len()..]).starts_with(char::is_alphabetic);
    (is_address(first) && (is_address(last) || is_broken_end(first, last, has_words_after)))
        .then_some(line.len() - rest.len() + last.len())
}

/// Whether `last` is a range's end that is cut short or mistyped. Such an end must be refused, and
/// not pass for a note. "- 99 attacks" is a note, and so is a date.
fn is_broken_end(first: &str, last: &str, has_words_after: bool) -> bool {
    let is_octet = |part: &str| part.len() <= 3 && part.bytes().all(|byte| byte.is_ascii_digit());
    let is_ipv6 = first.contains(':') && last.bytes().all(|byte| byte.is_ascii_hexdigit() || byte == b':');
    let is_whole = last.contains("::") || last.split('.').count() == 4;
    !last.is_empty() && (is_ipv6 || last.split('.').all(is_octet)) && (is_whole || !has_words_after)
}

pub(super) fn begins_with_spaced_range(line: &str) -> bool {
    spaced_range_end(trim(line)).is_some_and(|end| trim(line)[..end].contains(char::is_whitespace))
}

/// Like [`split`], for a text type, where only a key's shape shows where the key ends. The note may be empty.
pub(super) fn split_by_shape(line: &str) -> Option<(Shape, &str)> {
    let (key, note) = split(line, KeyType::Hex)
        .unwrap_or_else(|| line.split_at(line.find(begins_note).unwrap_or(line.len())));
    Shape::of(key)
        .filter(|shape| !matches!(shape, Shape::Email | Shape::Url) && !hides_elements(note))
        .map(|shape| (shape, note))
}

/// Whether `key` is distinctive enough to be followed by a note. Being valid is not enough: the
/// first word of "Try again later" is a valid name, and "Bad" or "404" could begin a hash.
pub(super) fn can_have_note(key: &str, key_type: KeyType) -> bool {
    let key = &*refanged(key);
    let key = if key_type == KeyType::Domain { without_wildcard(key) } else { key };
    match key_type.canonical(key, &mut Vec::new()) {
        Ok(name) if key_type == KeyType::Domain => name.contains(&b'.'),
        Ok(bytes) if key_type == KeyType::Hex => bytes.len() >= MIN_HASH_BYTES,
        Ok(bytes) => !bytes.is_empty(),
        Err(_) => key_type != KeyType::Domain && Pattern::parse(key, key_type).is_some(),
    }
}

/// Whether the note's first word, after any dash, is a key as well, or makes a range of the key.
pub(super) fn begins_with_key(note: &str, key_type: KeyType) -> bool {
    let is_mask = |rest: &str| rest.split_whitespace().next().is_some_and(|bits| bits.parse::<u8>().is_ok());
    if key_type == KeyType::Ip && trim(note).strip_prefix('/').is_some_and(is_mask) {
        return true;
    }
    let note = trim(note).strip_prefix("to ").unwrap_or(note);
    let is_filler = |c: char| c.is_whitespace() || matches!(c, ';' | ',' | ':' | '-' | '–' | '—');
    let note = if key_type == KeyType::Ip && trim(note).starts_with("::") {
        trim(note)
    } else {
        note.trim_start_matches(is_filler)
    };
    let word = split(note, key_type).map_or(note, |(word, _)| word);
    can_have_note(word, key_type)
        && (!matches!(key_type, KeyType::Domain | KeyType::Url) || Shape::suiting(word, key_type).is_some())
}
