//! One column of a spreadsheet, with each cell as its user sees it.

use std::collections::BTreeSet;
use std::io::{self, BufRead, BufReader};

use calamine::{DataRef, Reader, SheetType, SheetVisible, Style, Xlsx, XlsxError};
use ssfmt::{DateSystem, FormatOptions, NumberFormat};
use zip::ZipArchive;

use super::table::{Cell, Event, Layout, Picker, Preview, Take, likeliest_column};
use super::warning::Warning;
use super::{Collector, Format, ListError, is_named, trim};
use crate::message::message;
use crate::source::error::{contained, damaged, with_choices};
use crate::source::options::SHEET;
use crate::source::unpack::{Layer, zip_error};
use crate::source::{Meter, Seekable, Suggestion};

const KIND: &str = "spreadsheet";
/// A spreadsheet keeps 15 digits of a number.
const FIRST_ROUNDED: f64 = 1e15;
const MAX_COLUMNS: u32 = 16_384;

type Workbook = Xlsx<BufReader<Seekable>>;

pub(crate) fn read(file: Seekable, meter: &Meter<'_>, keys: &mut Collector<'_, '_>) -> Result<(), ListError> {
    keys.report.format = Format::Xlsx;
    // A trial skips the limits, since it follows a reading that has passed them.
    let _memory = meter.scratch.hold(if meter.is_trial { 0 } else { memory_needed(&file, meter)? })?;
    contained(KIND, || {
        let mut workbook = Xlsx::new(BufReader::with_capacity(1 << 16, file)).map_err(xlsx_error)?;
        let Some(sheet) = choose_sheet(&mut workbook, meter, keys)? else { return Ok(()) };
        let preview = preview(&mut workbook, &sheet, meter);
        let idea = likeliest_column(&preview, keys);
        let outcome = pick(&mut workbook, &sheet, &preview, meter, keys);
        if outcome.is_err()
            && let Some(idea) = idea
        {
            keys.offer(idea);
        }
        outcome
    })
}

fn pick(
    workbook: &mut Workbook,
    sheet: &str,
    preview: &Preview,
    meter: &Meter<'_>,
    keys: &mut Collector<'_, '_>,
) -> Result<(), ListError> {
    let mut picker = Picker::new(preview, keys)?;
    let outcome = split(workbook, sheet, meter, &mut |event| match event {
        Event::RowEnd(1000..) if meter.is_trial => Err(ListError::Enough),
        event => picker.take(event),
    });
    let has_empty_cells = match outcome {
        Ok(columns) => picker.position().filter(|column| columns.contains(column)),
        Err(ListError::Enough) => None,
        Err(error) => return Err(error),
    };
    picker.finish()?;
    has_empty_cells.map_or(Ok(()), |column| count_unsaved_formulas(workbook, sheet, column, keys))
}

/// Counts the formulas that were saved with no value, as a script may write them. Telling such a
/// cell from an empty cell takes a second pass.
fn count_unsaved_formulas(
    workbook: &mut Workbook,
    sheet: &str,
    column: usize,
    keys: &mut Collector<'_, '_>,
) -> Result<(), ListError> {
    let mut cells = workbook.worksheet_cells_reader(sheet).map_err(xlsx_error)?;
    while let Some(cell) = cells.next_cell_with_formula_metadata().map_err(xlsx_error)? {
        crate::sys::give_way();
        if cell.pos.1 as usize == column && cell.value == DataRef::Empty && cell.formula.is_some() {
            keys.count_warning(Warning::UnsavedFormula, u64::from(cell.pos.0) + 1);
        }
    }
    Ok(())
}

/// The memory that reading the workbook needs. The library streams a sheet's cells, but holds the shared
/// strings and the styles. Every part is unpacked once, to check it against its checksum and the limits.
fn memory_needed(file: &Seekable, meter: &Meter<'_>) -> Result<u64, ListError> {
    let mut zip = ZipArchive::new(BufReader::new(file.clone())).map_err(zip_error)?;
    let mut needed = 0;
    let mut longest_token = 0;
    for index in 0..zip.len() {
        let part = zip.by_index(index).map_err(zip_error)?;
        let name = part.name().map_err(zip_error)?.to_ascii_lowercase();
        let weight = match name.rsplit('/').next() {
            _ if name.contains("media/") || name.ends_with(".bin") => continue,
            Some("sharedstrings.xml") => 2,
            Some("styles.xml") => 20,
            _ => 0,
        };
        let mut part = BufReader::with_capacity(1 << 16, part);
        let mut token = 0;
        while let bytes @ [_, ..] = part.fill_buf().map_err(|error| damaged(KIND, error))? {
            let count = bytes.len();
            token = memchr::memrchr(b'<', bytes).map_or(token + count, |at| count - at);
            longest_token = longest_token.max(token as u64);
            needed += weight * count as u64;
            meter.count(Layer::Part, count as u64)?;
            part.consume(count);
            crate::sys::give_way();
        }
    }
    Ok(needed + 4 * longest_token)
}

/// The name of the sheet to read, or `None` if every sheet is empty.
fn choose_sheet(
    workbook: &mut Workbook,
    meter: &Meter<'_>,
    keys: &mut Collector<'_, '_>,
) -> Result<Option<String>, ListError> {
    let sheets = workbook.sheets_metadata().to_vec();
    if let Some(wanted) = &keys.reader.options.sheet {
        let mut visible = sheets.iter().filter(|sheet| sheet.visible == SheetVisible::Visible);
        let by_position = || visible.nth(trim(wanted).parse::<usize>().ok()?.checked_sub(1)?);
        let sheet = sheets.iter().find(|sheet| is_named(&sheet.name, wanted)).or_else(by_position);
        let refusal = || {
            with_choices(
                message!("no sheet is the one that {} names: pick another", SHEET),
                "sheets",
                &workbook.sheet_names(),
            )
        };
        return sheet.map(|sheet| Some(sheet.name.clone())).ok_or_else(|| ListError::Invalid(refusal()));
    }
    let shown = sheets
        .into_iter()
        .filter(|sheet| sheet.visible == SheetVisible::Visible && sheet.typ == SheetType::WorkSheet);
    let mut names = Vec::new();
    let mut with_keys = Vec::new();
    for sheet in shown {
        let has_cells = match split(workbook, &sheet.name, meter, &mut |_| Err(ListError::Enough)) {
            Err(ListError::Enough) => true,
            other => other.map(|_| false)?,
        };
        if has_cells && preview(workbook, &sheet.name, meter).has_evident_keys(keys.reader.key_type) {
            with_keys.push(sheet.name.clone());
        }
        names.extend(has_cells.then_some(sheet.name));
    }
    if names.len() <= 1 {
        return Ok(names.pop());
    }
    if let [only] = &with_keys[..] {
        keys.offer(Suggestion::of(SHEET, only));
    }
    let reason = message!("the spreadsheet has several sheets: pick one with {}", SHEET.set_to("NAME"));
    Err(ListError::Invalid(with_choices(reason, "sheets", &names)))
}

fn preview(workbook: &mut Workbook, sheet: &str, meter: &Meter<'_>) -> Preview {
    Preview::new(Layout::Sheet, false, |take| split(workbook, sheet, meter, take).map(drop))
}

/// Splits `sheet` into events for `take`. Returns the columns that have a cell with no value.
fn split(
    workbook: &mut Workbook,
    sheet: &str,
    meter: &Meter<'_>,
    take: &mut Take<'_>,
) -> Result<BTreeSet<usize>, ListError> {
    let date_system = if workbook.has_1904_epoch() { DateSystem::Date1904 } else { DateSystem::Date1900 };
    let options = FormatOptions { date_system, ..FormatOptions::default() };
    let mut cells = workbook.worksheet_cells_reader(sheet).map_err(xlsx_error)?;
    let formats: Vec<_> = cells.styles().iter().map(number_format).collect();
    let mut open_row = None;
    let mut with_empty_cells = BTreeSet::new();
    while let Some((cell, style)) = cells.next_cell_with_style_id().map_err(xlsx_error)? {
        let (row, column) = cell.get_position();
        let line = u64::from(row) + 1;
        let shown = shown(cell.get_value(), formats.get(style).and_then(Option::as_ref), &options);
        let text = trim(&shown);
        meter.count(Layer::Value, text.len() as u64)?;
        if text.is_empty() {
            with_empty_cells.extend((column < MAX_COLUMNS).then_some(column as usize));
            continue;
        }
        if let Some(earlier) = open_row.replace(line).filter(|&earlier| earlier != line) {
            crate::sys::give_way();
            take(Event::RowEnd(earlier))?;
            if earlier + 1 < line {
                take(Event::RowEnd(earlier + 1))?;
            }
        }
        let index = column as usize;
        take(Event::Cell(Cell { text, is_cut: false, index, line }))?;
        match cell.get_value() {
            DataRef::Float(number) if number.abs() >= FIRST_ROUNDED => {
                take(Event::Flaw(index, Warning::Rounded))?
            }
            DataRef::Error(_) => take(Event::Flaw(index, Warning::CellError))?,
            _ => {}
        }
    }
    open_row.map_or(Ok(()), |line| take(Event::RowEnd(line)))?;
    Ok(with_empty_cells)
}

/// The number format of `style`, or `None` for "General" and for text.
fn number_format(style: &Style) -> Option<NumberFormat> {
    let format = style.number_format.as_ref()?;
    let code = match (format.format_id, format.format_code.as_str()) {
        // These date formats follow the reader's locale, which the file does not record.
        (Some(14 | 27..=31 | 36 | 50..=58), _) => "yyyy-mm-dd",
        (Some(22), _) => "yyyy-mm-dd hh:mm",
        (_, code) if code.is_empty() || code == "@" || code.eq_ignore_ascii_case("general") => return None,
        (_, code) => code,
    };
    NumberFormat::parse(code).ok()
}

fn shown(value: &DataRef<'_>, format: Option<&NumberFormat>, options: &FormatOptions) -> String {
    let number = match value {
        DataRef::String(text) | DataRef::DateTimeIso(text) | DataRef::DurationIso(text) => {
            return text.clone();
        }
        DataRef::SharedString(text) => return (*text).to_owned(),
        DataRef::Bool(truth) => return truth.to_string().to_uppercase(),
        DataRef::Error(error) => return error.to_string(),
        DataRef::Empty => return String::new(),
        DataRef::Int(number) => *number as f64,
        DataRef::Float(number) => *number,
        DataRef::DateTime(time) => time.as_f64(),
    };
    // With no format a narrow column shows 1.23E+11, but the formula bar has the 15 digits.
    let general = || format!("{number:.14e}").parse().unwrap_or(number).to_string();
    // A spreadsheet rounds the decimal 1.005 away from zero, though the nearest float is just below it.
    let nudged = if number.fract() == 0.0 { number } else { number * (1.0 + f64::EPSILON) };
    format.map_or_else(general, |format| format.format(nudged, options))
}

fn xlsx_error(error: XlsxError) -> ListError {
    damaged(KIND, io::Error::other(error.to_string()))
}
