//! One column of a table. A splitter for each layout feeds one picker.

mod delimited;
mod header;
mod picker;
mod preview;
mod row;
mod rows;
mod ruled;
mod spaced;

use std::cmp::Reverse;

pub(super) use picker::Picker;
pub(super) use preview::Preview;
pub(crate) use row::without_formula;
pub(super) use rows::{Cell, Event, Layout, Take};

use super::{Collector, Format, ListError, Text, fields, trim};
use crate::message::message;
use crate::source::options::DELIMITER;
use crate::source::values::Delimiter;
use crate::source::{ReadOptions, Suggestion};
use delimited::{DelimitedSplitter, Dialect};
use rows::Splitter;
use ruled::Style;

pub(crate) const DELIMITERS: [u8; 4] = *b",;\t|";

pub(super) fn read(text: &mut Text<'_>, keys: &mut Collector<'_, '_>) -> Result<(), ListError> {
    keys.report.format = Format::Csv;
    let reader = keys.reader;
    let mut is_declaration = declared_delimiter(text.head().as_bytes()).is_some();
    let preview = choose_layout(text.head(), reader.options)?;
    let dialect = Dialect {
        max_cell_bytes: reader.max_piece_bytes(),
        comments: preview.comment_style,
        recovers: reader.options.skips_invalid(),
    };
    let mut splitter = Splitter::new(preview.layout, |delimiter| DelimitedSplitter::new(delimiter, dialect));
    let mut picker = Picker::new(&preview, keys)?;
    let mut take = |event: Event<'_>| {
        if is_declaration {
            is_declaration = !matches!(event, Event::RowEnd(_));
            return Ok(());
        }
        picker.take(event)
    };
    loop {
        match text.advance(splitter.line()) {
            Ok(Some(chunk)) => splitter.feed(Some(chunk), &mut take)?,
            Ok(None) => break splitter.feed(None, &mut take)?,
            Err(ListError::Enough) => break,
            Err(error) => return Err(error),
        }
    }
    picker.finish()
}

fn delimited_previews(head: &str) -> [Preview; 4] {
    DELIMITERS.map(|delimiter| Preview::of_text(head, Layout::Delimited(delimiter)))
}

/// Whether most of the first rows split into the same several cells.
pub(super) fn is_table(head: &str) -> bool {
    delimited_previews(head).iter().any(Preview::is_table)
}

/// Like [`is_table`], for the delimiter that the options give.
pub(super) fn splits_as_given(head: &str, options: &ReadOptions) -> bool {
    options.delimiter.is_some() && choose_layout(head, options).is_ok_and(|preview| preview.is_table())
}

pub(super) fn is_ruled(head: &str, options: &ReadOptions) -> bool {
    ruled_style(head, options).is_some()
}

fn ruled_style(head: &str, options: &ReadOptions) -> Option<Style> {
    let has_bars = matches!(options.delimiter, None | Some(Delimiter::Byte(b'|')));
    has_bars.then(|| Style::of(head, options.column.is_some()))?
}

/// Whether one of the first rows holds the name by which the header is found.
pub(super) fn names_column(head: &str, options: &ReadOptions) -> bool {
    header_name(options).is_some_and(|name| {
        delimited_previews(head).iter().any(|preview| header_width(preview, name).is_some())
    })
}

fn header_width(preview: &Preview, name: &str) -> Option<usize> {
    preview.commented_header(Some(name)).or(preview.header(name)).map(Vec::len)
}

/// The name by which the header is found: that of the keys' column, or else of another column that is read.
fn header_name(options: &ReadOptions) -> Option<&str> {
    let mut columns =
        options.column.as_deref().into_iter().chain(options.other_fields().map(|(_, name)| name));
    columns.find(|column| position_of(column).is_none())
}

/// The position that `column` gives, counted from 1, or `None` if it is a name.
pub(crate) fn position_of(column: &str) -> Option<usize> {
    trim(column).parse().ok()
}

/// The delimiter that Excel's `sep=;` first line declares.
pub(crate) fn declared_delimiter(head: &[u8]) -> Option<u8> {
    match *head {
        [b's', b'e', b'p', b'=', delimiter, b'\r' | b'\n', ..] if DELIMITERS.contains(&delimiter) => {
            Some(delimiter)
        }
        _ => None,
    }
}

fn choose_layout(head: &str, options: &ReadOptions) -> Result<Preview, ListError> {
    let declared = declared_delimiter(head.as_bytes());
    let head = if declared.is_some() { &head[5..] } else { head };
    let layout = match options.delimiter.or(declared.map(Delimiter::Byte)) {
        Some(Delimiter::Byte(delimiter)) => Some(Layout::Delimited(delimiter)),
        Some(Delimiter::Space) => Some(Layout::Spaced),
        None => None,
    };
    if let Some(layout) = ruled_style(head, options).map(Layout::Ruled).or(layout) {
        return Ok(Preview::of_text(head, layout));
    }
    let score = |preview: &Preview| {
        let header_width = header_name(options).and_then(|name| header_width(preview, name));
        (header_width, if preview.width > 1 && header_width.is_none() { preview.agreeing } else { 0 })
    };
    let mut previews = delimited_previews(head);
    previews.sort_by_cached_key(|preview| Reverse(score(preview)));
    let [best, second, ..] = previews;
    if let (Layout::Delimited(a), Layout::Delimited(b)) = (best.layout, second.layout)
        && options.column.is_some()
        && header_name(options).is_none()
        && best.width > 1
        && score(&best) == score(&second)
    {
        let [a, b] = [a, b].map(char::from);
        return Err(ListError::invalid(message!(
            "both {a:?} and {b:?} could be the delimiter: give {}",
            DELIMITER
        )));
    }
    Ok(best)
}

/// Offers the column that seems to hold the keys, under each layout that the text could have. With
/// `is_whole`, `head` is the whole text.
pub(super) fn offer_columns(head: &str, is_whole: bool, keys: &mut Collector<'_, '_>) {
    let options = keys.reader.options;
    let space = Suggestion::of(DELIMITER, "space");
    let Ok(chosen) = choose_layout(head, options) else { return };
    if options.column.is_some() {
        let is_lost = chosen.width == 1
            || header_name(options).is_some_and(|name| header_width(&chosen, name).is_none());
        return is_lost.then_some(space).into_iter().for_each(|idea| keys.offer(idea));
    }
    if let Some(column) = likeliest_column(&chosen, is_whole, keys) {
        keys.offer(column.clone());
        if let Layout::Delimited(delimiter) = chosen.layout {
            let name = if delimiter == b'\t' { "tab".into() } else { char::from(delimiter).to_string() };
            keys.offer(Suggestion::of(DELIMITER, name).and(column));
        }
    }
    let spaced = Preview::of_text(head, Layout::Spaced);
    // Plain keys with an occasional note are no table. Nor is a list with spaced ranges, which a
    // split would cut in two.
    let is_table = spaced.width > 1 && !head.lines().any(super::notes::begins_with_spaced_range);
    if is_table && let Some(column) = likeliest_column(&spaced, is_whole, keys) {
        keys.offer(column);
    }
}

/// With `is_whole`, the preview was made from the whole table.
pub(super) fn likeliest_column(
    preview: &Preview,
    is_whole: bool,
    keys: &mut Collector<'_, '_>,
) -> Option<Suggestion> {
    let columns = preview.fields(keys.reader.options.delimiter != Some(Delimiter::Space));
    let mut candidates = fields::candidates(&columns, keys.reader.key_type, is_whole && !preview.is_full());
    // A list of one column needs no option, unless that is to skip its header.
    candidates.retain(|candidate| preview.width > 1 || position_of(&candidate.field.name).is_none());
    // The extractor needs no column to find keys in a line.
    candidates.retain(|candidate| {
        candidate.has_whole_keys()
            || (preview.width > 2 && preview.layout != Layout::Spaced)
            || preview.layout == Layout::Sheet
    });
    fields::offer(&candidates, keys)
}
