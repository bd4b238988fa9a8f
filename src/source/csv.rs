//! One column of a table: finding the delimiter, the header and the column.

use std::cmp::Reverse;

use super::collector::Doubt;
use super::csv_cells::{Cell, Splitter};
use super::{Collector, Format, ListError, ListReader, ReadOptions, Text, is_named, trim};

const DELIMITERS: [u8; 4] = *b",;\t|";
const SURVEY_ROWS: usize = 200;

/// The first non-blank rows, as one delimiter splits them.
struct Survey {
    delimiter: u8,
    rows: Vec<Vec<String>>,
    /// The commonest number of cells, and how many rows have it.
    width: usize,
    agreeing: usize,
}

impl Survey {
    fn new(head: &str, delimiter: u8) -> Self {
        let (mut rows, mut row) = (Vec::new(), Vec::new());
        let mut take = |cell: Cell<'_>| {
            row.push(cell.text.to_owned());
            if cell.ends_row {
                rows.extend(
                    Some(std::mem::take(&mut row)).filter(|row| row.iter().any(|cell| !cell.is_empty())),
                );
            }
            if rows.len() < SURVEY_ROWS { Ok(()) } else { Err(ListError::invalid("enough rows")) }
        };
        let mut splitter = Splitter::new(delimiter, 1024);
        // An error only ends the survey. The real pass reports it, if this delimiter is chosen.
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
    fn refuse(&self, reason: impl Into<String>) -> ListError {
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
        .map(|&delimiter| Survey::new(head, delimiter))
        .any(|survey| survey.width > 1 && survey.agreeing > 1 && survey.agreeing * 2 > survey.rows.len())
}

/// Whether one of the first rows holds the name that `--column` gives.
pub(super) fn names_column(head: &str, options: &ReadOptions) -> bool {
    column_name(options).is_some_and(|name| {
        DELIMITERS.iter().any(|&delimiter| Survey::new(head, delimiter).header(name).is_some())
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

fn choose_delimiter(head: &str, options: &ReadOptions) -> Result<Survey, ListError> {
    let declared = declared_delimiter(head);
    let head = if declared.is_some() { &head[5..] } else { head };
    if let Some(delimiter) = options.delimiter.map(|delimiter| delimiter.0).or(declared) {
        return Ok(Survey::new(head, delimiter));
    }
    let mut surveys = DELIMITERS.map(|delimiter| Survey::new(head, delimiter));
    let header_width =
        |survey: &Survey| column_name(options).and_then(|name| survey.header(name)).map(Vec::len);
    let score = |survey: &Survey| {
        (
            header_width(survey),
            if survey.width > 1 && header_width(survey).is_none() { survey.agreeing } else { 0 },
        )
    };
    surveys.sort_by_key(|survey| Reverse(score(survey)));
    let [best, second, ..] = surveys;
    if options.column.is_some()
        && column_name(options).is_none()
        && best.width > 1
        && score(&best) == score(&second)
    {
        let [a, b] = [best.delimiter, second.delimiter].map(char::from);
        return Err(ListError::invalid(format!(
            "both {a:?} and {b:?} could be the delimiter: give --delimiter"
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
    let survey = choose_delimiter(text.head(), options)?;
    let name = column_name(options);
    let position = match options.column.as_deref().map(|column| trim(column).parse::<usize>()) {
        Some(Ok(position)) => Some(check_position(position, &survey, options)?),
        Some(Err(_)) => None,
        None => Some(0),
    };
    let mut picker = Picker {
        reader,
        keys,
        survey: &survey,
        name,
        position,
        first_line: 1 + u64::from(declared_delimiter(text.head()).is_some()),
        in_header: name.is_some() || options.header,
        width: if options.column.is_some() { survey.width } else { 1 },
        row_is_blank: true,
    };
    let mut splitter = Splitter::new(survey.delimiter, reader.max_piece_bytes());
    while let Some(chunk) = text.advance(splitter.line)? {
        splitter.feed(chunk, &mut |cell| picker.take(&cell))?;
    }
    splitter.finish(&mut |cell| picker.take(&cell))?;
    if picker.position.is_none() && !survey.rows.is_empty() {
        return Err(
            survey.refuse("no row holds the name that --column gives: pick one of the table's columns")
        );
    }
    if !options.header && name.is_none() && keys.report.entries > 0 {
        keys.warn("the first row of the CSV was kept as a key: if it is a header, give --header");
    }
    Ok(())
}

/// The index for `--column N`.
fn check_position(position: usize, survey: &Survey, options: &ReadOptions) -> Result<usize, ListError> {
    let Some(first) = survey.rows.first() else {
        return Ok(0);
    };
    if !(1..=survey.width).contains(&position) {
        return Err(
            survey.refuse(format!("--column {position} is out of range: count from 1 to {}", survey.width))
        );
    }
    let is_lone = |row: &Vec<String>| row[1..].iter().all(String::is_empty);
    if is_lone(first) && (first.len() < survey.width || options.header && !survey.rows.iter().all(is_lone)) {
        return Err(survey.refuse("the first row looks like a title: give --column a name, so that rows above the header are skipped"));
    }
    Ok(position - 1)
}

struct Picker<'a, 'k> {
    reader: &'a ListReader<'a>,
    keys: &'a mut Collector<'k>,
    survey: &'a Survey,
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
            return Err(self.survey.refuse(format!(
                "line {}: the table has several columns: pick one with --column NAME, or give --format lines if each line is one key",
                cell.line
            )));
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
            return Err(self
                .survey
                .refuse("two columns have the name that --column gives: give a position, and --header"));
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
            && (self.row_is_blank || self.reader.options.column.is_none() || cell.index < self.survey.width);
        if cell.index == self.width && is_spare && !self.row_is_blank && self.reader.options.column.is_some()
        {
            self.keys.doubt(Doubt::LongRow, cell.line);
        }
        if cell.index >= self.width && !is_spare {
            let reason = format!(
                "the row has more cells than the table's {}: quote cells that hold the delimiter, or give the right --delimiter",
                self.width
            );
            return Err(ListError::at(cell.line, reason));
        }
        if cell.ends_row && Some(cell.index) < self.position {
            self.keys.report.blanks += 1;
            if !self.row_is_blank {
                self.keys.doubt(Doubt::ShortRow, cell.line);
            }
        }
        Ok(())
    }
}
