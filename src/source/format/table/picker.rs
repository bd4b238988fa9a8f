//! Finds a table's header, and takes one column of the rows below it.

use super::column_name;
use super::preview::{Preview, unmarked};
use super::row::Row;
use super::rows::{Event, Layout};
use crate::message::message;
use crate::source::format::shape::Shape;
use crate::source::format::warning::Warning;
use crate::source::format::{Collector, is_named, trim};
use crate::source::options::{COLUMN, DELIMITER, FORMAT, HEADER};
use crate::source::{ListError, ReadOptions, Suggestion};

pub(crate) struct Picker<'p, 'a, 'e> {
    keys: &'p mut Collector<'a, 'e>,
    preview: &'p Preview,
    options: &'a ReadOptions,
    name: Option<&'a str>,
    /// Unknown until the row with the name is found.
    position: Option<usize>,
    header: Vec<String>,
    awaits_header: bool,
    /// The rows that were skipped in search of it.
    titles: Vec<Title>,
    /// A filled cell past this means that the columns have shifted.
    width: usize,
    /// Since the header.
    data_rows: u64,
    /// The header is underlined, as by an SQL client.
    has_rule: bool,
    /// This table lacks the column.
    is_skipping: bool,
    row: Row,
}

struct Title {
    line: u64,
    filled: usize,
    is_prose: bool,
}

impl<'p, 'a, 'e> Picker<'p, 'a, 'e> {
    pub(crate) fn new(preview: &'p Preview, keys: &'p mut Collector<'a, 'e>) -> Result<Self, ListError> {
        let options = keys.reader.options;
        let name = column_name(options);
        let position = match options.column.as_deref().map(|column| trim(column).parse::<usize>()) {
            Some(Ok(position)) => Some(check_position(position, preview, options)?),
            Some(Err(_)) => None,
            // A sheet's one column need not be its first.
            None if preview.layout == Layout::Sheet => Some(preview.width.saturating_sub(1)),
            None => Some(0),
        };
        let mut picker = Self {
            keys,
            preview,
            options,
            name,
            position,
            header: Vec::new(),
            awaits_header: name.is_some() || options.has_header(),
            titles: Vec::new(),
            width: if options.column.is_some() { preview.width } else { 1 },
            data_rows: 0,
            has_rule: false,
            is_skipping: false,
            row: Row::default(),
        };
        if let Some(names) = preview.commented_header(name).filter(|_| options.column.is_some()) {
            picker.take_header(names.clone())?;
            picker.width = picker.width.max(preview.width);
        }
        Ok(picker)
    }

    pub(crate) fn take(&mut self, event: Event<'_>) -> Result<(), ListError> {
        match event {
            Event::Cell(cell) => {
                let may_be_name = || {
                    self.awaits_header || self.header.iter().any(|name| name.eq_ignore_ascii_case(cell.text))
                };
                self.row.add(&cell, Some(cell.index) == self.position, may_be_name);
                self.row.has_bad_bytes |= self.keys.has_bad_bytes(cell.text);
                return Ok(());
            }
            Event::Flaw(index, flaw) => {
                let is_null = self.row.key == "#N/A"
                    || self.options.null.iter().flatten().any(|null| *null == self.row.key);
                if Some(index) == self.position && !is_null {
                    self.keys.count_warning(flaw, self.row.key_line);
                }
                return Ok(());
            }
            Event::RowEnd(line) => self.end_row(line)?,
            Event::Comment(text, line) => {
                self.keys.report.comments += 1;
                if self.could_be_row(text) {
                    self.keys.count_warning(Warning::CommentedRow, line);
                }
            }
            Event::Stray(line) => self.keys.count_warning(Warning::Stray, line),
            Event::Broken { line, reason } => self.keys.skip(line, reason)?,
            Event::NewTable => self.awaits_header = true,
            Event::Warning(warning) if self.keys.report.warnings.len() < 5 => self.keys.warn(warning),
            Event::Warning(_) => {}
        }
        self.row.clear();
        Ok(())
    }

    pub(crate) fn finish(self) -> Result<(), ListError> {
        if self.position.is_none() && !self.preview.rows.is_empty() {
            return Err(self.preview.refuse(message!(
                "no row holds the name that {} gives: pick one of the table's columns",
                COLUMN
            )));
        }
        let [first, rest @ ..] = &self.keys.report.first_keys[..] else { return Ok(()) };
        let is_number = |key: &String| key.bytes().all(|byte| byte.is_ascii_digit());
        let is_evident = |key: &String| Shape::of(key).is_some() || is_number(key);
        if self.header.is_empty() && self.options.header.is_none() && !is_evident(first) {
            let idea = (!rest.is_empty() && rest.iter().all(is_evident)).then(|| Suggestion::switch(HEADER));
            let warning =
                message!("the table's first row was kept as a key: if it is a header, give {}", HEADER.on());
            self.keys.warn_and_offer(warning, idea);
        }
        Ok(())
    }

    fn end_row(&mut self, line: u64) -> Result<(), ListError> {
        let row = &self.row;
        let is_short = row.cells < self.width.max(self.preview.width);
        let holds_name = row.names.as_deref().is_some_and(|names| !self.positions(names).is_empty());
        let is_no_key = self.position == Some(0) && !self.keys.reader.key_type.is_text() && row.key != "#N/A";
        let is_comment = row.starts_with_hash
            && (is_short && (row.is_comment || self.preview.has_comments)
                || row.is_comment && row.cells == 1 && self.preview.has_comments
                || is_no_key && !self.awaits_header);
        if row.filled == 0 {
            self.keys.report.blanks += u64::from(!self.awaits_header);
            // A lone line with a gap below it is a title.
            self.titles.truncate(if self.titles.len() == 1 { 0 } else { usize::MAX });
        } else if is_comment && !(holds_name && self.awaits_header)
            || row.filled == 1
                && row.footer.is_some_and(|rows| self.has_rule || rows == self.data_rows && rows > 0)
        {
            self.keys.report.comments += 1;
        } else if self.options.column.is_none() && (row.filled > 1 || row.key.is_empty()) {
            return self.refuse_columns(line);
        } else if self.awaits_header {
            return self.header_row(line, holds_name);
        } else if row.rules == row.filled && self.data_rows == 0 && !self.header.is_empty() {
            self.has_rule = true;
        } else if self.repeats_header() {
            if self.header.len() == 1 && self.keys.reader.key_type.is_text() {
                self.keys.count_warning(Warning::HeaderAgain, line);
            }
            let names = self.row.names.take().unwrap_or_default();
            let column = self.position.and_then(|position| self.header.get(position));
            if let Some(column) = column.filter(|_| names != self.header) {
                self.position =
                    names.iter().position(|name| name.eq_ignore_ascii_case(column)).or(self.position);
            }
            return self.take_header(names);
        } else if !self.is_skipping {
            return self.data_row(line);
        }
        Ok(())
    }

    /// Whether a comment below the header has the table's cells, with no space after a delimiter as prose has.
    fn could_be_row(&self, comment: &str) -> bool {
        let Layout::Delimited(delimiter) = self.preview.layout else { return false };
        let cells: Vec<_> = comment.split(char::from(delimiter)).collect();
        let is_header = cells
            .last()
            .is_some_and(|last| self.header.iter().any(|name| is_named(name, last.trim_matches('"'))));
        let is_below = self.data_rows > 0 || !self.header.is_empty();
        is_below
            && !is_header
            && self.width > 1
            && cells.len() == self.width
            && !cells.iter().any(|cell| cell.starts_with(' '))
    }

    fn refuse_columns(&mut self, line: u64) -> Result<(), ListError> {
        let remedy = match self.preview.layout {
            Layout::Sheet => message!("pick one with {}", COLUMN.set_to("NAME")),
            _ => message!(
                "pick one with {}, or give {} if each line is one key",
                COLUMN.set_to("NAME"),
                FORMAT.set_to("lines")
            ),
        };
        let reason = message!("the table has several columns: {}", remedy);
        if self.preview.width == 1 && self.options.skips_invalid() {
            return self.keys.skip(line, reason);
        }
        if self.preview.width == 1 && self.preview.layout != Layout::Sheet {
            self.keys.offer(Suggestion::of(FORMAT, "lines"));
        }
        Err(self.preview.refuse(reason.about(&format!("line {line}"))))
    }

    /// Where the name stands among `names`.
    fn positions(&self, names: &[String]) -> Vec<usize> {
        let Some(name) = self.name else { return Vec::new() };
        let exact: Vec<_> = (0..names.len()).filter(|&at| is_named(&names[at], name)).collect();
        let is_marked = |first: &String| {
            let is_header = [self.preview.header(name), self.preview.commented_header(Some(name))]
                .into_iter()
                .flatten()
                .any(|header| header == names);
            is_header && is_named(unmarked(first), unmarked(name))
        };
        if exact.is_empty()
            && names
                .first()
                .is_some_and(|first| (first.starts_with('#') || name.starts_with('#')) && is_marked(first))
        {
            vec![0]
        } else {
            exact
        }
    }

    fn header_row(&mut self, line: u64, holds_name: bool) -> Result<(), ListError> {
        let names = self.row.names.take().unwrap_or_default();
        self.is_skipping = false;
        if holds_name || self.name.is_none() {
            return self.take_header(names);
        }
        if matches!(self.preview.layout, Layout::Ruled(_)) {
            self.is_skipping = true;
            self.awaits_header = false;
            if self.keys.report.warnings.len() < 5 {
                self.keys.warn(message!(
                    "the table on line {line} lacks the column that {} names: it was skipped",
                    COLUMN
                ));
            }
        } else if !self.row.starts_with_hash && self.titles.len() < 1000 {
            let is_prose = names.iter().any(|name| name.contains([' ', ':']));
            self.titles.push(Title { line, filled: self.row.filled, is_prose });
        }
        Ok(())
    }

    fn take_header(&mut self, names: Vec<String>) -> Result<(), ListError> {
        match self.positions(&names)[..] {
            [] => {}
            [position] => self.position = Some(position),
            _ => {
                return Err(self.preview.refuse(message!(
                    "two columns have the name that {} gives: give a position, and {}",
                    COLUMN,
                    HEADER.on()
                )));
            }
        }
        let filled = names.iter().filter(|name| !name.is_empty()).count();
        let is_lone_title = matches!(self.titles[..], [Title { is_prose: true, filled: 1, .. }]);
        for title in self
            .titles
            .drain(..)
            .filter(|title| title.filled >= filled.min(3) && title.filled * 4 >= filled * 3 && !is_lone_title)
        {
            self.keys.count_warning(Warning::AboveHeader, title.line);
        }
        self.width = names.len();
        self.header = names;
        self.awaits_header = false;
        self.data_rows = 0;
        Ok(())
    }

    /// As where exports have been joined. Their columns may differ in order, in case and in number.
    fn repeats_header(&self) -> bool {
        let Some(names) = &self.row.names else { return false };
        let has = |column: &String| names.iter().any(|name| name.eq_ignore_ascii_case(column));
        let shared = self.header.iter().filter(|column| !column.is_empty() && has(column)).count();
        let has_key = self.position.and_then(|position| self.header.get(position)).is_some_and(has);
        *names == self.header || has_key && shared >= 2
    }

    fn data_row(&mut self, line: u64) -> Result<(), ListError> {
        let Self { row, keys, preview, .. } = self;
        let width = self.width;
        let position = self.position.unwrap_or(0);
        self.data_rows += 1;
        if row.has_bad_bytes {
            return keys.skip(line, "it is not valid text".into());
        }
        match preview.layout {
            Layout::Sheet => {}
            _ if self.options.column.is_none() => {}
            Layout::Spaced
                if row.cells != width
                    && row.cells > position
                    && position > 0
                    && keys.reader.key_type.is_text() =>
            {
                keys.count_warning(Warning::UnevenRow, line);
            }
            Layout::Spaced => {}
            // Empty cells at the end pass only where they are the table's habit.
            _ if row.filled_width > width || row.cells > width.max(preview.width) => {
                return keys.skip(line, message!(
                    "the row has more cells than the table's {width}: quote cells that hold the delimiter, or give the right {}",
                    DELIMITER
                ));
            }
            _ if row.cells > width => keys.count_warning(Warning::LongRow, line),
            _ => {}
        }
        if row.cells <= position && preview.layout != Layout::Sheet {
            if self.options.skips_invalid() {
                return keys.skip(line, "the row ends before the column".into());
            }
            keys.count_warning(Warning::ShortRow, line);
        }
        if row.key_is_cut {
            return Err(keys.reader.key_too_long(row.key_line));
        }
        keys.key(&row.key, row.key_line)
    }
}

/// The index for a column given by position.
fn check_position(position: usize, preview: &Preview, options: &ReadOptions) -> Result<usize, ListError> {
    let Some(first) = preview.rows.first() else {
        return Ok(position.saturating_sub(1));
    };
    if !(1..=preview.width).contains(&position) {
        let width = preview.width;
        return Err(preview.refuse(message!(
            "position {position} is out of range for {}: count from 1 to {width}",
            COLUMN
        )));
    }
    let is_lone = |row: &Vec<String>| row[1..].iter().all(String::is_empty);
    let is_title = first.len() < preview.width && Shape::of(&first[0]).is_none()
        || options.has_header() && !preview.rows.iter().all(is_lone);
    if is_lone(first) && is_title {
        return Err(preview.refuse(message!(
            "the first row looks like a title: give {} a name, so that rows above the header are skipped",
            COLUMN
        )));
    }
    Ok(position - 1)
}
