//! Which edits should be in force, as plain maps, and whether the store and the replicas agree.

use std::collections::BTreeMap;

use super::lists;
use crate::edits::{Action, Edit, Records, Time};
use crate::store::{EditRecord, SetRecord};

/// The first two are in some lists, and the third is in all.
pub(super) const KEYS: [&str; 6] = ["list0", "list1", "key0", "a", "b", "c"];

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Made {
    pub(super) action: Action,
    pub(super) expires: Time,
    pub(super) generation: u64,
}

/// Each key's last edit, expired or not.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct EditMap(BTreeMap<String, Made>);

impl EditMap {
    pub(super) fn of<'a>(edits: impl Iterator<Item = Edit<'a>>) -> Self {
        let mut map = Self::default();
        edits.for_each(|edit| map.apply(edit, edit.generation()));
        map
    }

    /// What a reader that knows nothing would make of `record`.
    pub(super) fn stored(record: &EditRecord, read: impl Fn(&str) -> Option<Records>) -> Option<Self> {
        let mut pieces: Vec<_> = record.objects().map(read).collect::<Option<_>>()?;
        pieces.extend(record.batches.iter().map(|batch| batch.records.clone()));
        let mut map = Self::of(pieces.iter().flat_map(Records::iter));
        map.clear_through(record.cleared);
        Some(map)
    }

    pub(super) fn apply(&mut self, edit: Edit<'_>, generation: u64) {
        let key = String::from_utf8_lossy(edit.entry()).into_owned();
        match edit.action() {
            Action::Forget => self.0.remove(&key),
            action => self.0.insert(key, Made { action, expires: edit.expires(), generation }),
        };
    }

    pub(super) fn clear_through(&mut self, generation: u64) {
        self.0.retain(|_, made| made.generation > generation);
    }

    pub(super) fn has_any_through(&self, generation: u64) -> bool {
        self.0.values().any(|made| made.generation <= generation)
    }

    /// Whether they are the same but for edits that someone may take to have expired by `horizon`.
    pub(super) fn agrees_with(&self, other: &Self, horizon: Time) -> bool {
        let lasts = |(_, made): &(&String, &Made)| made.expires > horizon;
        self.0.iter().filter(lasts).eq(other.0.iter().filter(lasts))
    }

    /// `None` if that depends on the clock.
    pub(super) fn answer(&self, key: &str, list: &SetRecord, horizon: Time) -> Option<bool> {
        match self.0.get(key) {
            Some(made) => (made.expires > horizon).then_some(made.action == Action::Add),
            None => Some(lists::with_version(list.live.version)?.has(key)),
        }
    }
}
