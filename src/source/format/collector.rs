//! Where every parser's keys go: made canonical, counted, and watched for signs of a misread.

use serde::Serialize;
use unicode_normalization::is_nfc;

use super::{Format, ListError, ListReader, Text, lines, trim};
use crate::fks::MAX_KEY_BYTES;
use crate::key::{KeyType, is_cidr};
use crate::message::{Message, Setting, message};
use crate::source::options::{COLUMN, ENCODING, FORMAT, SKIP_INVALID};

/// How a list was read. It quotes no keys, so it can be logged.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Report {
    pub(crate) format: Format,
    pub(crate) encoding: &'static str,
    pub(crate) compression: Option<&'static str>,
    /// Keys, counting each duplicate.
    pub(crate) entries: u64,
    pub(crate) comments: u64,
    pub(crate) blanks: u64,
    pub(crate) invalid: u64,
    /// Each line was a key, with no header or syntax to vouch that this is a list.
    #[serde(skip)]
    pub(crate) is_bare_lines: bool,
    /// It is JSON with keys in it, and none came from an object.
    #[serde(skip)]
    pub(crate) lacks_columns: bool,
    #[serde(skip)]
    pub(crate) warnings: Vec<Message>,
}

/// Something about a key or row that its owner may not intend.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Warning {
    Hash,
    NotNfc,
    Cidr,
    Row,
    Hosts,
    Padded,
    Rounded,
    ShortRow,
    LongRow,
    Invalid,
}

impl Warning {
    fn describe(self) -> (&'static str, Message) {
        match self {
            Self::Hash => (
                "keys that start with '#'",
                "if they are comments, use a plain list with a space after each '#'".into(),
            ),
            Self::NotNfc => (
                "keys that are not in Unicode NFC",
                message!("they will not match as usually typed; use {}", Setting::KEY_TYPE.set_to("nfc")),
            ),
            Self::Cidr => (
                "CIDR ranges",
                message!(
                    "they match only as text, not the addresses inside; list each address, with {}",
                    Setting::KEY_TYPE.set_to("ip")
                ),
            ),
            Self::Row => (
                "lines that look like table rows",
                message!("each is one whole key; to pick a column, give {}", COLUMN),
            ),
            Self::Hosts => (
                "lines that look like hosts entries",
                message!("each is one whole key; to take the names, give {}", FORMAT.set_to("hosts")),
            ),
            Self::Padded => (
                "keys with white space at an end",
                "it is part of the key in this format; remove it if it is stray".into(),
            ),
            Self::Rounded => (
                "keys like 1.23E+15",
                "a spreadsheet may have rounded long numbers; export the column as text".into(),
            ),
            Self::ShortRow => {
                ("rows that end before the column", "they were skipped; check that the file is whole".into())
            }
            Self::LongRow => (
                "rows with more cells than the header",
                "check that no cell holds an unquoted delimiter".into(),
            ),
            Self::Invalid => {
                ("invalid keys", message!("they were skipped; drop {} to see why", SKIP_INVALID.on()))
            }
        }
    }
}

pub(super) struct Collector<'a> {
    reader: &'a ListReader<'a>,
    emit: &'a mut dyn FnMut(&[u8]) -> Result<(), ListError>,
    scratch: Vec<u8>,
    /// Each with its count and first line.
    warning_counts: Vec<(Warning, u64, u64)>,
    pub(super) report: Report,
}

impl<'a> Collector<'a> {
    pub(super) fn new(
        reader: &'a ListReader<'a>,
        compression: Option<&'static str>,
        emit: &'a mut dyn FnMut(&[u8]) -> Result<(), ListError>,
    ) -> Self {
        let report = Report {
            format: Format::Lines,
            encoding: "",
            compression,
            entries: 0,
            comments: 0,
            blanks: 0,
            invalid: 0,
            is_bare_lines: false,
            lacks_columns: false,
            warnings: vec![],
        };
        Self { reader, emit, scratch: Vec::new(), warning_counts: Vec::new(), report }
    }

    pub(super) fn note_encoding(&mut self, text: &Text<'_>) {
        self.report.encoding = text.encoding();
        if text.looks_like_utf8 {
            let encoding = text.encoding();
            self.warn(message!(
                "the list was read as {encoding}, but looks like UTF-8: give {}",
                ENCODING.set_to("utf-8")
            ));
        }
    }

    pub(super) fn warn(&mut self, warning: impl Into<Message>) {
        self.report.warnings.push(warning.into());
    }

    pub(super) fn count_warning(&mut self, warning: Warning, line: u64) {
        match self.warning_counts.iter_mut().find(|(kind, ..)| *kind == warning) {
            Some((_, count, _)) => *count += 1,
            None => self.warning_counts.push((warning, 1, line)),
        }
    }

    /// Takes a key, or counts a blank.
    pub(super) fn key(&mut self, key: &str, line: u64) -> Result<(), ListError> {
        if key.is_empty() {
            self.report.blanks += 1;
            return Ok(());
        }
        // The other key types refuse all that would be warned of.
        if matches!(self.reader.key_type, KeyType::Text | KeyType::Nfc | KeyType::Nocase) {
            self.inspect(key, line);
        }
        self.plain_key(key, line)
    }

    /// Takes a non-empty key that the parser knows to raise no warning.
    #[inline]
    pub(super) fn plain_key(&mut self, key: &str, line: u64) -> Result<(), ListError> {
        if key.len() > self.reader.max_key_bytes {
            return Err(self.reader.key_too_long(line));
        }
        match self.reader.key_type.canonical(key, &mut self.scratch) {
            Ok(key) if key.len() > MAX_KEY_BYTES => Err(self.reader.key_too_long(line)),
            Ok(key) => {
                self.report.entries += 1;
                (self.emit)(key)
            }
            Err(_) if self.reader.options.skips_invalid() => {
                self.report.invalid += 1;
                self.count_warning(Warning::Invalid, line);
                Ok(())
            }
            Err(error) => {
                Err(ListError::at(line, message!("{error} ({} skips such keys)", SKIP_INVALID.on())))
            }
        }
    }

    fn inspect(&mut self, key: &str, line: u64) {
        let format = self.report.format;
        let whole_line =
            format == Format::Lines || (format == Format::Csv && self.reader.options.column.is_none());
        let numeric = key.as_bytes()[0].is_ascii_hexdigit() || key.starts_with(':');
        let signs = [
            (Warning::Hash, key.starts_with('#') && matches!(format, Format::Lines | Format::Csv)),
            (Warning::NotNfc, self.reader.key_type == KeyType::Text && !key.is_ascii() && !is_nfc(key)),
            (Warning::Cidr, numeric && is_cidr(key)),
            (Warning::Row, whole_line && key.bytes().any(|byte| matches!(byte, b',' | b';' | b'\t' | b'|'))),
            (Warning::Hosts, whole_line && numeric && lines::host_names(key).is_some()),
            (Warning::Padded, matches!(format, Format::Json | Format::Jsonl) && trim(key).len() < key.len()),
            (Warning::Rounded, format == Format::Csv && numeric && key.contains("E+")),
        ];
        for (warning, _) in signs.into_iter().filter(|&(_, seen)| seen) {
            self.count_warning(warning, line);
        }
    }

    pub(super) fn finish(mut self) -> Report {
        for &(warning, count, line) in &self.warning_counts {
            // A stray comma is ordinary; a table has one in most rows.
            if warning != Warning::Row || count * 2 >= self.report.entries {
                let (what, remedy) = warning.describe();
                self.report.warnings.push(message!("{what} ({count}, the first on line {line}): {}", remedy));
            }
        }
        self.report.is_bare_lines = match self.report.format {
            Format::Csv => self.reader.options.column.is_none() && !self.reader.options.has_header(),
            format => matches!(format, Format::Lines | Format::Raw),
        };
        self.report
    }
}
