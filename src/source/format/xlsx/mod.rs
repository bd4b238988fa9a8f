//! One column of a spreadsheet, with each cell as its user sees it.

mod shown;

use std::collections::BTreeSet;
use std::io::{self, BufRead, BufReader};

use calamine::{DataRef, Reader, SheetType, SheetVisible, Xlsx, XlsxError};
use zip::ZipArchive;

use super::table::{Cell, Event, Layout, Picker, Preview, Take, likeliest_column};
use super::warning::Warning;
use super::{Collector, Format, ListError, ListReader, is_named, trim};
use crate::key::KeyType;
use crate::message::message;
use crate::source::error::{contained, damaged, with_choices};
use crate::source::options::SHEET;
use crate::source::unpack::{Layer, zip_error};
use crate::source::{Meter, Seekable, Suggestion};
use shown::{FIRST_ROUNDED, Formats};

const KIND: &str = "spreadsheet";
const MAX_COLUMNS: u32 = 16_384;

type Workbook = Xlsx<BufReader<Seekable>>;

pub(crate) fn read(file: Seekable, meter: &Meter<'_>, keys: &mut Collector<'_, '_>) -> Result<(), ListError> {
    keys.report.format = Format::Xlsx;
    // A trial skips the limits, since it follows a reading that has passed them.
    let _memory = meter.scratch.hold(if meter.is_trial { 0 } else { memory_needed(&file, meter)? })?;
    contained(KIND, || {
        let mut workbook = Xlsx::new(BufReader::with_capacity(1 << 16, file)).map_err(xlsx_error)?;
        let Some(sheet) = choose_sheet(&mut workbook, meter, keys)? else { return Ok(()) };
        let preview = preview(&mut workbook, &sheet, meter, keys.reader.key_type);
        let outcome = pick(&mut workbook, &sheet, &preview, meter, keys);
        if outcome.is_err()
            && keys.reader.options.column.is_none()
            && let Some(idea) = likeliest_column(&preview, true, keys)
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
    let key_type = keys.reader.key_type;
    let mut picker = Picker::new(preview, keys)?;
    let outcome = split(workbook, sheet, meter, key_type, &mut |event| match event {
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
        let weight = match name.rsplit(['/', '\\']).next() {
            _ if name.contains("media/") || name.contains("media\\") || name.ends_with(".bin") => continue,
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
    let ListReader { options, key_type, .. } = keys.reader;
    let mut names = Vec::new();
    for sheet in shown {
        match split(workbook, &sheet.name, meter, key_type, &mut |_| Err(ListError::Enough)) {
            Err(ListError::Enough) => names.push(sheet.name),
            Err(error) => return Err(error),
            Ok(_) => {}
        }
    }
    if names.len() <= 1 {
        return Ok(names.pop());
    }
    let (mut with_column, mut with_keys) = (Vec::new(), Vec::new());
    for name in &names {
        let preview = preview(workbook, name, meter, key_type);
        with_column.extend(preview.has_named_column(options).then_some(name));
        with_keys.extend(preview.has_evident_keys(key_type).then_some(name));
    }
    if let [only] = with_column[..] {
        return Ok(Some(only.clone()));
    }
    if let [only] = &with_keys[..] {
        keys.offer(Suggestion::of(SHEET, only));
    }
    let reason = message!("the spreadsheet has several sheets: pick one with {}", SHEET.set_to("NAME"));
    Err(ListError::Invalid(with_choices(reason, "sheets", &names)))
}

fn preview(workbook: &mut Workbook, sheet: &str, meter: &Meter<'_>, key_type: KeyType) -> Preview {
    Preview::new(Layout::Sheet, |take| split(workbook, sheet, meter, key_type, take).map(drop))
}

/// Splits `sheet` into events for `take`. Returns the columns that have a cell with no value.
fn split(
    workbook: &mut Workbook,
    sheet: &str,
    meter: &Meter<'_>,
    key_type: KeyType,
    take: &mut Take<'_>,
) -> Result<BTreeSet<usize>, ListError> {
    let has_1904_epoch = workbook.has_1904_epoch();
    let mut cells = workbook.worksheet_cells_reader(sheet).map_err(xlsx_error)?;
    let formats = Formats::new(cells.styles(), has_1904_epoch, key_type == KeyType::Int);
    let mut open_row = None;
    let mut with_empty_cells = BTreeSet::new();
    while let Some((cell, style)) = cells.next_cell_with_style_id().map_err(xlsx_error)? {
        let (row, column) = cell.get_position();
        let line = u64::from(row) + 1;
        let shown = formats.show(cell.get_value(), style);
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

fn xlsx_error(error: XlsxError) -> ListError {
    damaged(KIND, io::Error::other(error.to_string()))
}
