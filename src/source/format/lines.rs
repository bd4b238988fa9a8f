//! The formats with an entry a line: `lines`, `raw` and `hosts`.

use std::borrow::Cow;
use std::mem;

use super::line_splitter::{Line, LineSplitter};
use super::shape::is_domain;
use super::signs::{is_plain, is_plain_except};
use super::warning::Warning;
use super::{Collector, Format, ListError, Text, allowing, hosts, notes, trim};
use crate::key::{Extractor, KeyType};
use crate::message::message;
use crate::source::options::{COLUMN, DELIMITER, WHERE};
use crate::source::{Role, Suggestion};

/// How many entries show whether a list is a hosts file.
const HOSTS_EVIDENCE: usize = 20;

pub(super) fn read(
    text: &mut Text<'_>,
    format: Option<Format>,
    keys: &mut Collector<'_, '_>,
) -> Result<(), ListError> {
    let reader = keys.reader;
    let is_text = reader.key_type.is_text();
    let mut parser = Parser { keys, format: None, undecided: Vec::new(), is_in_block_comment: false };
    // Under a key type other than text and domain, what follows an address is a note, so the list
    // is no hosts file.
    let may_be_hosts = (is_text || reader.key_type == KeyType::Domain) && !reader.options.extracts();
    if let Some(format) = format.or((!may_be_hosts).then_some(Format::Lines)) {
        parser.decide(format)?;
    }
    let reads_notes = reader.options.reads_notes() && !reader.options.extracts();
    let mut lines = LineSplitter::new(reader.max_piece_bytes());
    while let Some(chunk) = text.advance(lines.number)? {
        if reads_notes {
            let is_plain_but_for_tabs = is_plain_except(chunk.as_bytes(), b'\t');
            lines.feed(chunk, |line| parser.line_with_note(&line, is_plain_but_for_tabs))?;
            continue;
        }
        let may_be_quick = !is_text || is_plain(chunk.as_bytes());
        lines.feed(chunk, |line| {
            let is_quick =
                may_be_quick && !line.is_joined && matches!(parser.format, Some(Format::Lines | Format::Raw));
            if is_quick && parser.keys.quick_key(line.text)? { Ok(()) } else { parser.line(&line) }
        })?;
    }
    if lines.has_partial()
        && lines.number == 1
        && reader.hints.media_type() == "application/x-www-form-urlencoded"
    {
        parser
            .keys
            .warn("the upload is a single line: curl -d @file strips line ends, so use --data-binary @file");
    }
    lines.finish(&mut |line| parser.line(&line))?;
    if parser.format.is_none() { parser.decide_by_evidence() } else { Ok(()) }
}

struct Parser<'p, 'a, 'e> {
    keys: &'p mut Collector<'a, 'e>,
    format: Option<Format>,
    /// The first entries with their line numbers, held until the format is known.
    undecided: Vec<(String, u64)>,
    /// The line before left a `/*` open. Only the option `extract` knows such comments.
    is_in_block_comment: bool,
}

impl Parser<'_, '_, '_> {
    fn line(&mut self, line: &Line<'_>) -> Result<(), ListError> {
        let key_type = self.keys.reader.key_type;
        let ends_in_remark = || match self.format {
            Some(Format::Raw) => false,
            _ if self.keys.reader.options.extracts() => notes::is_comment(trim(line.text)),
            Some(Format::Hosts) => line.text.contains('#'),
            _ if strip_comment(line.text).1 => true,
            _ => {
                !key_type.is_text()
                    && (notes::is_comment(trim(line.text))
                        || notes::split(trim(line.text), key_type).is_some())
            }
        };
        if line.is_cut && !ends_in_remark() {
            return Err(self.keys.reader.key_too_long(line.number));
        }
        self.entry(line.text, line.number)
    }

    /// Like [`line`](Self::line), with a short way for a plain key before a tab or a colon.
    #[inline(always)]
    fn line_with_note(&mut self, line: &Line<'_>, is_plain_but_for_tabs: bool) -> Result<(), ListError> {
        let key_type = self.keys.reader.key_type;
        if self.format == Some(Format::Lines)
            && !line.is_joined
            && !line.is_cut
            && let Some((key, value)) = notes::split_plainly(line.text, key_type, is_plain_but_for_tabs)
            && self.keys.quick_key_with(key, Some(value.as_bytes()))?
        {
            self.keys.report.notes += 1;
            return Ok(());
        }
        self.line(line)
    }

    fn entry(&mut self, line: &str, number: u64) -> Result<(), ListError> {
        if self.format != Some(Format::Raw)
            && !self.is_in_block_comment
            && let Some(exception) = self.keys.exception_in(trim(line))
        {
            self.keys.role = Role::Exception;
            let outcome = if self.format.is_none() {
                self.lines_entry(exception, number)
            } else {
                self.entry(exception, number)
            };
            self.keys.role = Role::Member;
            return outcome;
        }
        match self.format {
            Some(Format::Raw) => self.keys.key(line, number),
            Some(Format::Hosts) if self.is_comment(trim(line)) => self.lines_entry(line, number),
            Some(Format::Hosts) => hosts::read_line(line, number, self.keys),
            Some(_) => self.lines_entry(line, number),
            None => self.undecided_entry(line, number),
        }
    }

    /// Whether `entry` is a comment under the list's key type.
    fn is_comment(&self, entry: &str) -> bool {
        notes::is_comment_under(entry, self.keys.reader.key_type)
    }

    fn lines_entry(&mut self, line: &str, number: u64) -> Result<(), ListError> {
        let key_type = self.keys.reader.key_type;
        // The end of a block comment may stand anywhere, even after another comment's mark.
        let (entry, has_comment) =
            if self.is_in_block_comment { (trim(line), false) } else { strip_comment(line) };
        let is_comment =
            (has_comment && entry.is_empty() || self.is_comment(entry)) && !self.is_in_block_comment;
        self.keys.report.comments += u64::from(has_comment || is_comment);
        if is_comment {
            self.keys.see_comment(entry, number);
            return Ok(());
        }
        if self.keys.reader.options.extracts() {
            let text = self.without_comments(entry);
            self.keys.report.comments += u64::from(!has_comment && text.len() < entry.len());
            return if text.is_empty() && !entry.is_empty() { Ok(()) } else { self.keys.key(&text, number) };
        }
        let reads_notes = self.keys.reader.options.reads_notes();
        if key_type.is_text() && !reads_notes {
            return self.keys.key(entry, number);
        }
        if self.keys.has_bad_bytes(line) {
            return self.keys.skip(number, "it is not valid text".into());
        }
        match hosts::blocked_names(entry) {
            Some(names) if key_type == KeyType::Domain => return hosts::take_names(names, number, self.keys),
            Some(names) if names.split_whitespace().any(is_domain) => {
                self.keys.count_warning(Warning::Sinkhole, number)
            }
            _ => {}
        }
        let split = if reads_notes {
            notes::split_for_value(line, key_type)
        } else {
            notes::split(trim(line), key_type)
        };
        let Some((key, note)) = split else { return self.keys.key(entry, number) };
        self.keys.report.notes += 1;
        // A value that stands after a tab may look like a key, as a host's name does.
        let is_column = reads_notes && note.starts_with('\t');
        if !is_column && !key_type.is_text() && notes::begins_with_key(note, key_type) {
            self.keys.count_warning(Warning::SeveralKeys, number);
            self.keys.report.may_lack_keys = true;
        }
        if let Some(word) = allowing::word_in_note(note) {
            let is_spaced = note.starts_with(char::is_whitespace);
            let table = Suggestion::of(DELIMITER, if is_spaced { "space" } else { "," })
                .and(Suggestion::of(COLUMN, 1));
            self.keys.count_allowing(number, Some(table.and(Suggestion::of(WHERE, format!("2!={word}")))));
        }
        let value = reads_notes.then(|| notes::value_in(note).as_bytes());
        self.keys.with_value(value, number, |keys| keys.key(key, number))
    }

    /// `entry` without the comments that configuration files have: from a `#` or a `// ` that starts a
    /// word, and from `/*` to `*/`.
    fn without_comments<'t>(&mut self, mut entry: &'t str) -> Cow<'t, str> {
        let (mut kept, key_type) = (Cow::Borrowed(""), self.keys.reader.key_type);
        loop {
            if self.is_in_block_comment {
                let Some((_, after)) = entry.split_once("*/") else { return kept };
                (entry, self.is_in_block_comment) = (after, false);
            }
            let starts_comment = |&at: &usize| {
                let (before, rest) = entry.split_at(at);
                let is_marked =
                    ["#", "// ", "/* ", "/**"].iter().any(|mark| rest.starts_with(mark)) || rest == "/*";
                is_marked
                    && (before.is_empty() || before.ends_with([' ', '\t', ';']))
                    && (!is_ordinal(rest) || Extractor::new(key_type).finds_any(before))
            };
            let start = memchr::memchr2_iter(b'#', b'/', entry.as_bytes()).find(starts_comment);
            let (text, comment) = entry.split_at(start.unwrap_or(entry.len()));
            match kept.is_empty() {
                true => kept = trim(text).into(),
                false => kept.to_mut().extend([" ", trim(text)]),
            }
            let Some(inside) = comment.strip_prefix("/*") else { return kept };
            (entry, self.is_in_block_comment) = (inside, true);
        }
    }

    fn undecided_entry(&mut self, line: &str, number: u64) -> Result<(), ListError> {
        let (entry, _) = strip_comment(line);
        if entry.is_empty() || self.is_comment(entry) {
            return self.lines_entry(line, number);
        }
        self.undecided.push((line.to_owned(), number));
        if self.evidence().count() >= HOSTS_EVIDENCE || self.undecided.len() >= 50 * HOSTS_EVIDENCE {
            return self.decide_by_evidence();
        }
        Ok(())
    }

    /// The entries that show the format. `#tag` is a key in one format and a comment in the other,
    /// so it is left out.
    fn evidence(&self) -> impl Iterator<Item = &str> {
        self.undecided.iter().map(|(line, _)| trim(line)).filter(|entry| !entry.starts_with('#'))
    }

    fn decide_by_evidence(&mut self) -> Result<(), ListError> {
        let names: Vec<_> = self.evidence().filter_map(hosts::names).collect();
        let bare_names = self.evidence().filter(|entry| is_domain(strip_comment(entry).0)).count();
        let is_telling = names.iter().any(|names| hosts::is_telling(names));
        let entries = self.evidence().count();
        let is_hosts = match is_telling {
            true => {
                names.len() * 2 > entries || names.len() >= bare_names && names.len() + bare_names == entries
            }
            false => entries > 0 && names.len() == entries,
        };
        if is_hosts && !is_telling {
            self.keys.warn(message!("this was read as a hosts file, so the keys are the words after each address: if the addresses are the keys, give {}", COLUMN.set_to("1")));
            self.keys.may_be_table = true;
        }
        self.decide(if is_hosts { Format::Hosts } else { Format::Lines })
    }

    fn decide(&mut self, format: Format) -> Result<(), ListError> {
        self.format = Some(format);
        self.keys.report.format = format;
        mem::take(&mut self.undecided).iter().try_for_each(|(line, number)| self.entry(line, *number))
    }
}

/// Whether `text` starts like `#12:`, which in `Some Net #12:192.0.2.0/24` is a part of a name.
fn is_ordinal(text: &str) -> bool {
    let digits = text.bytes().skip(1).take_while(u8::is_ascii_digit).count();
    text.starts_with('#') && (1..=3).contains(&digits) && text[1 + digits..].starts_with([':', ' '])
}

/// The trimmed key of a line in the `lines` format, and whether the line had a comment.
pub(super) fn strip_comment(line: &str) -> (&str, bool) {
    let line = trim(line);
    let ends_word = |rest: &str| rest.chars().next().is_none_or(char::is_whitespace);
    if line.strip_prefix("//").is_some_and(ends_word) {
        return ("", true);
    }
    let comment = memchr::memchr_iter(b'#', line.as_bytes()).find(|&at| {
        let after = &line[at + 1..];
        line[..at].chars().next_back().is_none_or(char::is_whitespace)
            && (ends_word(after) || after.starts_with('#'))
    });
    comment.map_or((line, false), |at| (trim(&line[..at]), true))
}
