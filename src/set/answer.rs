//! What a lookup tells of one key.

use std::collections::HashSet;

use crate::edits::Time;
use crate::labels::{Label, Names};

pub(crate) struct Answer<'a> {
    pub(crate) found: bool,
    /// The entry that decided. It is `None` if the list has the key itself, or if nothing matches the key.
    pub(crate) reason: Option<Reason>,
    /// A member's value. It is the deciding entry's, or for an add with no value the list's.
    pub(crate) value: Option<&'a [u8]>,
    /// It is `None` unless the set tracks its sources.
    pub(crate) sources: Option<Listings<'a>>,
    /// The source of the exception that decided, if the set tracks its sources.
    pub(crate) except_source: Option<&'a str>,
}

/// The entry that gave an answer, in its usual spelling.
pub(crate) enum Reason {
    Match(String),
    Exception(String),
    Edit { entry: String, expires: Time },
}

impl Answer<'_> {
    /// The word that replies use for the deciding entry, and the entry itself.
    pub(crate) fn reason(&self) -> Option<(&'static str, &str)> {
        Some(match self.reason.as_ref()? {
            Reason::Match(entry) => ("match", entry),
            Reason::Exception(entry) => ("except", entry),
            Reason::Edit { entry, .. } => ("edit", entry),
        })
    }
}

/// The entries of the list that match a key, whatever has overruled them.
pub(crate) struct Listings<'a> {
    pub(super) names: &'a Names,
    /// Each entry in its usual spelling, with its label. The most specific entry comes first.
    pub(super) entries: Vec<(String, Label<'a>)>,
}

/// One source that lists a key, with the most specific of its entries that match.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Listing<'a> {
    pub(crate) name: &'a str,
    pub(crate) entry: &'a str,
    pub(crate) value: Option<&'a [u8]>,
}

impl Listings<'_> {
    /// Each source once: by the most specific entry first, and then in the order of the configuration.
    pub(crate) fn iter(&self) -> impl Iterator<Item = Listing<'_>> {
        let mut seen = (self.entries.len() > 1).then(HashSet::new);
        let marks =
            self.entries.iter().flat_map(|(entry, label)| label.marks().map(move |mark| (entry, mark)));
        marks
            .filter(move |(_, mark)| seen.as_mut().is_none_or(|seen| seen.insert(mark.source)))
            .map(|(entry, mark)| Listing { name: self.names.of(mark.source), entry, value: mark.value })
    }
}

/// The answers to a batch, with the value of each member that has one.
pub(crate) struct Values<'a> {
    pub(crate) members: Vec<bool>,
    pub(crate) values: Vec<Option<&'a [u8]>>,
}
