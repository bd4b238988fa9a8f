//! The filter of a list and of the keys added to it, for clients and replicas that hold only a filter.

use std::io;

use xxhash_rust::xxh3::xxh3_128;

use super::Live;
use crate::bloom::Filter;
use crate::edits::{Action, Edit, Edits, Time};
use crate::key::Levels;
use crate::runs::{KeyRuns, Run};
use crate::snapshot::{KeyDigest, Meta, Snapshot};

/// The description of an edited set's filter. Describing the filter costs much less than building it.
#[derive(Clone, Copy)]
pub(crate) struct EditedFilter {
    pub(crate) meta: Meta,
    /// The number of the list's entries plus the number of added entries.
    entries: u64,
    now: Time,
    /// When the first of the added keys expires.
    valid_until: Time,
}

/// Describes the filter of `live` as edited. Returns `None` if the list's own filter misses no
/// added entry. A filter ignores removals and exceptions.
pub(crate) fn edited_filter(live: &Live, now: Time) -> Option<EditedFilter> {
    let snapshot = &live.list.snapshot;
    let Meta { key_type, keys, .. } = snapshot.meta;
    let mut added = 0;
    let mut digest = 0u128;
    let mut levels = if keys == 0 { Levels::NONE } else { snapshot.meta.levels };
    let mut valid_until = Time::NEVER;
    for edit in live.edits.in_force(now).filter(|&edit| is_new(edit, snapshot)) {
        added += 1;
        digest = digest.wrapping_add(xxh3_128(edit.entry()));
        levels = levels.join(Levels::of_entry(edit.entry(), key_type));
        valid_until = valid_until.min(edit.expires());
    }
    let meta = Meta {
        version: snapshot.meta.version.adding(KeyDigest(digest)),
        // Added keys are not counted. Otherwise, once many had expired, an edge node's guards would
        // refuse every filter.
        keys: keys.max(1),
        levels: if levels.has_patterns() { levels } else { Levels::default() },
        ..snapshot.meta
    };
    (added > 0).then_some(EditedFilter { meta, entries: keys + added, now, valid_until })
}

impl EditedFilter {
    /// Whether the same set would give the same filter at `time`.
    pub(crate) fn holds_at(&self, time: Time) -> bool {
        (self.now..self.valid_until).contains(&time)
    }

    /// About the most memory that each thread of [`build`](Self::build) takes.
    pub(crate) fn build_bytes(&self) -> u64 {
        crate::bloom::Shape::for_rate(self.entries, self.meta.probe_rate()).bits / 8
    }

    /// Builds the filter. `live` must be the set that [`edited_filter`] was given, and `list` the
    /// entries of its list.
    pub(crate) fn build(&self, live: &Live, list: &impl KeyRuns) -> io::Result<Snapshot> {
        let entries = ListAndAdds { list, edits: &live.edits, filter: self };
        let snapshot = &live.list.snapshot;
        // The list's seed is reused, so that a key which was no false positive seldom becomes one.
        let filter = Filter::of_keys(&entries, self.meta.probe_rate(), snapshot.list_version.seed())?;
        Ok(snapshot.filter_only(self.meta, filter))
    }
}

/// The entries of a list, and the entries that edits add. An entry that is both listed and added
/// comes twice, which does a filter no harm.
struct ListAndAdds<'a, L> {
    list: &'a L,
    edits: &'a Edits,
    filter: &'a EditedFilter,
}

impl<L: KeyRuns> KeyRuns for ListAndAdds<'_, L> {
    fn key_count(&self) -> u64 {
        self.filter.entries
    }

    fn run_count(&self) -> usize {
        self.list.run_count() + self.edits.runs()
    }

    fn run(&self, index: usize) -> Run<'_> {
        match index.checked_sub(self.list.run_count()) {
            None => self.list.run(index),
            Some(index) => self.edits.added_in_run(index, self.filter.now),
        }
    }
}

/// Whether `edit` adds an entry that the list lacks.
fn is_new(edit: Edit<'_>, snapshot: &Snapshot) -> bool {
    edit.action() == Action::Add && !snapshot.index().is_some_and(|list| list.contains(edit.entry()))
}
