//! Columns that are lined up with runs of white space.

use super::rows::{Event, Take, emit_row};
use crate::source::ListError;
use crate::source::format::lines::strip_comment;
use crate::source::format::{notes, trim};

pub(super) fn split(line: &str, number: u64, take: &mut Take<'_>) -> Result<(), ListError> {
    match notes::is_comment(trim(line)) {
        true => take(Event::Comment(trim(line), number)),
        false => emit_row(strip_comment(line).0.split_whitespace(), number, take),
    }
}
