//! What a lookup tells of one key.

use std::collections::HashSet;

use crate::edits::Edit;
use crate::key::KeyType;
use crate::matching::Entries;

pub(crate) struct Answer<'a> {
    pub(crate) found: bool,
    /// The entry that decided. It is `None` if the list has the key itself, or if nothing matches the key.
    pub(crate) reason: Option<Reason<'a>>,
    /// A member's value. It is the deciding entry's, or for an add with no value the list's.
    pub(crate) value: Option<&'a [u8]>,
    /// It is `None` unless the set tracks its sources.
    pub(crate) sources: Option<Listings<'a>>,
    /// The source of the exception that decided, if the set tracks its sources.
    pub(crate) except_source: Option<&'a str>,
}

/// The entry that gave an answer, in its usual spelling.
pub(crate) enum Reason<'a> {
    Match(String),
    Exception(String),
    Edit { entry: String, edit: Edit<'a> },
}

impl<'a> Answer<'a> {
    /// The edit that decided, if one did.
    #[inline]
    pub(crate) fn edit(&self) -> Option<Edit<'a>> {
        if let Some(Reason::Edit { edit, .. }) = self.reason { Some(edit) } else { None }
    }

    /// The word that replies use for the deciding entry, and the entry itself.
    pub(crate) fn reason(&self) -> Option<(&'static str, &str)> {
        Some(match self.reason.as_ref()? {
            Reason::Match(entry) => ("match", entry),
            Reason::Exception(entry) => ("except", entry),
            Reason::Edit { entry, .. } => ("edit", entry),
        })
    }
}

/// The sources that list a key, whatever has overruled them. They can be thousands for each key of a batch,
/// so they are looked up only when they are shown.
pub(crate) struct Listings<'a> {
    pub(super) list: &'a Entries,
    pub(super) key_type: KeyType,
    /// The key's canonical bytes, or `None` if it is known that no entry matches.
    pub(super) key: Option<Box<[u8]>>,
}

/// One source that lists a key, with the most specific of its entries that match.
pub(crate) struct Listing<'a> {
    pub(crate) name: &'a str,
    pub(crate) entry: String,
    pub(crate) value: Option<&'a [u8]>,
}

impl<'a> Listings<'a> {
    /// Each source once: by the most specific entry first, and then in the order of the configuration.
    pub(crate) fn to_vec(&self) -> Vec<Listing<'a>> {
        let (Some(key), Some(names)) = (&self.key, self.list.names()) else { return Vec::new() };
        let mut entries = Vec::new();
        self.list.each_match(&[key], |_, entry, label| entries.push((self.key_type.spell(entry), label)));
        let mut seen = (entries.len() > 1).then(HashSet::new);
        let marks =
            entries.iter().rev().flat_map(|(entry, label)| label.marks().map(move |mark| (entry, mark)));
        marks
            .filter(|(_, mark)| seen.as_mut().is_none_or(|seen| seen.insert(mark.source)))
            .map(|(entry, mark)| Listing {
                name: names.of(mark.source),
                entry: entry.clone(),
                value: mark.value,
            })
            .collect()
    }
}

/// The answers to a batch, with the value of each member that has one.
pub(crate) struct Values<'a> {
    pub(crate) members: Vec<bool>,
    pub(crate) values: Vec<Option<&'a [u8]>>,
}
