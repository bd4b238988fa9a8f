//! Telling a rule that allows from one that blocks, where memberd does not know the rules' language.

use std::sync::LazyLock;

use regex::Regex;

use super::trim;

const ALLOWING: [&str; 9] =
    ["allow", "allowed", "permit", "accept", "pass", "nomatch", "whitelist", "allowlist", "DUNNO"];
const BLOCKING: [&str; 6] = ["deny", "denied", "block", "blocked", "reject", "drop"];
/// Finds what [`is_allowing_word`] accepts, several times faster than a walk over a line's words.
static ALLOWING_PATTERN: LazyLock<Regex> = LazyLock::new(|| {
    let mut words: Vec<_> =
        ALLOWING.iter().flat_map(|word| [word.to_lowercase(), word.to_uppercase()]).collect();
    // The first word that matches wins, so `allowed` must come before `allow`.
    words.sort_by_key(|word| std::cmp::Reverse(word.len()));
    Regex::new(&format!("{}|OK", words.join("|"))).expect("the words are plain")
});

/// Rules are written in one case. `Pass` is likelier a name, and `ok` a remark.
pub(super) fn is_allowing_word(word: &str) -> bool {
    let has_one_case = || !(word.contains(char::is_uppercase) && word.contains(char::is_lowercase));
    word == "OK" || (ALLOWING.iter().any(|allowing| allowing.eq_ignore_ascii_case(word)) && has_one_case())
}

pub(super) fn is_blocking_word(word: &str) -> bool {
    BLOCKING.iter().any(|blocking| blocking.eq_ignore_ascii_case(word))
}

/// The word by which the note after a key allows it, as in `partner.example OK`. A note that only
/// begins with such a word in lower case is prose.
pub(super) fn word_in_note(note: &str) -> Option<&str> {
    let note = trim(note.trim_start_matches(',')).trim_end_matches(';');
    let first = note.split(|c: char| c.is_whitespace() || c == ',').next()?;
    let stands_out = first == note || first.starts_with(char::is_uppercase);
    (stands_out && is_allowing_word(first)).then_some(first)
}

/// The word or mark by which `line` allows the key that starts at `key_start`.
pub(super) fn word_in_line(line: &str, key_start: usize) -> Option<&str> {
    let before = line[..key_start].trim_end_matches([' ', '|']);
    let mark = ["!", "@@"].into_iter().find(|mark| before.ends_with(mark));
    let is_in_word = |c: char| c.is_alphanumeric() || ".-_@/".contains(c);
    let is_whole = |found: &regex::Match<'_>| {
        !line[..found.start()].ends_with(is_in_word) && !line[found.end()..].starts_with(is_in_word)
    };
    mark.or_else(|| ALLOWING_PATTERN.find_iter(line).find(is_whole).map(|found| found.as_str()))
}
