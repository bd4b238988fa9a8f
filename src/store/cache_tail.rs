//! What the cache adds to its entry when only edits have arrived, so that a commit writes little.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{EditRecord, Entry, Mark, SetName};

#[derive(Serialize, Deserialize)]
pub(super) struct Tail {
    after: Mark,
    mark: Mark,
    parent: Option<u32>,
    /// The records that have changed, with only their new batches.
    edits: BTreeMap<SetName, EditRecord>,
}

impl Tail {
    /// `None` unless `later` is some steps after `earlier`.
    pub(super) fn between(earlier: &Entry, later: &Entry) -> Option<Self> {
        let has_same_base =
            later.base.is_some() && later.base == earlier.base && later.bridge == earlier.bridge;
        let keeps_records = earlier.edits.keys().all(|name| later.edits.contains_key(name));
        if !has_same_base
            || !keeps_records
            || later.generation <= earlier.generation
            || later.sets != earlier.sets
        {
            return None;
        }
        let mut edits = BTreeMap::new();
        for (name, record) in &later.edits {
            match earlier.edits.get(name) {
                Some(old) if old.mark == record.mark && old == record => None,
                Some(old) => edits.insert(name.clone(), record.since(old)?),
                None => edits.insert(name.clone(), record.clone()),
            };
        }
        Some(Self { after: earlier.mark(), mark: later.mark(), parent: later.parent, edits })
    }

    pub(super) fn batch_bytes(&self) -> u64 {
        self.edits.values().map(EditRecord::batch_bytes).sum()
    }

    /// False, and no change, unless this is the tail of `entry`.
    pub(super) fn extend(self, entry: &mut Entry) -> bool {
        if self.after != entry.mark() || self.mark.generation <= entry.generation {
            return false;
        }
        entry.generation = self.mark.generation;
        entry.nonce = self.mark.nonce;
        entry.parent = self.parent;
        for (name, mut record) in self.edits {
            let mut batches = entry.edits.remove(&name).map(|old| old.batches).unwrap_or_default();
            batches.append(&mut record.batches);
            entry.edits.insert(name, EditRecord { batches, ..record });
        }
        true
    }
}

/// The name of the tail that follows the entry `generation`.
pub(super) fn name(generation: u64) -> String {
    format!("after-{generation}.json")
}

/// The generation that a tail follows, if `name` is that of a tail.
pub(super) fn number_in(name: &str) -> Option<u64> {
    name.strip_prefix("after-")?.strip_suffix(".json")?.parse().ok()
}
