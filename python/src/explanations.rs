//! Why each key is a member or not, in one shape for a set in this process and for a server's.

use std::sync::Arc;

use arrow_array::builder::{LargeListBuilder, LargeStringBuilder};
use arrow_array::{ArrayRef, BooleanArray, LargeBinaryArray, LargeStringArray};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use memberd::Explanation;
use pyo3::exceptions::PyIndexError;
use pyo3::prelude::*;
use pyo3::types::PyBytes;
use pyo3_arrow::PyTable;
use serde::Deserialize;

use crate::answers::{parse_reply, to_byte, to_table};
use crate::column::Column;
use crate::set::parse_name;

#[pyclass(module = "memberd._native")]
pub(crate) struct Explanations(pub(crate) Vec<Row>);

/// A null or an invalid key has the default row.
#[derive(Clone, Default, FromPyObject, IntoPyObject)]
#[pyo3(from_item_all)]
pub(crate) struct Row {
    member: Option<bool>,
    entry: Option<String>,
    decided_by: Option<String>,
    value: Option<String>,
    /// The value, if it is not UTF-8.
    value_bytes: Option<Vec<u8>>,
    sources: Option<Vec<String>>,
}

impl From<Explanation> for Row {
    fn from(Explanation { member, entry, value, sources, .. }: Explanation) -> Self {
        let (value, value_bytes) = match value.map(String::from_utf8).transpose() {
            Ok(text) => (text, None),
            Err(error) => (None, Some(error.into_bytes())),
        };
        Self {
            member: Some(member),
            decided_by: entry.is_some().then(|| if member { "list" } else { "exception" }.into()),
            entry,
            value,
            value_bytes,
            sources: sources.map(|sources| sources.into_iter().map(|source| source.name).collect()),
        }
    }
}

/// The reply to a batch with `explain=true`. It leaves out the arrays that the set has no use for.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Reply {
    members: Vec<Option<bool>>,
    r#match: Vec<Option<String>>,
    except: Vec<Option<String>>,
    edit: Vec<Option<String>>,
    values: Vec<Option<String>>,
    values_base64: Vec<Option<String>>,
    sources: Vec<Option<Vec<Source>>>,
}

#[derive(Deserialize)]
struct Source {
    name: String,
}

impl Reply {
    /// `own_entry` spells the key, for which the reply names no entry if the list has the key itself.
    fn take_row(&mut self, index: usize, own_entry: impl FnOnce() -> String) -> Row {
        fn take<T>(items: &mut [Option<T>], index: usize) -> Option<T> {
            items.get_mut(index)?.take()
        }
        let member = self.members[index];
        let decided = (take(&mut self.edit, index).map(|entry| (entry, "edit")))
            .or_else(|| Some((take(&mut self.except, index)?, "exception")))
            .or_else(|| {
                (member == Some(true))
                    .then(|| (take(&mut self.r#match, index).unwrap_or_else(own_entry), "list"))
            });
        let (entry, decided_by) = decided.unzip();
        Row {
            member,
            entry,
            decided_by: decided_by.map(String::from),
            value: take(&mut self.values, index),
            value_bytes: take(&mut self.values_base64, index)
                .and_then(|text| BASE64_STANDARD.decode(text).ok()),
            sources: take(&mut self.sources, index)
                .map(|sources| sources.into_iter().map(|source| source.name).collect()),
        }
    }
}

#[pymethods]
impl Explanations {
    #[new]
    fn new(rows: Vec<Row>) -> Self {
        Self(rows)
    }

    fn __len__(&self) -> usize {
        self.0.len()
    }

    /// Adds a server's reply to the next `count` of `keys`.
    fn add_reply(
        &mut self,
        py: Python<'_>,
        reply: &[u8],
        keys: &Column,
        count: usize,
        key_type: &str,
    ) -> PyResult<()> {
        let (key_type, first) = (parse_name(key_type)?, self.0.len());
        py.detach(|| {
            let mut reply = parse_reply(reply, |reply: &Reply| reply.members.len() == count)?;
            keys.with_keys(first..first + count, key_type, |keys| {
                let texts = keys.texts.iter().enumerate();
                self.0.extend(texts.map(|(index, text)| reply.take_row(index, || key_type.respell(text))));
            });
            Ok(())
        })
    }

    fn answers<'py>(&self, py: Python<'py>) -> Bound<'py, PyBytes> {
        PyBytes::new(py, &self.0.iter().map(|row| to_byte(row.member)).collect::<Vec<_>>())
    }

    fn row(&self, index: usize) -> PyResult<Row> {
        self.0.get(index).cloned().ok_or_else(|| PyIndexError::new_err("there is no such row"))
    }

    fn to_arrow(&self, py: Python<'_>) -> PyResult<PyTable> {
        to_table(py.detach(|| self.columns()))
    }
}

impl Explanations {
    fn columns(&self) -> [(&'static str, ArrayRef); 6] {
        let rows = || self.0.iter();
        let texts = |text: fn(&Row) -> Option<&str>| {
            Arc::new(LargeStringArray::from_iter(rows().map(text))) as ArrayRef
        };
        let mut sources = LargeListBuilder::new(LargeStringBuilder::new());
        sources.extend(rows().map(|row| row.sources.as_ref().map(|names| names.iter().map(Some))));
        [
            ("member", Arc::new(BooleanArray::from_iter(rows().map(|row| row.member))) as ArrayRef),
            ("entry", texts(|row| row.entry.as_deref())),
            ("decided_by", texts(|row| row.decided_by.as_deref())),
            ("value", texts(|row| row.value.as_deref())),
            (
                "value_bytes",
                Arc::new(LargeBinaryArray::from_iter(rows().map(|row| row.value_bytes.as_deref()))),
            ),
            ("sources", Arc::new(sources.finish())),
        ]
    }
}
