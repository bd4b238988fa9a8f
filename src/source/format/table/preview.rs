//! A table's first rows, from which its delimiter and its header are judged.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::delimited::{self, Comments, DelimitedSplitter, Dialect};
use super::rows::{Event, Layout, Splitter, Take};
use crate::key::{Extractor, KeyType};
use crate::message::Message;
use crate::source::error::with_choices;
use crate::source::format::fields::{self, Field};
use crate::source::format::shape::Shape;
use crate::source::format::{is_named, trim};
use crate::source::options::{COLUMN, DELIMITER};
use crate::source::{ListError, ReadOptions, Suggestion};

const PREVIEW_ROWS: usize = 200;
pub(super) const MAX_NAME_BYTES: usize = 1024;
/// The limit is the number of columns in a spreadsheet.
pub(super) const MAX_COLUMNS: usize = 16_384;

pub(crate) struct Preview {
    pub(super) layout: Layout,
    /// A table has comments only if it begins with one.
    pub(super) comment_style: Comments,
    /// The comments above the first row, split as if they were rows.
    comments: Vec<Vec<String>>,
    /// The first rows, without the blank rows.
    pub(super) rows: Vec<Vec<String>>,
    /// The number of each row's first line.
    lines: Vec<u64>,
    /// The commonest number of cells, and how many rows have it.
    pub(super) width: usize,
    pub(super) agreeing: usize,
}

impl Preview {
    pub(super) fn of_text(head: &str, layout: Layout) -> Self {
        let lines = head.split(['\n', '\r']).filter(|line| !trim(line).is_empty());
        let opening: Vec<_> = lines.take_while(|line| line.starts_with('#')).take(PREVIEW_ROWS).collect();
        let with = |comments| {
            let dialect = Dialect { max_cell_bytes: MAX_NAME_BYTES, comments, recovers: true };
            Self::with_comments(layout, comments, |take| split_all(head, layout, dialect, take))
        };
        if let Some(names) = opening.iter().find_map(|line| names_after_mark(line, layout)) {
            let preview = with(Comments::All);
            // In `#,name,host`, the mark may be the name of a column of row numbers.
            if names.len() == preview.width && !preview.rows.is_empty() {
                return Self { comments: vec![names], ..preview };
            }
        }
        let has_comments = opening.iter().any(|line| delimited::is_comment(line) || trim(line) == "#");
        with(if has_comments { Comments::Spaced } else { Comments::None })
    }

    /// The preview of a table that has no comments. An error from `split` only ends the preview. The
    /// real pass reports it.
    pub(crate) fn new(layout: Layout, split: impl FnOnce(&mut Take<'_>) -> Result<(), ListError>) -> Self {
        Self::with_comments(layout, Comments::None, split)
    }

    fn with_comments(
        layout: Layout,
        comment_style: Comments,
        split: impl FnOnce(&mut Take<'_>) -> Result<(), ListError>,
    ) -> Self {
        let mut comments = Vec::new();
        let mut rows: Vec<Vec<String>> = Vec::new();
        let (mut row, mut lines) = (Vec::new(), Vec::new());
        let _ = split(&mut |event| {
            match event {
                Event::Cell(cell) if cell.index < MAX_COLUMNS => {
                    row.resize(cell.index, String::new());
                    row.push(cell.text[..cell.text.floor_char_boundary(MAX_NAME_BYTES)].to_owned());
                }
                Event::RowEnd(_) if comment_style != Comments::None && row == ["#"] => row.clear(),
                Event::RowEnd(line) if row.iter().any(|cell| !cell.is_empty()) => {
                    lines.push(line);
                    rows.push(std::mem::take(&mut row))
                }
                Event::RowEnd(_) | Event::Broken { .. } => row.clear(),
                Event::Comment(text, _) if rows.iter().all(|row| row[0].starts_with('#')) => {
                    comments.push(text.to_owned())
                }
                Event::NewTable if !rows.is_empty() => return Err(ListError::Enough),
                _ => {}
            }
            if rows.len() < PREVIEW_ROWS { Ok(()) } else { Err(ListError::Enough) }
        });
        if layout == Layout::Sheet {
            let width = rows.iter().map(Vec::len).max().unwrap_or(0);
            rows.iter_mut().for_each(|row| row.resize(width, String::new()));
        }
        let agreeing = |width| rows.iter().filter(|row| row.len() == width).count();
        let (agreeing, width) =
            rows.iter().map(|row| (agreeing(row.len()), row.len())).max().unwrap_or((0, 1));
        let is_comment = |row: &Vec<String>| {
            comment_style != Comments::None && row[0].starts_with('#') && row.len() < width
        };
        let (rows, lines) = rows.into_iter().zip(lines).filter(|(row, _)| !is_comment(row)).unzip();
        let comments = comments.iter().map(|comment| cells_of_comment(comment, layout, width)).collect();
        Self { layout, comment_style, comments, rows, lines, width, agreeing }
    }

    pub(super) fn has_comments(&self) -> bool {
        self.comment_style != Comments::None
    }

    pub(super) fn is_table(&self) -> bool {
        self.width > 1 && self.agreeing > 1 && self.agreeing * 2 > self.rows.len()
    }

    /// The row that holds `name`. Its first cell may have a `#` before it.
    pub(super) fn header(&self, name: &str) -> Option<&Vec<String>> {
        let exact = self.rows.iter().find(|row| row.iter().any(|cell| is_named(cell, name)));
        exact.or_else(|| {
            self.rows.iter().find(|row| {
                row[0].starts_with('#') && row.len() >= self.width && is_named(unmarked(&row[0]), name)
            })
        })
    }

    /// The comment that is the header. With a `name`, the comment must hold the name. Without one,
    /// the comment must be as wide as the table.
    pub(super) fn commented_header(&self, name: Option<&str>) -> Option<&Vec<String>> {
        let mut comments = self.comments.iter().rev().filter(|cells| !cells.is_empty());
        let Some(name) = name else {
            let is_name =
                |cell: &String| cell.starts_with(|c: char| !c.is_ascii_digit()) && !cell.contains(": ");
            return comments
                .next()
                .filter(|cells| cells.len() == self.width && self.width > 1 && cells.iter().all(is_name));
        };
        let holds_name = |cells: &&Vec<String>| {
            is_named(&cells[0], unmarked(name)) || cells.iter().any(|cell| is_named(cell, name))
        };
        let comment = comments.find(holds_name)?;
        match self.header(name) {
            Some(row) if row == &self.rows[0] || comment.len() != self.width => None,
            // Prose may mention the name too, so this comment is not taken for the header.
            None if comment.len() != self.width
                && !self.rows.is_empty()
                && (self.layout == Layout::Spaced || self.width == 1 || comment.len() == 1) =>
            {
                None
            }
            _ => Some(comment),
        }
    }

    /// An error that lists the likeliest header row.
    pub(super) fn refuse(&self, reason: impl Into<Message>) -> ListError {
        let filled = |row: &&Vec<String>| Reverse(row.iter().filter(|cell| !cell.is_empty()).count().min(2));
        let row = self.rows.iter().filter(|row| row.len() >= self.width).min_by_key(filled);
        let names = self.commented_header(None).or(row).map_or(&[][..], Vec::as_slice);
        ListError::Invalid(with_choices(reason.into(), "columns", names))
    }

    /// Whether some row holds the name that the options look for in a header.
    pub(crate) fn has_named_column(&self, options: &ReadOptions) -> bool {
        super::header_name(options).is_some_and(|name| self.header(name).is_some())
    }

    pub(crate) fn has_evident_keys(&self, key_type: KeyType) -> bool {
        !fields::candidates(&self.fields(false), key_type, false).is_empty()
    }

    /// Whether the table may have more rows than these.
    pub(super) fn is_full(&self) -> bool {
        self.rows.len() + 10 >= PREVIEW_ROWS
    }

    /// Each column with its values, by their line numbers. A column has a name only if the table has an evident header.
    /// With `is_guess`, no option has asked for this layout.
    pub(in crate::source::format) fn fields(&self, is_guess: bool) -> Vec<Field> {
        let (header, first_row) = match (self.header_row(), self.commented_header(None)) {
            (Some(row), _) => (Some(&self.rows[row]), row + 1),
            (None, comment) => (comment, 0),
        };
        let field = |index: usize| {
            let is_unique = |name: &&str| {
                header.into_iter().flatten().filter(|other| is_named(unmarked(other), name)).count() == 1
            };
            let name = header
                .and_then(|names| Some(unmarked(names.get(index)?)))
                .filter(|name| name.contains(char::is_alphabetic));
            let name = name.filter(is_unique).map_or((index + 1).to_string(), str::to_owned);
            let rows = self.rows.iter().zip(&self.lines).skip(first_row);
            let values: BTreeMap<_, _> =
                rows.map(|(row, &line)| (line, row.get(index).cloned().unwrap_or_default())).collect();
            let space =
                (self.layout == Layout::Spaced && is_guess).then(|| Suggestion::of(DELIMITER, "space"));
            let pick = space.unwrap_or_default().and(Suggestion::of(COLUMN, &name));
            Field { pick, name, list: 0, total: values.len() as u64, values }
        };
        // In a rule, a further word may change the meaning.
        let longest = self.rows.iter().map(Vec::len).max().filter(|_| self.layout == Layout::Spaced);
        (0..longest.unwrap_or(self.width).min(100)).map(field).collect()
    }

    /// The row that is evidently the header. It stands above every evident key, is as full as any row
    /// there, and has no number and no cell that comes again below it. Only titles are above it.
    pub(super) fn header_row(&self) -> Option<usize> {
        let filled = |row: &Vec<String>| row.iter().filter(|cell| !cell.is_empty()).count();
        let has_key = |row: &Vec<String>| row.iter().any(|cell| Shape::of(cell).is_some());
        let above: Vec<_> = self
            .rows
            .iter()
            .take_while(|row| !has_key(row) || filled(row) < self.width.min(2))
            .take(20)
            .collect();
        let fullest = above.iter().map(|row| filled(row)).max()?;
        let is_name = |(index, cell): (usize, &String)| {
            let is_data = cell.len() > 64
                || cell.contains(['{', '}', '<'])
                || (cell.contains(|c: char| c.is_ascii_digit()) && cell.parse::<f64>().is_ok())
                || Extractor::new(KeyType::Ip).finds_any(cell)
                || (cell.starts_with(|c: char| c.is_ascii_digit()) && !cell.contains(char::is_alphabetic));
            let comes_again = || self.rows.iter().filter(|row| row.get(index) == Some(cell)).count() > 1;
            cell.is_empty() || !(is_data || ["NULL", "\\N"].contains(&cell.as_str()) || comes_again())
        };
        let is_title =
            |row: &Vec<String>| row.len() < self.width || filled(row) * 2 <= fullest || row[0].ends_with(':');
        let first = above.iter().position(|row| !is_title(row))?;
        // Where exports have been joined, the whole header comes again.
        let is_repeated = self.width > 1 && self.rows[first + 1..].contains(above[first]);
        (!has_key(above[first]) && (is_repeated || above[first].iter().enumerate().all(is_name)))
            .then_some(first)
    }
}

/// `text` without its leading comment marks.
pub(super) fn unmarked(text: &str) -> &str {
    trim(text.trim_start_matches(['#', ';', '!', '/']))
}

fn split_all(text: &str, layout: Layout, dialect: Dialect, take: &mut Take<'_>) -> Result<(), ListError> {
    let mut splitter = Splitter::new(layout, |delimiter| DelimitedSplitter::new(delimiter, dialect));
    splitter.feed(Some(text), take)?;
    splitter.feed(None, take)
}

/// The cells of a comment, in a table of `width` columns. The comment's mark may stand in an empty first cell.
fn cells_of_comment(text: &str, layout: Layout, width: usize) -> Vec<String> {
    let cells = cells_of(unmarked(text), layout);
    let with_empty_cells = cells_of(text.trim_start_matches('#'), layout);
    if cells.len() < width && with_empty_cells.len() == width { with_empty_cells } else { cells }
}

/// The names in a header whose first cell is only a mark, such as `#` or `#fields`.
fn names_after_mark(line: &str, layout: Layout) -> Option<Vec<String>> {
    let cells = cells_of(line.trim_start_matches('#'), layout);
    let is_set_off = match layout {
        Layout::Delimited(delimiter) => line.trim_start_matches('#').as_bytes().first() == Some(&delimiter),
        _ => false,
    };
    let (mark, names) = cells.split_first()?;
    let is_mark = is_set_off || mark.trim_end_matches(':').eq_ignore_ascii_case("fields");
    (is_mark && names.iter().any(|name| !name.is_empty())).then(|| names.to_vec())
}

fn cells_of(line: &str, layout: Layout) -> Vec<String> {
    let dialect = Dialect { max_cell_bytes: MAX_NAME_BYTES, comments: Comments::None, recovers: false };
    let mut cells = Vec::new();
    let _ = split_all(line, layout, dialect, &mut |event| {
        if let Event::Cell(cell) = event {
            cells.push(cell.text.to_owned());
        }
        Ok(())
    });
    cells
}
