//! Why an input did not become a snapshot.

use std::io;
use std::time::Duration;

use crate::code::Code;
use crate::fks::BuildError;
use crate::message::{Message, Setting, message};
use crate::snapshot::{Meta, SnapshotError};
use crate::sorted;
use crate::source::{ListError, Origin, Report, STRICT, SourceError, Suggestion, Warnings};

#[derive(Debug)]
pub(crate) enum LoadError {
    /// A source could not be read. The string is the source's name.
    Source(String, SourceError),
    List(ListError),
    Snapshot(SnapshotError),
    /// A ready-made snapshot has these options, and others were asked for.
    OtherOptions(Meta),
    /// An error in one of several sources, with the source's index. The message names the source.
    InSource(usize, Box<LoadError>),
}

/// Like [`LoadError::from_io`], but gives a [`ListError`].
pub(super) fn refusal(error: io::Error) -> ListError {
    error.downcast().unwrap_or_else(|error| BuildError::Memory(error).into())
}

impl LoadError {
    /// Unwraps a [`ListError`] that `error` carries. Any other error means that the system refused
    /// memory or a thread.
    pub(crate) fn from_io(error: io::Error) -> Self {
        Self::List(refusal(error))
    }

    /// Refuses a list that has any warning but a notice, as the option `strict` requires.
    pub(super) fn refuse_any(warnings: &Warnings, report: Option<&Report>) -> Result<(), Self> {
        let Some(first) = warnings.serious().next() else { return Ok(()) };
        let count = warnings.serious().count();
        let reason = first.map(|first| {
            message!(
                "{} refuses a list with warnings, and this has {count}. The first is: {}",
                STRICT.on(),
                first
            )
        });
        Err(ListError::Misread(reason, report.map(|report| report.suggestion.clone()).unwrap_or_default())
            .into())
    }

    /// Adds the name of the file that the error is about.
    pub(super) fn about(self, name: &str) -> Self {
        match self {
            Self::List(error) => Self::List(error.about(name)),
            Self::Snapshot(_) | Self::OtherOptions(_) => {
                ListError::Invalid(self.message().about(name)).into()
            }
            other => other,
        }
    }

    /// Attributes the error to `origin`. `index` is the source's place, if the set has several sources.
    pub(super) fn blame(self, origin: &Origin, index: Option<usize>) -> Self {
        let error = match self {
            Self::List(ListError::Transport(error)) => Self::Source(origin.to_string(), error),
            other => other,
        };
        match index {
            Some(index) => Self::InSource(index, error.about(&origin.to_string()).into()),
            None => error,
        }
    }

    /// The index of the source that is at fault, if the load had several.
    pub(crate) fn source_index(&self) -> Option<usize> {
        if let Self::InSource(index, _) = self { Some(*index) } else { None }
    }

    /// How soon another attempt may succeed.
    pub(super) fn retry_after(&self) -> Option<Duration> {
        match self {
            Self::Source(_, error) => error.retry_after,
            Self::InSource(_, error) => error.retry_after(),
            _ => None,
        }
    }

    pub(super) fn needs_domain(&self) -> bool {
        match self {
            Self::List(ListError::NeedsDomain) => true,
            Self::InSource(_, error) => error.needs_domain(),
            _ => false,
        }
    }

    pub(crate) fn suggestion(&self) -> Option<&Suggestion> {
        match self {
            Self::List(ListError::Misread(_, suggestion)) => Some(suggestion),
            Self::InSource(_, error) => error.suggestion(),
            _ => None,
        }
    }

    pub(crate) fn code(&self) -> Code {
        match self {
            Self::Source(..) => Code::SourceFailed,
            Self::List(ListError::TooLarge(_)) => Code::TooLarge,
            Self::List(ListError::Guarded(_)) => Code::GuardRefused,
            Self::List(ListError::Memory(_)) => Code::InsufficientMemory,
            Self::List(ListError::Spill(_)) => Code::SpillFailed,
            Self::List(_) | Self::Snapshot(_) => Code::InvalidList,
            Self::OtherOptions(_) => Code::InvalidRequest,
            Self::InSource(_, error) => error.code(),
        }
    }

    /// The message for whoever supplied the list. It may quote the list.
    pub(crate) fn message(&self) -> Message {
        match self {
            Self::Source(origin, error) => message!("the source {origin} could not be read: {error}"),
            Self::List(error) => error.message(),
            Self::InSource(_, error) => error.message(),
            Self::Snapshot(error) => error.to_string().into(),
            Self::OtherOptions(Meta { key_type, delta, .. }) => message!(
                "the snapshot was built with key type {key_type} and delta {delta}, and the options give another type or delta: drop those options, or build it again from its list"
            ),
        }
    }

    /// The message for logs and `/stats`. It quotes nothing from the list.
    pub(crate) fn redacted(&self) -> Message {
        self.message().redacted()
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

impl From<sorted::BuildError> for ListError {
    fn from(error: sorted::BuildError) -> Self {
        match error {
            sorted::BuildError::Memory(error) => refusal(error),
            other => Self::invalid(message!("{other}, with {}", Setting::LAYOUT.set_to("table"))),
        }
    }
}
