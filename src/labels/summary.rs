//! What an index's labels come to: their sources, what each source gave, and a digest for the version.

use rayon::prelude::*;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::column::Column;
use super::{Group, Label, Mark, Names, Source};
use crate::index::Index;
use crate::le;
use crate::runs::{KeyRuns, Run};

/// Names are hashed unlike entries. Otherwise the entry `a` from `b` would hash as the entry `b` from `a`.
const NAME_SEED: u64 = 1;

/// What one group of sources gave.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Tally {
    pub(crate) entries: u64,
    /// The entries that no other group has.
    pub(crate) unique: u64,
    /// The entries to which the group gives a value.
    valued: u64,
    /// The sum of a hash of each mark with its entry and its source's name.
    pub(crate) digest: u64,
}

pub(crate) struct Summary {
    pub(super) names: Names,
    /// A tally for each group. Labels with no names have one tally.
    tallies: Vec<Tally>,
    /// For each source, the hash of its name and the index of its tally.
    sources: Vec<(u64, usize)>,
}

impl Summary {
    fn new(names: Names, tallies: Vec<Tally>) -> Self {
        let sources = names
            .sources
            .iter()
            .map(|source| (xxh3_64_with_seed(source.name.as_bytes(), NAME_SEED), source.group))
            .collect();
        Self { names, tallies, sources }
    }

    pub(super) fn of(index: &Index, column: &Column, names: Names) -> Self {
        let none = vec![Tally::default(); names.groups.len().max(1)];
        let summary = Self::new(names, Vec::new());
        let add_run = |mut tallies: Vec<Tally>, run: Run<'_>| {
            for (entry, label) in run.iter().zip(column.run(run.first, run.spans.len()).iter()) {
                summary.add(entry, Label(label), &mut tallies);
            }
            tallies
        };
        let add_tallies = |mut sums: Vec<Tally>, tallies: Vec<Tally>| {
            for (sum, tally) in sums.iter_mut().zip(tallies) {
                *sum = Tally::from_words(std::array::from_fn(|at| {
                    sum.words()[at].wrapping_add(tally.words()[at])
                }));
            }
            sums
        };
        let tallies = index.par_runs().fold(|| none.clone(), add_run).reduce(|| none.clone(), add_tallies);
        Self { tallies, ..summary }
    }

    /// Counts one entry. The marks of one group are consecutive.
    #[inline(always)]
    fn add(&self, entry: &[u8], label: Label<'_>, tallies: &mut [Tally]) {
        let (mut last, mut last_valued, mut groups) = (None, None, 0);
        let hash = xxh3_64(entry);
        for mark in label.marks() {
            let (name, group) = self.source_of(mark);
            let tally = &mut tallies[group];
            let is_new = last.replace(group) != Some(group);
            groups += u64::from(is_new);
            tally.entries += u64::from(is_new);
            tally.valued += u64::from(mark.value.is_some() && last_valued.replace(group) != Some(group));
            tally.digest = tally.digest.wrapping_add(hash_of(mark, crate::hash::mix(hash ^ name)));
        }
        if let Some(group) = last {
            tallies[group].unique += u64::from(groups == 1);
        }
    }

    #[inline(always)]
    fn source_of(&self, mark: Mark<'_>) -> (u64, usize) {
        self.sources.get(mark.source).copied().unwrap_or_default()
    }

    /// It is 0 for a label with no name and no value, as for no label.
    pub(super) fn fingerprint(&self, label: Label<'_>) -> u64 {
        label.marks().fold(0, |sum: u64, mark| sum.wrapping_add(hash_of(mark, self.source_of(mark).0)))
    }

    /// What the group with that `name` gave, unless it is an allowlist.
    pub(crate) fn tally_of(&self, name: &str) -> Option<Tally> {
        Some(self.tallies[self.names.find_list(name)?])
    }

    pub(crate) fn has_values(&self) -> bool {
        self.tallies.iter().any(|tally| tally.valued > 0)
    }

    /// Covers every name, mark and value, and does not depend on the entries' order.
    pub(crate) fn digest(&self) -> u64 {
        xxh3_64(&self.to_bytes())
    }

    pub(super) fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        le::put_varint(&mut bytes, self.names.groups.len());
        for group in &self.names.groups {
            le::put_string(&mut bytes, group.name.as_bytes());
            bytes.push(group.is_allowlist.into());
        }
        le::put_varint(&mut bytes, self.names.sources.len());
        for source in &self.names.sources {
            le::put_string(&mut bytes, source.name.as_bytes());
            le::put_varint(&mut bytes, source.group);
        }
        bytes.extend(self.tallies.iter().flat_map(Tally::words).flat_map(u64::to_le_bytes));
        bytes
    }

    pub(super) fn from_bytes(mut bytes: &[u8]) -> Option<Self> {
        let mut take_named = || {
            let count = le::take_varint(&mut bytes)?;
            let take = |_| {
                let name = str::from_utf8(le::take_string(&mut bytes)?).ok()?;
                Some((name.to_owned(), le::take_varint(&mut bytes)?))
            };
            (0..count).map(take).collect::<Option<Vec<_>>>()
        };
        let groups: Vec<_> =
            take_named()?.into_iter().map(|(name, kind)| Group { name, is_allowlist: kind == 1 }).collect();
        let sources: Vec<_> = take_named()?.into_iter().map(|(name, group)| Source { name, group }).collect();
        let tallies: Vec<_> =
            bytes.chunks(32).map(|words| le::words(words).map(Tally::from_words)).collect::<Option<_>>()?;
        let fits =
            tallies.len() == groups.len().max(1) && sources.iter().all(|source| source.group < groups.len());
        fits.then(|| Self::new(Names { groups, sources }, tallies))
    }
}

impl Tally {
    fn words(&self) -> [u64; 4] {
        [self.entries, self.unique, self.valued, self.digest]
    }

    fn from_words([entries, unique, valued, digest]: [u64; 4]) -> Self {
        Self { entries, unique, valued, digest }
    }
}

#[inline(always)]
fn hash_of(mark: Mark<'_>, seed: u64) -> u64 {
    mark.value.map_or(seed, |value| xxh3_64_with_seed(value, seed))
}
