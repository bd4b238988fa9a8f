//! Why the store could not be used.

#[derive(Debug, thiserror::Error)]
pub(crate) enum StoreError {
    #[error("the store failed ({0}): check that it exists, and is reachable, writable and not full")]
    Unavailable(String),
    #[error(
        "the store did not confirm the write ({0}), so it may yet take effect: check /versions once the store is back"
    )]
    Unconfirmed(String),
    #[error(
        "the store has no atomic create, as it does not honour If-None-Match, so one write could erase another: use a store with conditional writes"
    )]
    NoAtomicCreate,
    #[error(
        "the store's log has been begun anew, and lacks the set {0}: restore the store, upload that set through a new replica, or restart with an empty cache to accept the loss"
    )]
    BegunAnew(String),
    #[error("the store's log entry {0} {1}")]
    BadEntry(u64, String),
    #[error("the stored object {0} is unusable: {1}")]
    BadSnapshot(String, String),
    #[error("{0}")]
    Setup(String),
}

impl From<object_store::Error> for StoreError {
    fn from(error: object_store::Error) -> Self {
        Self::Unavailable(error.to_string())
    }
}

impl StoreError {
    /// The same failure, of a write that may have landed.
    pub(super) fn unconfirmed(self) -> Self {
        match self {
            Self::Unavailable(cause) => Self::Unconfirmed(cause),
            other => other,
        }
    }
}
