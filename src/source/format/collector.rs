//! Where every parser's keys go, to be made canonical and counted.

use std::borrow::Cow;

use super::shape::{is_pattern, refanged};
use super::signs::{SAMPLE_KEYS, Signs, is_plain, is_rounded};
use super::warning::Warning;
use super::{Format, ListError, ListReader};
use crate::fks::MAX_KEY_BYTES;
use crate::key::{AddressRange, KeyType, Pattern};
use crate::message::{Message, Setting, message};
use crate::source::options::{ALLOW_EVERYTHING, NULL, SKIP_INVALID};
use crate::source::report::FIRST_KEYS;
use crate::source::unpack::BAD_BYTES;
use crate::source::warnings::Finding;
use crate::source::{Emit, Report, Role, Suggestion};

/// The length of the longest text that is taken for a likely null.
const LIKELY_NULL_BYTES: usize = 4;
const WIDEST_USUAL_PREFIX: u32 = 8;

pub(crate) struct Collector<'a, 'e> {
    pub(super) reader: ListReader<'a>,
    emit: &'a mut Emit<'e>,
    ideas: &'a mut Vec<Suggestion>,
    scratch: Vec<u8>,
    signs: Signs,
    /// A key up to this length may be a null.
    null_bytes: usize,
    /// A parser has found that the lines could as well be rows.
    pub(super) may_be_table: bool,
    /// The role of the entries that follow.
    pub(super) role: Role,
    pub(super) report: Report,
}

impl<'a, 'e> Collector<'a, 'e> {
    pub(crate) fn new(
        reader: ListReader<'a>,
        emit: &'a mut Emit<'e>,
        ideas: &'a mut Vec<Suggestion>,
    ) -> Self {
        let null_bytes =
            reader.options.null.iter().flatten().map(String::len).max().unwrap_or(LIKELY_NULL_BYTES);
        let report = Report { files: 1, ..Report::default() };
        Self {
            reader,
            emit,
            ideas,
            scratch: Vec::new(),
            signs: Signs::default(),
            null_bytes,
            may_be_table: false,
            role: Role::Member,
            report,
        }
    }

    /// Changes the key type to `domain`, unless a key type was given. Returns whether the key type
    /// is now `domain`. Call it before the first key.
    pub(crate) fn imply_domain(&mut self) -> bool {
        if !self.reader.key_type_is_given {
            self.reader.key_type = KeyType::Domain;
        }
        self.reader.key_type == KeyType::Domain
    }

    pub(super) fn warn(&mut self, warning: impl Into<Message>) {
        self.report.warnings.push(warning.into());
    }

    /// Adds a warning that `idea` might mend.
    pub(super) fn warn_and_offer(&mut self, mut finding: Finding, idea: Option<Suggestion>) {
        finding.has_idea = idea.is_some();
        self.report.warnings.insert(finding);
        self.ideas.splice(..0, idea);
    }

    pub(super) fn count_warning(&mut self, warning: Warning, line: u64) {
        self.signs.count(warning, line);
    }

    /// Records options that might mend an error. The options are tried before they are suggested to anyone.
    pub(super) fn offer(&mut self, idea: Suggestion) {
        self.ideas.push(idea);
    }

    pub(super) fn may_be_rows(&self) -> bool {
        self.may_be_table
            || [Warning::Row, Warning::Notes]
                .into_iter()
                .any(|sign| self.signs.is_telling(sign, self.report.entries))
    }

    /// Takes a key, or counts a blank.
    pub(super) fn key(&mut self, key: &str, line: u64) -> Result<(), ListError> {
        let ListReader { options, key_type, .. } = self.reader;
        let format = self.report.format;
        let may_be_null = key.len() <= self.null_bytes;
        if key.is_empty() || may_be_null && options.null.iter().flatten().any(|null| null == key) {
            self.report.blanks += 1;
            return Ok(());
        }
        if self.has_bad_bytes(key) {
            return self.skip(line, "it is not valid text".into());
        }
        let null =
            (may_be_null && options.null.is_none()).then(|| self.signs.see_null(key, line, format)).flatten();
        if key_type.is_text() {
            self.signs.see_text(key, line, format, &self.reader);
        }
        if key.len() > self.reader.max_key_bytes {
            return Err(self.reader.key_too_long(line));
        }
        let key = if key_type.has_patterns() { refanged(key) } else { Cow::Borrowed(key) };
        match Pattern::parse(&key, key_type) {
            Some(Ok(pattern)) => return self.pattern(pattern, line),
            Some(Err(error)) => {
                self.report.may_lack_keys = true;
                return self.skip(line, error.to_string().into());
            }
            None => {}
        }
        let mut scratch = std::mem::take(&mut self.scratch);
        let outcome = match key_type.canonical(&key, &mut scratch) {
            Ok(name) if self.reads_subdomains() && !self.is_lists_own_exception() => {
                self.pattern(Pattern::Names([b".", name].concat()), line)
            }
            Ok(bytes) => self.canonical_key(bytes, line),
            Err(error) => {
                self.report.may_lack_keys |= is_pattern(&key);
                if !options.skips_invalid()
                    && let Some(null) = null
                {
                    self.ideas.push(Suggestion::of(NULL, null));
                }
                self.skip(line, error.to_string().into())
            }
        };
        self.scratch = scratch;
        outcome
    }

    fn reads_subdomains(&self) -> bool {
        self.reader.key_type == KeyType::Domain && self.reader.options.reads_subdomains()
    }

    fn is_lists_own_exception(&self) -> bool {
        self.role == Role::Exception && !self.reader.hints.is_allowlist
    }

    fn pattern(&mut self, pattern: Pattern, line: u64) -> Result<(), ListError> {
        match pattern {
            Pattern::Names(entry) => {
                if memchr::memchr_iter(b'.', &entry).nth(1).is_none() {
                    self.count_warning(Warning::TopLevelDomain, line);
                }
                self.canonical_key(&entry, line)
            }
            Pattern::Addresses { range, has_host_bits } => {
                if has_host_bits {
                    self.count_warning(Warning::HostBits, line);
                }
                self.addresses(range, line)
            }
        }
    }

    fn addresses(&mut self, range: AddressRange, line: u64) -> Result<(), ListError> {
        if self.reader.options.allow_everything != Some(true) {
            if range.networks().any(|network| network.length == 0) {
                return Err(ListError::TooWide(message!(
                    "line {line}: the entry is a /0, and would match every address: mend it; if it is meant, give {}, or rebuild with {}",
                    ALLOW_EVERYTHING.on(),
                    Setting::FORCE
                )));
            }
            if range.is_wider_than(WIDEST_USUAL_PREFIX) {
                self.count_warning(Warning::WideNetwork, line);
            }
        }
        let mut entry = std::mem::take(&mut self.scratch);
        for network in range.networks() {
            entry.clear();
            network.append_bytes(&mut entry);
            self.canonical_key(&entry, line)?;
        }
        self.scratch = entry;
        Ok(())
    }

    /// Takes a whole line if it is a key that needs no closer look. Under a text type, the caller
    /// must know that the line is [plain](is_plain).
    #[inline]
    pub(super) fn quick_key(&mut self, key: &str) -> Result<bool, ListError> {
        if self.report.entries < SAMPLE_KEYS
            || key.len() <= self.null_bytes
            || key.len() > self.reader.max_key_bytes
            || self.reads_subdomains()
        {
            return Ok(false);
        }
        let Ok(key) = self.reader.key_type.canonical(key, &mut self.scratch) else { return Ok(false) };
        self.report.entries += 1;
        (self.emit)(key, Role::Member).map(|()| true)
    }

    /// Takes a cell's text, through [`quick_key`](Self::quick_key) where possible.
    #[inline]
    pub(super) fn cell(&mut self, key: &str, line: u64) -> Result<(), ListError> {
        let may_be_quick = !self.reader.key_type.is_text() || is_plain(key.as_bytes()) && !is_rounded(key);
        if may_be_quick && self.quick_key(key)? { Ok(()) } else { self.key(key, line) }
    }

    pub(super) fn canonical_key(&mut self, key: &[u8], line: u64) -> Result<(), ListError> {
        if key.len() > MAX_KEY_BYTES {
            return Err(self.reader.key_too_long(line));
        }
        if self.role == Role::Exception {
            self.report.exception_rules += 1;
            return (self.emit)(key, Role::Exception);
        }
        if self.report.first_keys.len() < FIRST_KEYS {
            self.report.first_keys.push(self.reader.key_type.spell(key));
        }
        self.report.entries += 1;
        (self.emit)(key, Role::Member)
    }

    /// Whether `text` had bytes that could not be decoded. Without `skip_invalid`, such bytes end the read.
    #[inline]
    pub(super) fn has_bad_bytes(&self, text: &str) -> bool {
        self.reader.options.skips_invalid() && text.contains(BAD_BYTES)
    }

    /// Counts an invalid key, line or record under `skip_invalid`. Without that option, refuses the list.
    pub(super) fn skip(&mut self, line: u64, reason: Message) -> Result<(), ListError> {
        if self.reader.options.skips_invalid() {
            self.report.invalid += 1;
            self.signs.count(Warning::Invalid, line);
            return Ok(());
        }
        if !self.report.may_lack_keys {
            self.offer(Suggestion::switch(SKIP_INVALID));
        }
        Err(ListError::at(
            line,
            reason.map(|reason| message!("{} ({} skips such entries)", reason, SKIP_INVALID.on())),
        ))
    }

    pub(crate) fn finish(mut self) -> Report {
        for (warning, idea) in self.signs.warnings(self.report.entries) {
            self.warn_and_offer(warning, idea);
        }
        let options = self.reader.options;
        let is_bare_lines = match self.report.format {
            Format::Csv => options.column.is_none() && !options.has_header(),
            format => matches!(format, Format::Lines | Format::Raw),
        };
        Report {
            is_bare_lines,
            key_type: self.reader.key_type,
            formats: vec![self.report.format],
            ..self.report
        }
    }
}
