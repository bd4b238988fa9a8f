//! The rule that every answer follows: edits, then exceptions, then the list. In a set that protects its
//! exceptions, they come before the adds too.
//!
//! [`decide`] is the only statement of that order. Lookups, explanations, counts and exports differ only
//! in how they search each of the three parts, and in what they read off the [`Decision`].

use crate::edits::{Action, Edit};

/// Which entry decided. A caller that needs only yes or no uses an [`Action`] for `E`, and `()` for `K`.
pub(super) enum Decision<E, K> {
    /// The most specific edit in force that matches.
    Edit(E),
    /// The most specific exception that matches. An entry of the list, or an add, matches too.
    Exception(K),
    /// The most specific entry of the list that matches.
    Listed(K),
    /// Neither an edit nor an entry of the list matches.
    Unlisted,
}

/// Each argument is the best match in one part of a set. A search is made only if its result matters.
#[inline(always)]
pub(super) fn decide<E: Copy + Into<Action>, K>(
    edit: Option<E>,
    protects_exceptions: bool,
    find_exception: impl FnOnce() -> Option<K>,
    find_listed: impl FnOnce() -> Option<K>,
) -> Decision<E, K> {
    if let Some(edit) = edit {
        let exception =
            if protects_exceptions && edit.into() == Action::Add { find_exception() } else { None };
        return exception.map_or(Decision::Edit(edit), Decision::Exception);
    }
    // An exception changes the answer only for a listed key, so no other key pays for that search.
    let Some(listed) = find_listed() else { return Decision::Unlisted };
    match find_exception() {
        Some(exception) => Decision::Exception(exception),
        None => Decision::Listed(listed),
    }
}

impl<E: Copy + Into<Action>, K> Decision<E, K> {
    #[inline(always)]
    pub(super) fn is_member(&self) -> bool {
        match *self {
            Self::Edit(edit) => edit.into() == Action::Add,
            Self::Listed(_) => true,
            Self::Exception(_) | Self::Unlisted => false,
        }
    }
}

impl<K> Decision<Edit<'_>, K> {
    /// Whether `entry`, which this decision is about, is a member and has no edit of its own. Counts and
    /// exports take such an entry from the list, and an added entry from the edits, so that none comes twice.
    pub(super) fn is_unedited_member(&self, entry: &[u8]) -> bool {
        self.is_member() && !matches!(self, Self::Edit(edit) if edit.entry() == entry)
    }
}
