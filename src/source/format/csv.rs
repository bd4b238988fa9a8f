//! One column of a table: finding the delimiter, the header and the column.

use std::cmp::Reverse;

use super::collector::Warning;
use super::csv_cells::{Cell, Splitter};
use super::{Collector, Format, ListError, ListReader, ReadOptions, Text, is_named, trim};
use crate::message::{Message, message};
use crate::source::options::{COLUMN, DELIMITER, FORMAT, HEADER};

const DELIMITERS: [u8; 4] = *b",;\t|";
const PREVIEW_ROWS: usize = 200;

/// The first non-blank rows, as one delimiter splits them.
struct Preview {
    delimiter: u8,
    rows: Vec<Vec<String>>,
    /// The commonest number of cells, and how many rows have it.
    width: usize,
    agreeing: usize,
}

impl Preview {
    fn new(head: &str, delimiter: u8) -> Self {
        let (mut rows, mut row) = (Vec::new(), Vec::new());
        let mut take = |cell: Cell<'_>| {
            row.push(cell.text.to_owned());
            if cell.ends_row {
                rows.extend(
                    Some(std::mem::take(&mut row)).filter(|row| row.iter().any(|cell| !cell.is_empty())),
                );
            }
            if rows.len() < PREVIEW_ROWS { Ok(()) } else { Err(ListError::invalid("enough rows")) }
        };
        let mut splitter = Splitter::new(delimiter, 1024);
        // An error only ends the preview. The real pass reports it, if this delimiter is chosen.
        let _ = splitter.feed(head, &mut take).and_then(|()| splitter.finish(&mut take));
        let agreeing = |width| rows.iter().filter(|row| row.len() == width).count();
        let (agreeing, width) =
            rows.iter().map(|row| (agreeing(row.len()), row.len())).max().unwrap_or((0, 1));
        Self { delimiter, rows, width, agreeing }
    }

    fn header(&self, name: &str) -> Option<&Vec<String>> {
        self.rows.iter().find(|row| row.iter().any(|cell| is_named(cell, name)))
    }

    /// An error that lists the likeliest header row.
    fn refuse(&self, reason: impl Into<Message>) -> ListError {
        let filled = |row: &&Vec<String>| Reverse(row.iter().filter(|cell| !cell.is_empty()).count().min(2));
        let row = self.rows.iter().filter(|row| row.len() >= self.width).min_by_key(filled);
        ListError::Column {
            reason: reason.into(),
            columns: row.into_iter().flatten().take(200).cloned().collect(),
        }
    }
}

/// Whether most of the first rows split into the same several cells.
pub(super) fn is_table(head: &str) -> bool {
    DELIMITERS
        .iter()
        .map(|&delimiter| Preview::new(head, delimiter))
        .any(|preview| preview.width > 1 && preview.agreeing > 1 && preview.agreeing * 2 > preview.rows.len())
}

/// Whether one of the first rows holds the name that the option `column` gives.
pub(super) fn names_column(head: &str, options: &ReadOptions) -> bool {
    column_name(options).is_some_and(|name| {
        DELIMITERS.iter().any(|&delimiter| Preview::new(head, delimiter).header(name).is_some())
    })
}

fn column_name(options: &ReadOptions) -> Option<&str> {
    options.column.as_deref().filter(|column| trim(column).parse::<usize>().is_err())
}

/// The delimiter that Excel's `sep=;` first line declares.
fn declared_delimiter(head: &str) -> Option<u8> {
    match *head.as_bytes() {
        [b's', b'e', b'p', b'=', delimiter, b'\r' | b'\n', ..] if DELIMITERS.contains(&delimiter) => {
            Some(delimiter)
        }
        _ => None,
    }
}

fn choose_delimiter(head: &str, options: &ReadOptions) -> Result<Preview, ListError> {
    let declared = declared_delimiter(head);
    let head = if declared.is_some() { &head[5..] } else { head };
    if let Some(delimiter) = options.delimiter.map(|delimiter| delimiter.0).or(declared) {
        return Ok(Preview::new(head, delimiter));
    }
    let mut previews = DELIMITERS.map(|delimiter| Preview::new(head, delimiter));
    let header_width =
        |preview: &Preview| column_name(options).and_then(|name| preview.header(name)).map(Vec::len);
    let score = |preview: &Preview| {
        (
            header_width(preview),
            if preview.width > 1 && header_width(preview).is_none() { preview.agreeing } else { 0 },
        )
    };
    previews.sort_by_key(|preview| Reverse(score(preview)));
    let [best, second, ..] = previews;
    if options.column.is_some()
        && column_name(options).is_none()
        && best.width > 1
        && score(&best) == score(&second)
    {
        let [a, b] = [best.delimiter, second.delimiter].map(char::from);
        return Err(ListError::invalid(message!(
            "both {a:?} and {b:?} could be the delimiter: give {}",
            DELIMITER
        )));
    }
    Ok(best)
}

pub(super) fn read(
    text: &mut Text<'_>,
    reader: &ListReader<'_>,
    keys: &mut Collector<'_>,
) -> Result<(), ListError> {
    keys.report.format = Format::Csv;
    let options = reader.options;
    let preview = choose_delimiter(text.head(), options)?;
    let name = column_name(options);
    let position = match options.column.as_deref().map(|column| trim(column).parse::<usize>()) {
        Some(Ok(position)) => Some(check_position(position, &preview, options)?),
        Some(Err(_)) => None,
        None => Some(0),
    };
    let mut picker = Picker {
        reader,
        keys,
        preview: &preview,
        name,
        position,
        first_line: 1 + u64::from(declared_delimiter(text.head()).is_some()),
        in_header: name.is_some() || options.has_header(),
        width: if options.column.is_some() { preview.width } else { 1 },
        row_is_blank: true,
    };
    let mut splitter = Splitter::new(preview.delimiter, reader.max_piece_bytes());
    while let Some(chunk) = text.advance(splitter.line)? {
        splitter.feed(chunk, &mut |cell| picker.take(&cell))?;
    }
    splitter.finish(&mut |cell| picker.take(&cell))?;
    if picker.position.is_none() && !preview.rows.is_empty() {
        return Err(preview.refuse(message!(
            "no row holds the name that {} gives: pick one of the table's columns",
            COLUMN
        )));
    }
    if !options.has_header() && name.is_none() && keys.report.entries > 0 {
        keys.warn(message!(
            "the first row of the CSV was kept as a key: if it is a header, give {}",
            HEADER.on()
        ));
    }
    Ok(())
}

/// The index for a column given by position.
fn check_position(position: usize, preview: &Preview, options: &ReadOptions) -> Result<usize, ListError> {
    let Some(first) = preview.rows.first() else {
        return Ok(0);
    };
    if !(1..=preview.width).contains(&position) {
        let width = preview.width;
        return Err(preview.refuse(message!(
            "position {position} is out of range for {}: count from 1 to {width}",
            COLUMN
        )));
    }
    let is_lone = |row: &Vec<String>| row[1..].iter().all(String::is_empty);
    if is_lone(first)
        && (first.len() < preview.width || options.has_header() && !preview.rows.iter().all(is_lone))
    {
        return Err(preview.refuse(message!(
            "the first row looks like a title: give {} a name, so that rows above the header are skipped",
            COLUMN
        )));
    }
    Ok(position - 1)
}

struct Picker<'a, 'k> {
    reader: &'a ListReader<'a>,
    keys: &'a mut Collector<'k>,
    preview: &'a Preview,
    name: Option<&'a str>,
    /// Unknown until the row with the name is found.
    position: Option<usize>,
    first_line: u64,
    in_header: bool,
    /// A filled cell past this means that the columns have shifted.
    width: usize,
    row_is_blank: bool,
}

impl Picker<'_, '_> {
    fn take(&mut self, cell: &Cell<'_>) -> Result<(), ListError> {
        if cell.line < self.first_line {
            return Ok(());
        }
        self.row_is_blank &= cell.text.is_empty();
        if self.reader.options.column.is_none() && cell.index > 0 && !cell.text.is_empty() {
            let line = cell.line;
            return Err(self.preview.refuse(message!("line {line}: the table has several columns: pick one with {}, or give {} if each line is one key", COLUMN.set_to("NAME"), FORMAT.set_to("lines"))));
        }
        if self.in_header {
            self.take_header(cell)?
        } else {
            self.take_data(cell)?
        }
        self.row_is_blank |= cell.ends_row;
        Ok(())
    }

    fn take_header(&mut self, cell: &Cell<'_>) -> Result<(), ListError> {
        if self.name.is_some_and(|name| is_named(cell.text, name))
            && self.position.replace(cell.index).is_some()
        {
            return Err(self.preview.refuse(message!(
                "two columns have the name that {} gives: give a position, and {}",
                COLUMN,
                HEADER.on()
            )));
        }
        if cell.ends_row && !self.row_is_blank && self.position.is_some() {
            (self.in_header, self.width) = (false, cell.index + 1);
        }
        Ok(())
    }

    fn take_data(&mut self, cell: &Cell<'_>) -> Result<(), ListError> {
        if Some(cell.index) == self.position {
            return if cell.overlong {
                Err(self.reader.key_too_long(cell.line))
            } else {
                self.keys.key(cell.text, cell.line)
            };
        }
        // Empty cells at the end pass only where they are the table's habit.
        let is_spare = cell.text.is_empty()
            && (self.row_is_blank || self.reader.options.column.is_none() || cell.index < self.preview.width);
        if cell.index == self.width && is_spare && !self.row_is_blank && self.reader.options.column.is_some()
        {
            self.keys.count_warning(Warning::LongRow, cell.line);
        }
        if cell.index >= self.width && !is_spare {
            let width = self.width;
            let reason = message!(
                "the row has more cells than the table's {width}: quote cells that hold the delimiter, or give the right {}",
                DELIMITER
            );
            return Err(ListError::at(cell.line, reason));
        }
        if cell.ends_row && Some(cell.index) < self.position {
            self.keys.report.blanks += 1;
            if !self.row_is_blank {
                self.keys.count_warning(Warning::ShortRow, cell.line);
            }
        }
        Ok(())
    }
}
