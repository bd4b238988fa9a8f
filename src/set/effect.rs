//! How many answers edits change.
//!
//! A pattern counts as one answer: the one that its keys get unless something more specific decides.

use std::collections::HashMap;

use super::Live;
use crate::edits::{Action, Edit, Records, Time};
use crate::key::{Levels, wider_entries};
use crate::snapshot::Snapshot;

/// A set as it is after some further edits, without the cost of applying them.
pub(crate) struct Overlay<'a> {
    live: &'a Live,
    now: Time,
    later: HashMap<&'a [u8], Edit<'a>>,
    levels: Levels,
}

impl<'a> Overlay<'a> {
    pub(crate) fn new(live: &'a Live, now: Time) -> Self {
        Self { live, now, later: HashMap::new(), levels: live.edits.levels() }
    }

    pub(crate) fn add(&mut self, records: &'a Records) {
        records.iter().for_each(|edit| self.insert(edit));
    }

    /// Adds `records`, and counts those that change their entry's answer.
    pub(crate) fn add_and_count(&mut self, records: &'a Records) -> u64 {
        let changes = |&edit: &Edit<'a>| {
            let before = self.is_member(edit.entry());
            self.insert(edit);
            before != self.is_member(edit.entry())
        };
        records.iter().filter(changes).count() as u64
    }

    /// How many of the set's edits overrule its list, and so would change an answer by going.
    pub(crate) fn count_overruling(&self) -> u64 {
        let snapshot = &self.live.list.snapshot;
        let overrules = |edit: &Edit<'_>| is_listed(snapshot, edit.entry()) != (edit.action() == Action::Add);
        self.live.edits.in_force(self.now).filter(overrules).count() as u64
    }

    fn insert(&mut self, edit: Edit<'a>) {
        self.levels = self.levels.join(Levels::of_entry(edit.entry(), self.live.edits.key_type()));
        self.later.insert(edit.entry(), edit);
    }

    pub(super) fn is_member(&self, entry: &[u8]) -> bool {
        let edits = &self.live.edits;
        let action = |entry: &[u8]| {
            let edit = self.later.get(entry).copied().or_else(|| edits.get(entry));
            edit.filter(|edit| edit.is_in_force(self.now)).map(Edit::action)
        };
        let of_wider =
            || wider_entries(entry, edits.key_type(), &self.levels).iter().find_map(|wider| action(wider));
        match action(entry).or_else(of_wider) {
            Some(action) => action == Action::Add,
            None => is_listed(&self.live.list.snapshot, entry),
        }
    }
}

fn is_listed(Snapshot { list, exceptions, .. }: &Snapshot, entry: &[u8]) -> bool {
    list.as_ref().is_some_and(|list| list.covers(entry))
        && !exceptions.as_ref().is_some_and(|exceptions| exceptions.entries.covers(entry))
}
