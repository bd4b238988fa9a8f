//! Why a lookup or a change was refused.

use crate::code::Code;
use crate::fks::BuildError;
use crate::key::KeyError;
use crate::sample::Mismatch;
use crate::snapshot::SnapshotError;
use crate::source::{ListError, SourceError};
use crate::store::StoreError;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("there is no set named {0}: GET /sets lists them, and an upload to /sets/{0}/rebuild creates it")]
    UnknownSet(String),
    #[error(
        "the set {0} has not loaded: try again shortly, or upload a list with POST /rebuild; /stats shows any failure"
    )]
    NotLoaded(String),
    #[error(
        "this replica has not reached generation {0}: try again, and check that the number came from this fleet"
    )]
    Behind(u64),
    #[error("{}{error}", position.map(|position| format!("the key at position {position} is ")).unwrap_or_else(|| "the key is ".into()))]
    InvalidKey { position: Option<usize>, error: KeyError },
    #[error("the key{} is longer than {limit} bytes: send a shorter one, or raise --max-key-bytes", position.map(|position| format!(" at position {position}")).unwrap_or_default())]
    KeyTooLong { position: Option<usize>, limit: usize },
    #[error("this set is approximate only and holds no keys: ask /bloom, or a server that has the full set")]
    ApproximateOnly,
    #[error("another change to this set is in progress: try again when it ends")]
    Busy,
    #[error("another replica changed the set's key type or delta while this list was read: send it again")]
    OptionsChanged,
    #[error(
        "this set has no source that can be read again: send the list as the body, as in curl --data-binary @list.txt"
    )]
    NoSource,
    #[error(
        "there is no store, so no earlier version is kept: start the server with --store, or upload the old list"
    )]
    NoStore,
    #[error("{0}: GET /versions lists those that are kept")]
    UnknownVersion(String),
    #[error("If-Match does not name the live version, which is {0}: look at what changed, then try again")]
    VersionMismatch(String),
    #[error("{0}")]
    Guard(String),
    #[error("{0}")]
    Conflicting(String),
    #[error("there are {0} sets already: delete one, or raise --max-sets")]
    TooManySets(usize),
    #[error("the source {0} could not be read: {1}")]
    Source(String, SourceError),
    #[error(transparent)]
    List(#[from] ListError),
    #[error(transparent)]
    Snapshot(SnapshotError),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Samples(#[from] Mismatch),
}

impl Error {
    /// The stable name that clients and `/stats` see.
    pub(crate) fn code(&self) -> Code {
        match self {
            Self::UnknownSet(_) => Code::UnknownSet,
            Self::NotLoaded(_) | Self::Behind(_) => Code::NotReady,
            Self::InvalidKey { .. } => Code::InvalidKey,
            Self::KeyTooLong { .. } | Self::TooManySets(_) | Self::List(ListError::TooLarge(_)) => {
                Code::TooLarge
            }
            Self::ApproximateOnly => Code::ApproximateOnly,
            Self::Busy | Self::OptionsChanged => Code::RebuildInProgress,
            Self::NoSource => Code::NoSource,
            Self::NoStore => Code::NoStore,
            Self::UnknownVersion(_) => Code::UnknownVersion,
            Self::VersionMismatch(_) => Code::VersionMismatch,
            Self::Guard(_) => Code::GuardRefused,
            Self::Conflicting(_) | Self::Samples(_) => Code::InvalidRequest,
            Self::Source(..) => Code::SourceFailed,
            Self::List(ListError::Memory(_)) | Self::Snapshot(SnapshotError::Memory(_)) => {
                Code::InsufficientMemory
            }
            Self::List(_) | Self::Snapshot(_) => Code::InvalidList,
            Self::Store(_) => Code::StoreUnavailable,
        }
    }

    /// The message for logs and `/stats`, without anything quoted from the list.
    pub(crate) fn redacted(&self) -> String {
        match self {
            Self::List(ListError::Column { reason, .. }) => {
                format!("{reason} (`memberd inspect` lists the columns)")
            }
            other => other.to_string(),
        }
    }

    /// Whether the same input may succeed later.
    pub(super) fn is_retryable(&self) -> bool {
        matches!(self, Self::Busy | Self::OptionsChanged | Self::Store(_) | Self::Source(..))
            || self.is_out_of_memory()
    }

    pub(super) fn is_out_of_memory(&self) -> bool {
        matches!(self, Self::List(ListError::Memory(_)) | Self::Snapshot(SnapshotError::Memory(_)))
    }
}

impl From<SnapshotError> for Error {
    fn from(error: SnapshotError) -> Self {
        match error {
            SnapshotError::Io(error) => Self::List(error.into()),
            other => Self::Snapshot(other),
        }
    }
}

pub(super) fn build_failure(error: BuildError) -> ListError {
    match error {
        BuildError::Memory(_) => ListError::Memory(error.to_string()),
        other => ListError::TooLarge(other.to_string()),
    }
}
