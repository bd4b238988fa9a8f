//! A set's entries as edited: the list's entries that are not removed, and the added entries.

use std::sync::Arc;

use rayon::prelude::*;

use super::decision::decide;
use super::{Live, LookupError};
use crate::edits::{Action, Edit, Time};
use crate::key::wider_entries;
use crate::matching::Entries;
use crate::runs::{KeyRuns, Run};

/// The entries of one version of a set, at one moment.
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

    /// One run of the entries, which may be empty. Returns `None` once `index` is past the last run.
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

    /// How many removals lie inside an entry that is kept. No list of entries can show such a removal.
    pub(crate) fn count_holes(&self) -> u64 {
        let edits = &self.live.edits;
        let is_hole = |edit: &Edit<'_>| {
            let mut added = wider_entries(edit.entry(), edits.key_type(), &edits.levels()).into_iter();
            let mut listed = wider_entries(edit.entry(), edits.key_type(), &self.list.levels).into_iter();
            added.any(|wider| edits.get_in_force(&wider, self.now).map(Edit::action) == Some(Action::Add))
                || listed.any(|wider| self.list.table.contains(&wider) && self.is_kept(&wider))
        };
        edits.in_force(self.now).filter(|edit| edit.action() == Action::Remove).filter(is_hole).count() as u64
    }

    /// Whether an entry of the list is exported with the list. An export takes no account of exceptions.
    fn is_kept(&self, entry: &[u8]) -> bool {
        decide(self.live.edits.find_covering(entry, self.now), || None, || Some(())).is_unedited_member(entry)
    }
}
