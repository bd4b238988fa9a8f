//! The note that may follow a key on its line, under the key types that show where a key ends.

use super::shape::{MIN_HASH_BYTES, Shape, hides_elements, refanged};
use super::trim;
use crate::key::{KeyType, is_cidr};

fn begins_note(c: char) -> bool {
    c.is_whitespace() || matches!(c, '#' | ';' | ',')
}

pub(super) fn is_comment(line: &str) -> bool {
    line.starts_with(['#', ';', '!']) || line.starts_with("//")
}

/// The key and the note of a trimmed line, if it has both.
pub(super) fn split(line: &str, key_type: KeyType) -> Option<(&str, &str)> {
    // sha256sum marks the line of a file whose name it has escaped.
    let line = line.strip_prefix('\\').filter(|_| key_type == KeyType::Hex).unwrap_or(line);
    let end = line.find(begins_note).unwrap_or(line.len());
    let end = match line[..end].find(':') {
        Some(colon) if key_type == KeyType::Hex && colon >= 2 * MIN_HASH_BYTES => colon,
        _ => end,
    };
    Some(line.split_at(end))
        .filter(|&(key, note)| !note.is_empty() && !hides_elements(note) && can_have_note(key, key_type))
}

/// The same under a text type, where only a key's shape can tell. The note may be empty.
pub(super) fn split_by_shape(line: &str) -> Option<(Shape, &str)> {
    let (key, note) = split(line, KeyType::Hex)
        .unwrap_or_else(|| line.split_at(line.find(begins_note).unwrap_or(line.len())));
    Shape::of(key)
        .filter(|shape| shape.key_type().is_some() && !hides_elements(note))
        .map(|shape| (shape, note))
}

/// The first word of "Try again later" is a valid name, and "Bad" or "404" could begin a hash.
pub(super) fn can_have_note(key: &str, key_type: KeyType) -> bool {
    let key = &*refanged(key);
    match key_type.canonical(key, &mut Vec::new()) {
        Ok(name) if key_type == KeyType::Domain => name.contains(&b'.'),
        Ok(bytes) if key_type == KeyType::Hex => bytes.len() >= MIN_HASH_BYTES,
        Ok(bytes) => !bytes.is_empty(),
        // So that the error is about the range.
        Err(_) => key_type == KeyType::Ip && is_cidr(key),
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
    can_have_note(word, key_type) && (key_type != KeyType::Domain || Shape::of(word) == Some(Shape::Domain))
}
