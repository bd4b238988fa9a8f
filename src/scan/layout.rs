//! What kind of records a file has, judged by its start.

use std::cmp::Reverse;
use std::ops::Range;

use super::csv::{HIDDEN_ROWS, Table};
use super::rows::{Dialect, Row, Rows, Separator};
use super::{Field, InputFormat, Plan};
use crate::source::{DELIMITERS, declared_delimiter, is_named};

const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();
const MAX_SHOWN_COLUMNS: usize = 30;

pub(super) enum Layout {
    Lines,
    Table(Table),
    Json,
}

/// A file's layout, and the bytes before its first record.
pub(super) struct Start {
    pub(super) layout: Layout,
    /// A table's header row, with any byte-order mark and `sep=` line before it, and without its line end.
    pub(super) header: Range<usize>,
    /// Where the first record starts.
    pub(super) end: usize,
}

impl Layout {
    /// Returns `None` if `head` has no whole record to judge by. `is_whole` says that the file ends there.
    pub(super) fn of(head: &[u8], is_whole: bool, plan: &Plan) -> Result<Option<Start>, String> {
        let text = head.strip_prefix(BYTE_ORDER_MARK).unwrap_or(head).trim_ascii_start();
        let first_line = match memchr::memchr2(b'\n', b'\r', text) {
            Some(end) => text[..end].trim_ascii_end(),
            None if is_whole && !text.is_empty() => text,
            None => return Ok(None),
        };
        if matches!(
            head,
            [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [0, 1..=255, 0, 1..=255, ..] | [1..=255, 0, 1..=255, 0, ..]
        ) {
            return Err("this is UTF-16 text, in which no key would be found: convert it, as with iconv -f UTF-16 -t UTF-8".into());
        }
        let mark_bytes = if head.starts_with(BYTE_ORDER_MARK) { BYTE_ORDER_MARK.len() } else { 0 };
        let has_positions = plan.fields().any(|field| field.index().is_some());
        let is_table = has_positions || plan.separator.is_some() || plan.has_quotes.is_some();
        match (plan.format.or(is_table.then_some(InputFormat::Csv)), first_line) {
            _ if plan.fields().next().is_none() => {
                Ok(Some(Start { layout: Self::Lines, header: 0..0, end: 0 }))
            }
            (None | Some(InputFormat::Jsonl), b"{" | b"[" | [b'[', b'{', ..]) => Err(
                "this is one JSON document, and not an object on each line: convert it, as with jq -c '.[]'"
                    .into(),
            ),
            (Some(InputFormat::Jsonl), _) | (None, [b'{', ..]) => {
                Ok(Some(Start { layout: Self::Json, header: 0..0, end: mark_bytes }))
            }
            _ => table(head, mark_bytes, is_whole, plan),
        }
    }

    /// How many of `bytes`, which start with a record, are records that have surely ended.
    pub(super) fn whole_records(&self, bytes: &[u8]) -> usize {
        match self {
            Self::Table(table) => table.dialect.whole_rows(bytes),
            Self::Lines | Self::Json => memchr::memrchr(b'\n', bytes).map_or(0, |at| at + 1),
        }
    }

    /// Whether records of both layouts can stand in one file.
    pub(super) fn goes_with(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Table(own), Self::Table(other)) => {
                (own.dialect, &own.names) == (other.dialect, &other.names)
            }
            (Self::Lines, Self::Lines) | (Self::Json, Self::Json) => true,
            _ => false,
        }
    }
}

/// The table starts at `start` in `head`.
fn table(head: &[u8], mut start: usize, is_whole: bool, plan: &Plan) -> Result<Option<Start>, String> {
    let declared = declared_delimiter(&head[start..]);
    start += declared.map_or(0, |_| "sep=,".len());
    start += head[start..].iter().take_while(|byte| matches!(byte, b'\n' | b'\r')).count();
    let has_header = plan.has_header || plan.fields().any(|field| field.index().is_none());
    let first = match plan.separator.or(declared.map(Separator::Byte)) {
        Some(separator) => FirstRow::new(&head[start..], separator, plan),
        None => guess(&head[start..], has_header, plan)?,
    };
    let FirstRow { dialect, row, cells } = first;
    if !row.has_ended && !is_whole {
        return Ok(None);
    }
    let doubts_quotes = plan.has_quotes.is_none() && dialect.separator == Separator::Byte(b'\t');
    if row.quotes.hide_rows(doubts_quotes) {
        return Err(format!("in the first row, {HIDDEN_ROWS}"));
    }
    let columns = plan.fields().map(|field| column_of(field, &cells)).collect::<Result<_, _>>()?;
    let (names, header, end) = match has_header {
        true => (cells, 0..start + row.content_end, start + row.end),
        false => (Vec::new(), 0..start, start),
    };
    Ok(Some(Start { layout: Layout::Table(Table { dialect, doubts_quotes, names, columns }), header, end }))
}

/// A table's first row, as one dialect reads it.
struct FirstRow {
    dialect: Dialect,
    row: Row,
    cells: Vec<String>,
}

impl FirstRow {
    fn new(bytes: &[u8], separator: Separator, plan: &Plan) -> Self {
        let is_whole_line = plan.separator == Some(Separator::Nothing);
        let has_quotes = separator != Separator::Spaces && plan.has_quotes.unwrap_or(!is_whole_line);
        let (dialect, mut ends) = (Dialect { separator, has_quotes }, Vec::new());
        let row = Rows::new(bytes, dialect).next(&mut ends).unwrap_or_default();
        let text =
            |column| dialect.content(&String::from_utf8_lossy(&bytes[row.cell(&ends, column)])).into_owned();
        Self { dialect, row, cells: (0..ends.len()).map(text).collect() }
    }
}

/// Finds the delimiter. A wrong one would cut keys short, and a cut key may still be valid. So with no header to
/// confirm the choice, there must be no other.
fn guess(bytes: &[u8], has_header: bool, plan: &Plan) -> Result<FirstRow, String> {
    let rows = DELIMITERS.into_iter().map(|delimiter| FirstRow::new(bytes, Separator::Byte(delimiter), plan));
    let mut split: Vec<_> = rows.filter(|first| first.cells.len() > 1).collect();
    let may_be_whole_lines = plan.fields().all(|field| field.index() == Some(0));
    if !has_header && split.len() + usize::from(may_be_whole_lines) > 1 {
        return Err("with no header, the first row could be split in several ways: give --input-delimiter, as a character, as tab or space, or as none if each line is one key".into());
    }
    let has_all = |first: &FirstRow| plan.fields().all(|field| column_of(field, &first.cells).is_ok());
    split.push(FirstRow::new(bytes, Separator::Nothing, plan));
    split.sort_by_key(|first| Reverse((has_all(first), first.cells.len())));
    Ok(split.remove(0))
}

/// The index of the column of `field`, by the `cells` of the first row.
fn column_of(field: &Field, cells: &[String]) -> Result<usize, String> {
    let name = field.name();
    let named: Vec<_> = (0..cells.len()).filter(|&index| is_named(&cells[index], name)).collect();
    match (field.index(), &named[..]) {
        (Some(index), _) if index < cells.len() => Ok(index),
        (Some(_), _) => Err(format!(
            "the first row has no column {name}, as it ends with column {}: check --field and --input-delimiter",
            cells.len()
        )),
        (None, &[index]) => Ok(index),
        (None, []) => {
            let shown =
                cells.iter().take(MAX_SHOWN_COLUMNS).map(|cell| &cell[..cell.floor_char_boundary(40)]);
            Err(format!(
                "the first row has no column {name:?}: give --field one of {:?}, or a position from 1",
                shown.collect::<Vec<_>>()
            ))
        }
        (None, _) => {
            Err(format!("two columns have the name {name:?}: give --field a position, and --input-header"))
        }
    }
}
