//! What can go wrong between a source's name and its keys.

use std::io;

use crate::message::{Message, message};

/// The input arrived, or began to, and is not a usable list.
#[derive(Debug, thiserror::Error)]
#[error("{}", self.message())]
pub(crate) enum ListError {
    Invalid(Message),
    /// The columns are apart from the reason because they may be keys, which must stay out of logs.
    Column {
        reason: Message,
        columns: Vec<String>,
    },
    TooLarge(Message),
    Memory(Message),
    /// The bytes stopped coming.
    Transport(#[from] SourceError),
}

impl ListError {
    pub(crate) fn invalid(reason: impl Into<Message>) -> Self {
        Self::Invalid(reason.into())
    }

    pub(super) fn at(line: u64, reason: impl Into<Message>) -> Self {
        let reason = reason.into();
        Self::Invalid(message!("line {line}: {}", reason))
    }

    /// For whoever supplied the list.
    pub(crate) fn message(&self) -> Message {
        match self {
            Self::Invalid(message) | Self::TooLarge(message) | Self::Memory(message) => message.clone(),
            Self::Column { reason, columns } => {
                let columns = quote_all(columns);
                message!("{}. The columns are: {columns}", reason)
            }
            Self::Transport(error) => error.to_string().into(),
        }
    }

    /// For logs and `/stats`: it quotes nothing from the list.
    pub(crate) fn redacted(&self) -> Message {
        match self {
            Self::Column { reason, .. } => message!("{} (`memberd inspect` lists the columns)", reason),
            other => other.message(),
        }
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
