//! A set under edits that have not been applied, and how many answers those change.
//!
//! A pattern counts as one answer, which is the answer that its keys get unless a more specific
//! entry decides.

use std::collections::HashMap;

use super::Live;
use super::decision::{Decision, decide};
use crate::edits::{Edit, Records, Time};
use crate::key::{Levels, find_covering};

/// A set as it is after some further edits, without the cost of applying them.
pub(crate) struct Overlay<'a> {
    pub(super) live: &'a Live,
    now: Time,
    /// `None` stands for a forget.
    later: HashMap<&'a [u8], Option<Edit<'a>>>,
    pub(super) levels: Levels,
}

impl<'a> Overlay<'a> {
    pub(crate) fn new(live: &'a Live, now: Time) -> Self {
        Self { live, now, later: HashMap::new(), levels: live.edits.levels() }
    }

    pub(crate) fn add(&mut self, records: &'a Records) {
        records.iter().for_each(|edit| self.insert(edit));
    }

    /// Adds `records`, and counts the edits that change their entry's answer.
    pub(crate) fn add_and_count(&mut self, records: &'a Records) -> u64 {
        let changes = |&edit: &Edit<'a>| {
            let before = self.decision(edit.entry()).is_member();
            self.insert(edit);
            before != self.decision(edit.entry()).is_member()
        };
        records.iter().filter(changes).count() as u64
    }

    /// How many of the set's edits overrule its list. Dropping such an edit would change an answer.
    pub(crate) fn count_overruling(&self) -> u64 {
        let overrules = |&edit: &Edit<'a>| {
            self.decide(Some(edit), edit.entry()).is_member() != self.decide(None, edit.entry()).is_member()
        };
        self.live.edits.in_force(self.now).filter(overrules).count() as u64
    }

    /// The edit in force of exactly `entry`.
    pub(crate) fn edit_of(&self, entry: &[u8]) -> Option<Edit<'a>> {
        let edit = self.later.get(entry).copied().unwrap_or_else(|| self.live.edits.get(entry));
        edit.filter(|edit| edit.is_in_force(self.now))
    }

    pub(super) fn insert(&mut self, edit: Edit<'a>) {
        self.levels = self.levels.join(Levels::of_entry(edit.entry(), self.live.edits.key_type()));
        self.later.insert(edit.entry(), Some(edit));
    }

    pub(super) fn forget(&mut self, entry: &'a [u8]) {
        self.later.insert(entry, None);
    }

    pub(super) fn decision(&self, entry: &[u8]) -> Decision<Edit<'a>, ()> {
        let edit =
            find_covering(entry, self.live.edits.key_type(), &self.levels, |entry| self.edit_of(entry));
        self.decide(edit, entry)
    }

    /// The decision for `entry`, if `edit` is the most specific edit that covers it.
    fn decide(&self, edit: Option<Edit<'a>>, entry: &[u8]) -> Decision<Edit<'a>, ()> {
        let snapshot = &self.live.list.snapshot;
        let find_exception = || snapshot.exceptions.as_ref()?.entries.covers(entry).then_some(());
        let find_listed = || snapshot.list.as_ref()?.covers(entry).then_some(());
        decide(edit, self.live.protects_exceptions, find_exception, find_listed)
    }
}
