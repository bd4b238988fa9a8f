//! Splits RFC 4180 text into cells.
//!
//! The `csv` crate never reports a syntax error and buffers whole rows. Here an unclosed quote must
//! be an error, since it swallows rows, and a huge unused cell must cost no memory.

use std::mem;

use super::rows::{Cell, Event, Take};
use crate::message::{Message, message};
use crate::source::ListError;
use crate::source::format::{push_capped, trim};
use crate::source::options::DELIMITER;

/// Where broken rows are skipped, a quote that stays open for this long counts as never closed.
const MAX_SWALLOWED_BYTES: usize = 8 << 20;
/// Bounds the text that is read again. Without a bound, a file in which every line opens a quote
/// would take quadratic time.
const MAX_REREAD_BYTES: usize = 8 * MAX_SWALLOWED_BYTES;
const NEVER_CLOSED: &str =
    "a quote is never closed: the file is cut short, or a quote inside a cell needs doubling";

#[derive(Clone, Copy, PartialEq)]
enum State {
    Bare,
    Quoted,
    /// A quote inside quotes, which either ends the cell or is the first of a pair.
    Quote,
    Closed,
    Comment,
    /// The rest of a broken line.
    Dropping,
}

/// Which lines are comments.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Comments {
    None,
    /// The lines that start with `# ` or `##`.
    Spaced,
    /// Every line that starts with `#`, as below Zeek's `#fields`.
    All,
}

impl Comments {
    fn include(self, line: &str) -> bool {
        match self {
            Self::None => false,
            Self::Spaced => is_comment(line),
            Self::All => line.starts_with('#'),
        }
    }
}

#[derive(Clone, Copy)]
pub(super) struct Dialect {
    pub(super) max_cell_bytes: usize,
    pub(super) comments: Comments,
    /// After a broken row, the reading may go on with its second line.
    pub(super) recovers: bool,
}

pub(super) struct DelimitedSplitter {
    delimiter: u8,
    dialect: Dialect,
    state: State,
    cell: String,
    is_cut: bool,
    index: usize,
    row_line: u64,
    cell_line: u64,
    after_cr: bool,
    pub(super) line: u64,
    /// The row's text after its first line, if the row has more than one line.
    swallowed: String,
    /// The text that a broken row had swallowed, which is yet to be read again.
    reread: Option<String>,
    reread_bytes: usize,
}

impl DelimitedSplitter {
    pub(super) fn new(delimiter: u8, dialect: Dialect) -> Self {
        Self {
            delimiter,
            dialect,
            state: State::Bare,
            cell: String::new(),
            is_cut: false,
            index: 0,
            row_line: 1,
            cell_line: 1,
            after_cr: false,
            line: 1,
            swallowed: String::new(),
            reread: None,
            reread_bytes: 0,
        }
    }

    pub(super) fn feed(&mut self, chunk: &str, take: &mut Take<'_>) -> Result<(), ListError> {
        self.split(chunk, take)?;
        while let Some(text) = self.reread.take() {
            self.reread_bytes += text.len().saturating_sub(chunk.len());
            self.split(&text, take)?;
        }
        Ok(())
    }

    pub(super) fn finish(&mut self, take: &mut Take<'_>) -> Result<(), ListError> {
        while self.state == State::Quoted {
            self.break_row(self.cell_line, NEVER_CLOSED.into(), take)?;
            self.feed("", take)?;
        }
        if self.index > 0 || !self.cell.is_empty() { self.end_row(take) } else { Ok(()) }
    }

    /// Splits `chunk` into events. If a row that swallowed lines breaks, the split stops early and
    /// leaves the rest in `reread`.
    fn split(&mut self, mut chunk: &str, take: &mut Take<'_>) -> Result<(), ListError> {
        let delimiter = self.delimiter;
        while !chunk.is_empty() {
            if let Some(reread) = &mut self.reread {
                reread.push_str(chunk);
                break;
            }
            let run =
                chunk.bytes().position(|byte| matches!(byte, b'"' | b'\n' | b'\r') || byte == delimiter);
            if let Some(end) = run.filter(|&end| self.is_whole_cell(chunk, end)) {
                self.whole_cell(&chunk[..end], chunk.as_bytes()[end], take)?;
                chunk = &chunk[end + 1..];
                continue;
            }
            let (piece, rest) = chunk.split_at(run.unwrap_or(chunk.len()).max(1));
            let ends_line = matches!(piece, "\n" | "\r");
            if self.dialect.recovers
                && (!self.swallowed.is_empty() || ends_line && self.state == State::Quoted)
            {
                self.swallowed.push_str(piece);
            }
            let completes_crlf = mem::replace(&mut self.after_cr, piece == "\r") && piece == "\n";
            self.line += u64::from(ends_line && !completes_crlf);
            match (self.state, piece) {
                _ if self.swallowed.len() > MAX_SWALLOWED_BYTES => {
                    self.break_row(self.cell_line, NEVER_CLOSED.into(), take)?
                }
                _ if run != Some(0) => self.text(piece, take)?,
                (State::Quoted, "\"") => self.state = State::Quote,
                (State::Quoted, _) => self.text(piece, take)?,
                _ if completes_crlf => {}
                _ if ends_line => self.end_row(take)?,
                (State::Comment | State::Dropping, _) => self.text(piece, take)?,
                (State::Bare, "\"") if trim(&self.cell).is_empty() => {
                    self.cell.clear();
                    self.state = State::Quoted;
                }
                (State::Quote, "\"") => {
                    self.state = State::Quoted;
                    self.text(piece, take)?;
                }
                (_, "\"") => self.text(piece, take)?,
                _ => self.end_cell(take)?,
            }
            chunk = rest;
        }
        Ok(())
    }

    /// Whether `chunk[..end]` is a whole unquoted cell. Most cells are, and need no copy.
    fn is_whole_cell(&self, chunk: &str, end: usize) -> bool {
        self.state == State::Bare
            && self.cell.is_empty()
            && self.swallowed.is_empty()
            && (1..=self.dialect.max_cell_bytes).contains(&end)
            && chunk.as_bytes()[end] != b'"'
            && !chunk.starts_with('#')
    }

    fn whole_cell(&mut self, text: &str, end: u8, take: &mut Take<'_>) -> Result<(), ListError> {
        take(Event::Cell(Cell { text: trim(text), is_cut: false, index: self.index, line: self.line }))?;
        self.index += 1;
        self.after_cr = end == b'\r';
        if end != self.delimiter {
            self.line += 1;
            take(Event::RowEnd(self.row_line))?;
            self.begin_row();
        }
        Ok(())
    }

    fn text(&mut self, text: &str, take: &mut Take<'_>) -> Result<(), ListError> {
        match self.state {
            State::Bare | State::Quoted | State::Comment => {
                self.is_cut = self.is_cut || !push_capped(&mut self.cell, text, self.dialect.max_cell_bytes);
                if self.index == 0 && self.state == State::Bare && self.dialect.comments.include(&self.cell) {
                    self.state = State::Comment;
                }
            }
            State::Dropping => {}
            _ if trim(text).is_empty() => self.state = State::Closed,
            _ => {
                let reason = message!(
                    "text follows a closing quote: double the quotes inside a cell, or give the right {}",
                    DELIMITER
                );
                self.break_row(self.cell_line, reason, take)?;
            }
        }
        Ok(())
    }

    /// Reports a broken row, and drops the row's first line.
    fn break_row(&mut self, line: u64, reason: Message, take: &mut Take<'_>) -> Result<(), ListError> {
        if self.reread_bytes > MAX_REREAD_BYTES {
            return Err(ListError::at(
                line,
                "too many quotes are broken for their rows to be skipped: mend the table",
            ));
        }
        take(Event::Broken { line, reason })?;
        self.state = State::Dropping;
        if !self.swallowed.is_empty() {
            self.reread = Some(mem::take(&mut self.swallowed));
            self.line = self.row_line;
            self.after_cr = false;
        }
        Ok(())
    }

    fn end_cell(&mut self, take: &mut Take<'_>) -> Result<(), ListError> {
        take(Event::Cell(Cell {
            text: trim(&self.cell),
            is_cut: self.is_cut,
            index: self.index,
            line: self.cell_line,
        }))?;
        self.index += 1;
        self.begin_cell();
        Ok(())
    }

    fn end_row(&mut self, take: &mut Take<'_>) -> Result<(), ListError> {
        match self.state {
            State::Dropping => {}
            State::Comment => take(Event::Comment(&self.cell, self.row_line))?,
            _ => {
                self.end_cell(take)?;
                take(Event::RowEnd(self.row_line))?;
            }
        }
        self.begin_row();
        Ok(())
    }

    fn begin_row(&mut self) {
        self.index = 0;
        self.row_line = self.line;
        self.swallowed.clear();
        self.begin_cell();
    }

    fn begin_cell(&mut self) {
        self.cell.clear();
        self.state = State::Bare;
        self.is_cut = false;
        self.cell_line = self.line;
    }
}

pub(super) fn is_comment(line: &str) -> bool {
    line.starts_with("# ") || line.starts_with("##")
}
