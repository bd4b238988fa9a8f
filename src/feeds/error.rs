//! Why a change to a set's list was refused.

use crate::build::LoadError;
use crate::code::Code;
use crate::edits::Time;
use crate::log::Refusal;
use crate::message::{Edge, Message, Setting, message};
use crate::replica::{self, ErrorReport};
use crate::snapshot::Version;
use crate::source::Role;
use crate::store::StoreError;

#[derive(Debug)]
pub(crate) enum Error {
    Busy,
    OptionsChanged,
    /// Another replica applied other allowlists while an upload's allowlists were read.
    AllowlistsChanged,
    /// Another replica may have applied the source while it was read here, so it must be read again.
    Superseded,
    /// An upload, rollback or delete landed while the source was read, and stands.
    Overridden,
    /// A rollback holds the list until this time.
    Held(Time),
    NoSource,
    NoStore,
    Panicked,
    /// The request demands another live version than this one.
    VersionMismatch(Option<Version>),
    /// The request was not to be made while this version is live.
    VersionExists(Version),
    Guard(Message),
    /// A guard refused the source at that place among several.
    SourceGuard(usize, Message),
    /// An allowlist is at fault.
    Allowlist(Box<Error>),
    /// A source that is to be kept is at fault, and the text says why it could not be kept.
    NotKept(Box<Error>, &'static str),
    Load(LoadError),
    Replica(replica::Error),
}

impl Error {
    pub(crate) fn code(&self) -> Code {
        match self {
            Self::Busy
            | Self::OptionsChanged
            | Self::AllowlistsChanged
            | Self::Superseded
            | Self::Overridden => Code::RebuildInProgress,
            Self::Panicked => Code::SourceFailed,
            Self::Held(_) => Code::Held,
            Self::NoSource => Code::NoSource,
            Self::NoStore => Code::NoStore,
            Self::VersionMismatch(_) | Self::VersionExists(_) => Code::VersionMismatch,
            Self::Guard(_) | Self::SourceGuard(..) => Code::GuardRefused,
            Self::Allowlist(error) | Self::NotKept(error, _) => error.code(),
            Self::Load(error) => error.code(),
            Self::Replica(error) => error.code(),
        }
    }

    /// The text for whoever made the request.
    pub(crate) fn message(&self) -> Message {
        match self {
            Self::Busy => message!("another change to this set is in progress: try again when it ends"),
            Self::OptionsChanged => message!(
                "another replica changed the set's key type or delta while this list was read: send it again"
            ),
            Self::AllowlistsChanged => {
                message!(
                    "another replica changed the set's allowlists while this list was built: send it again"
                )
            }
            Self::Superseded => message!(
                "other writes changed the set while its source was read, so what was read may be out of date: try again"
            ),
            Self::Overridden => message!(
                "an upload, rollback or delete landed while the source was read, and stands: rebuild again to apply the source over it"
            ),
            Self::Held(end) => message!(
                "a rollback holds this set's list until {end}: wait, or rebuild with {} to take the new list, or with {} to keep this one",
                Setting::END_HOLD,
                Setting::ALLOWLISTS_ONLY
            ),
            Self::NoSource => message!(
                "this set has no source that can be read again: send the list as the body, as in curl --data-binary @list.txt"
            ),
            Self::NoStore => message!(
                "there is no store, so no earlier version is kept: start the server with {}, or upload the old list",
                Setting::STORE
            ),
            Self::VersionMismatch(live) => {
                let live = live.map_or("none".into(), String::from);
                message!(
                    "If-Match does not name the live version, which is {live}: look at what changed, then try again"
                )
            }
            Self::VersionExists(live) => message!(
                "the set has the version {live}, which If-None-Match rules out: drop that header to replace it"
            ),
            Self::Panicked => message!(
                "reading the source met a bug in memberd: report it with the panic that the log shows"
            ),
            Self::Guard(message) | Self::SourceGuard(_, message) => message.clone(),
            Self::Allowlist(error) => error.message(),
            Self::NotKept(error, obstacle) => not_kept(error.message(), obstacle),
            Self::Load(error) => error.message(),
            Self::Replica(error) => error.message(),
        }
    }

    /// The text for logs and `/stats`, which quotes nothing from a list.
    pub(super) fn redacted(&self) -> Message {
        match self {
            Self::Load(error) => error.redacted(),
            Self::Allowlist(error) => error.redacted(),
            Self::NotKept(error, obstacle) => not_kept(error.redacted(), obstacle),
            Self::Replica(error) => error.redacted(),
            other => other.message(),
        }
    }

    pub(super) fn report(&self, edge: Edge) -> ErrorReport {
        ErrorReport { code: self.code(), detail: self.redacted().spell(edge) }
    }

    /// After a failure of the store, the change may yet take effect. After any other error it cannot.
    pub(crate) fn is_store_failure(&self) -> bool {
        matches!(self, Self::Replica(replica::Error::Store(_)))
    }

    /// The place of the source that is at fault, if one of several with that `role` is.
    pub(super) fn source_index(&self, role: Role) -> Option<usize> {
        match (self, role) {
            (Self::NotKept(error, _), _) => error.source_index(role),
            (Self::Allowlist(error), Role::Exception) => error.source_index(Role::Member),
            (&Self::SourceGuard(index, _) | &Self::Load(LoadError::InSource(index, _)), Role::Member) => {
                Some(index)
            }
            _ => None,
        }
    }

    /// Makes it an error of a source with that `role`.
    pub(super) fn of_role(self, role: Role) -> Self {
        if role == Role::Exception { Self::Allowlist(self.into()) } else { self }
    }

    /// Whether the same input may succeed later.
    pub(super) fn is_retryable(&self) -> bool {
        matches!(
            self.code(),
            Code::RebuildInProgress
                | Code::Held
                | Code::StoreUnavailable
                | Code::SourceFailed
                | Code::InsufficientMemory
                | Code::SpillFailed
        )
    }

    pub(super) fn is_out_of_memory(&self) -> bool {
        self.code() == Code::InsufficientMemory
    }
}

fn not_kept(reason: Message, obstacle: &'static str) -> Message {
    message!("{}. Its earlier entries were not kept, as {obstacle}", reason)
}

impl From<LoadError> for Error {
    fn from(error: LoadError) -> Self {
        Self::Load(error)
    }
}

impl From<replica::Error> for Error {
    fn from(error: replica::Error) -> Self {
        Self::Replica(error)
    }
}

impl From<StoreError> for Error {
    fn from(error: StoreError) -> Self {
        Self::Replica(error.into())
    }
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        Self::Replica(refusal.into())
    }
}
