//! Why the log does not take a change.

use crate::snapshot::Version;

#[derive(Clone, Debug)]
pub(crate) enum Refusal {
    UnknownSet(String),
    TooManySets(usize),
    /// The named version is not kept. With `None`, the previous version is not kept.
    UnknownVersion(Option<Version>),
    /// The set has edits, which the new list could not have.
    HasEdits,
}
