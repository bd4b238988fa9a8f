//! The library's set, for the Python class of the same name.

use std::io;
use std::path::PathBuf;

use memberd::{ErrorKind, KeyType, Options};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;
use pyo3::types::PyBytes;
use serde::de::{DeserializeOwned, value};

use crate::answers::{NULL, to_byte};
use crate::cell::{Cell, Item};
use crate::column::{Column, Keys};
use crate::explanations::{Explanations, Row};
use crate::{InvalidKeyError, SnapshotError, pool};

#[pyclass(frozen, module = "memberd._native")]
pub(crate) struct Set(memberd::Set);

#[pymethods]
impl Set {
    #[staticmethod]
    fn build(
        py: Python<'_>,
        keys: &Column,
        values: Option<&Column>,
        key_type: &str,
        layout: &str,
    ) -> PyResult<Self> {
        let key_type: KeyType = parse_name(key_type)?;
        let options = Options::new(key_type).layout(parse_name(layout)?);
        let build = |all: Keys<'_>| {
            all.check(0)?;
            let built = match values {
                None => memberd::Set::build(all.texts, options),
                Some(values) => {
                    memberd::Set::build_with_values(all.texts.into_iter().zip(bytes_of(values)?), options)
                }
            };
            built.map(Self).map_err(to_exception)
        };
        if values.is_some_and(|values| values.len() != keys.len()) {
            return Err(PyValueError::new_err(
                "there are not as many values as keys: give one for each, or None",
            ));
        }
        pool::run(py, || keys.with_keys(0..keys.len(), key_type, build))?
    }

    #[staticmethod]
    fn open(py: Python<'_>, path: PathBuf, mmap: bool) -> PyResult<Self> {
        let open = || if mmap { memberd::Set::map(path) } else { memberd::Set::open(path) };
        pool::run(py, open)?.map(Self).map_err(to_exception)
    }

    #[staticmethod]
    fn from_bytes(py: Python<'_>, bytes: PyBackedBytes) -> PyResult<Self> {
        pool::run(py, || memberd::Set::from_bytes(bytes))?.map(Self).map_err(to_exception)
    }

    fn save(&self, py: Python<'_>, path: PathBuf) -> PyResult<()> {
        pool::run(py, || self.0.save(path))?.map_err(to_exception)
    }

    fn to_bytes<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyBytes>> {
        Ok(PyBytes::new(py, &pool::run(py, || self.0.to_bytes())?))
    }

    #[getter]
    fn key_type(&self) -> String {
        self.0.key_type().to_string()
    }

    #[getter]
    fn version(&self) -> String {
        self.0.version()
    }

    fn __len__(&self) -> usize {
        self.0.len() as usize
    }

    fn contains(&self, key: &Bound<'_, PyAny>) -> PyResult<bool> {
        let (item, mut spelled) = (Item::of(key)?, String::new());
        let text = match item.cell() {
            Cell::Text(text) => Ok(text),
            Cell::Null => Err("a null, which has no answer: check for it first"),
            cell => cell.spell(self.0.key_type(), &mut spelled).map(|()| spelled.as_str()),
        };
        let text = text.map_err(|reason| InvalidKeyError::new_err(format!("the key is {reason}")))?;
        self.0.contains(text).map_err(to_exception)
    }

    fn contains_many<'py>(&self, py: Python<'py>, keys: &Column) -> PyResult<Bound<'py, PyBytes>> {
        let batches = keys.map_batches(py, self.0.key_type(), |keys| self.answer(&keys))?;
        Ok(PyBytes::new(py, &batches.concat()))
    }

    fn explain_many(&self, py: Python<'_>, keys: &Column) -> PyResult<Explanations> {
        let explain = |keys: Keys<'_>| {
            let answers = self.answer(&keys);
            let valid = keys.texts.iter().zip(&answers).filter(|&(_, &answer)| answer != NULL);
            let mut explained =
                self.0.explain_batch(&valid.map(|(&text, _)| text).collect::<Vec<_>>())?.into_iter();
            let row = |answer| {
                if answer == NULL { None } else { explained.next() }.map(Row::from).unwrap_or_default()
            };
            Ok(answers.into_iter().map(row).collect())
        };
        let batches = keys.map_batches(py, self.0.key_type(), explain)?;
        let batches: Vec<Vec<Row>> = batches.into_iter().collect::<Result<_, _>>().map_err(to_exception)?;
        Ok(py.detach(|| Explanations(batches.into_iter().flatten().collect())))
    }
}

impl Set {
    fn answer(&self, keys: &Keys<'_>) -> Vec<u8> {
        let mut answers: Vec<_> =
            self.0.contains_batch_or_none(&keys.texts).into_iter().map(to_byte).collect();
        keys.gaps.iter().for_each(|&(index, _)| answers[index] = NULL);
        answers
    }
}

/// A value is text, bytes, or the digits of an integer.
fn bytes_of(values: &Column) -> PyResult<Vec<Option<std::borrow::Cow<'_, [u8]>>>> {
    let (mut all, mut refusal) = (Vec::with_capacity(values.len()), None);
    values.for_each(0..values.len(), |cell| {
        let value = match cell {
            Cell::Null => None,
            Cell::Text(text) => Some(text.as_bytes().into()),
            Cell::Bytes(bytes) | Cell::Stripped(bytes, _) => Some(bytes.into()),
            Cell::Int(number) => Some(number.to_string().into_bytes().into()),
            Cell::Invalid(reason) => {
                refusal.get_or_insert_with(|| format!("the value at position {} is {reason}", all.len()));
                None
            }
        };
        all.push(value);
    });
    refusal.map_or(Ok(all), |refusal| Err(PyValueError::new_err(refusal)))
}

/// A key type or a layout, by the name that it has in the service.
pub(crate) fn parse_name<T: DeserializeOwned>(name: &str) -> PyResult<T> {
    T::deserialize(value::StrDeserializer::<value::Error>::new(name)).map_err(|error| {
        PyValueError::new_err(error.to_string().replace("unknown variant", "there is no option"))
    })
}

fn to_exception(error: memberd::Error) -> PyErr {
    match error.kind() {
        ErrorKind::InvalidKey => InvalidKeyError::new_err(error.to_string()),
        ErrorKind::InvalidSnapshot => SnapshotError::new_err(error.to_string()),
        ErrorKind::Io(kind) => io::Error::new(kind, error.to_string()).into(),
        _ => PyValueError::new_err(error.to_string()),
    }
}
