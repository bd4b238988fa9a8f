//! Records that are the rows of a table.
//!
//! The reader of lists hands out only cells. A scan must know where each row's bytes are, so it has a reader
//! of its own, with the same rules for quotes.

use std::borrow::Cow;
use std::ops::Range;

use super::records::{Flaw, Records, Text};
use crate::source::{trim, without_formula};
use crate::window::Window;

pub(super) struct Table {
    /// A table of one column has no delimiter.
    pub(super) delimiter: Option<u8>,
    /// The header's cells. The list is empty if there is no header.
    pub(super) names: Vec<String>,
    /// The index of each probe's column.
    pub(super) columns: Vec<usize>,
}

/// A quote has taken in line ends, and then ends in the wrong place or not at all. The rows that it took in
/// would be hidden, so the scan cannot go on. The number is where the row starts.
pub(super) struct OpenQuote(pub(super) usize);

impl Table {
    pub(super) fn read<'a>(&self, text: Text<'a>, records: &mut Records<'a>) -> Result<(), OpenQuote> {
        let mut rows = Rows::new(text.bytes, self.delimiter);
        let mut cell_ends = Vec::new();
        while let Some(row) = rows.next(&mut cell_ends) {
            let Quotes { is_open, has_text_after, spans_lines } = row.quotes;
            if is_open || (has_text_after && spans_lines) {
                return Err(OpenQuote(row.start));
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
                Some(cell) => records.add_key(probe, key_in(cell)),
                None => records.add_flaw(Flaw::NotUtf8(probe)),
            }
        }
        records.require_all_keys();
        // A filled cell past the header's width means that the columns have shifted.
        let is_filled = |column| !text.bytes[row.cell(cell_ends, column)].trim_ascii().is_empty();
        if row.quotes.has_text_after {
            records.set_malformed(Flaw::TextAfterQuote);
        } else if width > 0 && (width..cells).any(is_filled) {
            records.set_malformed(Flaw::ExtraCells);
        }
        records.end_record(row.start..cell_ends[cells - 1], row.end, width.saturating_sub(cells));
    }

    /// How many of `bytes` are rows that have surely ended. One thread does this for all the others, so it
    /// looks only at the quotes.
    pub(super) fn whole_rows(&self, bytes: &[u8]) -> usize {
        // A last CR may be followed by LF.
        let bytes = bytes.strip_suffix(b"\r").unwrap_or(bytes);
        let ends_cell = |byte: u8| matches!(byte, b'\n' | b'\r') || Some(byte) == self.delimiter;
        let (mut quotes, mut whole, mut outside) = (memchr::memchr_iter(b'"', bytes).peekable(), 0, 0);
        loop {
            let quote = quotes.next();
            let unquoted = &bytes[outside..quote.unwrap_or(bytes.len())];
            whole = memchr::memrchr2(b'\n', b'\r', unquoted).map_or(whole, |at| outside + at + 1);
            let Some(mut last) = quote else { return whole };
            let before = bytes[..last].iter().rfind(|&&byte| ends_cell(byte) || !byte.is_ascii_whitespace());
            let mut is_open = before.is_none_or(|&byte| ends_cell(byte));
            while is_open {
                let Some(next) = quotes.next() else { return whole };
                (last, is_open) = (next, quotes.next_if_eq(&(next + 1)).is_some());
            }
            outside = last + 1;
        }
    }
}

/// Whether the key is the cell as it stands.
#[inline(always)]
fn is_bare(cell: &str) -> bool {
    matches!(cell.as_bytes(), [b'#'..=b'~', .., b'#'..=b'~'])
}

fn key_in(cell: &str) -> Cow<'_, str> {
    match unquoted(cell) {
        Cow::Borrowed(text) => without_formula(text).into(),
        Cow::Owned(text) => without_formula(&text).to_owned().into(),
    }
}

/// What a cell holds, without its quotes and the space around it.
#[inline]
pub(super) fn unquoted(cell: &str) -> Cow<'_, str> {
    let cell = trim(cell);
    match cell.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).map(trim) {
        Some(inner) if inner.contains('"') => inner.replace("\"\"", "\"").into(),
        inner => inner.unwrap_or(cell).into(),
    }
}

#[derive(Clone, Copy, Default)]
pub(super) struct Row {
    start: usize,
    /// Where its line end ends.
    pub(super) end: usize,
    /// No further bytes could make the row, or its line end, longer.
    pub(super) has_ended: bool,
    quotes: Quotes,
}

impl Row {
    /// The place of a cell, with its quotes.
    #[inline(always)]
    pub(super) fn cell(self, cell_ends: &[usize], column: usize) -> Range<usize> {
        column.checked_sub(1).map_or(self.start, |before| cell_ends[before] + 1)..cell_ends[column]
    }
}

/// What is unusual about the quotes of a row.
#[derive(Clone, Copy, Default)]
struct Quotes {
    is_open: bool,
    has_text_after: bool,
    spans_lines: bool,
}

/// Splits bytes into rows, which end in LF, CRLF or CR. A quote counts only at the start of a cell.
pub(super) struct Rows<'a> {
    bytes: &'a [u8],
    delimiter: u8,
    row_start: usize,
    /// A bit for each delimiter, quote and line end of the window at `window_start` that has not been passed.
    marks: u64,
    window_start: usize,
}

impl<'a> Rows<'a> {
    pub(super) fn new(bytes: &'a [u8], delimiter: Option<u8>) -> Self {
        let mut rows =
            Self { bytes, delimiter: delimiter.unwrap_or(b'\n'), row_start: 0, marks: 0, window_start: 0 };
        rows.mark_window();
        rows
    }

    /// Reads the next row, and sets `cell_ends` to where each of its cells ends.
    #[inline(always)]
    pub(super) fn next(&mut self, cell_ends: &mut Vec<usize>) -> Option<Row> {
        let (bytes, start) = (self.bytes, self.row_start);
        if start == bytes.len() {
            return None;
        }
        cell_ends.clear();
        let (mut quotes, mut cell_start) = (Quotes::default(), start);
        let at = loop {
            let mut at = self.next_mark();
            if bytes.get(at) == Some(&b'"') {
                at = self.pass_quotes(cell_start, at, &mut quotes);
            }
            cell_ends.push(at);
            if matches!(bytes.get(at), None | Some(b'\n' | b'\r')) {
                break at;
            }
            cell_start = at + 1;
        };
        let is_crlf = bytes[at..].starts_with(b"\r\n");
        let last = if is_crlf { self.next_mark() } else { at };
        self.row_start = bytes.len().min(last + 1);
        let has_ended = !matches!(bytes[at..], [] | [b'\r']);
        Some(Row { start, end: self.row_start, has_ended, quotes })
    }

    /// Goes from a cell's first quote, at `first`, to the cell's end.
    #[inline(always)]
    fn pass_quotes(&mut self, cell_start: usize, first: usize, quotes: &mut Quotes) -> usize {
        let bytes = self.bytes;
        let mut after_quotes = None;
        while after_quotes.is_none() && bytes[cell_start..first].trim_ascii().is_empty() {
            let at = self.next_mark();
            match bytes[at..] {
                [b'"', b'"', ..] => drop(self.next_mark()),
                [b'"', ..] => after_quotes = Some(at + 1),
                [b'\n' | b'\r', ..] => quotes.spans_lines = true,
                [_, ..] => {}
                [] => {
                    quotes.is_open = true;
                    return at;
                }
            }
        }
        let mut end = self.next_mark();
        while bytes.get(end) == Some(&b'"') {
            end = self.next_mark();
        }
        quotes.has_text_after |= after_quotes.is_some_and(|after| !bytes[after..end].trim_ascii().is_empty());
        end
    }

    /// Passes the next delimiter, quote or line end, and gives its place. At the end it gives the length.
    #[inline(always)]
    fn next_mark(&mut self) -> usize {
        while self.marks == 0 {
            if self.window_start + Window::BYTES >= self.bytes.len() {
                return self.bytes.len();
            }
            self.window_start += Window::BYTES;
            self.mark_window();
        }
        let at = self.window_start + self.marks.trailing_zeros() as usize;
        self.marks &= self.marks - 1;
        at
    }

    #[inline(always)]
    fn mark_window(&mut self) {
        self.marks =
            Window::of(&self.bytes[self.window_start..]).any_of([self.delimiter, b'"', b'\n', b'\r']);
    }
}
