//! Which entries of a list match a key, where entries may be patterns.
//!
//! A key has a few candidates, at the levels that the list has, and each is one constant-time probe.
//! An address may have a hundred, so networks also get an index that answers in one search. A URL may
//! have dozens, so URLs get an index that rules most of them out.

mod hosts;
mod intervals;
mod networks;
#[cfg(test)]
mod tests;

use std::borrow::Cow;
use std::sync::Arc;

use rayon::prelude::*;

use crate::index::Index;
use crate::key::{Candidates, KeyType, Levels, find_covering};
use crate::labels::{self, Label, Labelled, Labels, Names};
use crate::runs::{KeyRuns, Run};
use crate::sys::accelerated;
use hosts::Hosts;
use networks::Networks;

/// A group has few enough URLs that their probes and candidates stay in the cache.
const GROUP_URLS: usize = 256;

/// An index, with the levels and the structures that match its patterns. Clones share their memory.
#[derive(Clone)]
pub(crate) struct Entries {
    pub(crate) index: Index,
    pub(crate) labels: Option<Labels>,
    pub(crate) levels: Levels,
    key_type: KeyType,
    networks: Option<Arc<Networks>>,
    hosts: Option<Arc<Hosts>>,
}

impl Entries {
    pub(crate) fn new(labelled: impl Into<Labelled>, key_type: KeyType) -> Self {
        let labelled = labelled.into();
        let of_run = |entries: Run<'_>| {
            entries.iter().map(|entry| Levels::of_entry(entry, key_type)).fold(Levels::NONE, Levels::join)
        };
        let levels = key_type
            .has_patterns()
            .then(|| labelled.index.par_runs().map(of_run).reduce(|| Levels::NONE, Levels::join));
        Self::with_levels(labelled, key_type, levels.filter(Levels::has_patterns).unwrap_or_default())
    }

    /// Like [`new`](Self::new), for an index whose `levels` are already known.
    pub(crate) fn with_levels(
        Labelled { index, labels }: Labelled,
        key_type: KeyType,
        levels: Levels,
    ) -> Self {
        let has_networks = key_type == KeyType::Ip && levels.has_patterns();
        let networks = has_networks.then(|| Networks::of(&index)).flatten().map(Arc::new);
        let has_urls = key_type == KeyType::Url && levels.has_patterns();
        let hosts = has_urls.then(|| Arc::new(Hosts::of(&index, &levels)));
        Self { index, labels, levels, key_type, networks, hosts }
    }

    pub(crate) fn labelled(&self) -> Labelled {
        Labelled { index: self.index.clone(), labels: self.labels.clone() }
    }

    /// Replaces the index and the labels by what `change` makes of them. The entries must stay the same.
    pub(crate) fn relabel(&mut self, change: impl FnOnce(Labelled) -> Labelled) {
        Labelled { index: self.index, labels: self.labels } = change(self.labelled());
    }

    /// The names of the sources, or `None` if the sources are not tracked.
    #[inline]
    pub(crate) fn names(&self) -> Option<&Names> {
        self.labels.as_ref()?.names()
    }

    pub(crate) fn has_values(&self) -> bool {
        self.labels.as_ref().is_some_and(|labels| labels.summary().has_values())
    }

    /// The memory that the entries take in addition to the index's bytes.
    pub(crate) fn derived_bytes(&self) -> u64 {
        let networks = self.networks.as_deref().map_or(0, Networks::size_bytes);
        self.index.derived_bytes() + (networks + self.hosts.as_deref().map_or(0, Hosts::size_bytes)) as u64
    }

    pub(crate) fn size_bytes(&self) -> u64 {
        self.labelled().size_bytes() - self.index.derived_bytes() + self.derived_bytes()
    }

    /// The most specific entry that matches `key`.
    #[inline]
    pub(crate) fn find<'k>(&self, key: &'k [u8]) -> Option<Cow<'k, [u8]>> {
        let is_outside_networks = || self.networks.as_ref().is_some_and(|networks| !networks.hold(key));
        if !self.levels.has_patterns() || is_outside_networks() {
            return self.index.contains(key).then_some(key.into());
        }
        self.find_among_candidates(key).map(Cow::Owned)
    }

    fn find_among_candidates(&self, key: &[u8]) -> Option<Vec<u8>> {
        let mut candidates = Candidates::default();
        candidates.fill(&[key], self.key_type, &self.levels);
        candidates.entries().rfind(|candidate| self.index.contains(candidate)).map(<[u8]>::to_vec)
    }

    /// Whether one entry matches every key that `entry` does.
    pub(crate) fn covers(&self, entry: &[u8]) -> bool {
        let probe = |entry: &[u8]| self.index.contains(entry).then_some(());
        find_covering(entry, self.key_type, &self.levels, probe).is_some()
    }

    /// Whether any entry matches, for each of `keys`.
    pub(crate) fn match_batch(&self, keys: &[&[u8]]) -> Vec<bool> {
        if let Some(hosts) = &self.hosts {
            return self.match_urls(hosts, keys);
        }
        let Some(networks) = &self.networks else {
            return any_candidate(keys, self.key_type, &self.levels, |batch| {
                self.index.contains_batch(batch)
            });
        };
        let mut answers = networks.hold_batch(keys);
        if self.levels.has_keys() {
            answers
                .iter_mut()
                .zip(self.index.contains_batch(keys))
                .for_each(|(answer, found)| *answer |= found);
        }
        answers
    }

    /// Calls `found` for every entry that matches one of `keys`, with the key's position, the entry and its
    /// label. The entries of one key come in order, with the most specific last.
    pub(crate) fn each_match<'a>(&'a self, keys: &[&[u8]], mut found: impl FnMut(usize, &[u8], Label<'a>)) {
        let look_up = |entries: &[&[u8]]| labels::look_up(&self.index, self.labels.as_ref(), entries);
        if !self.levels.has_patterns() {
            for (position, label) in look_up(keys).into_iter().enumerate() {
                label.inspect(|&label| found(position, keys[position], label));
            }
            return;
        }
        // An index rules a key out faster than its many candidates would. The empty key has no candidates.
        let mut keys = Cow::Borrowed(keys);
        if self.networks.is_some() || self.hosts.is_some() {
            let matches = self.match_batch(&keys).into_iter().zip(&*keys);
            keys = matches.map(|(is_match, &key)| if is_match { key } else { &[] }).collect();
        }
        let (mut candidates, group) = (Candidates::default(), self.levels.group_size(self.key_type));
        for (keys, first) in keys.chunks(group).zip((0..).step_by(group)) {
            candidates.fill(keys, self.key_type, &self.levels);
            let entries: Vec<_> = candidates.entries().collect();
            for ((owner, entry), label) in candidates.owners().zip(&entries).zip(look_up(&entries)) {
                label.inspect(|&label| found(first + owner, entry, label));
            }
        }
    }

    fn match_urls(&self, hosts: &Hosts, keys: &[&[u8]]) -> Vec<bool> {
        let mut probes = Vec::new();
        let fill = |keys: &[&[u8]], candidates: &mut Candidates| {
            accelerated(
                #[inline(always)]
                || hosts.fill(keys, &mut probes, candidates),
            )
        };
        probe_in_groups(keys, GROUP_URLS, fill, |batch| self.index.contains_batch(batch))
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
    let fill = |keys: &[&[u8]], candidates: &mut Candidates| candidates.fill(keys, key_type, levels);
    probe_in_groups(keys, levels.group_size(key_type), fill, probe)
}

/// Has `fill` list the candidates of each `group` of keys, and probes them as one batch.
#[inline]
fn probe_in_groups(
    keys: &[&[u8]],
    group: usize,
    mut fill: impl FnMut(&[&[u8]], &mut Candidates),
    probe: impl Fn(&[&[u8]]) -> Vec<bool>,
) -> Vec<bool> {
    let mut answers = vec![false; keys.len()];
    let mut candidates = Candidates::default();
    for (keys, answers) in keys.chunks(group).zip(answers.chunks_mut(group)) {
        fill(keys, &mut candidates);
        for (owner, found) in candidates.owners().zip(probe(&candidates.entries().collect::<Vec<_>>())) {
            answers[owner] |= found;
        }
    }
    answers
}
