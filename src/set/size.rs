//! How many entries a set has, as edited, and less those that are excepted. A pattern is one entry.

use super::{Live, LookupError, Overlay};
use crate::edits::{Action, Time};
use crate::fks::Table;

/// The set at one moment.
pub(crate) struct Size<'a> {
    live: &'a Live,
    now: Time,
}

impl<'a> Size<'a> {
    pub(crate) fn new(live: &'a Live, now: Time) -> Self {
        Self { live, now }
    }

    /// The most entries that either question looks at.
    pub(crate) fn work(&self) -> u64 {
        let listed = if self.needs_scan() { self.live.list.snapshot.meta.keys } else { 0 };
        listed + self.live.edits.totals().edits() + self.exceptions().map_or(0, Table::len)
    }

    pub(crate) fn is_zero(&self) -> bool {
        let snapshot = &self.live.list.snapshot;
        let Some(table) = snapshot.table() else { return snapshot.meta.keys == 0 };
        let most_lost = self.live.edits.totals().removes + self.exceptions().map_or(0, Table::len);
        let has_listed = !self.needs_scan() && table.len() > most_lost;
        !has_listed && self.added().next().is_none() && self.unedited_members(table).next().is_none()
    }

    pub(crate) fn count(&self) -> Result<u64, LookupError> {
        let table = self.live.list.snapshot.table().ok_or(LookupError::ApproximateOnly)?;
        let listed = if self.needs_scan() {
            self.unedited_members(table).count()
        } else {
            let edited = self.live.edits.in_force(self.now).map(|edit| edit.entry());
            let excepted =
                self.exceptions().into_iter().flat_map(Table::keys).filter(|key| !self.is_edited(key));
            table.len() as usize - edited.chain(excepted).filter(|entry| table.contains(entry)).count()
        };
        Ok((listed + self.added().count()) as u64)
    }

    /// Whether one edit or exception could take many entries out of the list.
    fn needs_scan(&self) -> bool {
        let exceptions = self.live.list.snapshot.exceptions.as_ref();
        self.live.edits.levels().has_patterns() && !self.live.edits.is_empty()
            || exceptions.is_some_and(|exceptions| exceptions.entries.levels.has_patterns())
    }

    fn exceptions(&self) -> Option<&Table> {
        Some(self.live.list.snapshot.exceptions.as_ref()?.table())
    }

    fn added(&self) -> impl Iterator<Item = &[u8]> {
        let edits = self.live.edits.in_force(self.now);
        edits.filter(|edit| edit.action() == Action::Add).map(|edit| edit.entry())
    }

    fn unedited_members<'t>(&'t self, table: &'t Table) -> impl Iterator<Item = &'t [u8]> {
        let overlay = Overlay::new(self.live, self.now);
        table.keys().filter(move |entry| !self.is_edited(entry) && overlay.is_member(entry))
    }

    fn is_edited(&self, entry: &[u8]) -> bool {
        self.live.edits.get(entry).is_some_and(|edit| edit.is_in_force(self.now))
    }
}
