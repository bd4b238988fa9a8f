//! Which entries of a table match a key, where entries may be subdomains or networks.
//!
//! A key has a few candidates, at the levels that the table has, and each is one constant-time probe.
//! An address may have a hundred, so networks also get an index that answers in one search.

mod intervals;
mod networks;
#[cfg(test)]
mod tests;

use std::borrow::Cow;
use std::sync::Arc;

use rayon::prelude::*;

use crate::fks::Table;
use crate::key::{Candidates, KeyType, Levels, find_covering};
use crate::runs::{KeyRuns, Run};
use networks::Networks;

/// A group has few enough candidates that they stay in the cache.
const GROUP_CANDIDATES: usize = 2048;

/// A table, with the levels and the index that match its patterns. Clones share their memory.
#[derive(Clone)]
pub(crate) struct Entries {
    pub(crate) table: Table,
    pub(crate) levels: Levels,
    key_type: KeyType,
    networks: Option<Arc<Networks>>,
}

impl Entries {
    pub(crate) fn new(table: Table, key_type: KeyType) -> Self {
        let of_run = |entries: Run<'_>| {
            entries.iter().map(|entry| Levels::of_entry(entry, key_type)).fold(Levels::NONE, Levels::join)
        };
        let levels = key_type
            .has_patterns()
            .then(|| table.par_runs().map(of_run).reduce(|| Levels::NONE, Levels::join));
        Self::with_levels(table, key_type, levels.filter(Levels::has_patterns).unwrap_or_default())
    }

    /// Like [`new`](Self::new), for a table whose `levels` are already known.
    pub(crate) fn with_levels(table: Table, key_type: KeyType, levels: Levels) -> Self {
        let has_networks = key_type == KeyType::Ip && levels.has_patterns();
        let networks = has_networks.then(|| Networks::of(&table)).flatten().map(Arc::new);
        Self { table, levels, key_type, networks }
    }

    /// The memory that the entries take in addition to the table's bytes.
    pub(crate) fn index_bytes(&self) -> u64 {
        self.table.index_bytes() + self.networks.as_ref().map_or(0, |networks| networks.size_bytes() as u64)
    }

    pub(crate) fn size_bytes(&self) -> u64 {
        self.table.bytes().len() as u64 + self.index_bytes()
    }

    /// The most specific entry that matches `key`.
    #[inline]
    pub(crate) fn find<'k>(&self, key: &'k [u8]) -> Option<Cow<'k, [u8]>> {
        let is_outside_networks = || self.networks.as_ref().is_some_and(|networks| !networks.hold(key));
        if !self.levels.has_patterns() || is_outside_networks() {
            return self.table.contains(key).then_some(key.into());
        }
        self.find_among_candidates(key).map(Cow::Owned)
    }

    fn find_among_candidates(&self, key: &[u8]) -> Option<Vec<u8>> {
        let mut candidates = Candidates::default();
        candidates.fill(&[key], self.key_type, &self.levels);
        candidates.entries().rfind(|candidate| self.table.contains(candidate)).map(<[u8]>::to_vec)
    }

    /// Whether one entry matches every key that `entry` does.
    pub(crate) fn covers(&self, entry: &[u8]) -> bool {
        let probe = |entry: &[u8]| self.table.contains(entry).then_some(());
        find_covering(entry, self.key_type, &self.levels, probe).is_some()
    }

    /// Whether any entry matches, for each of `keys`.
    pub(crate) fn match_batch(&self, keys: &[&[u8]]) -> Vec<bool> {
        let Some(networks) = &self.networks else {
            return any_candidate(keys, self.key_type, &self.levels, |batch| {
                self.table.contains_batch(batch)
            });
        };
        let mut answers = networks.hold_batch(keys);
        if self.levels.has_keys() {
            answers
                .iter_mut()
                .zip(self.table.contains_batch(keys))
                .for_each(|(answer, found)| *answer |= found);
        }
        answers
    }
}

/// For each of `keys`, whether `probe` says yes to one of its candidates.
#[inline]
pub(crate) fn any_candidate(
    keys: &[&[u8]],
    key_type: KeyType,
    levels: &Levels,
    probe: impl Fn(&[&[u8]]) -> Vec<bool>,
) -> Vec<bool> {
    if !levels.has_patterns() {
        return probe(keys);
    }
    let mut answers = vec![false; keys.len()];
    let mut candidates = Candidates::default();
    let group = GROUP_CANDIDATES / levels.max_candidates(key_type) as usize;
    for (keys, answers) in keys.chunks(group).zip(answers.chunks_mut(group)) {
        candidates.fill(keys, key_type, levels);
        for (owner, found) in candidates.owners().zip(probe(&candidates.entries().collect::<Vec<_>>())) {
            answers[owner] |= found;
        }
    }
    answers
}
