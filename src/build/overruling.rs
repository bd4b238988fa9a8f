//! What one source's exceptions take away from a set's list.

use std::collections::HashSet;

use rayon::prelude::*;
use xxhash_rust::xxh3::xxh3_64;

use crate::index::Index;
use crate::key::{KeyType, find_covering};
use crate::matching::Entries;
use crate::runs::{KeyRuns, Run};
use crate::sys::give_way;

/// The exceptions of one of several sources.
pub(crate) struct SourceExceptions {
    pub(super) index: Index,
    /// The hashes of the source's own entries, in ascending order.
    pub(super) own_entries: Vec<u64>,
}

impl SourceExceptions {
    /// How many entries of `list` these exceptions overrule, that the source itself does not list.
    pub(super) fn count_foreign(&self, list: &Entries, key_type: KeyType) -> u64 {
        let is_foreign = |entry: &[u8]| self.own_entries.binary_search(&xxh3_64(entry)).is_err();
        count_overruled(list, &[&self.index], key_type, is_foreign)
    }
}

/// How many entries of `list` lose some or all of their keys to the exceptions in `tables`, and are `wanted`.
pub(super) fn count_overruled(
    list: &Entries,
    tables: &[&Index],
    key_type: KeyType,
    is_wanted: impl Fn(&[u8]) -> bool + Sync,
) -> u64 {
    let exceptions: Vec<_> = tables.iter().map(|&table| Entries::new(table.clone(), key_type)).collect();
    let is_covered = |entry: &[u8]| exceptions.iter().any(|exceptions| exceptions.covers(entry));
    let has_patterns = exceptions.iter().any(|exceptions| exceptions.levels.has_patterns());
    // The entries that hold an exception. Where no exception is a pattern, that includes the exceptions' equals.
    let mut holding = HashSet::new();
    for run in tables.iter().flat_map(|table| table.runs()) {
        for exception in run.iter() {
            let note = |entry: &[u8]| {
                if list.index.contains(entry) && is_wanted(entry) && !(has_patterns && is_covered(entry)) {
                    holding.insert(xxh3_64(entry));
                }
                None::<()>
            };
            find_covering(exception, key_type, &list.levels, note);
        }
    }
    let count_covered = |run: Run<'_>| {
        give_way();
        run.iter().filter(|entry| is_covered(entry) && is_wanted(entry)).count()
    };
    let covered: usize = if has_patterns { list.index.par_runs().map(count_covered).sum() } else { 0 };
    (holding.len() + covered) as u64
}
