//! A column's values as text, one row at a time, so that several columns can be read side by side.

use std::collections::VecDeque;

use parquet::column::reader::{ColumnReader, ColumnReaderImpl};
use parquet::data_type::{AsBytes, DataType};
use parquet::schema::types::ColumnDescriptor;

use super::values::Meaning;
use super::{BATCH_ROWS, parquet_error, uneven};
use crate::key::KeyType;
use crate::source::unpack::{BAD_BYTES, Layer};
use crate::source::{ListError, Meter};

pub(super) struct Cells<'a> {
    reader: ColumnReader,
    /// It is `None` for booleans and floats.
    meaning: Option<Meaning>,
    key_type: KeyType,
    /// The definition level of a value that is not null.
    defined: i16,
    batch: VecDeque<Option<Vec<u8>>>,
    meter: &'a Meter<'a>,
}

impl<'a> Cells<'a> {
    pub(super) fn new(
        reader: ColumnReader,
        column: &ColumnDescriptor,
        key_type: KeyType,
        meter: &'a Meter<'a>,
    ) -> Result<Self, ListError> {
        let meaning = Meaning::of(column);
        let is_plain = matches!(
            reader,
            ColumnReader::BoolColumnReader(_)
                | ColumnReader::FloatColumnReader(_)
                | ColumnReader::DoubleColumnReader(_)
        );
        if meaning.is_none() && !(is_plain && column.max_rep_level() == 0) {
            return Err(ListError::invalid(
                "a column that is read holds dates, decimals or lists: cast it to text",
            ));
        }
        Ok(Self { reader, meaning, key_type, defined: column.max_def_level(), batch: VecDeque::new(), meter })
    }

    /// The next row's value, or `None` for a null. Text that is not UTF-8 keeps its bytes.
    pub(super) fn next(&mut self) -> Result<Option<Vec<u8>>, ListError> {
        if self.batch.is_empty() {
            crate::sys::give_way();
            self.batch = self.read_batch()?;
            let bytes = self.batch.iter().map(|value| 1 + value.as_ref().map_or(0, Vec::len)).sum::<usize>();
            self.meter.count(Layer::Value, bytes as u64)?;
        }
        self.batch.pop_front().ok_or_else(uneven)
    }

    fn read_batch(&mut self) -> Result<VecDeque<Option<Vec<u8>>>, ListError> {
        let Self { defined, key_type, .. } = *self;
        let is_unsigned = self.meaning == Some(Meaning::Unsigned);
        let meaning = self.meaning.get_or_insert(Meaning::Text);
        // The debug form of a float ends in `.0`, or has an exponent.
        let float = |number: f64| if number.is_nan() { String::new() } else { format!("{number:?}") };
        match &mut self.reader {
            ColumnReader::BoolColumnReader(reader) => {
                read(reader, defined, |batch, at| batch[at].to_string())
            }
            ColumnReader::FloatColumnReader(reader) => {
                read(reader, defined, |batch, at| format!("{:?}", batch[at]))
            }
            ColumnReader::DoubleColumnReader(reader) => read(reader, defined, |batch, at| float(batch[at])),
            ColumnReader::Int32ColumnReader(reader) if is_unsigned => {
                read(reader, defined, |batch, at| batch[at].cast_unsigned().to_string())
            }
            ColumnReader::Int64ColumnReader(reader) if is_unsigned => {
                read(reader, defined, |batch, at| batch[at].cast_unsigned().to_string())
            }
            ColumnReader::Int32ColumnReader(reader) => {
                read(reader, defined, |batch, at| batch[at].to_string())
            }
            ColumnReader::Int64ColumnReader(reader) => {
                read(reader, defined, |batch, at| batch[at].to_string())
            }
            ColumnReader::ByteArrayColumnReader(reader) => {
                read(reader, defined, |batch, at| text(batch, at, meaning, key_type))
            }
            ColumnReader::FixedLenByteArrayColumnReader(reader) => {
                read(reader, defined, |batch, at| text(batch, at, meaning, key_type))
            }
            ColumnReader::Int96ColumnReader(_) => Err(uneven()),
        }
    }
}

fn text<T: AsBytes>(batch: &[T], at: usize, meaning: &mut Meaning, key_type: KeyType) -> Vec<u8> {
    *meaning = meaning.settled(batch.iter().map(AsBytes::as_bytes), key_type);
    let bytes = batch[at].as_bytes();
    match meaning.text(bytes, key_type) {
        Some(text) => text.into_owned().into(),
        None if *meaning == Meaning::Decimal => BAD_BYTES.to_string().into(),
        None => bytes.to_vec(),
    }
}

fn read<T: DataType, S: Into<Vec<u8>>>(
    reader: &mut ColumnReaderImpl<T>,
    defined: i16,
    mut spell: impl FnMut(&[T::T], usize) -> S,
) -> Result<VecDeque<Option<Vec<u8>>>, ListError> {
    let (mut values, mut levels) = (Vec::new(), Vec::new());
    // Few rows are read at once, since each value of a dictionary is copied for each row that has it.
    let (rows, ..) =
        reader.read_records(BATCH_ROWS / 16, Some(&mut levels), None, &mut values).map_err(parquet_error)?;
    let mut places = 0..values.len();
    let is_defined = |row: usize| levels.get(row).is_none_or(|&level| level == defined);
    Ok((0..rows)
        .map(|row| is_defined(row).then(|| places.next()).flatten().map(|at| spell(&values, at).into()))
        .collect())
}
