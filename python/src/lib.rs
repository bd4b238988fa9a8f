//! The module `memberd._native`: the work for each key, which the Python classes hand over in bulk.
//! memberd/_native.pyi has its types.

mod answers;
mod cell;
mod column;
mod explanations;
mod pool;
mod set;

use pyo3::prelude::*;

pyo3::import_exception!(memberd._errors, InvalidKeyError);
pyo3::import_exception!(memberd._errors, ServerError);
pyo3::import_exception!(memberd._errors, SnapshotError);

#[pymodule]
mod _native {
    #[pymodule_export]
    use super::answers::{answers_of_reply, answers_to_arrow, answers_to_table};
    #[pymodule_export]
    use super::column::Column;
    #[pymodule_export]
    use super::explanations::Explanations;
    #[pymodule_export]
    use super::set::Set;
}
