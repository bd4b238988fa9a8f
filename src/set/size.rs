//! How many entries a set has, as edited, and less those that are excepted. A pattern is one entry.

use std::ops::Range;

use super::{Live, LookupError, Overlay};
use crate::edits::{Action, Time};
use crate::fks::Table;
use crate::runs::KeyRuns;

pub(super) struct Count {
    entries: u64,
    holds: Range<Time>,
}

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
        let all = listed + self.live.edits.totals().edits() + self.exceptions().map_or(0, Table::len);
        if self.known().is_some() { 0 } else { all }
    }

    pub(crate) fn is_zero(&self) -> bool {
        /// Enough to find a member in nearly every set that has one.
        const GLANCE: usize = 64;
        let snapshot = &self.live.list.snapshot;
        let Some(table) = snapshot.table() else { return snapshot.meta.keys == 0 };
        if let Some(count) = self.known() {
            return count == 0;
        }
        let most_lost = self.live.edits.totals().removes + self.exceptions().map_or(0, Table::len);
        let has_member = !self.needs_scan() && table.len() > most_lost
            || self.live.edits.in_force(self.now).take(GLANCE).any(|edit| edit.action() == Action::Add)
            || table.run(0).iter().take(GLANCE).any(self.is_unedited_member());
        !has_member && matches!(self.count(), Ok(0))
    }

    pub(crate) fn count(&self) -> Result<u64, LookupError> {
        if let Some(count) = self.known() {
            return Ok(count);
        }
        let table = self.live.list.snapshot.table().ok_or(LookupError::ApproximateOnly)?;
        let listed = if self.needs_scan() {
            table.count_where(self.is_unedited_member())
        } else {
            let edited = self.live.edits.in_force(self.now).map(|edit| edit.entry());
            let is_lost = |entry: &[u8]| !self.is_edited(entry) && table.contains(entry);
            let excepted = self.exceptions().map_or(0, |exceptions| exceptions.count_where(is_lost));
            table.len() - excepted - edited.filter(|entry| table.contains(entry)).count() as u64
        };
        let mut count = Count { entries: listed, holds: self.now..Time::NEVER };
        for edit in self.live.edits.in_force(self.now) {
            count.entries += u64::from(edit.action() == Action::Add);
            count.holds.end = count.holds.end.min(edit.expires());
        }
        let entries = count.entries;
        // Once an edit expires, the set is soon swapped for one without it.
        let _ = self.live.count.set(count);
        Ok(entries)
    }

    fn known(&self) -> Option<u64> {
        self.live.count.get().filter(|count| count.holds.contains(&self.now)).map(|count| count.entries)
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

    /// A test for an entry of the list.
    fn is_unedited_member(&self) -> impl Fn(&[u8]) -> bool {
        let overlay = Overlay::new(self.live, self.now);
        move |entry| !self.is_edited(entry) && overlay.is_member(entry)
    }

    fn is_edited(&self, entry: &[u8]) -> bool {
        self.live.edits.get(entry).is_some_and(|edit| edit.is_in_force(self.now))
    }
}
