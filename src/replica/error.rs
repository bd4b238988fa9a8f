//! Why a replica refused a lookup, an edit or a commit.

use serde::Serialize;

use crate::build::LoadError;
use crate::code::Code;
use crate::log::{Generation, Refusal};
use crate::message::{Edge, Message, Remedy, Setting, message};
use crate::set::{LookupError, SetName};
use crate::snapshot::Version;
use crate::store::StoreError;

#[derive(Debug)]
pub(crate) enum Error {
    UnknownSet(String),
    /// The set is left to other replicas, if it exists.
    NotServed(String),
    /// The set has left this replica's configuration.
    Dropped(String),
    NotLoaded(String),
    /// This replica has not reached that generation.
    Behind(Generation),
    /// This replica has gone longer than `--max-stale` without being known to hold the whole log.
    TooStale,
    NoSetToEdit(String),
    BadEdit(Code, Message),
    CannotEditFilter,
    /// The set's key type changed while the edits waited for their commit.
    KeyTypeChanged,
    /// Nothing was committed, since earlier edits are still being applied here.
    EditsBehind,
    /// The sets that a transaction or a condition reads are not at one point of the log, or not at the point
    /// of the commit.
    SetsApart,
    /// The edits are in the entry of that generation, but are not served here yet.
    NotVisible(Generation),
    /// Nothing was committed, since the log has no room until it is sealed, and sealing failed.
    LogFull(Code),
    NoMemoryForEdits,
    NoMemoryForDownload,
    ClockAhead,
    /// The set has edits, which the new list could not have.
    HasEdits,
    /// The named version is not kept. With `None`, the previous version is not kept.
    UnknownVersion(Option<Version>),
    TooManySets(usize),
    Lookup(LookupError),
    Load(LoadError),
    Store(StoreError),
}

/// An error as logs and `/stats` may show it.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct ErrorReport {
    pub(crate) code: Code,
    pub(crate) detail: String,
}

impl Error {
    pub(crate) fn code(&self) -> Code {
        match self {
            Self::UnknownSet(_) | Self::NotServed(_) | Self::Dropped(_) | Self::NoSetToEdit(_) => {
                Code::UnknownSet
            }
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
            Self::KeyTypeChanged => Code::RebuildInProgress,
            Self::LogFull(code) => *code,
            Self::UnknownVersion(_) => Code::UnknownVersion,
            Self::TooManySets(_) => Code::TooLarge,
            Self::Lookup(error) => error.code(),
            Self::Load(error) => error.code(),
            Self::Store(_) | Self::ClockAhead => Code::StoreUnavailable,
        }
    }

    /// The text for whoever made the request.
    pub(crate) fn message(&self) -> Message {
        match self {
            Self::UnknownSet(name) => {
                message!("there is no set named {name}: {}", Remedy::FindOrCreateSet(name))
            }
            Self::NotServed(name) => message!(
                "this replica does not serve a set named {name}: ask one that does, or add it to {}",
                Setting::ONLY_SETS
            ),
            Self::Dropped(name) => message!(
                "the set {name} has been dropped from this replica's config file: ask another replica, or put it back and send SIGHUP"
            ),
            Self::NotLoaded(name) => message!("the set {name} has not loaded: {}", Remedy::WaitForSet(name)),
            Self::Behind(generation) => message!(
                "this replica has not reached generation {generation}: try again, and check that the number came from this fleet; {} shows any list or edits that will not load",
                Remedy::Status
            ),
            Self::TooStale => message!(
                "this replica may have been out of date for longer than {}: use another replica; {} shows what fails",
                Setting::MAX_STALE,
                Remedy::Status
            ),
            Self::NoSetToEdit(name) => {
                let edge = if name == SetName::DEFAULT { Edge::Flags } else { Edge::ConfigFile };
                let start_empty = Setting::START_EMPTY.spell(edge);
                message!(
                    "there is no set named {name}, and an edit creates none: check the name, {}, or start the server with {start_empty} for it",
                    Remedy::CreateSet(name)
                )
            }
            Self::CannotEditFilter => message!(
                "this set is approximate only, and takes no edits: send them to a server that has the full set"
            ),
            Self::KeyTypeChanged => {
                message!(
                    "the set's key type changed while these edits waited, so no edit was made: send them again"
                )
            }
            Self::EditsBehind => message!(
                "this replica is still loading the set or its edits, so no edit was made: try again shortly; {} shows any failure",
                Remedy::Status
            ),
            Self::SetsApart => message!(
                "this replica is still loading a list or edits that the transaction reads or the edit depends on, so it did nothing: try again shortly; {} shows any failure",
                Remedy::Status
            ),
            Self::NotVisible(generation) => message!(
                "the change is stored, as generation {generation}, but this replica does not serve it yet: {} shows why; there is no need to send it again",
                Remedy::Status
            ),
            Self::NoMemoryForDownload => message!(
                "another download would pass {}, as each keeps the version that it began with: try again shortly, or raise it",
                Setting::MAX_MEMORY
            ),
            Self::NoMemoryForEdits => message!(
                "the set's edits, with room to copy them once, would pass {}: raise it, wait for downloads to end or edits to expire, or {}",
                Setting::MAX_MEMORY,
                Remedy::ForgetEdits
            ),
            Self::HasEdits => message!(
                "the set has edits, which a list of another key type, or a filter file, cannot have: save them with GET /edits, and drop them with DELETE /edits, or with {} on a rebuild",
                Setting::CLEAR_EDITS
            ),
            Self::ClockAhead => message!(
                "this replica's clock is over a minute ahead of the store's, so it would drop edits that have not expired: set the clock"
            ),
            Self::UnknownVersion(Some(version)) => {
                message!("version {version} is not kept: GET /versions lists those that are")
            }
            Self::UnknownVersion(None) => {
                message!("no earlier version is kept: GET /versions lists those that are")
            }
            Self::LogFull(_) => message!(
                "earlier edits could not be moved out of the store's log, which is full, so no edit was made: try again shortly; the server's own log shows what fails"
            ),
            Self::BadEdit(_, message) => message.clone(),
            Self::TooManySets(limit) => {
                message!("there are {limit} sets already: delete one, or raise {}", Setting::MAX_SETS)
            }
            Self::Lookup(error) => error.message(),
            Self::Load(error) => error.message(),
            Self::Store(error @ StoreError::Unconfirmed(_)) => {
                message!("{error}: once the store is back, {}", Remedy::RepeatWrite)
            }
            Self::Store(error) => error.to_string().into(),
        }
    }

    /// The text for logs and `/stats`, which quotes nothing from a list.
    pub(crate) fn redacted(&self) -> Message {
        if let Self::Load(error) = self { error.redacted() } else { self.message() }
    }

    pub(super) fn report(&self, edge: Edge) -> ErrorReport {
        ErrorReport { code: self.code(), detail: self.redacted().spell(edge) }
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_error_sends_a_redis_client_to_a_route() {
        let name = || "a".to_owned();
        for error in [
            Error::UnknownSet(name()),
            Error::NotLoaded(name()),
            Error::NoSetToEdit(name()),
            Error::TooStale,
            Error::EditsBehind,
            Error::SetsApart,
            Error::NotVisible(Generation(1)),
            Error::NoMemoryForEdits,
            Error::Lookup(LookupError::ApproximateOnly),
            Error::Store(StoreError::Unconfirmed(name())),
        ] {
            let names_route = |edge| error.message().spell(edge).contains(" /");
            assert!(names_route(Edge::Query) && !names_route(Edge::Redis), "{error:?}");
        }
    }
}
