//! Watching a list's keys for signs that it is being misread.

use std::collections::{BTreeMap, BTreeSet};

use unicode_normalization::is_nfc;

use super::census::SAMPLE_KEYS;
use super::shape::{self, Shape};
use super::warning::Warning;
use super::{Format, ListReader, hosts, notes, trim};
use crate::key::{KeyType, MIN_HASH_BYTES, Pattern};
use crate::message::Setting;
use crate::source::Suggestion;
use crate::source::options::{EXCEPTION_PREFIX, EXTRACT, FORMAT, NULL};
use crate::source::warnings::Finding;

#[derive(Default)]
pub(super) struct Signs {
    tallies: Vec<Tally>,
    sampled: u64,
    /// How many of the sampled keys begin with each shape.
    shapes: BTreeMap<Shape, u64>,
    /// The list has real decimals, so `2.0` may be a decimal too.
    has_fractions: bool,
    nulls: BTreeSet<&'static str>,
    /// What might mend the first rule that allows.
    allowing_idea: Option<Suggestion>,
    /// For each length of hex key, how many keys have it, and the line of the first.
    lengths: BTreeMap<usize, (u64, u64)>,
    /// The length of the first hex key. Keys of this length are not counted one by one.
    pub(super) first_length: usize,
    pub(super) has_patterns: bool,
    /// How many entries the ranges made, beyond one each.
    pub(super) extra_entries: u64,
}

struct Tally {
    warning: Warning,
    count: u64,
    first_line: u64,
}

/// Whether no line of `text` needs trimming, has a comment or shows a sign that a sample could
/// miss. The loop has no early exit, so that it compiles to vector instructions.
#[inline]
pub(super) fn is_plain(text: &[u8]) -> bool {
    is_plain_except(text, b'\n')
}

/// Like [`is_plain`], but `text` may also have the control character `allowed`.
#[inline(always)]
pub(super) fn is_plain_except(text: &[u8], allowed: u8) -> bool {
    let special = |byte: u8| {
        ((byte as i8) <= b' ' as i8) & (byte != b'\n') & (byte != b'\r') & (byte != allowed)
            | (byte == b'#')
            | (byte == b'/')
            | (byte == b',')
            | (byte == b';')
            | (byte == b'|')
            | (byte == b'*')
            | (byte == b'[')
    };
    !text.iter().fold(false, |found, &byte| found | special(byte))
}

/// Whether `key` looks like a rounded number, such as `1.23E+15`.
#[inline]
pub(super) fn is_rounded(key: &str) -> bool {
    matches!(key.as_bytes(), [b'0'..=b'9', b'.' | b',' | b'E', ..]) && key.contains("E+")
}

impl Signs {
    pub(super) fn count(&mut self, warning: Warning, line: u64) {
        match self.tallies.iter_mut().find(|tally| tally.warning == warning) {
            Some(tally) => tally.count += 1,
            None => self.tallies.push(Tally { warning, count: 1, first_line: line }),
        }
    }

    pub(super) fn count_allowing(&mut self, line: u64, idea: Option<Suggestion>) {
        self.count(Warning::Allowing { is_certain: false }, line);
        self.allowing_idea = self.allowing_idea.take().or(idea);
    }

    /// Counts a hex key of `length` bytes.
    pub(super) fn see_length(&mut self, length: usize, line: u64) {
        if self.first_length == 0 {
            self.first_length = length;
        }
        self.lengths.entry(length).or_insert((0, line)).0 += 1;
    }

    /// Counts `key` if it is how a database writes "no value". `NA`, `null` and `None` do not
    /// count, since they are often real keys.
    pub(super) fn see_null(&mut self, key: &str, line: u64, format: Format) -> Option<&'static str> {
        let nulls: &[&str] = match format {
            Format::Lines => &["NULL", "\\N"],
            Format::Csv | Format::Xlsx => &["NULL", "\\N", "#N/A", "NaN", "<NA>"],
            _ => &[],
        };
        let null = nulls.iter().find(|&&null| null == key)?;
        self.nulls.insert(null);
        self.count(Warning::Null, line);
        Some(null)
    }

    /// Looks for signs in a key of a text type. The other types refuse every key that would raise a
    /// warning here.
    pub(super) fn see_text(&mut self, key: &str, line: u64, format: Format, reader: &ListReader<'_>) {
        if self.sampled < SAMPLE_KEYS && format != Format::Raw {
            self.sample(key, line, format, reader.key_type);
        } else if is_plain(key.as_bytes()) && !(format == Format::Csv && is_rounded(key)) {
            return;
        }
        let whole_line =
            format == Format::Lines || (format == Format::Csv && reader.options.column.is_none());
        let numeric = key.as_bytes()[0].is_ascii_hexdigit() || key.starts_with(':');
        let may_be_feed = format != Format::Raw;
        let may_have_notes = may_be_feed && (self.sampled < SAMPLE_KEYS || self.usual_shape().is_some());
        let has_note =
            || notes::is_comment(key) || notes::split_by_shape(key).is_some_and(|(_, note)| !note.is_empty());
        let signs = [
            (
                Warning::Hash,
                key.starts_with('#') && key != "#N/A" && matches!(format, Format::Lines | Format::Csv),
            ),
            (Warning::NotNfc, reader.key_type == KeyType::Text && !key.is_ascii() && !is_nfc(key)),
            (Warning::Cidr, numeric && Pattern::is_valid(key, KeyType::Ip)),
            (Warning::Row, whole_line && key.bytes().any(|byte| matches!(byte, b',' | b';' | b'\t' | b'|'))),
            (Warning::Hosts, whole_line && numeric && hosts::names(key).is_some_and(hosts::is_telling)),
            (Warning::Notes, may_have_notes && has_note()),
            (Warning::Wildcard, may_be_feed && shape::is_wildcard(key)),
            (Warning::FilterRule, may_be_feed && shape::is_filter_rule(key)),
            (Warning::Defanged, may_be_feed && shape::is_defanged(key)),
            (
                Warning::Padded,
                matches!(format, Format::Json | Format::Jsonl | Format::Parquet)
                    && trim(key).len() < key.len(),
            ),
            (Warning::Rounded, format == Format::Csv && is_rounded(key)),
        ];
        for (warning, _) in signs.into_iter().filter(|&(_, seen)| seen) {
            self.count(warning, line);
        }
    }

    /// Looks for signs in a URL or an e-mail address, since those types accept nearly any text. With
    /// `is_line`, the key is a whole line.
    pub(super) fn see_address(&mut self, key: &str, line: u64, key_type: KeyType, is_line: bool) {
        if key_type == KeyType::Email {
            if key.rsplit_once('@').is_some_and(|(local, _)| local != "*" && local.contains('*')) {
                self.count(Warning::Glob { is_certain: false }, line);
            }
            return;
        }
        let (start, path) = key.split_once('/').unwrap_or((key, ""));
        let has_scheme = path.starts_with('/');
        let path = if has_scheme { path[1..].split_once('/').unwrap_or_default().1 } else { path };
        let is_odd_host = || !start.contains(['.', '[', ':']) || Pattern::is_valid(key, KeyType::Ip);
        let signs = [
            (Warning::SpacedUrl { is_certain: false }, is_line && key.contains(' ')),
            (Warning::Row, is_line && key.bytes().any(|byte| matches!(byte, b',' | b';' | b'|'))),
            (Warning::Glob { is_certain: path.starts_with('*') || path.ends_with("/*") }, path.contains('*')),
            (Warning::NoUrl, !has_scheme && !path.is_empty() && is_odd_host()),
        ];
        for (warning, _) in signs.into_iter().filter(|&(_, seen)| seen) {
            self.count(warning, line);
        }
    }

    fn sample(&mut self, key: &str, line: u64, format: Format, key_type: KeyType) {
        self.sampled += u64::from(!notes::is_comment(key) || self.sampled >= SAMPLE_KEYS / 2);
        if let Some((shape, note)) = notes::split_by_shape(key) {
            *self.shapes.entry(shape).or_default() += 1;
            let is_upper_case = key[..key.len() - note.len()].bytes().any(|byte| byte.is_ascii_uppercase());
            if matches!(shape, Shape::Hash | Shape::Uuid) && is_upper_case && key_type != KeyType::Nocase {
                self.count(if key.starts_with("0x") { Warning::MixedCase } else { Warning::UpperCase }, line);
            }
        }
        let is_number = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
        match key
            .trim_start_matches('-')
            .split_once('.')
            .filter(|&(whole, part)| is_number(whole) && is_number(part))
        {
            Some((_, "0")) => self.count(Warning::Float, line),
            Some(_) => self.has_fractions = true,
            None => {}
        }
        if format == Format::Lines && key.starts_with("=\"") && key.ends_with('"') {
            self.count(Warning::Formula, line);
        }
    }

    /// The commonest shape that keys begin with, if most keys begin with some shape.
    fn usual_shape(&self) -> Option<Shape> {
        let commonest = self.shapes.iter().max_by_key(|&(_, count)| count)?;
        (self.shapes.values().sum::<u64>() * 2 > self.sampled).then_some(*commonest.0)
    }

    fn total(&self, warning: Warning) -> u64 {
        self.tallies.iter().find(|tally| tally.warning == warning).map_or(0, |tally| tally.count)
    }

    /// Whether `warning` is significant in a list of `entries` entries, and no other warning
    /// explains the list better.
    pub(super) fn is_telling(&self, warning: Warning, entries: u64) -> bool {
        let count = self.total(warning);
        match warning {
            _ if count == 0 => false,
            // A stray comma is ordinary. A table has a comma in most rows.
            Warning::Row => {
                count * 2 >= entries
                    && self.total(Warning::FilterRule) < count / 2 + 1
                    && !self.is_telling(Warning::Notes, entries)
            }
            Warning::Notes => {
                self.usual_shape().is_some() && count > self.total(Warning::Hosts) + self.total(Warning::Hash)
            }
            Warning::UpperCase | Warning::MixedCase => self.usual_shape().is_some(),
            Warning::Float => !self.has_fractions,
            _ => true,
        }
    }

    /// The warnings, each with a suggestion that might mend it.
    pub(super) fn warnings(
        &mut self,
        entries: u64,
        is_allowlist: bool,
    ) -> Vec<(Finding, Option<Suggestion>)> {
        self.weigh(entries - self.extra_entries.min(entries), is_allowlist);
        let telling = self.tallies.iter().filter(|tally| self.is_telling(tally.warning, entries));
        telling
            .map(|tally| (tally.warning.finding(tally.count, tally.first_line), self.idea(tally.warning)))
            .collect()
    }

    /// Settles the warnings whose weight depends on the whole list, which has that many `keys`.
    fn weigh(&mut self, keys: u64, is_allowlist: bool) {
        for Tally { warning, count, .. } in &mut self.tallies {
            match warning {
                // A list that only allows may be meant as the set.
                Warning::Allowing { is_certain } => *is_certain = *count < keys,
                // An exception changes nothing unless a pattern covers it.
                Warning::AllowingComment { is_certain } => *is_certain = self.has_patterns,
                Warning::SpacedUrl { is_certain } => *is_certain = *count * 2 > keys && *count > 1,
                _ => {}
            }
        }
        self.tallies
            .retain(|tally| !(is_allowlist && tally.warning == Warning::Allowing { is_certain: false }));
        let of_other_lengths: u64 = self
            .lengths
            .iter()
            .filter(|(length, _)| **length != self.first_length)
            .map(|(_, seen)| seen.0)
            .sum();
        self.lengths
            .entry(self.first_length)
            .and_modify(|seen| seen.0 = keys.saturating_sub(of_other_lengths));
        if let Some((&usual, &(count, _))) = self.lengths.iter().max_by_key(|(_, seen)| seen.0)
            && usual >= MIN_HASH_BYTES
            && count * 2 >= keys
            && let Some(first_line) =
                self.lengths.iter().filter(|(length, _)| **length != usual).map(|(_, seen)| seen.1).min()
        {
            self.tallies.push(Tally {
                warning: Warning::OtherLength,
                count: keys.saturating_sub(count),
                first_line,
            });
        }
    }

    pub(super) fn has(&self, warning: Warning) -> bool {
        self.total(warning) > 0
    }

    fn idea(&self, warning: Warning) -> Option<Suggestion> {
        let key_type = |key_type: KeyType| Suggestion::of(Setting::KEY_TYPE, key_type);
        match warning {
            Warning::Hash | Warning::Notes | Warning::UpperCase | Warning::MixedCase => {
                Some(key_type(self.usual_shape()?.key_type()))
            }
            Warning::Defanged => Some(key_type(self.usual_shape().map_or(KeyType::Url, Shape::key_type))),
            Warning::Float => Some(key_type(KeyType::Int)),
            Warning::AllowingComment { .. } => Some(Suggestion::of(EXCEPTION_PREFIX, "!")),
            Warning::Allowing { is_certain: true } => self.allowing_idea.clone(),
            Warning::NoName | Warning::SpacedUrl { is_certain: true } => Some(Suggestion::switch(EXTRACT)),
            Warning::Cidr => Some(key_type(KeyType::Ip)),
            Warning::Wildcard | Warning::HostsSpelling => Some(key_type(KeyType::Domain)),
            Warning::FilterRule => Some(Suggestion::of(FORMAT, Format::Adblock)),
            Warning::NotNfc => Some(key_type(KeyType::Nfc)),
            Warning::Hosts => Some(Suggestion::of(FORMAT, Format::Hosts)),
            Warning::Formula => Some(Suggestion::of(FORMAT, Format::Csv)),
            Warning::Null => self.nulls.iter().map(|null| Suggestion::of(NULL, null)).reduce(Suggestion::and),
            _ => None,
        }
    }
}
