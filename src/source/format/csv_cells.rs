//! Splits RFC 4180 text into cells.
//!
//! The `csv` crate never reports a syntax error and buffers whole rows. Here an unclosed quote must
//! be an error, since it swallows rows, and a huge unused cell must cost no memory.

use std::mem;

use super::{ListError, push_capped, trim};
use crate::message::message;
use crate::source::options::DELIMITER;

pub(super) struct Cell<'a> {
    /// Trimmed.
    pub(super) text: &'a str,
    /// Only the start of the cell is in `text`.
    pub(super) overlong: bool,
    pub(super) index: usize,
    pub(super) ends_row: bool,
    pub(super) line: u64,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Bare,
    Quoted,
    /// A quote inside quotes: either the end, or the first of a pair.
    Quote,
    Closed,
}

pub(super) struct Splitter {
    delimiter: char,
    max_cell_bytes: usize,
    state: State,
    cell: String,
    overlong: bool,
    index: usize,
    cell_line: u64,
    after_cr: bool,
    pub(super) line: u64,
}

type Take<'a> = &'a mut dyn FnMut(Cell<'_>) -> Result<(), ListError>;

impl Splitter {
    pub(super) fn new(delimiter: u8, max_cell_bytes: usize) -> Self {
        Self {
            delimiter: delimiter.into(),
            max_cell_bytes,
            state: State::Bare,
            cell: String::new(),
            overlong: false,
            index: 0,
            cell_line: 1,
            after_cr: false,
            line: 1,
        }
    }

    pub(super) fn feed(&mut self, mut chunk: &str, take: Take<'_>) -> Result<(), ListError> {
        let delimiter = self.delimiter as u8;
        loop {
            let ordinary =
                chunk.bytes().position(|byte| matches!(byte, b'"' | b'\n' | b'\r') || byte == delimiter);
            let (run, rest) = chunk.split_at(ordinary.unwrap_or(chunk.len()));
            if !run.is_empty() {
                self.after_cr = false;
                self.text(run)?;
            }
            let Some(special) = rest.get(..1) else {
                return Ok(());
            };
            self.special(special, take)?;
            chunk = &rest[1..];
        }
    }

    pub(super) fn finish(&mut self, take: Take<'_>) -> Result<(), ListError> {
        if self.state == State::Quoted {
            return Err(ListError::at(
                self.cell_line,
                "a quote is never closed: the file is cut short, or a quote inside a cell needs doubling",
            ));
        }
        if self.index > 0 || !self.cell.is_empty() { self.end_cell(true, take) } else { Ok(()) }
    }

    fn text(&mut self, text: &str) -> Result<(), ListError> {
        match self.state {
            State::Bare | State::Quoted => {
                self.overlong = self.overlong || !push_capped(&mut self.cell, text, self.max_cell_bytes)
            }
            _ if trim(text).is_empty() => self.state = State::Closed,
            _ => {
                return Err(ListError::at(
                    self.line,
                    message!(
                        "text follows a closing quote: double the quotes inside a cell, or give the right {}",
                        DELIMITER
                    ),
                ));
            }
        }
        Ok(())
    }

    fn special(&mut self, special: &str, take: Take<'_>) -> Result<(), ListError> {
        let completes_crlf = mem::replace(&mut self.after_cr, special == "\r") && special == "\n";
        self.line += u64::from(matches!(special, "\r" | "\n") && !completes_crlf);
        match (self.state, special) {
            (State::Bare, "\"") if trim(&self.cell).is_empty() => {
                self.cell.clear();
                self.state = State::Quoted;
            }
            (State::Quoted, "\"") => self.state = State::Quote,
            (State::Quote, "\"") => {
                self.state = State::Quoted;
                self.text(special)?;
            }
            (State::Quoted, _) | (_, "\"") => self.text(special)?,
            _ if completes_crlf => {}
            _ => self.end_cell(!special.starts_with(self.delimiter), take)?,
        }
        Ok(())
    }

    fn end_cell(&mut self, ends_row: bool, take: Take<'_>) -> Result<(), ListError> {
        take(Cell {
            text: trim(&self.cell),
            overlong: self.overlong,
            index: self.index,
            ends_row,
            line: self.cell_line,
        })?;
        self.cell.clear();
        self.index = if ends_row { 0 } else { self.index + 1 };
        (self.state, self.overlong, self.cell_line) = (State::Bare, false, self.line);
        Ok(())
    }
}
