//! One column of a Parquet file. Messages give a row's number in place of a line's.

mod cells;
mod pages;
mod values;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parquet::basic::Type;
use parquet::column::reader::{ColumnReader, ColumnReaderImpl, get_column_reader};
use parquet::data_type::{AsBytes, DataType};
use parquet::errors::ParquetError;
use parquet::file::reader::{FileReader, RowGroupReader, SerializedFileReader};
use parquet::schema::types::ColumnDescPtr;

use super::selector::Selector;
use super::table::{Cell, Event, Layout, Preview, likeliest_column, position_of};
use super::{Collector, Format, ListError, is_named};
use crate::key::KeyType;
use crate::message::{Setting, message};
use crate::source::error::{contained, damaged, with_choices};
use crate::source::options::COLUMN;
use crate::source::suggest::Ideas;
use crate::source::unpack::{BAD_BYTES, Layer};
use crate::source::{Meter, Seekable};
use cells::Cells;
use pages::{CheckedFile, CheckedPages, PageTooLarge};
use values::{Meaning, take_integer};

const KIND: &str = "Parquet file";
const BATCH_ROWS: usize = 4096;
/// A page up to this size is allowed even if memory is short. Pages are usually about 1 MiB, but
/// only the size of a column bounds the size of its pages.
const USUAL_PAGE_BYTES: u64 = 16 << 20;

struct Table<'a> {
    reader: SerializedFileReader<CheckedFile>,
    max_page_bytes: Arc<AtomicU64>,
    meter: &'a Meter<'a>,
}

pub(crate) fn read(file: Seekable, meter: &Meter<'_>, keys: &mut Collector<'_, '_>) -> Result<(), ListError> {
    keys.report.format = Format::Parquet;
    contained(KIND, || {
        let max_page_bytes = Arc::new(AtomicU64::new(0));
        let reader = SerializedFileReader::new(CheckedFile { file, max_page_bytes: max_page_bytes.clone() });
        let table = Table { reader: reader.map_err(parquet_error)?, max_page_bytes, meter };
        let column = table.choose_column(keys)?;
        let max_rows = if meter.is_trial { 1000 } else { u64::MAX };
        // pandas writes whole numbers as doubles if any is missing.
        let has_doubles =
            keys.reader.key_type == KeyType::Int && table.columns()[column].physical_type() == Type::DOUBLE;
        match Selector::new(keys)? {
            None if !has_doubles => table.read_column(column, max_rows, keys),
            selector => table.read_rows(column, selector, max_rows, keys),
        }
    })
}

impl Table<'_> {
    fn columns(&self) -> &[ColumnDescPtr] {
        self.reader.metadata().file_metadata().schema_descr().columns()
    }

    fn names(&self) -> Vec<String> {
        self.columns().iter().map(|column| column.path().string()).collect()
    }

    /// The one column that `wanted` names or numbers.
    fn find_column(&self, wanted: &str) -> Option<usize> {
        let names = self.names();
        let those = |holds: &dyn Fn(&str) -> bool| {
            (0..names.len()).filter(|&at| holds(&names[at])).collect::<Vec<_>>()
        };
        let position = position_of(wanted).filter(|position| (1..=names.len()).contains(position));
        let tries = [
            those(&|name| name == wanted),
            those(&|name| is_named(name, wanted)),
            Vec::from_iter(position.map(|position| position - 1)),
        ];
        tries.into_iter().find(|found| !found.is_empty()).filter(|found| found.len() == 1)?.pop()
    }

    fn choose_column(&self, keys: &mut Collector<'_, '_>) -> Result<usize, ListError> {
        let names = self.names();
        let reason = match keys.reader.options.column.as_deref() {
            Some(wanted) if let Some(column) = self.find_column(wanted) => return Ok(column),
            Some(_) => message!("no one column is what {} names: pick one of the table's", COLUMN),
            None => {
                // pandas stores its index as a column.
                let mut columns = (0..names.len()).filter(|&at| !names[at].starts_with("__index_level_"));
                if let (Some(column), None) = (columns.next(), columns.next()) {
                    return Ok(column);
                }
                message!("the table has several columns: pick one with {}", COLUMN.set_to("NAME"))
            }
        };
        likeliest_column(&self.preview(&names, keys), false, keys)
            .into_iter()
            .for_each(|idea| keys.offer(idea));
        Err(ListError::Invalid(with_choices(reason, "columns", &names)))
    }

    /// A preview whose first row is the columns' names. Below each name are the first keys that its
    /// column would give.
    fn preview(&self, names: &[String], keys: &Collector<'_, '_>) -> Preview {
        let first_keys = |column| {
            let mut ideas = Ideas::default();
            let mut emit = |_: &[u8], _, _: Option<&[u8]>| Ok(());
            let mut trial = Collector::new(keys.reader, &mut emit, &mut ideas);
            let _ = self.read_column(column, 20, &mut trial);
            trial.report.first_keys
        };
        let columns: Vec<_> = names
            .iter()
            .take(100)
            .zip(0..)
            .map(|(name, column)| [vec![name.clone()], first_keys(column)].concat())
            .collect();
        Preview::new(Layout::Sheet, |take| {
            for row in 0..columns.iter().map(Vec::len).max().unwrap_or(0) {
                for (index, text) in
                    columns.iter().enumerate().filter_map(|(index, cells)| Some((index, cells.get(row)?)))
                {
                    take(Event::Cell(Cell { text, is_cut: false, index, line: 0 }))?;
                }
                take(Event::RowEnd(row as u64))?;
            }
            Ok(())
        })
    }

    fn read_column(
        &self,
        index: usize,
        max_rows: u64,
        keys: &mut Collector<'_, '_>,
    ) -> Result<(), ListError> {
        let column = &self.columns()[index];
        let mut meaning = Meaning::of(column).ok_or_else(|| {
            ListError::invalid(message!(
                "the column holds no strings, integers or bytes: pick another with {}, or cast it to text",
                COLUMN
            ))
        })?;
        let mut rows = Rows { read: 0, limit: max_rows, defined: column.max_def_level(), meter: self.meter };
        for group in 0..self.reader.num_row_groups() {
            let group = self.reader.get_row_group(group).map_err(parquet_error)?;
            self.max_page_bytes.store(0, Relaxed);
            let (reader, _memory) = self.open_column(&*group, index, max_rows == u64::MAX)?;
            let before = rows.read;
            let is_unsigned = meaning == Meaning::Unsigned;
            match reader {
                ColumnReader::ByteArrayColumnReader(reader) => rows.read_bytes(reader, &mut meaning, keys),
                ColumnReader::FixedLenByteArrayColumnReader(reader) => {
                    rows.read_bytes(reader, &mut meaning, keys)
                }
                ColumnReader::Int32ColumnReader(reader) => rows.read_integers(
                    reader,
                    |&number| if is_unsigned { number.cast_unsigned().into() } else { number.into() },
                    keys,
                ),
                ColumnReader::Int64ColumnReader(reader) => rows.read_integers(
                    reader,
                    |&number| if is_unsigned { number.cast_unsigned().into() } else { number.into() },
                    keys,
                ),
                _ => unreachable!("no other type has a meaning"),
            }?;
            if rows.read - before != group.metadata().num_rows().cast_unsigned() {
                return Err(uneven());
            }
        }
        Ok(())
    }

    /// Reads the keys' column beside the selector's columns, with every value as text.
    fn read_rows(
        &self,
        key_column: usize,
        mut selector: Option<Selector<'_>>,
        max_rows: u64,
        keys: &mut Collector<'_, '_>,
    ) -> Result<(), ListError> {
        let mut indexes = vec![key_column];
        if let Some(selector) = &selector {
            for (at, name) in selector.names().enumerate() {
                let lacking =
                    || ListError::Invalid(with_choices(selector.lacks(at), "columns", &self.names()));
                indexes.push(self.find_column(name).ok_or_else(lacking)?);
            }
        }
        let has_values = selector.as_ref().and_then(Selector::value_index).is_some();
        let mut row = 0;
        for group in 0..self.reader.num_row_groups() {
            let group = self.reader.get_row_group(group).map_err(parquet_error)?;
            self.max_page_bytes.store(0, Relaxed);
            let mut columns = Vec::new();
            for &index in &indexes {
                let (reader, memory) = self.open_column(&*group, index, max_rows == u64::MAX)?;
                let key_type = if columns.is_empty() { keys.reader.key_type } else { KeyType::Text };
                columns.push((Cells::new(reader, &self.columns()[index], key_type, self.meter)?, memory));
            }
            for _ in 0..group.metadata().num_rows() {
                row += 1;
                if row > max_rows {
                    return Err(ListError::Enough);
                }
                let mut cells =
                    columns.iter_mut().map(|(cells, _)| cells.next()).collect::<Result<Vec<_>, _>>()?;
                let value = if has_values { cells.last_mut().and_then(Option::take) } else { None };
                let text = |cell: Option<Vec<u8>>| {
                    String::from_utf8(cell.unwrap_or_default()).unwrap_or(BAD_BYTES.into())
                };
                let key = text(cells.remove(0));
                let fields: Vec<_> = cells.into_iter().map(|cell| Some(text(cell))).collect();
                if selector.as_mut().is_some_and(|selector| !selector.keeps(&fields, row, keys)) {
                    continue;
                }
                match &selector {
                    _ if key.contains(BAD_BYTES) => keys.skip(row, "the value is not UTF-8".into())?,
                    Some(selector) => keys.with_value(value.as_deref(), row, |keys| {
                        selector.take_key(&key, &fields, row, keys)
                    })?,
                    None => keys.cell(&key, row)?,
                }
            }
        }
        selector.map_or(Ok(()), |selector| selector.finish(keys).map_err(ListError::Invalid))
    }

    /// A reader of one column of `group`, and the memory that it needs.
    fn open_column(
        &self,
        group: &dyn RowGroupReader,
        index: usize,
        is_read_whole: bool,
    ) -> Result<(ColumnReader, Box<dyn Send + Sync>), ListError> {
        let bytes = group.metadata().column(index).uncompressed_size().max(1).cast_unsigned();
        self.meter.count(Layer::Part, if is_read_whole { bytes } else { 0 })?;
        // A page, its packed form and a dictionary are in memory together.
        let page_bytes = bytes.min((self.meter.scratch.spare_bytes() / 4).max(USUAL_PAGE_BYTES));
        let memory = self.meter.scratch.hold(3 * page_bytes.min(USUAL_PAGE_BYTES))?;
        self.max_page_bytes.fetch_max(page_bytes, Relaxed);
        let pages = CheckedPages(group.get_column_page_reader(index).map_err(parquet_error)?);
        Ok((get_column_reader(self.columns()[index].clone(), Box::new(pages)), memory))
    }
}

struct Rows<'a> {
    read: u64,
    limit: u64,
    /// The definition level of a value that is not null.
    defined: i16,
    meter: &'a Meter<'a>,
}

impl Rows<'_> {
    fn read_bytes<T: DataType>(
        &mut self,
        reader: ColumnReaderImpl<T>,
        meaning: &mut Meaning,
        keys: &mut Collector<'_, '_>,
    ) -> Result<(), ListError> {
        self.read_batches(reader, keys, |batch, at, row, keys| {
            *meaning = meaning.settled(batch.iter().map(AsBytes::as_bytes), keys.reader.key_type);
            meaning.take(batch[at].as_bytes(), row, keys)
        })
    }

    fn read_integers<T: DataType>(
        &mut self,
        reader: ColumnReaderImpl<T>,
        widen: impl Fn(&T::T) -> i128,
        keys: &mut Collector<'_, '_>,
    ) -> Result<(), ListError> {
        self.read_batches(reader, keys, |batch, at, row, keys| take_integer(widen(&batch[at]), row, keys))
    }

    /// Gives `take` each value that is not null, as a batch and a place in it, with its row.
    fn read_batches<T: DataType>(
        &mut self,
        mut reader: ColumnReaderImpl<T>,
        keys: &mut Collector<'_, '_>,
        mut take: impl FnMut(&[T::T], usize, u64, &mut Collector<'_, '_>) -> Result<(), ListError>,
    ) -> Result<(), ListError> {
        let mut values = Vec::new();
        let mut levels = Vec::new();
        loop {
            crate::sys::give_way();
            values.clear();
            levels.clear();
            let wanted =
                usize::try_from(self.limit - self.read).map_or(BATCH_ROWS, |left| left.min(BATCH_ROWS));
            if wanted == 0 {
                return Err(ListError::Enough);
            }
            let (rows, ..) =
                reader.read_records(wanted, Some(&mut levels), None, &mut values).map_err(parquet_error)?;
            if rows == 0 {
                return Ok(());
            }
            self.meter.count(
                Layer::Value,
                values.iter().map(|value| value.as_bytes().len()).sum::<usize>() as u64 + rows as u64,
            )?;
            keys.report.blanks += (rows - values.len()) as u64;
            let filled = (0..rows).filter(|&row| levels.get(row).is_none_or(|&level| level == self.defined));
            for (at, row) in filled.enumerate() {
                take(&values, at, self.read + row as u64 + 1, keys)?;
            }
            self.read += rows as u64;
        }
    }
}

fn uneven() -> ListError {
    damaged(KIND, io::Error::other("a column has other rows than its group"))
}

fn parquet_error(error: ParquetError) -> ListError {
    match error {
        ParquetError::External(cause) if cause.is::<PageTooLarge>() => ListError::Memory(message!(
            "a page of the {KIND} needs more memory than {} leaves, or is damaged: raise that, or write the file again with smaller pages",
            Setting::MAX_MEMORY
        )),
        other => damaged(KIND, io::Error::other(other.to_string())),
    }
}
