//! Why a lookup or a change was refused.

use crate::build::LoadError;
use crate::code::Code;
use crate::log::Refusal;
use crate::message::{Edge, Message, Setting, message};
use crate::set::LookupError;
use crate::set::SetName;
use crate::snapshot::Version;
use crate::source::Role;
use crate::store::StoreError;

#[derive(Debug)]
pub(crate) enum Error {
    UnknownSet(String),
    /// It is left to other replicas, if it exists.
    NotServed(String),
    NotLoaded(String),
    /// This replica has not reached that generation.
    Behind(u64),
    /// It has not been known to hold the whole log for longer than it may.
    TooStale,
    NoSetToEdit(String),
    BadEdit(Code, Message),
    CannotEditFilter,
    /// While edits waited for their commit.
    KeyTypeChanged,
    /// Nothing was committed, since earlier edits are still being applied here.
    EditsBehind,
    /// One set has edits of a commit whose other edits are still being applied.
    SetsApart,
    /// The edits are in the entry of that generation.
    NotVisible(u64),
    NoMemoryForEdits,
    NoMemoryForDownload,
    /// The new list could not have them.
    HasEdits,
    ClockAhead,
    Busy,
    OptionsChanged,
    /// Another replica applied others while an upload's were read.
    AllowlistsChanged,
    /// The source may have been applied by another replica while it was read here, so it must be read again.
    Superseded,
    /// An upload, rollback or delete landed while the source was read, and stands.
    Overridden,
    NoSource,
    NoStore,
    /// The version that was named, or with `None` the previous one, is not kept.
    UnknownVersion(Option<Version>),
    /// With the live version.
    VersionMismatch(Option<Version>),
    /// The request was not to be made while this version is live.
    VersionExists(Version),
    Guard(Message),
    /// About the source at that place among several.
    SourceGuard(usize, Message),
    /// It is an allowlist that is at fault.
    Allowlist(Box<Error>),
    TooManySets(usize),
    Lookup(LookupError),
    Load(LoadError),
    Store(StoreError),
}

impl Error {
    pub(crate) fn code(&self) -> Code {
        match self {
            Self::UnknownSet(_) | Self::NotServed(_) | Self::NoSetToEdit(_) => Code::UnknownSet,
            Self::NotLoaded(_)
            | Self::Behind(_)
            | Self::TooStale
            | Self::EditsBehind
            | Self::SetsApart
            | Self::NotVisible(_) => Code::NotReady,
            Self::CannotEditFilter => Code::ApproximateOnly,
            Self::NoMemoryForEdits | Self::Store(StoreError::NoMemory(_)) => Code::InsufficientMemory,
            Self::NoMemoryForDownload => Code::Overloaded,
            Self::BadEdit(code, _) => *code,
            Self::HasEdits => Code::HasEdits,
            Self::Busy
            | Self::OptionsChanged
            | Self::KeyTypeChanged
            | Self::AllowlistsChanged
            | Self::Superseded
            | Self::Overridden => Code::RebuildInProgress,
            Self::NoSource => Code::NoSource,
            Self::NoStore => Code::NoStore,
            Self::UnknownVersion(_) => Code::UnknownVersion,
            Self::VersionMismatch(_) | Self::VersionExists(_) => Code::VersionMismatch,
            Self::Guard(_) | Self::SourceGuard(..) => Code::GuardRefused,
            Self::Allowlist(error) => error.code(),
            Self::TooManySets(_) => Code::TooLarge,
            Self::Lookup(error) => error.code(),
            Self::Load(error) => error.code(),
            Self::Store(_) | Self::ClockAhead => Code::StoreUnavailable,
        }
    }

    /// For whoever made the request.
    pub(crate) fn message(&self) -> Message {
        match self {
            Self::UnknownSet(name) => message!(
                "there is no set named {name}: GET /sets lists them, and an upload to /sets/{name}/rebuild creates it"
            ),
            Self::NotServed(name) => message!(
                "this replica does not serve a set named {name}: ask one that does, or add it to {}",
                Setting::ONLY_SETS
            ),
            Self::NotLoaded(name) => message!(
                "the set {name} has not loaded: try again shortly, or upload a list with POST /sets/{name}/rebuild; /sets/{name}/stats shows any failure"
            ),
            Self::Behind(generation) => message!(
                "this replica has not reached generation {generation}: try again, and check that the number came from this fleet"
            ),
            Self::TooStale => message!(
                "this replica has not been known to hold the whole log within {}: use another replica; /stats shows what fails",
                Setting::MAX_STALE
            ),
            Self::NoSetToEdit(name) => {
                let edge = if name == SetName::DEFAULT { Edge::Flags } else { Edge::ConfigFile };
                let start_empty = Setting::START_EMPTY.spell(edge);
                message!(
                    "there is no set named {name}, and an edit creates none: check the name, upload a list to /sets/{name}/rebuild, or start the server with {start_empty} for it"
                )
            }
            Self::CannotEditFilter => message!(
                "this set is approximate only, and takes no edits: send them to a server that has the full set"
            ),
            Self::KeyTypeChanged => {
                message!(
                    "the set's key type changed while these edits waited, so none was made: send them again"
                )
            }
            Self::EditsBehind => message!(
                "this replica is still loading the set or its edits, so none was made: try again shortly; /stats shows any failure"
            ),
            Self::SetsApart => message!(
                "this replica is still applying edits to one of these sets: try again shortly; /stats shows any failure"
            ),
            Self::NotVisible(generation) => message!(
                "the change is stored, as generation {generation}, but this replica does not serve it yet: /stats shows why; sending it again does no harm"
            ),
            Self::NoMemoryForDownload => message!(
                "another download would pass {}, as each keeps the version that it began with: try again shortly, or raise it",
                Setting::MAX_MEMORY
            ),
            Self::NoMemoryForEdits => message!(
                "the set's edits, with room to copy them once, would pass {}: raise it, wait for downloads to end or edits to expire, or forget some with DELETE /sets/SET/edits?key=KEY",
                Setting::MAX_MEMORY
            ),
            Self::HasEdits => message!(
                "the set has edits, which a list of another key type, or a filter file, cannot have: save them with GET /edits, and drop them with DELETE /edits, or with {} on a rebuild",
                Setting::CLEAR_EDITS
            ),
            Self::ClockAhead => message!(
                "this replica's clock is over a minute ahead of the store's, so it would drop edits that have not expired: set the clock"
            ),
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
            Self::NoSource => message!(
                "this set has no source that can be read again: send the list as the body, as in curl --data-binary @list.txt"
            ),
            Self::NoStore => message!(
                "there is no store, so no earlier version is kept: start the server with {}, or upload the old list",
                Setting::STORE
            ),
            Self::UnknownVersion(Some(version)) => {
                message!("version {version} is not kept: GET /versions lists those that are")
            }
            Self::UnknownVersion(None) => {
                message!("no earlier version is kept: GET /versions lists those that are")
            }
            Self::VersionMismatch(live) => {
                let live = live.map_or("none".into(), String::from);
                message!(
                    "If-Match does not name the live version, which is {live}: look at what changed, then try again"
                )
            }
            Self::VersionExists(live) => message!(
                "the set has the version {live}, which If-None-Match rules out: drop that header to replace it"
            ),
            Self::Guard(message) | Self::SourceGuard(_, message) | Self::BadEdit(_, message) => {
                message.clone()
            }
            Self::TooManySets(limit) => {
                message!("there are {limit} sets already: delete one, or raise {}", Setting::MAX_SETS)
            }
            Self::Allowlist(error) => error.message(),
            Self::Lookup(error) => error.message(),
            Self::Load(error) => error.message(),
            Self::Store(error) => error.to_string().into(),
        }
    }

    /// For logs and `/stats`: it quotes nothing from the list.
    pub(crate) fn redacted(&self) -> Message {
        match self {
            Self::Load(error) => error.redacted(),
            Self::Allowlist(error) => error.redacted(),
            other => other.message(),
        }
    }

    /// The place of the source that is at fault, if one of several with that `role` is.
    pub(super) fn source_index(&self, role: Role) -> Option<usize> {
        match (self, role) {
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

impl From<LookupError> for Error {
    fn from(error: LookupError) -> Self {
        Self::Lookup(error)
    }
}

impl From<LoadError> for Error {
    fn from(error: LoadError) -> Self {
        Self::Load(error)
    }
}

impl From<StoreError> for Error {
    fn from(error: StoreError) -> Self {
        Self::Store(error)
    }
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::UnknownSet(name) => Self::UnknownSet(name),
            Refusal::TooManySets(limit) => Self::TooManySets(limit),
            Refusal::UnknownVersion(version) => Self::UnknownVersion(version),
            Refusal::HasEdits => Self::HasEdits,
        }
    }
}
