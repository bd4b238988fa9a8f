//! Where every parser's keys go, to be made canonical and counted.

mod entries;
mod extraction;

use super::census::{Census, SAMPLE_KEYS, is_word};
use super::shape::{Shape, is_pattern, is_valid, restored};
use super::signs::{Signs, is_plain, is_rounded};
use super::warning::Warning;
use super::{Format, ListError, ListReader, notes, trim};
use crate::key::{Extractor, KeyError, KeyType, Pattern};
use crate::labels::MAX_VALUE_BYTES;
use crate::message::{Message, Setting, message};
use crate::source::options::{EXTRACT, HEADER, NULL, SKIP_INVALID, VALUE};
use crate::source::suggest::Ideas;
use crate::source::unpack::BAD_BYTES;
use crate::source::warnings::Finding;
use crate::source::{Emit, ReadOptions, Report, Role, Suggestion};

/// A wider network raises a warning.
pub(super) const WIDEST_USUAL_PREFIX: u32 = 8;

/// The length of the longest text that is taken for a likely null.
const LIKELY_NULL_BYTES: usize = 4;

pub(crate) struct Collector<'a, 'e> {
    pub(super) reader: ListReader<'a>,
    emit: &'a mut Emit<'e>,
    ideas: &'a mut Ideas,
    scratch: Vec<u8>,
    signs: Signs,
    census: Census,
    /// A key up to this length may be a null.
    null_bytes: usize,
    /// Some option or the key type needs a closer look at every key.
    looks_closely: bool,
    /// How many texts gave the extractor no key, and are no evident key of another type either.
    unexplained: u64,
    /// A parser has found that the lines could as well be rows.
    pub(super) may_be_table: bool,
    /// The role of the entries that follow.
    pub(super) role: Role,
    /// The value of the entries that follow, if they have one. Its buffer is kept between entries.
    value: Vec<u8>,
    has_value: bool,
    pub(super) report: Report,
}

impl<'a, 'e> Collector<'a, 'e> {
    pub(in crate::source) fn new(
        reader: ListReader<'a>,
        emit: &'a mut Emit<'e>,
        ideas: &'a mut Ideas,
    ) -> Self {
        let options = reader.options;
        Self {
            reader,
            emit,
            ideas,
            scratch: Vec::new(),
            signs: Signs::default(),
            census: Census::default(),
            null_bytes: options.null.iter().flatten().map(String::len).max().unwrap_or(LIKELY_NULL_BYTES),
            looks_closely: options.extracts()
                || options.reads_subdomains()
                || options.exception_prefix.is_some()
                || reader.key_type == KeyType::Url,
            unexplained: 0,
            may_be_table: false,
            role: Role::Member,
            value: Vec::new(),
            has_value: false,
            report: Report { files: 1, ..Report::default() },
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

    /// Reads on with `options`, if there are any. They may differ from the present ones only in the column.
    pub(in crate::source) fn use_options(&mut self, options: Option<&'a ReadOptions>) {
        self.reader.options = options.unwrap_or(self.reader.options);
    }

    /// Gives `value` to the entries that `take` takes.
    #[inline]
    pub(super) fn with_value(
        &mut self,
        value: Option<&[u8]>,
        line: u64,
        take: impl FnOnce(&mut Self) -> Result<(), ListError>,
    ) -> Result<(), ListError> {
        let Some(value) = value.filter(|value| !self.is_null(value)) else { return take(self) };
        if value.len() > MAX_VALUE_BYTES {
            let reason = message!(
                "the value is longer than {MAX_VALUE_BYTES} bytes: shorten it, or pick another field with {}",
                VALUE
            );
            return self.skip(line, reason);
        }
        self.value.clear();
        self.value.extend_from_slice(value);
        self.has_value = true;
        let outcome = take(self);
        self.has_value = false;
        outcome
    }

    #[inline]
    fn is_null(&self, value: &[u8]) -> bool {
        self.reader.options.null.iter().flatten().any(|null| null.as_bytes() == value)
    }

    pub(super) fn warn(&mut self, warning: impl Into<Message>) {
        self.report.warnings.push(warning.into());
    }

    /// Adds a warning that `idea` might mend.
    pub(super) fn warn_and_offer(&mut self, mut finding: Finding, idea: Option<Suggestion>) {
        finding.has_idea = idea.is_some();
        if finding.is_notice() {
            self.ideas.for_notices.extend(idea);
        } else {
            self.ideas.options.splice(..0, idea);
        }
        self.report.warnings.insert(finding);
    }

    pub(super) fn count_warning(&mut self, warning: Warning, line: u64) {
        self.signs.count(warning, line);
    }

    /// Counts a rule that allows the key which is taken next.
    pub(super) fn count_allowing(&mut self, line: u64, idea: Option<Suggestion>) {
        if self.role == Role::Member {
            self.signs.count_allowing(line, idea);
        }
    }

    /// Records options that might mend an error. The options are tried before they are suggested to anyone.
    pub(super) fn offer(&mut self, idea: Suggestion) {
        self.ideas.options.push(idea);
    }

    /// Records what to tell the user if no option proves to work.
    pub(super) fn remark(&mut self, remark: Message) {
        self.ideas.remark.get_or_insert(remark);
    }

    pub(super) fn may_be_rows(&self) -> bool {
        let is_telling = |sign| self.signs.is_telling(sign, self.report.entries);
        self.may_be_table || [Warning::Row, Warning::Notes, Warning::SeveralKeys].into_iter().any(is_telling)
    }

    /// What follows the prefix, if `text` is written as an exception.
    #[inline]
    pub(super) fn exception_in<'t>(&self, text: &'t str) -> Option<&'t str> {
        let prefix = &self.reader.options.exception_prefix.as_ref()?.0;
        let rest = text.strip_prefix(prefix).filter(|_| self.role == Role::Member)?;
        let is_in_name = |c: char| c.is_alphanumeric() || matches!(c, '.' | '-' | '_' | '@');
        let is_start_of_word = prefix.ends_with(char::is_alphanumeric) && rest.starts_with(is_in_name);
        let is_comment = notes::is_comment_under(text, self.reader.key_type) && !self.is_key_after_mark(rest);
        (!is_start_of_word && !is_comment).then(|| trim(rest))
    }

    /// Counts a comment such as `!192.0.2.7`, which may be meant as an exception.
    pub(super) fn see_comment(&mut self, comment: &str, line: u64) {
        let rest = comment.strip_prefix('!').filter(|rest| !rest.starts_with(char::is_whitespace));
        if rest.is_some_and(|rest| self.is_key_after_mark(rest)) {
            self.count_warning(Warning::AllowingComment { is_certain: false }, line);
        }
    }

    /// Whether `rest`, which follows the mark of a comment, is a key and no prose.
    fn is_key_after_mark(&self, rest: &str) -> bool {
        let key_type = self.reader.key_type;
        let has_note = || !rest.starts_with(char::is_whitespace) && notes::split(rest, key_type).is_some();
        notes::can_have_note(trim(rest), key_type) || has_note()
    }

    /// Takes a key, or counts a blank.
    pub(super) fn key(&mut self, key: &str, line: u64) -> Result<(), ListError> {
        let options = self.reader.options;
        if key.is_empty()
            || key.len() <= self.null_bytes && options.null.iter().flatten().any(|null| null == key)
        {
            self.report.blanks += 1;
            return Ok(());
        }
        if self.has_bad_bytes(key) {
            return self.skip(line, "it is not valid text".into());
        }
        if self.report.format.has_rules() {
            return self.whole_key(key, line);
        }
        if let Some(exception) = self.exception_in(key) {
            self.role = Role::Exception;
            let outcome = self.key(exception, line);
            self.role = Role::Member;
            return outcome;
        }
        self.census.see(key, line, self.report.format, &self.reader);
        if options.extracts() { self.extract(key, line) } else { self.whole_key(key, line) }
    }

    fn whole_key(&mut self, key: &str, line: u64) -> Result<(), ListError> {
        let ListReader { options, key_type, .. } = self.reader;
        let format = self.report.format;
        let may_be_null = key.len() <= self.null_bytes && options.null.is_none();
        let null = may_be_null.then(|| self.signs.see_null(key, line, format)).flatten();
        if key_type.is_text() {
            self.signs.see_text(key, line, format, &self.reader);
        } else if matches!(key_type, KeyType::Url | KeyType::Email) && format != Format::Raw {
            let is_line = format == Format::Lines && !options.extracts();
            self.signs.see_address(key, line, key_type, is_line);
        }
        if key.len() > self.reader.max_key_bytes {
            return Err(self.reader.key_too_long(line));
        }
        let key = restored(key, key_type);
        match Pattern::parse(&key, key_type) {
            Some(Ok(pattern)) => return self.pattern(pattern, line),
            Some(Err(error)) => {
                self.report.may_lack_keys = true;
                return self.skip(line, error.to_string().into());
            }
            None => {}
        }
        let mut scratch = std::mem::take(&mut self.scratch);
        let outcome = match key_type.canonical_entry(&key, &mut scratch) {
            Ok(entry) => self.plain_entry(entry, line),
            Err(error) => self.invalid_key(&key, error, null, line),
        };
        self.scratch = scratch;
        outcome
    }

    #[cold]
    fn invalid_key(
        &mut self,
        key: &str,
        error: KeyError,
        null: Option<&str>,
        line: u64,
    ) -> Result<(), ListError> {
        let ListReader { options, key_type, .. } = self.reader;
        self.report.may_lack_keys |= is_pattern(key);
        let mut reason = Message::from(error.to_string());
        if !options.skips_invalid() {
            self.ideas.options.extend(null.map(|null| Suggestion::of(NULL, null)));
            if self.report.given() == 0
                && null.is_none()
                && is_word(key)
                && self.report.format == Format::Lines
            {
                self.ideas.last_resorts.push(Suggestion::switch(HEADER));
            }
            if let Some(shape @ (Shape::Url | Shape::Email)) =
                Shape::of(key).filter(|shape| shape.key_type() != key_type)
            {
                let own_type = Setting::KEY_TYPE.set_to(if shape == Shape::Url { "url" } else { "email" });
                reason = message!("{}. It suits {}", reason, own_type);
            }
            self.offer_extraction([key]);
        }
        self.skip(line, reason)
    }

    /// Offers the option `extract`, if one of `texts` is no key but holds one.
    pub(super) fn offer_extraction<'t>(&mut self, texts: impl IntoIterator<Item = &'t str>) {
        let key_type = self.reader.key_type;
        let mut extractor = Extractor::new(key_type);
        let is_refused = |text: &str| {
            !is_valid(text, key_type)
                && notes::split(text, key_type).is_none()
                && Pattern::parse(text, key_type).is_none()
        };
        let holds_key =
            |text: &str| !notes::is_comment(text) && extractor.finds_any(text) && is_refused(text);
        let is_offered = !self.reader.options.extracts() && texts.into_iter().map(trim).any(holds_key);
        self.ideas.last_resorts.extend(is_offered.then(|| Suggestion::switch(EXTRACT)));
    }

    /// Takes a whole line if it is a key that needs no closer look. Under a text type, the caller
    /// must know that the line is [plain](is_plain).
    #[inline]
    pub(super) fn quick_key(&mut self, text: &str) -> Result<bool, ListError> {
        self.quick_key_with(text, None)
    }

    /// Like [`quick_key`](Self::quick_key). A `value` that is given need not be copied first.
    #[inline(always)]
    pub(super) fn quick_key_with(&mut self, text: &str, value: Option<&[u8]>) -> Result<bool, ListError> {
        if self.report.entries < SAMPLE_KEYS
            || value.is_some_and(|value| value.len() > MAX_VALUE_BYTES || self.is_null(value))
            || text.len() <= self.null_bytes
            || text.len() > self.reader.max_key_bytes
            || self.looks_closely
        {
            return Ok(false);
        }
        let key_type = self.reader.key_type;
        let Ok(key) = key_type.canonical(text, &mut self.scratch) else { return Ok(false) };
        let is_usual = match key_type {
            KeyType::Domain => !entries::may_be_no_name(key),
            KeyType::Hex => key.len() == self.signs.first_length,
            // An address may start with the mark of a comment, and anything may stand before a `<`.
            KeyType::Email => !notes::is_comment(text) && !text.ends_with('>') && !text.contains('*'),
            _ => true,
        };
        if !is_usual {
            return Ok(false);
        }
        let value = value.or(self.has_value.then_some(&self.value));
        self.report.entries += 1;
        self.report.values += u64::from(value.is_some());
        (self.emit)(key, Role::Member, value).map(|()| true)
    }

    /// Takes a cell's text, through [`quick_key`](Self::quick_key) where possible.
    #[inline]
    pub(super) fn cell(&mut self, key: &str, line: u64) -> Result<(), ListError> {
        let may_be_quick = !self.reader.key_type.is_text() || is_plain(key.as_bytes()) && !is_rounded(key);
        if may_be_quick && self.quick_key(key)? { Ok(()) } else { self.key(key, line) }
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

    pub(crate) fn finish(mut self) -> Result<Report, ListError> {
        let ListReader { options, key_type, hints, .. } = self.reader;
        options.widest.unwrap_or_default().check_suits(key_type)?;
        for (warning, count, idea) in self.census.signs(&self.reader) {
            // A column is a better way than the extractor to read rows.
            if !(matches!(warning, Warning::Embedded { .. }) && self.ideas.has_column()) {
                self.warn_and_offer(warning.finding(count, self.census.first_line()), idea);
            }
        }
        for (warning, idea) in self.signs.warnings(self.report.entries, hints.is_allowlist) {
            self.warn_and_offer(warning, idea);
        }
        let Report { entries, with_several_keys, format, .. } = self.report;
        self.report.may_lack_keys |= self.unexplained > (entries / 4).max(1);
        self.report.may_match_too_much |= with_several_keys > entries / 4
            || [Warning::Allowing { is_certain: true }, Warning::CutUrl, Warning::CutEmail]
                .into_iter()
                .any(|sign| self.signs.has(sign));
        if !self.reader.key_type_is_given && key_type.is_text() && entries > 0 {
            let better =
                if format == Format::Hosts { Some(KeyType::Domain) } else { self.census.better_key_type() };
            self.ideas.hint = better.map(|key_type| Suggestion::of(Setting::KEY_TYPE, key_type));
        }
        let is_bare_lines = match format {
            Format::Csv => options.column.is_none() && !options.has_header(),
            format => matches!(format, Format::Lines | Format::Raw),
        };
        Ok(Report { is_bare_lines, key_type, formats: vec![format], ..self.report })
    }
}
