//! What every kind of table is split into.

use super::delimited::DelimitedSplitter;
use super::ruled::{RuledSplitter, Style};
use super::spaced;
use crate::message::Message;
use crate::source::ListError;
use crate::source::format::line_splitter::{Line, LineSplitter};
use crate::source::format::warning::Warning;

/// The longest row of a table that is read by lines.
const MAX_ROW_BYTES: usize = 1 << 20;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Layout {
    Delimited(u8),
    Spaced,
    Ruled(Style),
    /// A spreadsheet's layout, in which cells cannot shift.
    Sheet,
}

pub(crate) enum Event<'a> {
    Cell(Cell<'a>),
    /// The end of a row, with the number of the row's first line.
    RowEnd(u64),
    /// A line that is no row, with its number.
    Comment(&'a str, u64),
    /// The row is broken, and the cells since the last row's end must be discarded.
    Broken {
        line: u64,
        reason: Message,
    },
    /// A line outside of the table that could be a key.
    Stray(u64),
    /// The next row is a header.
    NewTable,
    /// A warning about the cell at the given index. It matters only if the cell is the key's.
    Flaw(usize, Warning),
    Warning(&'static str),
}

pub(crate) struct Cell<'a> {
    /// The cell's text, trimmed.
    pub(crate) text: &'a str,
    /// Only the start of the cell is in `text`.
    pub(crate) is_cut: bool,
    /// The cell's column, counted from 0. Empty cells may be left out.
    pub(crate) index: usize,
    pub(crate) line: u64,
}

pub(crate) type Take<'a> = dyn FnMut(Event<'_>) -> Result<(), ListError> + 'a;

pub(super) fn emit_row<'a>(
    cells: impl Iterator<Item = &'a str>,
    line: u64,
    take: &mut Take<'_>,
) -> Result<(), ListError> {
    for (index, text) in cells.enumerate() {
        take(Event::Cell(Cell { text, is_cut: false, index, line }))?;
    }
    take(Event::RowEnd(line))
}

/// From text to events.
pub(super) enum Splitter {
    Delimited(DelimitedSplitter),
    /// With no ruled splitter, the cells are separated by spaces.
    ByLines(LineSplitter, Option<RuledSplitter>),
}

impl Splitter {
    /// `delimited` makes the splitter for a delimiter.
    pub(super) fn new(layout: Layout, delimited: impl FnOnce(u8) -> DelimitedSplitter) -> Self {
        let lines = LineSplitter::new(MAX_ROW_BYTES);
        match layout {
            Layout::Delimited(delimiter) => Self::Delimited(delimited(delimiter)),
            Layout::Ruled(style) => Self::ByLines(lines, Some(RuledSplitter::new(style))),
            Layout::Spaced | Layout::Sheet => Self::ByLines(lines, None),
        }
    }

    pub(super) fn line(&self) -> u64 {
        match self {
            Self::Delimited(splitter) => splitter.line,
            Self::ByLines(lines, _) => lines.number,
        }
    }

    /// Splits the next chunk. A `chunk` of `None` marks the end of the text.
    pub(super) fn feed(&mut self, chunk: Option<&str>, take: &mut Take<'_>) -> Result<(), ListError> {
        let (lines, ruled) = match (self, chunk) {
            (Self::Delimited(splitter), Some(chunk)) => return splitter.feed(chunk, take),
            (Self::Delimited(splitter), None) => return splitter.finish(take),
            (Self::ByLines(lines, ruled), _) => (lines, ruled),
        };
        let mut split = |line: Line<'_>| match ruled {
            _ if line.is_cut => take(Event::Broken {
                line: line.number,
                reason: "the row is longer than 1 MiB: export the table as CSV".into(),
            }),
            Some(ruled) => ruled.line(line.text, line.number, take),
            None => spaced::split(line.text, line.number, take),
        };
        let Some(chunk) = chunk else {
            lines.finish(&mut split)?;
            return ruled.as_mut().map_or(Ok(()), |ruled| ruled.flush(take));
        };
        lines.feed(chunk, split)
    }
}
