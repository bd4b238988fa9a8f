//! The entries that win over a set's list.

use super::KeyDigest;
use crate::fks::{BuildError, Builder, Table};
use crate::key::KeyType;
use crate::matching::Entries;
use crate::message::{Message, Setting, message};
use crate::runs::KeyRuns;

/// A set's exceptions, of which there is at least one.
#[derive(Clone)]
pub(crate) struct Exceptions {
    pub(crate) entries: Entries,
    /// The exceptions that the list itself gave, which stay when its allowlists change. `None`
    /// means that the list gave all of `entries`.
    pub(crate) own: Option<Table>,
}

impl Exceptions {
    /// The exceptions that came with a list, or `None` if `table` is empty.
    pub(crate) fn new(table: Table, key_type: KeyType) -> Option<Self> {
        (!table.is_empty()).then(|| Self { entries: Entries::new(table, key_type), own: None })
    }

    /// Joins the entries of `allowlists` with the exceptions in `earlier` that the list itself gave.
    pub(crate) fn with_allowlists(
        earlier: Option<&Self>,
        allowlists: &[&Table],
        key_type: KeyType,
    ) -> Result<Option<Self>, BuildError> {
        let own = union(earlier.map(Self::own))?;
        let all = union(allowlists.iter().copied().chain([&own]))?;
        let own = (own.len() < all.len()).then_some(own);
        Ok(Self::new(all, key_type).map(|all| Self { own, ..all }))
    }

    pub(crate) fn table(&self) -> &Table {
        &self.entries.table
    }

    pub(crate) fn size_bytes(&self) -> u64 {
        self.entries.size_bytes() + self.own.as_ref().map_or(0, Table::size_bytes)
    }

    /// Why the set is not exported. The list alone would look like the whole set, and would match
    /// excepted keys.
    pub(crate) fn export_refusal(&self) -> Message {
        let count = self.table().len();
        message!(
            "the set has exceptions ({count}), so its list alone would match keys that are no members: to get it all the same, give {}",
            Setting::LIST_ONLY
        )
    }

    pub(crate) fn unused_by_filter() -> Message {
        Setting::EXCEPT.has_no_effect("a filter knows nothing of exceptions")
    }

    pub(super) fn own_digest(&self) -> KeyDigest {
        KeyDigest::of(self.own())
    }

    fn own(&self) -> &Table {
        self.own.as_ref().unwrap_or(self.table())
    }
}

fn union<'a>(tables: impl IntoIterator<Item = &'a Table>) -> Result<Table, BuildError> {
    let mut builder = Builder::new();
    tables.into_iter().try_for_each(|table| table.try_for_each(|key| builder.insert(key)))?;
    builder.build()
}
