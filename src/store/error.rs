//! Why the store could not be used.

use bytesize::ByteSize;

#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum StoreError {
    #[error("the store failed ({0}): check that it exists, and is reachable, writable and not full")]
    Unavailable(String),
    #[error("the store did not confirm the write ({0}), so it may yet take effect")]
    Unconfirmed(String),
    #[error(
        "the store has no atomic create, as it does not honour If-None-Match, so one write could erase another: use a store with conditional writes"
    )]
    NoAtomicCreate,
    #[error(
        "the store's log has been begun anew, and lacks the set {0} or its edits: restore the store, or upload that set through a new replica; if it has edits, or to accept the loss, then restart with an empty cache"
    )]
    BegunAnew(String),
    #[error(
        "the store's log has vanished: restore the store, or restart with an empty cache to accept it as it is"
    )]
    Vanished,
    #[error("the store's log entry {0} {1}")]
    BadEntry(u64, String),
    #[error("the stored object {0} is unusable: {1}")]
    BadSnapshot(String, String),
    #[error("reading or writing the store's edits needs {} more than the memory limit leaves: raise --max-memory", ByteSize(*.0))]
    NoMemory(u64),
    #[error("{0}")]
    Setup(String),
}

impl From<object_store::Error> for StoreError {
    fn from(error: object_store::Error) -> Self {
        Self::Unavailable(error.to_string())
    }
}

impl StoreError {
    /// The entry `number` is in the log, and the entries between `below` and `number` are not.
    pub(crate) fn gap(below: u64, number: u64) -> Self {
        let remedy = format!(
            "follows a gap after entry {below}: if files were lost, put them back; if it was written during a restore, delete it"
        );
        Self::BadEntry(number, remedy)
    }

    pub(crate) fn moved_on() -> Self {
        Self::Unavailable("the log moved far on as it was read".into())
    }

    /// An entry was created, and there is no telling whether it counts.
    pub(crate) fn overtaken() -> Self {
        Self::Unconfirmed("the log was replaced, or moved far on, during the write".into())
    }

    /// The same failure, of a write that may have landed.
    pub(crate) fn unconfirmed(self) -> Self {
        match self {
            Self::Unavailable(cause) => Self::Unconfirmed(cause),
            Self::NoMemory(_) => Self::Unconfirmed(self.to_string()),
            other => other,
        }
    }
}
