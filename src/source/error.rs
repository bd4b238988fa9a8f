//! What can go wrong between a source's name and its keys.

use std::io;

/// The input arrived, or began to, and is not a usable list.
#[derive(Debug, thiserror::Error)]
pub(crate) enum ListError {
    #[error("{}{reason}", line.map(|line| format!("line {line}: ")).unwrap_or_default())]
    Invalid { line: Option<u64>, reason: String },
    /// The columns are apart from the reason because they may be keys, which must stay out of logs.
    #[error("{reason}. The columns are: {}", quote_all(columns))]
    Column { reason: String, columns: Vec<String> },
    #[error("{0}")]
    TooLarge(String),
    #[error("{0}")]
    Memory(String),
    /// The bytes stopped coming.
    #[error(transparent)]
    Transport(#[from] SourceError),
}

impl ListError {
    pub(crate) fn invalid(reason: impl Into<String>) -> Self {
        Self::Invalid { line: None, reason: reason.into() }
    }

    pub(super) fn at(line: u64, reason: impl Into<String>) -> Self {
        Self::Invalid { line: Some(line), reason: reason.into() }
    }
}

/// Readers pass a `ListError` up through decompressors inside an `io::Error`.
impl From<io::Error> for ListError {
    fn from(error: io::Error) -> Self {
        error
            .downcast()
            .unwrap_or_else(|error| SourceError::permanent(format!("reading failed: {error}")).into())
    }
}

impl From<ListError> for io::Error {
    fn from(error: ListError) -> Self {
        Self::other(error)
    }
}

/// The bytes could not be fetched. The message never holds credentials.
#[derive(Debug, thiserror::Error)]
#[error("{reason}")]
pub(crate) struct SourceError {
    pub(crate) reason: String,
    /// Another attempt straight away may succeed.
    pub(crate) retryable: bool,
}

impl SourceError {
    pub(crate) fn permanent(reason: String) -> Self {
        Self { reason, retryable: false }
    }

    pub(crate) fn transient(reason: String) -> Self {
        Self { reason, retryable: true }
    }
}

fn quote_all(columns: &[String]) -> String {
    columns
        .iter()
        .map(|name| format!("{:?}", &name[..name.floor_char_boundary(60)]))
        .collect::<Vec<_>>()
        .join(", ")
}
