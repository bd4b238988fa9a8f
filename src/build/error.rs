//! Why an input did not become a snapshot.

use std::io;

use crate::code::Code;
use crate::fks::BuildError;
use crate::message::{Message, Setting, message};
use crate::snapshot::{Meta, SnapshotError};
use crate::source::{ListError, SourceError};

#[derive(Debug)]
pub(crate) enum LoadError {
    /// With the source's name.
    Source(String, SourceError),
    List(ListError),
    Snapshot(SnapshotError),
    /// A ready-made snapshot has these options, and others were asked for.
    OtherOptions(Meta),
}

impl LoadError {
    /// The system refused memory or a thread.
    pub(crate) fn allocation(error: io::Error) -> Self {
        Self::List(BuildError::Memory(error).into())
    }

    pub(crate) fn code(&self) -> Code {
        match self {
            Self::Source(..) => Code::SourceFailed,
            Self::List(ListError::TooLarge(_)) => Code::TooLarge,
            Self::List(ListError::Memory(_)) => Code::InsufficientMemory,
            Self::List(_) | Self::Snapshot(_) => Code::InvalidList,
            Self::OtherOptions(_) => Code::InvalidRequest,
        }
    }

    /// For whoever supplied the list.
    pub(crate) fn message(&self) -> Message {
        match self {
            Self::Source(origin, error) => message!("the source {origin} could not be read: {error}"),
            Self::List(error) => error.message(),
            Self::Snapshot(error) => error.to_string().into(),
            Self::OtherOptions(Meta { key_type, delta, .. }) => message!(
                "the snapshot was built with key type {key_type} and delta {delta}, and other values were asked for: build it again from its list, or ask for these"
            ),
        }
    }

    /// For logs and `/stats`: it quotes nothing from the list.
    pub(crate) fn redacted(&self) -> Message {
        match self {
            Self::List(error) => error.redacted(),
            other => other.message(),
        }
    }
}

impl From<ListError> for LoadError {
    fn from(error: ListError) -> Self {
        Self::List(error)
    }
}

impl From<SnapshotError> for LoadError {
    fn from(error: SnapshotError) -> Self {
        Self::List(match error {
            SnapshotError::Io(error) => error.into(),
            SnapshotError::Memory(_) => {
                ListError::Memory(message!("{error}: free some, or use {}", Setting::MMAP))
            }
            other => return Self::Snapshot(other),
        })
    }
}

impl From<BuildError> for ListError {
    fn from(error: BuildError) -> Self {
        match error {
            BuildError::Memory(_) => Self::Memory(error.to_string().into()),
            other => Self::TooLarge(other.to_string().into()),
        }
    }
}
