//! From text to keys, with a file for each format.

mod collector;
mod csv;
mod csv_cells;
mod detect;
mod json;
mod lines;
#[cfg(test)]
mod tests;

pub(crate) use collector::Report;

use super::unpack::Text;
use super::{Format, Hints, ListError, ReadOptions, Unpacked};
use crate::key::KeyType;
use crate::message::{Setting, message};
use crate::source::options::FORMAT;
use collector::Collector;

/// How to turn one input into keys.
pub(crate) struct ListReader<'a> {
    pub(crate) options: &'a ReadOptions,
    pub(crate) hints: &'a Hints,
    pub(crate) key_type: KeyType,
    pub(crate) max_key_bytes: usize,
}

impl ListReader<'_> {
    /// Gives `emit` the canonical bytes of every key, duplicates included.
    pub(crate) fn read(
        &self,
        input: Unpacked<'_>,
        emit: &mut dyn FnMut(&[u8]) -> Result<(), ListError>,
    ) -> Result<Report, ListError> {
        detect::refuse_binary(input.head(), self.options)?;
        let mut keys = Collector::new(self, input.compression(), emit);
        let mut text = Text::new(input, self.options)?;
        detect::refuse_page(text.head(), self)?;
        keys.note_encoding(&text);
        match detect::format(text.head(), self)? {
            Some(Format::Csv) => csv::read(&mut text, self, &mut keys)?,
            Some(format @ (Format::Json | Format::Jsonl)) => json::read(&mut text, format, self, &mut keys)?,
            format => {
                if self.options.has_header() {
                    keys.warn(message!("the set's source has a header, but this list was read as plain lines, the first included: give {} if it has one too", FORMAT.set_to("csv")));
                }
                lines::read(&mut text, format, self, &mut keys)?;
            }
        }
        Ok(keys.finish())
    }

    /// How much of a line or cell is kept: a key, and room for the space around it.
    fn max_piece_bytes(&self) -> usize {
        self.max_key_bytes + 4096
    }

    fn key_too_long(&self, line: u64) -> ListError {
        let limit = self.max_key_bytes;
        ListError::TooLarge(message!(
            "line {line}: a key is longer than {limit} bytes: check the list's format and line ends, or raise {}",
            Setting::MAX_KEY_BYTES
        ))
    }
}

/// Drops Unicode white space and byte-order marks from both ends.
fn trim(text: &str) -> &str {
    text.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}')
}

/// Whether a header cell or a JSON field is the column that the user named.
fn is_named(cell: &str, column: &str) -> bool {
    let (cell, column) = (trim(cell), trim(column));
    if cell.is_ascii() && column.is_ascii() {
        return cell.eq_ignore_ascii_case(column);
    }
    caseless::canonical_caseless_match_str(cell, column)
}

/// Appends as much of `more` as fits within `limit`. False if some did not.
fn push_capped(text: &mut String, more: &str, limit: usize) -> bool {
    let fitting = more.floor_char_boundary(limit.saturating_sub(text.len()));
    text.push_str(&more[..fitting]);
    fitting == more.len()
}
