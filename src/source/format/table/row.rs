//! What is kept of a row while its cells pass: its key, and what shows whether it is data.

use std::mem::take;

use super::delimited::is_comment;
use super::preview::{MAX_COLUMNS, MAX_NAME_BYTES};
use super::rows::Cell;
use super::ruled::footer_rows;
use crate::source::format::selector::Fields;

#[derive(Default)]
pub(super) struct Row {
    pub(super) cells: usize,
    pub(super) filled: usize,
    /// The number of cells up to the last that is filled.
    pub(super) filled_width: usize,
    pub(super) key: String,
    /// The cells that the selector wants, if there is one.
    pub(super) fields: Fields,
    pub(super) key_line: u64,
    pub(super) key_is_cut: bool,
    pub(super) has_bad_bytes: bool,
    pub(super) starts_with_hash: bool,
    pub(super) is_comment: bool,
    /// The number of rows that a footer such as `(2 rows)` states, if this row is a footer.
    pub(super) footer: Option<u64>,
    /// How many cells are a rule, such as `-----`.
    pub(super) rules: usize,
    /// The cells, for as long as the row may be a header.
    pub(super) names: Option<Vec<String>>,
}

impl Row {
    /// Resets the row, and keeps its allocations.
    pub(super) fn clear(&mut self) {
        self.key.clear();
        self.fields.fill(None);
        *self = Self { key: take(&mut self.key), fields: take(&mut self.fields), ..Self::default() };
    }

    pub(super) fn add(&mut self, cell: &Cell<'_>, is_key: bool, may_be_name: impl FnOnce() -> bool) {
        let Cell { text, index, .. } = *cell;
        if self.cells == 0 {
            self.starts_with_hash = text.starts_with('#');
            self.is_comment = self.starts_with_hash && (text == "#" || is_comment(text));
            let may_be_footer = text.starts_with('(') && text.contains(" row");
            self.footer = if may_be_footer { footer_rows(text) } else { None };
        }
        if (self.cells == 0 || self.names.is_some()) && index < MAX_COLUMNS && may_be_name() {
            let names = self.names.get_or_insert_default();
            names.resize(index, String::new());
            names.push(text[..text.floor_char_boundary(MAX_NAME_BYTES)].to_owned());
        } else if index < MAX_COLUMNS {
            self.names = None;
        }
        self.cells = index + 1;
        if !text.is_empty() {
            self.filled += 1;
            self.filled_width = self.cells;
            self.rules += usize::from(text.starts_with("--") && text.bytes().all(|byte| byte == b'-'));
        }
        if is_key {
            // The extractor may take several cells as one text.
            if !self.key.is_empty() {
                self.key.push('\t');
            }
            self.key.push_str(without_formula(text));
            self.key_line = cell.line;
            self.key_is_cut |= cell.is_cut;
        }
    }
}

/// A CSV writes `="007"` to keep a spreadsheet from turning the text into a number.
#[inline]
pub(crate) fn without_formula(cell: &str) -> &str {
    let quoted = cell.strip_prefix("=\"").and_then(|rest| rest.strip_suffix('"'));
    quoted.filter(|inner| !inner.contains('"')).unwrap_or(cell)
}
