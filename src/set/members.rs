//! A set's entries as edited: its list's, less those that are removed, and those that are added.

use std::sync::Arc;

use rayon::prelude::*;

use super::{Live, LookupError};
use crate::edits::{Action, Edit, Time};
use crate::key::wider_entries;
use crate::matching::Entries;
use crate::runs::{KeyRuns, Run};

/// One version at one moment.
pub(crate) struct Members {
    live: Arc<Live>,
    list: Entries,
    now: Time,
}

impl Members {
    pub(crate) fn new(live: Arc<Live>, now: Time) -> Result<Self, LookupError> {
        let list = live.list.snapshot.list.clone().ok_or(LookupError::ApproximateOnly)?;
        Ok(Self { live, list, now })
    }

    /// Some of the entries, perhaps none. `None` once `index` is past the last run.
    pub(crate) fn run(&self, index: usize) -> Option<Run<'_>> {
        let edits = &self.live.edits;
        let Some(index) = index.checked_sub(edits.runs()) else {
            return Some(edits.added_in_run(index, self.now));
        };
        let table = &self.list.table;
        let mut entries = (index < table.run_count()).then(|| table.run(index))?;
        if !edits.is_empty() {
            entries.retain(|entry| self.is_kept(entry));
        }
        Some(entries)
    }

    pub(crate) fn runs(&self) -> impl ParallelIterator<Item = Run<'_>> {
        let count = self.live.edits.runs() + self.list.table.run_count();
        (0..count).into_par_iter().filter_map(|index| self.run(index))
    }

    /// How many removals lie inside an entry that is kept, where no list of entries can show them.
    pub(crate) fn count_holes(&self) -> u64 {
        let edits = &self.live.edits;
        let is_hole = |edit: &Edit<'_>| {
            let mut added = wider_entries(edit.entry(), edits.key_type(), &edits.levels()).into_iter();
            let mut listed = wider_entries(edit.entry(), edits.key_type(), &self.list.levels).into_iter();
            added.any(|wider| self.action(&wider) == Some(Action::Add))
                || listed.any(|wider| self.list.table.contains(&wider) && self.is_kept(&wider))
        };
        edits.in_force(self.now).filter(|edit| edit.action() == Action::Remove).filter(is_hole).count() as u64
    }

    /// For an entry of the list. One that is also added comes with the adds.
    fn is_kept(&self, entry: &[u8]) -> bool {
        let edits = &self.live.edits;
        let wider = wider_entries(entry, edits.key_type(), &edits.levels());
        self.action(entry).is_none()
            && wider.iter().find_map(|wider| self.action(wider)) != Some(Action::Remove)
    }

    fn action(&self, entry: &[u8]) -> Option<Action> {
        self.live.edits.get(entry).filter(|edit| edit.is_in_force(self.now)).map(Edit::action)
    }
}
