//! How many entries a set has, after its edits and without its excepted entries. A pattern is one entry.

use std::ops::Range;

use super::decision::{Decision, decide};
use super::{Live, LookupError};
use crate::edits::{Action, Edit, Time};
use crate::matching::Entries;
use crate::runs::KeyRuns;

pub(super) struct Count {
    entries: u64,
    holds: Range<Time>,
}

/// The size of a set at one moment.
pub(crate) struct Size<'a> {
    live: &'a Live,
    now: Time,
}

impl<'a> Size<'a> {
    pub(crate) fn new(live: &'a Live, now: Time) -> Self {
        Self { live, now }
    }

    /// The most entries that [`is_zero`](Self::is_zero) or [`count`](Self::count) looks at.
    pub(crate) fn work(&self) -> u64 {
        let listed = if self.needs_scan() { self.live.list.snapshot.meta.keys } else { 0 };
        let all = listed + self.live.edits.totals().edits() + self.exception_count();
        if self.known().is_some() { 0 } else { all }
    }

    pub(crate) fn is_zero(&self) -> bool {
        /// Looking at this many entries finds a member in nearly every set that has one.
        const GLANCE: usize = 64;
        let snapshot = &self.live.list.snapshot;
        let Some(list) = snapshot.index() else { return snapshot.meta.keys == 0 };
        if let Some(count) = self.known() {
            return count == 0;
        }
        let most_lost = self.live.edits.totals().removes + self.exception_count();
        let has_member = (!self.needs_scan() && list.len() > most_lost)
            || self.live.edits.in_force(self.now).take(GLANCE).any(|edit| self.adds_member(edit))
            || list.run(0).iter().take(GLANCE).any(|entry| self.is_unedited_member(entry));
        !has_member && matches!(self.count(), Ok(0))
    }

    pub(crate) fn count(&self) -> Result<u64, LookupError> {
        if let Some(count) = self.known() {
            return Ok(count);
        }
        let list = self.live.list.snapshot.index().ok_or(LookupError::ApproximateOnly)?;
        let listed = if self.needs_scan() {
            list.count_where(|entry| self.is_unedited_member(entry))
        } else {
            // With no patterns above the list, only an entry that an edit or an exception names can be lost.
            let edited = self.live.edits.in_force(self.now).filter(|edit| list.contains(edit.entry()));
            let is_excepted = |entry: &[u8]| {
                list.contains(entry) && self.live.edits.get_in_force(entry, self.now).is_none()
            };
            let excepted =
                self.exceptions().map_or(0, |exceptions| exceptions.index.count_where(is_excepted));
            list.len() - excepted - edited.count() as u64
        };
        let mut count = Count { entries: listed, holds: self.now..Time::NEVER };
        for edit in self.live.edits.in_force(self.now) {
            count.entries += u64::from(self.adds_member(edit));
            count.holds.end = count.holds.end.min(edit.expires());
        }
        let entries = count.entries;
        // The cached count is never replaced. Once an edit expires, the set is soon swapped for a
        // set without that edit.
        let _ = self.live.count.set(count);
        Ok(entries)
    }

    fn known(&self) -> Option<u64> {
        self.live.count.get().filter(|count| count.holds.contains(&self.now)).map(|count| count.entries)
    }

    /// Whether one edit or exception could take many entries out of the list.
    fn needs_scan(&self) -> bool {
        let has_edited_patterns = !self.live.edits.is_empty() && self.live.edits.levels().has_patterns();
        has_edited_patterns || self.exceptions().is_some_and(|exceptions| exceptions.levels.has_patterns())
    }

    fn exceptions(&self) -> Option<&Entries> {
        Some(&self.live.list.snapshot.exceptions.as_ref()?.entries)
    }

    fn exception_count(&self) -> u64 {
        self.exceptions().map_or(0, |exceptions| exceptions.index.len())
    }

    fn adds_member(&self, edit: Edit<'_>) -> bool {
        edit.action() == Action::Add && !self.live.is_protected(edit.entry())
    }

    fn is_unedited_member(&self, entry: &[u8]) -> bool {
        self.decide_listed(entry).is_unedited_member(entry)
    }

    /// The decision for an entry that is known to be in the list.
    fn decide_listed(&self, entry: &[u8]) -> Decision<Edit<'a>, ()> {
        let find_exception = || self.exceptions()?.covers(entry).then_some(());
        decide(
            self.live.edits.find_covering(entry, self.now),
            self.live.protects_exceptions,
            find_exception,
            || Some(()),
        )
    }
}
