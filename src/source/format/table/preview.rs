//! A table's first rows, from which its delimiter and its header are judged.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use super::delimited::{self, Comments, DelimitedSplitter, Dialect};
use super::rows::{Event, Layout, Splitter, Take};
use crate::key::KeyType;
use crate::message::Message;
use crate::source::error::with_choices;
use crate::source::format::shape::Shape;
use crate::source::format::{is_named, trim};
use crate::source::{ListError, ReadOptions};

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
    /// The commonest number of cells, and how many rows have it.
    pub(super) width: usize,
    pub(super) agreeing: usize,
}

/// The column that seems to hold the keys.
pub(super) struct Likeliest {
    pub(super) index: usize,
    pub(super) name: Option<String>,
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
        let mut row = Vec::new();
        let _ = split(&mut |event| {
            match event {
                Event::Cell(cell) if cell.index < MAX_COLUMNS => {
                    row.resize(cell.index, String::new());
                    row.push(cell.text[..cell.text.floor_char_boundary(MAX_NAME_BYTES)].to_owned());
                }
                Event::RowEnd(_) if comment_style != Comments::None && row == ["#"] => row.clear(),
                Event::RowEnd(_) if row.iter().any(|cell| !cell.is_empty()) => {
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
        rows.retain(|row| !(comment_style != Comments::None && row[0].starts_with('#') && row.len() < width));
        let comments = comments.iter().map(|comment| cells_of_comment(comment, layout, width)).collect();
        Self { layout, comment_style, comments, rows, width, agreeing }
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

    /// Whether some row holds the name that the option `column` gives.
    pub(crate) fn has_named_column(&self, options: &ReadOptions) -> bool {
        super::column_name(options).is_some_and(|name| self.header(name).is_some())
    }

    pub(crate) fn has_evident_keys(&self, key_type: KeyType) -> bool {
        self.likeliest(key_type).is_some()
    }

    /// The column with the most distinct domains, addresses, hashes or the like, if most rows have one there.
    pub(super) fn likeliest(&self, key_type: KeyType) -> Option<Likeliest> {
        let is_key = |row: &Vec<String>, index: usize| {
            row.get(index).is_some_and(|cell| Shape::suiting(cell, key_type).is_some())
        };
        let score = |index: usize| {
            let keys: Vec<_> =
                self.rows.iter().filter(|row| is_key(row, index)).map(|row| &row[index]).collect();
            // A link is more often a reference about a key than the key itself.
            let is_link = Shape::of(keys.first()?) == Some(Shape::Url);
            (keys.len() * 2 >= self.rows.len())
                .then(|| (!is_link, BTreeSet::from_iter(keys).len(), Reverse(index)))
        };
        let scores: Vec<_> = (0..self.width.min(100)).filter_map(score).collect();
        let &(is_plain, count, Reverse(index)) = scores.iter().max()?;
        let shape = |index: usize| self.rows.iter().rev().find_map(|row| Shape::of(row.get(index)?));
        // Two similar columns may be the two ends of a range, so neither is chosen.
        let is_rival = |&(_, other_count, Reverse(other)): &(bool, usize, Reverse<usize>)| {
            other != index && other_count == count && shape(other) == shape(index)
        };
        if is_plain && scores.iter().any(is_rival) {
            return None;
        }
        let above =
            self.rows.iter().take_while(|row| !is_key(row, index)).filter(|row| row.len() >= self.width);
        let is_name = |name: &&String| {
            name.len() <= 64
                && name.contains(char::is_alphabetic)
                && !(name.contains(' ') && name.contains(|c: char| c.is_ascii_digit()))
        };
        let headers = above.map(|row| &row[index]).filter(is_name);
        let name = headers
            .max_by_key(|name| Reverse(name.contains(' ') || ["NULL", "\\N"].contains(&name.as_str())));
        let name = name.or(self.commented_header(None).map(|cells| &cells[index]).filter(is_name));
        let is_named_as_link = name.is_none_or(|name| name.to_ascii_lowercase().contains("url"));
        (is_plain || is_named_as_link)
            .then(|| Likeliest { index, name: name.map(|name| unmarked(name).to_owned()) })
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
