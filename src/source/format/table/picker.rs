//! Takes one column of a table's rows, and passes over the rows that are no data.

use super::delimited::Comments;
use super::header::Header;
use super::preview::Preview;
use super::row::Row;
use super::rows::{Event, Layout};
use crate::message::message;
use crate::source::error::with_choices;
use crate::source::format::caveats::{self, Caveat};
use crate::source::format::selector::Selector;
use crate::source::format::shape::Shape;
use crate::source::format::warning::Warning;
use crate::source::format::{Collector, is_named};
use crate::source::options::{COLUMN, DELIMITER, FORMAT, HEADER};
use crate::source::warnings::{Finding, Weight};
use crate::source::{ListError, ReadOptions, Suggestion};

pub(crate) struct Picker<'p, 'a, 'e> {
    keys: &'p mut Collector<'a, 'e>,
    preview: &'p Preview,
    options: &'a ReadOptions,
    header: Header<'p>,
    /// The number of data rows since the header.
    data_rows: u64,
    /// The header is underlined, as by an SQL client.
    has_rule: bool,
    /// The current table lacks the keys' column, so its rows are skipped.
    is_skipping: bool,
    row: Row,
    selector: Option<Selector<'a>>,
    /// The column of each field that the selector wants, where that is known.
    field_columns: Vec<Option<usize>>,
    /// The extractor takes keys from every cell.
    takes_every_cell: bool,
}

impl<'p, 'a, 'e> Picker<'p, 'a, 'e> {
    pub(crate) fn new(preview: &'p Preview, keys: &'p mut Collector<'a, 'e>) -> Result<Self, ListError> {
        let options = keys.reader.options;
        let selector = Selector::new(keys)?;
        let mut picker = Self {
            options,
            header: Header::new(preview, keys)?,
            keys,
            preview,
            data_rows: 0,
            has_rule: false,
            is_skipping: false,
            row: Row {
                fields: selector.as_ref().map(Selector::no_fields).unwrap_or_default(),
                ..Row::default()
            },
            selector,
            field_columns: Vec::new(),
            takes_every_cell: options.extracts() && options.column.is_none(),
        };
        picker.find_fields().map(|()| picker)
    }

    /// Finds the selector's columns, by the header as it now is.
    fn find_fields(&mut self) -> Result<(), ListError> {
        let Some(selector) = &self.selector else { return Ok(()) };
        self.field_columns = selector.names().map(|name| self.header.index_of(name)).collect();
        match self.field_columns.iter().position(Option::is_none) {
            Some(index) if !self.header.names.is_empty() => {
                Err(ListError::Invalid(with_choices(selector.lacks(index), "columns", &self.header.names)))
            }
            _ => Ok(()),
        }
    }

    /// The index of the keys' column, once that is known.
    pub(crate) fn position(&self) -> Option<usize> {
        self.header.position
    }

    pub(crate) fn take(&mut self, event: Event<'_>) -> Result<(), ListError> {
        match event {
            Event::Cell(cell) => {
                let is_key = Some(cell.index) == self.header.position || self.takes_every_cell;
                self.row.add(&cell, is_key, || self.header.could_hold(cell.text));
                for (field, _) in self
                    .row
                    .fields
                    .iter_mut()
                    .zip(&self.field_columns)
                    .filter(|(_, at)| **at == Some(cell.index))
                {
                    *field = Some(cell.text.to_owned());
                }
                self.row.has_bad_bytes |= self.keys.has_bad_bytes(cell.text);
                return Ok(());
            }
            Event::Flaw(index, flaw) => {
                let is_null = self.row.key == "#N/A"
                    || self.options.null.iter().flatten().any(|null| *null == self.row.key);
                if Some(index) == self.header.position && !is_null {
                    self.keys.count_warning(flaw, self.row.key_line);
                }
                return Ok(());
            }
            Event::RowEnd(line) => self.end_row(line)?,
            Event::Comment(text, line) => {
                self.keys.report.comments += 1;
                if self.could_be_row(text) || self.keys.exception_in(text).is_some() {
                    self.keys.count_warning(Warning::CommentedRow, line);
                } else {
                    self.keys.see_comment(text, line);
                }
            }
            Event::Stray(line) => self.keys.count_warning(Warning::Stray, line),
            Event::Broken { line, reason } => self.keys.skip(line, reason)?,
            Event::NewTable => self.header.is_awaited = true,
            Event::Warning(warning) if self.keys.report.warnings.count_serious() < 5 => {
                self.keys.warn(warning)
            }
            Event::Warning(_) => {}
        }
        self.row.clear();
        Ok(())
    }

    pub(crate) fn finish(mut self) -> Result<(), ListError> {
        if self.header.position.is_none() && !self.preview.rows.is_empty() {
            return Err(self.preview.refuse(message!(
                "no row holds the name that {} gives: pick one of the table's columns",
                COLUMN
            )));
        }
        if let Some(selector) = &self.selector {
            let unfound =
                self.field_columns.iter().position(Option::is_none).filter(|_| !self.preview.rows.is_empty());
            let outcome =
                unfound.map_or_else(|| selector.finish(self.keys), |index| Err(selector.lacks(index)));
            outcome.map_err(|reason| self.preview.refuse(reason))?;
        }
        self.warn_of_other_columns();
        let [first, rest @ ..] = &self.keys.report.first_keys[..] else { return Ok(()) };
        let is_number = |key: &String| key.bytes().all(|byte| byte.is_ascii_digit());
        let is_evident = |key: &String| Shape::of(key).is_some() || is_number(key);
        if self.header.names.is_empty()
            && self.options.header.is_none()
            && !is_evident(first)
            && self.keys.report.filtered == 0
            && !self.options.extracts()
        {
            let is_header =
                !rest.is_empty() && rest.iter().all(is_evident) && self.preview.header_row().is_some();
            let idea = is_header.then(|| Suggestion::switch(HEADER));
            let warning =
                message!("the table's first row was kept as a key: if it is a header, give {}", HEADER.on());
            self.keys.warn_and_offer(Finding::new(warning, None, Weight::default()), idea);
        }
        Ok(())
    }

    /// Warns if a column that was not read changes what the keys mean.
    fn warn_of_other_columns(&mut self) {
        let Some(position) = self.header.position.filter(|_| self.options.column.is_some()) else { return };
        let columns = self.preview.fields(false);
        let Some(column) = columns.get(position) else { return };
        let has_range = self.options.range_end.is_some() || self.options.range_size.is_some();
        if let Some(next) = columns.get(position + 1).filter(|_| !has_range)
            && let Some(caveat) = caveats::of_ranges(column, next)
        {
            self.keys.report.may_lack_keys |= caveat.is_certain;
            self.warn_of(caveat, self.keys.report.entries);
        }
        // A condition on another column may have left out the very rows that allow.
        let conditions = self.options.r#where.as_deref().unwrap_or_default();
        let is_judged = |&(index, _): &(usize, _)| {
            index != position && self.field_columns.iter().take(conditions.len()).all(|&at| at == Some(index))
        };
        let mut others = columns.iter().enumerate().filter(is_judged);
        if let Some(caveat) = others.find_map(|(_, other)| caveats::of_allowing(column, other, conditions)) {
            self.keys.report.may_match_too_much |= caveat.is_certain;
            let count = caveat.rows.len() as u64;
            self.warn_of(caveat, count);
        }
    }

    fn warn_of(&mut self, caveat: Caveat, count: u64) {
        let finding = caveat.warning.finding(count, caveat.rows.first().copied().unwrap_or(1));
        self.keys.warn_and_offer(finding, caveat.idea.filter(|_| caveat.is_certain));
    }

    fn end_row(&mut self, line: u64) -> Result<(), ListError> {
        let row = &self.row;
        let is_short = row.cells < self.header.width.max(self.preview.width);
        let holds_name = row.names.as_deref().is_some_and(|names| !self.header.positions(names).is_empty());
        let is_no_key =
            self.header.position == Some(0) && !self.keys.reader.key_type.is_text() && row.key != "#N/A";
        let is_comment = row.starts_with_hash
            && (is_short && (row.is_comment || self.preview.has_comments())
                || row.is_comment && row.cells == 1 && self.preview.has_comments()
                || is_no_key && !self.header.is_awaited);
        if row.filled == 0 {
            self.keys.report.blanks += u64::from(!self.header.is_awaited);
            self.header.pass_blank();
        } else if is_comment && !(holds_name && self.header.is_awaited)
            || row.filled == 1
                && row.footer.is_some_and(|rows| self.has_rule || rows == self.data_rows && rows > 0)
        {
            self.keys.report.comments += 1;
        } else if self.options.column.is_none()
            && !self.takes_every_cell
            && (row.filled > 1 || row.key.is_empty())
        {
            return self.refuse_columns(line);
        } else if self.header.is_awaited {
            return self.header_row(line, holds_name);
        } else if row.rules == row.filled && self.data_rows == 0 && !self.header.names.is_empty() {
            self.has_rule = true;
        } else if row.names.as_deref().is_some_and(|names| self.header.is_repeated_by(names)) {
            if self.header.names.len() == 1 && self.keys.reader.key_type.is_text() {
                self.keys.count_warning(Warning::HeaderAgain, line);
            }
            self.data_rows = 0;
            self.header.take_again(self.row.names.take().unwrap_or_default(), self.keys)?;
            return self.find_fields();
        } else if !self.is_skipping {
            return self.data_row(line);
        }
        Ok(())
    }

    /// Whether a comment below the header could be a row. It must have the table's number of cells.
    /// It must have no space after a delimiter, which would suggest prose.
    fn could_be_row(&self, comment: &str) -> bool {
        let Layout::Delimited(delimiter) = self.preview.layout else { return false };
        let cells: Vec<_> = comment.split(char::from(delimiter)).collect();
        let is_header = cells
            .last()
            .is_some_and(|last| self.header.names.iter().any(|name| is_named(name, last.trim_matches('"'))));
        let is_below = self.data_rows > 0 || !self.header.names.is_empty();
        let is_directive = self.preview.comment_style == Comments::All && self.data_rows == 0;
        is_below
            && !is_header
            && !is_directive
            && self.header.width > 1
            && cells.len() == self.header.width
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

    fn header_row(&mut self, line: u64, holds_name: bool) -> Result<(), ListError> {
        let names = self.row.names.take().unwrap_or_default();
        self.is_skipping = false;
        if holds_name || self.header.wanted.is_none() {
            self.data_rows = 0;
            self.header.take(names, self.keys)?;
            return self.find_fields();
        }
        if matches!(self.preview.layout, Layout::Ruled(_)) {
            self.is_skipping = true;
            self.header.is_awaited = false;
            if self.keys.report.warnings.count_serious() < 5 {
                self.keys.warn(message!(
                    "the table on line {line} lacks the column that {} names: it was skipped",
                    COLUMN
                ));
            }
        } else if !self.row.starts_with_hash {
            self.header.pass_title(&names, self.row.filled, line);
        }
        Ok(())
    }

    fn data_row(&mut self, line: u64) -> Result<(), ListError> {
        let Self { row, keys, preview, selector, .. } = self;
        let width = self.header.width;
        let position = self.header.position.unwrap_or(0);
        self.data_rows += 1;
        if row.has_bad_bytes {
            return keys.skip(line, "it is not valid text".into());
        }
        // A sheet leaves out its empty cells.
        if preview.layout == Layout::Sheet {
            let in_sheet = row
                .fields
                .iter_mut()
                .zip(&self.field_columns)
                .filter(|(_, at)| at.is_some_and(|at| at < preview.width));
            in_sheet.for_each(|(field, _)| _ = field.get_or_insert_default());
        }
        // Where no header says how wide a row is, rows of other kinds may have other widths.
        let may_have_shifted = !self.header.names.is_empty()
            && row.filled_width > width
            && matches!(preview.layout, Layout::Delimited(_) | Layout::Ruled(_))
            && self.options.column.is_some();
        if !may_have_shifted
            && selector.as_mut().is_some_and(|selector| !selector.keeps(&row.fields, line, keys))
        {
            return Ok(());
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
            // Extra empty cells at the end of a row are accepted only if most of the table's first
            // rows have them too.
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
        match selector {
            Some(selector) => selector.take(&row.key, &row.fields, row.key_line, keys),
            None => keys.cell(&row.key, row.key_line),
        }
    }
}
