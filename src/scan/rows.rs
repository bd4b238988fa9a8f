//! Splitting a table's bytes into rows and cells.
//!
//! The reader of lists hands out only cells. A scan must know where each row's bytes are, so it has a splitter
//! of its own, with the same rules for quotes.

use std::borrow::Cow;
use std::ops::Range;

use crate::source::trim;
use crate::window::Window;

/// What separates the cells of a row.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Separator {
    Byte(u8),
    /// Any run of spaces and tabs.
    Spaces,
    /// A row is one cell.
    Nothing,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Dialect {
    pub(super) separator: Separator,
    /// Whether a cell may be in quotes. It never may with [`Separator::Spaces`].
    pub(super) has_quotes: bool,
}

impl Dialect {
    /// How many of `bytes` are rows that have surely ended. One thread does this for all the others, so it
    /// looks only at the quotes. It must agree with [`Rows`], which the tests check by reading in small pieces.
    pub(super) fn whole_rows(self, bytes: &[u8]) -> usize {
        // A last CR may be followed by LF.
        let bytes = bytes.strip_suffix(b"\r").unwrap_or(bytes);
        let ends_cell = |byte: u8| matches!(byte, b'\n' | b'\r') || self.separator == Separator::Byte(byte);
        let (mut quotes, mut whole, mut outside) = (memchr::memchr_iter(b'"', bytes).peekable(), 0, 0);
        loop {
            let quote = if self.has_quotes { quotes.next() } else { None };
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

    /// What a cell holds, without its quotes and the space around it.
    pub(super) fn content(self, cell: &str) -> Cow<'_, str> {
        let cell = trim(cell);
        if !self.has_quotes {
            return cell.into();
        }
        match cell.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).map(trim) {
            Some(inner) if inner.contains('"') => inner.replace("\"\"", "\"").into(),
            inner => inner.unwrap_or(cell).into(),
        }
    }
}

#[derive(Clone, Copy, Default)]
pub(super) struct Row {
    pub(super) start: usize,
    /// Where its line end starts.
    pub(super) content_end: usize,
    /// Where its line end ends.
    pub(super) end: usize,
    /// No further bytes could make the row, or its line end, longer.
    pub(super) has_ended: bool,
    pub(super) quotes: Quotes,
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
pub(super) struct Quotes {
    is_open: bool,
    pub(super) has_text_after: bool,
    holds_line_end: bool,
    /// One quoted cell holds both a line end and the delimiter.
    may_hold_rows: bool,
}

impl Quotes {
    /// Whether a quoted cell seems to have taken in other rows. With `are_doubted`, the table may be of a kind
    /// that has no quotes.
    #[inline(always)]
    pub(super) fn hide_rows(self, are_doubted: bool) -> bool {
        self.is_open || (self.has_text_after && self.holds_line_end) || (self.may_hold_rows && are_doubted)
    }
}

/// Splits bytes into rows, which end in LF, CRLF or CR. A quote counts only at the start of a cell.
pub(super) struct Rows<'a> {
    bytes: &'a [u8],
    /// The bytes that end a cell or start a quote.
    special: [u8; 4],
    is_spaced: bool,
    row_start: usize,
    /// A bit for each delimiter, quote and line end of the window at `window_start` that has not been passed.
    marks: u64,
    window_start: usize,
}

impl<'a> Rows<'a> {
    pub(super) fn new(bytes: &'a [u8], Dialect { separator, has_quotes }: Dialect) -> Self {
        let quote = if has_quotes { b'"' } else { b'\n' };
        let special = match separator {
            Separator::Byte(delimiter) => [delimiter, quote, b'\n', b'\r'],
            Separator::Spaces => *b" \t\n\r",
            Separator::Nothing => [b'\n', quote, b'\n', b'\r'],
        };
        let is_spaced = separator == Separator::Spaces;
        let mut rows = Self { bytes, special, is_spaced, row_start: 0, marks: 0, window_start: 0 };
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
            let is_last = matches!(bytes.get(at), None | Some(b'\n' | b'\r'));
            // In a run of spaces only the first ends a cell. The others are the start of the next cell.
            if !self.is_spaced || at > cell_start || (is_last && cell_ends.is_empty()) {
                cell_ends.push(at);
            }
            if is_last {
                break at;
            }
            cell_start = at + 1;
        };
        let is_crlf = bytes[at..].starts_with(b"\r\n");
        let last = if is_crlf { self.next_mark() } else { at };
        self.row_start = bytes.len().min(last + 1);
        let has_ended = !matches!(bytes[at..], [] | [b'\r']);
        Some(Row { start, content_end: at, end: self.row_start, has_ended, quotes })
    }

    /// Goes from a cell's first quote, at `first`, to the cell's end.
    #[inline(always)]
    fn pass_quotes(&mut self, cell_start: usize, first: usize, quotes: &mut Quotes) -> usize {
        let bytes = self.bytes;
        let (mut after_quotes, mut holds_line_end, mut holds_delimiter) = (None, false, false);
        while after_quotes.is_none() && bytes[cell_start..first].trim_ascii().is_empty() {
            let at = self.next_mark();
            match bytes[at..] {
                [b'"', b'"', ..] => drop(self.next_mark()),
                [b'"', ..] => after_quotes = Some(at + 1),
                [b'\n' | b'\r', ..] => holds_line_end = true,
                [_, ..] => holds_delimiter = true,
                [] => {
                    quotes.is_open = true;
                    return at;
                }
            }
        }
        quotes.holds_line_end |= holds_line_end;
        quotes.may_hold_rows |= holds_line_end && holds_delimiter;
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
        self.marks = Window::of(&self.bytes[self.window_start..]).any_of(self.special);
    }
}
