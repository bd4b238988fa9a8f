//! From a file's content to keys, with a file or a folder for each format.

mod allowing;
mod caveats;
mod census;
mod collector;
mod detect;
mod edited;
mod fields;
mod held;
mod hosts;
mod json;
mod line_splitter;
mod lines;
mod notes;
mod parquet;
mod rules;
mod selector;
mod shape;
mod signs;
mod table;
mod warning;
mod xlsx;

pub(super) use collector::Collector;
pub(crate) use edited::EntryChecks;
pub(super) use parquet::read as read_parquet;
pub(crate) use shape::{may_be_defanged, refanged};
pub(crate) use table::{DELIMITERS, declared_delimiter, position_of, without_formula};
pub(super) use xlsx::read as read_xlsx;

use super::unpack::Text;
use super::{Format, ListError, ListReader, ReadOptions, Unpacked, ranges};
use crate::key::KeyType;
use crate::message::message;
use crate::source::options::{ENCODING, FORMAT};

/// How much of the start is searched for a column to suggest.
const SUGGESTION_BYTES: usize = 32 << 10;

/// `for_table` replaces the reading options if the text turns out to be a table.
pub(super) fn read_text<'a>(
    input: Unpacked<'_>,
    for_table: Option<&'a ReadOptions>,
    keys: &mut Collector<'a, '_>,
) -> Result<(), ListError> {
    let reader = keys.reader;
    detect::refuse_binary(input.head(), keys)?;
    let scratch = input.meter().scratch;
    let mut text = Text::new(input, reader.options)?;
    detect::refuse_page(text.head(), &reader)?;
    match (ranges::is_range(text.head().as_bytes()), reader.key_type) {
        (true, KeyType::Hex) => return Err(ListError::Invalid(ranges::lacks_prefix())),
        (true, _) if reader.options.format != Some(Format::Raw) => keys.warn(ranges::lacks_prefix()),
        _ => {}
    }
    keys.report.encoding = text.encoding();
    let start = text.head()[..text.head().floor_char_boundary(SUGGESTION_BYTES)].to_owned();
    let format = match (detect::format(text.head(), &reader)?, text.lines_before_fault()) {
        // A rule that is cut short, such as `||a`, looks like a row.
        (Some(Format::Csv), Some(lines)) => detect::format(lines, &reader)?,
        (format, _) => format,
    };
    let outcome = match format {
        Some(Format::Csv) => {
            keys.use_options(for_table);
            table::read(&mut text, keys)
        }
        Some(format @ (Format::Json | Format::Jsonl)) => json::read(&mut text, format, scratch, keys),
        Some(format) if format.has_rules() => rules::read(&mut text, format, scratch, keys),
        format => {
            if reader.options.has_header() {
                keys.warn(message!("the set's source has a header, but this list was read as plain lines, the first included: give {} if it has one too", FORMAT.set_to("csv")));
            }
            lines::read(&mut text, format, keys)
        }
    };
    if text.looks_like_utf8 {
        let encoding = text.encoding();
        keys.warn(message!(
            "the list was read as {encoding}, but looks like UTF-8: give {}",
            ENCODING.set_to("utf-8")
        ));
    }
    let is_refused = matches!(outcome, Err(ListError::Invalid(_)));
    if let Some(idea) = text.idea.take() {
        keys.offer(idea);
    } else if !format.is_some_and(|format| format.has_rules() || matches!(format, Format::Json | Format::Jsonl))
        // A trial reads only the start, so it could not show that a column mends a fault further on.
        && if is_refused { text.is_at_start() } else { keys.may_be_rows() }
    {
        table::offer_columns(&start, text.is_whole() && start.len() < SUGGESTION_BYTES - 4, keys);
        if is_refused {
            keys.offer_extraction(start.lines().take(200));
        }
    }
    outcome
}

/// Drops Unicode white space and byte-order marks from both ends.
#[inline]
pub(crate) fn trim(text: &str) -> &str {
    if let [b'!'..=b'~', .., b'!'..=b'~'] = text.as_bytes() {
        return text;
    }
    text.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}')
}

/// Whether a header cell or a JSON field is the column that the user named.
pub(crate) fn is_named(cell: &str, column: &str) -> bool {
    let (cell, column) = (trim(cell), trim(column));
    if cell.is_ascii() && column.is_ascii() {
        return cell.eq_ignore_ascii_case(column);
    }
    caseless::canonical_caseless_match_str(cell, column)
}

/// Appends as much of `more` as fits within `limit`. Returns false if some text did not fit.
fn push_capped(text: &mut String, more: &str, limit: usize) -> bool {
    let fitting = more.floor_char_boundary(limit.saturating_sub(text.len()));
    text.push_str(&more[..fitting]);
    fitting == more.len()
}
