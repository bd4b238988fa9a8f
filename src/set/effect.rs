//! How many answers edits change.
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

    /// Adds `records`, and counts the edits that change their entry's answer.
    pub(crate) fn add_and_count(&mut self, records: &'a Records) -> u64 {
        let changes = |&edit: &Edit<'a>| {
            let before = self.is_member(edit.entry());
            self.insert(edit);
            before != self.is_member(edit.entry())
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

    fn insert(&mut self, edit: Edit<'a>) {
        self.levels = self.levels.join(Levels::of_entry(edit.entry(), self.live.edits.key_type()));
        self.later.insert(edit.entry(), edit);
    }

    fn is_member(&self, entry: &[u8]) -> bool {
        let edits = &self.live.edits;
        let in_force = |entry: &[u8]| {
            let edit = self.later.get(entry).copied().or_else(|| edits.get(entry));
            edit.filter(|edit| edit.is_in_force(self.now))
        };
        self.decide(find_covering(entry, edits.key_type(), &self.levels, in_force), entry).is_member()
    }

    /// The decision for `entry`, if `edit` is the most specific edit that covers it.
    fn decide(&self, edit: Option<Edit<'a>>, entry: &[u8]) -> Decision<Edit<'a>, ()> {
        let snapshot = &self.live.list.snapshot;
        let find_exception = || snapshot.exceptions.as_ref()?.entries.covers(entry).then_some(());
        decide(edit, find_exception, || snapshot.list.as_ref()?.covers(entry).then_some(()))
    }
}
