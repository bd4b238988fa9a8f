//! Records that are the rows of a table.

use std::borrow::Cow;

use super::records::{Flaw, Records, Text};
use super::rows::{Dialect, Row, Rows};
use crate::source::without_formula;

pub(super) const HIDDEN_ROWS: &str = "a quote seems to hide the rows after it: check that the file is whole, and that quotes inside a cell are doubled. If quotes have no meaning in this file, give --input-quotes=false. If a cell of a TSV file does hold tabs and line ends, give --input-quotes";

pub(super) struct Table {
    pub(super) dialect: Dialect,
    /// The table may be of a kind that has no quotes, as TSV often is. Two stray quotes would then hide rows.
    pub(super) doubts_quotes: bool,
    /// The header's cells. The list is empty if there is no header.
    pub(super) names: Vec<String>,
    /// The index of each probe's column.
    pub(super) columns: Vec<usize>,
}

/// A quoted cell seems to have taken in other rows, so the scan cannot go on.
pub(super) struct HiddenRows {
    pub(super) row_start: usize,
}

impl Table {
    pub(super) fn read<'a>(&self, text: Text<'a>, records: &mut Records<'a>) -> Result<(), HiddenRows> {
        let (mut rows, mut cell_ends) = (Rows::new(text.bytes, self.dialect), Vec::new());
        while let Some(row) = rows.next(&mut cell_ends) {
            if row.quotes.hide_rows(self.doubts_quotes) {
                return Err(HiddenRows { row_start: row.start });
            }
            if cell_ends.len() > 1 || !text.bytes[row.cell(&cell_ends, 0)].trim_ascii().is_empty() {
                self.read_row(text, row, &cell_ends, records);
            }
        }
        Ok(())
    }

    #[inline(always)]
    fn read_row<'a>(&self, text: Text<'a>, row: Row, cell_ends: &[usize], records: &mut Records<'a>) {
        let (cells, width) = (cell_ends.len(), self.names.len());
        for (probe, &column) in self.columns.iter().enumerate().filter(|&(_, &column)| column < cells) {
            match text.get(row.cell(cell_ends, column)) {
                Some(cell) if is_bare(cell) => records.add_key(probe, cell.into()),
                Some(cell) => records.add_key(probe, self.key_in(cell)),
                None => records.add_flaw(Flaw::NotUtf8 { probe }),
            }
        }
        records.require_all_keys();
        // A filled cell past the header's width means that the columns have shifted.
        let is_filled = |column| !text.bytes[row.cell(cell_ends, column)].trim_ascii().is_empty();
        let has_more_cells = width > 0 && cells > width;
        if row.quotes.has_text_after {
            records.set_malformed(Flaw::TextAfterQuote);
        } else if has_more_cells && (width..cells).any(is_filled) {
            records.set_malformed(Flaw::ExtraCells);
        }
        let content_end = if has_more_cells { cell_ends[width - 1] } else { row.content_end };
        records.end_record(row.start..content_end, row.end, width.saturating_sub(cells));
    }

    fn key_in<'a>(&self, cell: &'a str) -> Cow<'a, str> {
        match self.dialect.content(cell) {
            Cow::Borrowed(text) => without_formula(text).into(),
            Cow::Owned(text) => without_formula(&text).to_owned().into(),
        }
    }
}

/// Whether the key is the cell as it stands.
#[inline(always)]
fn is_bare(cell: &str) -> bool {
    matches!(cell.as_bytes(), [b'#'..=b'~', .., b'#'..=b'~'])
}
