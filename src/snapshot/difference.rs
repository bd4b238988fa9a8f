//! What two versions of a list differ in.

use rayon::prelude::*;
use serde::Serialize;

use super::{Exceptions, Snapshot};
use crate::index::Index;
use crate::labels::{Label, Labelled};
use crate::runs::{KeyRuns, KeySet, Run};

/// How many entries one version's list has that another's lacks, and the reverse.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Difference {
    pub(crate) added: u64,
    pub(crate) removed: u64,
    /// How many entries both lists have, with other sources or values. It is `None` if neither has labels.
    pub(crate) updated: Option<u64>,
}

impl Difference {
    pub(crate) const NONE: Self = Self { added: 0, removed: 0, updated: None };

    /// Whether the lists have the same entries, with the same labels.
    pub(crate) fn is_none(self) -> bool {
        self.added + self.removed + self.updated.unwrap_or(0) == 0
    }

    /// The difference between lists of `new` and `old` entries that have `shared` entries in common.
    pub(crate) fn between(new: u64, old: u64, shared: Shared) -> Self {
        let Shared { entries, updated } = shared;
        Self { added: new.saturating_sub(entries), removed: old.saturating_sub(entries), updated }
    }
}

/// How many entries two lists have in common, and how many of those differ in their labels.
#[derive(Clone, Copy)]
pub(crate) struct Shared {
    pub(crate) entries: u64,
    pub(crate) updated: Option<u64>,
}

impl Shared {
    /// It reads all of `read`, and looks each entry up in `asked`.
    pub(crate) fn of(read: &Labelled, asked: &Labelled) -> Self {
        if read.labels.is_none() && asked.labels.is_none() {
            return Self { entries: asked.index.count_shared(&read.index), updated: None };
        }
        let count = |run: Run<'_>| {
            let (labels, others) = (read.labels_of(&run), asked.look_up_run(&run));
            let pairs = labels.iter().zip(others).filter_map(|(label, other)| Some((Label(label), other?)));
            let updated = pairs.map(|(label, other)| read.fingerprint(label) != asked.fingerprint(other));
            updated.fold((0, 0), |sum, is_updated| (sum.0 + 1, sum.1 + u64::from(is_updated)))
        };
        let (entries, updated) =
            read.index.par_runs().map(count).reduce(|| (0, 0), |a, b| (a.0 + b.0, a.1 + b.1));
        Self { entries, updated: Some(updated) }
    }
}

impl Snapshot {
    /// Whether `other` has an exception that this version lacks.
    pub(crate) fn lacks_exceptions_of(&self, other: &Self) -> bool {
        let (own, others) = (self.exceptions.as_ref(), other.exceptions.as_ref());
        let has_all = |run: Run<'_>| own.is_some_and(|own| !own.index().contains_run(&run).contains(&false));
        others.is_some_and(|others| !others.index().runs().all(has_all))
    }
}

/// Some of the entries that two versions differ in, sorted. A list is `None` if it could not be made.
#[derive(Default, Serialize)]
pub(crate) struct Changes {
    added: Option<Vec<String>>,
    removed: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    exceptions_added: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    exceptions_removed: Vec<String>,
}

impl Changes {
    /// The most entries in each list.
    const MOST: u64 = 1000;

    /// `difference` is what the lists of `new` and `old` differ in.
    pub(crate) fn between(new: &Snapshot, old: Option<&Snapshot>, difference: Difference) -> Self {
        let only_in =
            |own: &Snapshot, other: Option<&Snapshot>, index: fn(&Snapshot) -> Option<&Index>, count: u64| {
                let (Some(entries), others) = (index(own), other.and_then(index)) else {
                    return Some(Vec::new());
                };
                // Each lookup could be a read from the disk.
                if count > 0 && others.is_some_and(Index::is_on_disk) {
                    return None;
                }
                let lacking = |run: Run<'_>| {
                    let are_shared = others
                        .map_or_else(|| vec![false; run.iter().len()], |others| others.contains_run(&run));
                    let lacking = run.iter().zip(are_shared).filter(|&(_, is_shared)| !is_shared);
                    lacking.map(|(entry, _)| own.meta.key_type.spell(entry)).collect::<Vec<_>>()
                };
                let mut found: Vec<_> =
                    entries.runs().flat_map(lacking).take(count.min(Self::MOST) as usize).collect();
                found.sort_unstable();
                Some(found)
            };
        let exceptions: fn(&Snapshot) -> Option<&Index> =
            |snapshot| snapshot.exceptions.as_ref().map(Exceptions::index);
        Self {
            added: only_in(new, old, Snapshot::index, difference.added),
            removed: old
                .map_or(Some(Vec::new()), |old| only_in(old, Some(new), Snapshot::index, difference.removed)),
            exceptions_added: only_in(new, old, exceptions, Self::MOST).unwrap_or_default(),
            exceptions_removed: old
                .and_then(|old| only_in(old, Some(new), exceptions, Self::MOST))
                .unwrap_or_default(),
        }
    }
}
