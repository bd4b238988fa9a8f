//! A set's entries as edited: the list's entries that are not removed, and the added entries.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use rayon::prelude::*;

use super::decision::decide;
use super::{Live, LookupError};
use crate::edits::{Action, Edit, Time};
use crate::key::{KeyType, UrlEntry, find_wider, on_wider_hosts, with_wider_paths};
use crate::labels::Labelled;
use crate::matching::Entries;
use crate::runs::{KeyRuns, Run};
use crate::snapshot::{Detail, Row};

/// The entries of one version of a set, at one moment.
pub(crate) struct Members {
    live: Arc<Live>,
    list: Entries,
    labelled: Labelled,
    now: Time,
}

impl Members {
    pub(crate) fn new(live: Arc<Live>, now: Time) -> Result<Self, LookupError> {
        let list = live.list.snapshot.list.clone().ok_or(LookupError::ApproximateOnly)?;
        Ok(Self { live, labelled: list.labelled(), list, now })
    }

    /// One run of the entries, which may be empty. Returns `None` once `index` is past the last run.
    pub(crate) fn run(&self, index: usize) -> Option<Run<'_>> {
        let edits = &self.live.edits;
        let Some(index) = index.checked_sub(edits.runs()) else {
            return Some(edits.added_in_run(index, self.now));
        };
        let list = &self.list.index;
        let mut entries = (index < list.run_count()).then(|| list.run(index))?;
        if !edits.is_empty() {
            entries.retain(|entry| self.is_kept(entry));
        }
        Some(entries)
    }

    pub(crate) fn runs(&self) -> impl ParallelIterator<Item = Run<'_>> {
        let count = self.live.edits.runs() + self.list.index.run_count();
        (0..count).into_par_iter().filter_map(|index| self.run(index))
    }

    /// The entries of `run`, with as much as `detail` needs. An add's own value comes before the list's.
    pub(crate) fn rows<'a>(&'a self, run: &'a Run<'_>, detail: Detail) -> Vec<Row<'a>> {
        if detail == Detail::Keys {
            return Row::all(&run.keys(), None);
        }
        let mut rows = Row::all(&run.keys(), Some(&self.labelled));
        for row in &mut rows {
            row.value = self.live.edits.get_in_force(row.entry, self.now).and_then(Edit::value).or(row.value);
        }
        rows
    }

    /// How many removals take a part of an entry that is kept. No list of entries can show such a removal.
    pub(crate) fn count_holes(&self) -> u64 {
        let edits = &self.live.edits;
        let key_type = edits.key_type();
        let is_added =
            |entry: &[u8]| edits.get_in_force(entry, self.now).map(Edit::action) == Some(Action::Add);
        let is_listed = |entry: &[u8]| self.list.index.contains(entry) && self.is_kept(entry);
        let is_inside = |removal: &&[u8]| {
            find_wider(removal, key_type, &edits.levels(), |wider| is_added(wider).then_some(()))
                .or_else(|| {
                    find_wider(removal, key_type, &self.list.levels, |wider| is_listed(wider).then_some(()))
                })
                .is_some()
        };
        let removals =
            edits.in_force(self.now).filter(|edit| edit.action() == Action::Remove).map(Edit::entry);
        if key_type != KeyType::Url {
            return removals.filter(is_inside).count() as u64;
        }
        let (inside, others): (Vec<_>, Vec<_>) = removals.partition(is_inside);
        (inside.len() + self.count_crossing(&others)) as u64
    }

    /// How many of the URLs in `removals` cross an entry that is kept, and win over it. Two entries cross if
    /// widening the host of one, and the path of the other, can give the same entry.
    fn count_crossing(&self, removals: &[&[u8]]) -> usize {
        let bytes = |url: UrlEntry<'_>| [url.reach.prefix(), url.host, url.rest].concat();
        let edits = &self.live.edits;
        let levels = self.list.levels.join(edits.levels());
        // Each removal is filed under the entries that it becomes when its host, or its path, is widened.
        let mut by_wider_host: HashMap<_, Vec<_>> = HashMap::new();
        let mut by_wider_path: HashMap<_, Vec<_>> = HashMap::new();
        let paths = levels.with_paths_on_any_host();
        for &removal in removals {
            let url = UrlEntry::of(removal);
            on_wider_hosts(url, &levels)
                .for_each(|wider| by_wider_host.entry(bytes(wider)).or_default().push(removal));
            with_wider_paths(url, &paths)
                .for_each(|wider| by_wider_path.entry(bytes(wider)).or_default().push(removal));
        }
        // Entries can cross only if one of them is on many hosts.
        if by_wider_host.is_empty() && (by_wider_path.is_empty() || edits.levels().fewest_labels().is_none())
        {
            return 0;
        }
        let crossed_by = |entry: &[u8]| {
            let url = UrlEntry::of(entry);
            let narrower_hosts =
                with_wider_paths(url, &paths).filter_map(|wider| by_wider_host.get(&bytes(wider)));
            // An added entry wins over a removal on wider hosts, but an entry of the list does not.
            let is_from_list = edits.get_in_force(entry, self.now).is_none();
            let widened = is_from_list.then(|| on_wider_hosts(url, &levels)).into_iter().flatten();
            let wider_hosts = widened.filter_map(|wider| by_wider_path.get(&bytes(wider)));
            narrower_hosts.chain(wider_hosts).flatten().copied().collect::<Vec<_>>()
        };
        let crossing =
            self.runs().flat_map_iter(|run| run.iter().flat_map(crossed_by).collect::<HashSet<_>>());
        crossing.collect::<HashSet<_>>().len()
    }

    /// Whether an entry of the list is exported with the list. An export takes no account of exceptions.
    fn is_kept(&self, entry: &[u8]) -> bool {
        decide(self.live.edits.find_covering(entry, self.now), false, || None, || Some(()))
            .is_unedited_member(entry)
    }
}
