//! Answers as a byte each, which is how Python holds them: 0 for no, 1 for yes, and [`NULL`].

use std::sync::Arc;

use arrow_array::{ArrayRef, BooleanArray, RecordBatch};
use arrow_buffer::{BooleanBuffer, NullBuffer};
use arrow_schema::{DataType, Field};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::PyBytes;
use pyo3_arrow::{PyArray, PyTable};
use serde::de::DeserializeOwned;

use crate::ServerError;

pub(crate) const NULL: u8 = 2;

pub(crate) fn to_byte(answer: Option<bool>) -> u8 {
    answer.map_or(NULL, u8::from)
}

/// The answers in a server's reply to a batch of `count` keys.
#[pyfunction]
pub(crate) fn answers_of_reply<'py>(
    py: Python<'py>,
    reply: &[u8],
    count: usize,
) -> PyResult<Bound<'py, PyBytes>> {
    #[derive(serde::Deserialize)]
    struct Reply {
        members: Vec<Option<bool>>,
    }
    let answers = py.detach(|| {
        let Reply { members } = parse_reply(reply, |reply: &Reply| reply.members.len() == count)?;
        PyResult::Ok(members.into_iter().map(to_byte).collect::<Vec<_>>())
    });
    Ok(PyBytes::new(py, &answers?))
}

pub(crate) fn parse_reply<T: DeserializeOwned>(
    reply: &[u8],
    is_whole: impl FnOnce(&T) -> bool,
) -> PyResult<T> {
    serde_json::from_slice(reply).ok().filter(is_whole).ok_or_else(|| {
        ServerError::new_err(
            "the reply is not memberd's answer to the batch: check the URL, and any proxy on the way",
        )
    })
}

#[pyfunction]
pub(crate) fn answers_to_arrow(answers: &[u8]) -> PyArray {
    PyArray::new(to_array(answers), Field::new("member", DataType::Boolean, true).into())
}

#[pyfunction]
pub(crate) fn answers_to_table(answers: &[u8]) -> PyResult<PyTable> {
    to_table([("member", to_array(answers))])
}

fn to_array(answers: &[u8]) -> ArrayRef {
    let nulls = || BooleanBuffer::collect_bool(answers.len(), |index| answers[index] != NULL);
    let members = BooleanBuffer::collect_bool(answers.len(), |index| answers[index] == 1);
    Arc::new(BooleanArray::new(members, answers.contains(&NULL).then(nulls).map(NullBuffer::new)))
}

pub(crate) fn to_table<const N: usize>(columns: [(&str, ArrayRef); N]) -> PyResult<PyTable> {
    let batch = RecordBatch::try_from_iter_with_nullable(columns.map(|(name, column)| (name, column, true)));
    let batch = batch.map_err(|error| PyValueError::new_err(error.to_string()))?;
    let schema = batch.schema();
    PyTable::try_new(vec![batch], schema)
}
