//! Telling a rule that allows from one that blocks, where memberd does not know the rules' language.

use std::sync::LazyLock;

use regex::Regex;

use super::trim;

/// The first word that matches wins, so `allowed` comes before `allow`.
const ALLOWING: &str = "allowlist|allowed|allow|whitelist|permit|accept|pass|nomatch|dunno";
/// In lower case, these are common in remarks.
const ALLOWING_IN_CAPITALS: &str = "OK|RELAY|RETURN|EXCEPT";
const BLOCKING: &str = "deny|denied|block|blocked|blocklist|blacklist|reject|drop";

/// Rules are written in one case: `Pass` is likelier a name. A word may go on, as in `whitelist_from`.
static ALLOWING_WORD: LazyLock<Regex> = LazyLock::new(|| {
    let words = format!("(?:{ALLOWING})(?:_[a-z]+)?|{}|{ALLOWING_IN_CAPITALS}", ALLOWING.to_uppercase());
    Regex::new(&words).expect("the words are plain")
});

/// For each first letter of a word, a bit for each second letter. Letters are taken mod 32, in either case.
static WORD_STARTS: LazyLock<[u32; 32]> = LazyLock::new(|| {
    let mut starts = [0; 32];
    for word in ALLOWING.split('|').chain(ALLOWING_IN_CAPITALS.split('|')).map(str::as_bytes) {
        starts[usize::from(word[0] % 32)] |= 1 << (word[1] % 32);
    }
    starts
});

/// Rules out most text at a fraction of a search's cost.
#[inline]
pub(super) fn may_start_with_word(text: &str) -> bool {
    let [first, second, ..] = *text.as_bytes() else { return false };
    (first >= b'A') & (second >= b'A') & (WORD_STARTS[usize::from(first % 32)] >> (second % 32) & 1 == 1)
}

fn is_allowing_word(word: &str) -> bool {
    may_start_with_word(word) && ALLOWING_WORD.find(word).is_some_and(|found| found.len() == word.len())
}

/// A cell that is only such a word may be in any case.
pub(super) fn is_allowing_cell(cell: &str) -> bool {
    is_allowing_word(cell) || is_allowing_word(&cell.to_ascii_lowercase())
}

pub(super) fn is_blocking_cell(cell: &str) -> bool {
    let word = cell.split('_').next().unwrap_or(cell);
    BLOCKING.split('|').any(|blocking| blocking.eq_ignore_ascii_case(word))
}

/// The word by which the note after a key allows it, as in `partner.example OK`. A note that only
/// begins with such a word in lower case is prose.
pub(super) fn word_in_note(note: &str) -> Option<&str> {
    let note = trim(note.trim_start_matches(',')).trim_end_matches(';');
    let first = note.split(|c: char| c.is_whitespace() || c == ',').next()?;
    let stands_out = first == note || first.starts_with(char::is_uppercase);
    (stands_out && is_allowing_word(first)).then_some(first)
}

/// The word by which `line` allows a key, if it has one. Its first key starts at `key_start`.
pub(super) fn word_in_line(line: &str, key_start: usize) -> Option<&str> {
    // iptables negates an option, as in `! -s 10.0.0.0/8`.
    if line.as_bytes()[..key_start].windows(4).any(|four| four == b" ! -") {
        return Some("!");
    }
    let is_in_word = |c: char| c.is_alphanumeric() || ".-_@/".contains(c);
    let is_whole = |found: &regex::Match<'_>| {
        !line[..found.start()].ends_with(is_in_word) && !line[found.end()..].starts_with(is_in_word)
    };
    ALLOWING_WORD.find_iter(line).find(is_whole).map(|found| found.as_str())
}

/// The mark that allows a key, at the end of the text `before` it.
pub(super) fn mark_before(before: &str) -> Option<&'static str> {
    let before = before.trim_end_matches([' ', '|']);
    ["!", "@@"].into_iter().find(|mark| before.ends_with(mark))
}
