//! A column of keys, which is read in place and without the GIL.

use std::ops::Range;

use arrow_array::ArrayRef;
use arrow_schema::{DataType, Field};
use memberd::KeyType;
use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::PyBytes;
use pyo3_arrow::input::AnyArray;
use rayon::prelude::*;

use crate::answers::NULL;
use crate::cell::{Cell, Item, arrow_reader};
use crate::set::parse_name;
use crate::{InvalidKeyError, pool};

/// A batch of this many keys stays in a core's cache.
const BATCH_KEYS: usize = 4096;

#[pyclass(frozen, module = "memberd._native")]
pub(crate) struct Column {
    /// Each chunk, with the position of its first cell.
    chunks: Vec<(usize, Chunk)>,
    len: usize,
}

enum Chunk {
    Arrow(ArrayRef),
    Objects(Vec<Item>),
}

impl Chunk {
    fn len(&self) -> usize {
        match self {
            Self::Arrow(array) => array.len(),
            Self::Objects(items) => items.len(),
        }
    }
}

#[pymethods]
impl Column {
    /// Takes anything with Arrow's PyCapsule interface, or a buffer of numbers.
    #[staticmethod]
    fn of_arrow(py: Python<'_>, keys: AnyArray) -> PyResult<Self> {
        let reader = keys.into_reader()?;
        if let Some(name) = unknown_extension(reader.field()) {
            return Err(PyTypeError::new_err(format!(
                "keys cannot be of the type {name}: give text, bytes or integers"
            )));
        }
        let arrays = py.detach(|| reader.collect::<Result<Vec<_>, _>>());
        let arrays =
            arrays.map_err(|error| PyValueError::new_err(format!("the column cannot be read: {error}")))?;
        if let Some(array) = arrays.iter().find(|array| arrow_reader(array).is_none()) {
            return Err(PyTypeError::new_err(format!(
                "keys cannot be of the Arrow type {}: give one column of text, bytes or integers",
                array.data_type()
            )));
        }
        Ok(Self::new(arrays.into_iter().map(Chunk::Arrow)))
    }

    /// `width` is that of a NumPy array of bytes, which drops the zeros at the end of each item.
    #[staticmethod]
    #[pyo3(signature = (keys, width = 0))]
    fn of_objects(keys: &Bound<'_, PyAny>, width: usize) -> PyResult<Self> {
        let mut items = Vec::new();
        for key in keys.try_iter()? {
            items.push(match Item::of(&key?)? {
                Item::Bytes(bytes, _) => Item::Bytes(bytes, width),
                item => item,
            });
            if items.len().is_multiple_of(BATCH_KEYS) {
                keys.py().check_signals()?;
            }
        }
        Ok(Self::new([Chunk::Objects(items)]))
    }

    fn __len__(&self) -> usize {
        self.len
    }

    /// Whether the keys are the same under every key type.
    fn is_text(&self, py: Python<'_>) -> bool {
        let mut is_text = true;
        py.detach(|| {
            self.for_each(0..self.len, |cell| {
                is_text &= !matches!(cell, Cell::Bytes(_) | Cell::Stripped(..) | Cell::Int(_))
            })
        });
        is_text
    }

    /// The text of one key, or `None` for a null.
    pub(crate) fn text(&self, position: usize, key_type: &str) -> PyResult<Option<String>> {
        let (key_type, mut text, mut outcome) = (parse_name(key_type)?, String::new(), Ok(false));
        self.for_each(position..position + 1, |cell| {
            outcome = cell.spell(key_type, &mut text).map(|()| !matches!(cell, Cell::Null));
        });
        outcome
            .map(|is_key| is_key.then_some(text))
            .map_err(|reason| InvalidKeyError::new_err(format!("the key is {reason}")))
    }

    /// The position of the first key that is no null, and has no answer.
    fn first_unanswered(&self, py: Python<'_>, answers: &[u8]) -> Option<usize> {
        py.detach(|| {
            let (mut position, mut first) = (answers.iter().position(|&answer| answer == NULL)?, None);
            self.for_each(position..self.len, |cell| {
                if answers.get(position) == Some(&NULL) && !matches!(cell, Cell::Null) {
                    first.get_or_insert(position);
                }
                position += 1;
            });
            first
        })
    }

    /// A batch to look up, as a JSON array. A null, or a cell that is no key, is `null`.
    fn to_lookup<'py>(
        &self,
        py: Python<'py>,
        start: usize,
        stop: usize,
        key_type: &str,
    ) -> PyResult<Bound<'py, PyBytes>> {
        let key_type = parse_name(key_type)?;
        let json = py.detach(|| self.with_keys(start..stop, key_type, |keys| to_json(keys.iter())));
        Ok(PyBytes::new(py, &json))
    }

    /// Entries to store, as a JSON array with no nulls.
    fn to_entries<'py>(
        &self,
        py: Python<'py>,
        start: usize,
        stop: usize,
        key_type: &str,
    ) -> PyResult<Bound<'py, PyBytes>> {
        let key_type = parse_name(key_type)?;
        let write = |keys: Keys<'_>| {
            keys.check(start)
                .map(|()| to_json(keys.iter().filter(|key| key.is_some_and(|key| !key.is_empty()))))
        };
        Ok(PyBytes::new(py, &py.detach(|| self.with_keys(start..stop, key_type, write))?))
    }
}

impl Column {
    fn new(chunks: impl IntoIterator<Item = Chunk>) -> Self {
        let mut len = 0;
        let place = |chunk: Chunk| {
            len += chunk.len();
            (len - chunk.len(), chunk)
        };
        let chunks = chunks.into_iter().map(place).collect();
        Self { chunks, len }
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn for_each<'a>(&'a self, positions: Range<usize>, mut visit: impl FnMut(Cell<'a>)) {
        let skipped = self.chunks.partition_point(|(first, chunk)| first + chunk.len() <= positions.start);
        for (first, chunk) in self.chunks[skipped..].iter().take_while(|(first, _)| *first < positions.end) {
            let indexes = positions.start.saturating_sub(*first)..chunk.len().min(positions.end - first);
            match chunk {
                Chunk::Arrow(array) => {
                    let read = arrow_reader(array).expect("the type has been checked");
                    indexes.for_each(|index| visit(read(index)));
                }
                Chunk::Objects(items) => items[indexes].iter().for_each(|item| visit(item.cell())),
            }
        }
    }

    /// Gives `work` the keys at `positions`. Only cells that are not text are copied.
    pub(crate) fn with_keys<T>(
        &self,
        positions: Range<usize>,
        key_type: KeyType,
        work: impl FnOnce(Keys<'_>) -> T,
    ) -> T {
        let positions = positions.start.min(self.len)..positions.end.min(self.len);
        let mut keys = Keys { texts: Vec::with_capacity(positions.len()), gaps: Vec::new() };
        let (mut spelled, mut spans) = (String::new(), Vec::new());
        self.for_each(positions, |cell| {
            let (index, start) = (keys.texts.len(), spelled.len());
            match cell {
                Cell::Text(text) => return keys.texts.push(text),
                Cell::Null => keys.gaps.push((index, None)),
                _ => match cell.spell(key_type, &mut spelled) {
                    Ok(()) => spans.push((index, start..spelled.len())),
                    Err(reason) => keys.gaps.push((index, Some(reason))),
                },
            }
            keys.texts.push("");
        });
        spans.into_iter().for_each(|(index, span)| keys.texts[index] = &spelled[span]);
        work(keys)
    }

    /// What `work` gives for each batch of the keys. A long column is shared among the cores.
    pub(crate) fn map_batches<T: Send>(
        &self,
        py: Python<'_>,
        key_type: KeyType,
        work: impl Fn(Keys<'_>) -> T + Sync,
    ) -> PyResult<Vec<T>> {
        let batch =
            |number: usize| self.with_keys(number * BATCH_KEYS..(number + 1) * BATCH_KEYS, key_type, &work);
        match self.len.div_ceil(BATCH_KEYS) {
            ..=1 => Ok(vec![py.detach(|| batch(0))]),
            count => pool::run(py, || (0..count).into_par_iter().map(batch).collect()),
        }
    }
}

pub(crate) struct Keys<'a> {
    /// A gap has the empty key here, which no set holds.
    pub(crate) texts: Vec<&'a str>,
    /// The index of each null, and of each cell that is no key, with the reason. They ascend.
    pub(crate) gaps: Vec<(usize, Option<&'static str>)>,
}

impl Keys<'_> {
    /// Refuses a cell that is no key. `first` is the position of the first cell.
    pub(crate) fn check(&self, first: usize) -> PyResult<()> {
        match self.gaps.iter().find_map(|&(index, reason)| Some((first + index, reason?))) {
            Some((position, reason)) => Err(InvalidKeyError::new_err((
                format!("the key at position {position} is {reason}"),
                position,
            ))),
            None => Ok(()),
        }
    }

    fn iter(&self) -> impl Iterator<Item = Option<&str>> + Clone {
        let mut gaps = self.gaps.iter().peekable();
        let texts = self.texts.iter().enumerate();
        texts.map(move |(index, &text)| gaps.next_if(|&&(gap, _)| gap == index).is_none().then_some(text))
    }
}

/// An extension type gives its bytes or numbers a meaning of its own, such as a period of time.
fn unknown_extension(field: &Field) -> Option<&str> {
    match field.data_type() {
        DataType::Struct(columns) if columns.len() == 1 => unknown_extension(&columns[0]),
        _ => field.extension_type_name().filter(|&name| name != "arrow.uuid"),
    }
}

/// Keys seldom need an escape, so they are written as they are, and one pass then checks all of them.
fn to_json<'a>(keys: impl Iterator<Item = Option<&'a str>> + Clone) -> Vec<u8> {
    let mut json = Vec::with_capacity(keys.clone().map(|key| key.map_or(2, str::len) + 3).sum::<usize>() + 2);
    let mut own_quotes = 0;
    json.push(b'[');
    for key in keys.clone() {
        let Some(key) = key else {
            json.extend_from_slice(b"null,");
            continue;
        };
        json.push(b'"');
        json.extend_from_slice(key.as_bytes());
        json.extend_from_slice(b"\",");
        own_quotes += 2;
    }
    if count_special_bytes(&json) > own_quotes {
        return serde_json::to_vec(&keys.collect::<Vec<_>>()).expect("keys are plain text");
    }
    json.pop_if(|last| *last == b',');
    json.push(b']');
    json
}

/// How many of `bytes` would need an escape in a JSON string. A short part is summed in bytes, which compiles
/// to vector instructions.
fn count_special_bytes(bytes: &[u8]) -> usize {
    let is_special = |&byte: &u8| u8::from((byte < b' ') | (byte == b'"') | (byte == b'\\'));
    bytes.chunks(128).map(|part| usize::from(part.iter().map(is_special).sum::<u8>())).sum()
}
