//! What the log says at one entry.

use std::collections::BTreeSet;
use std::sync::Arc;

use imbl::OrdMap;
use imbl::ordmap::DiffItem;

use super::edit_record::{Batch, Batches, EditRecord};
use super::generation::{EntryId, Generation};
use super::set_record::SetRecord;
use crate::budget::Reservation;
use crate::hash::mix;
use crate::set::SetName;

/// Every set's versions and edits. The default is the empty log.
///
/// Clones share their memory. So a clone is cheap, and a change costs time only for the sets that it touches.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct State {
    pub(crate) generation: Generation,
    /// A random number, by which a writer tells its own entry from a rival's identical change.
    pub(crate) nonce: u32,
    /// The nonce of the entry that the writer had read. Earlier releases leave it out.
    pub(super) parent: Option<u32>,
    /// The nonce of entry 1, which tells a restored log from a log that was begun anew.
    pub(super) root: Option<u32>,
    /// The nonce of the latest entry that deleted a set, which shows a set that came and went.
    pub(super) last_delete: Option<u32>,
    /// The entry that ends `log/` and names the folder of the later entries. Only format 2 has one.
    pub(crate) redirect: Option<EntryId>,
    /// The latest manifest. Each later entry is a delta from it. This is `None` where no delta may come
    /// next: in format 1, and after an orphaned entry.
    pub(crate) manifest: Option<Generation>,
    pub(crate) sets: OrdMap<SetName, Arc<SetRecord>>,
    pub(crate) edits: OrdMap<SetName, Arc<EditRecord>>,
    pub(super) unsealed: Unsealed,
}

/// The batches of all sets together, which the next manifest would have to carry.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Unsealed {
    pub(crate) batches: u64,
    pub(crate) bytes: u64,
}

impl Unsealed {
    /// The bytes of the records, and an allowance for the JSON around each batch.
    pub(crate) fn weight(self) -> u64 {
        self.bytes + 128 * self.batches
    }
}

/// What a decision about a set's list rests on. Two revisions differ if anything may have been written to
/// the set between them. They compare nonces, since a restore may lie between them too.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Revision {
    Absent { last_delete: Option<u32> },
    Present(Arc<SetRecord>),
}

impl State {
    pub(crate) fn id(&self) -> EntryId {
        EntryId { generation: self.generation, nonce: self.nonce }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.generation == Generation::EMPTY
    }

    pub(crate) fn set(&self, name: &str) -> Option<&SetRecord> {
        self.sets.get(name).map(|record| &**record)
    }

    pub(crate) fn revision(&self, name: &SetName) -> Revision {
        match self.sets.get(name) {
            Some(record) => Revision::Present(record.clone()),
            None => Revision::Absent { last_delete: self.last_delete },
        }
    }

    /// Whether the set has edits that have not been cleared. They may all have expired.
    pub(crate) fn has_edits(&self, name: &SetName) -> bool {
        self.edits.get(name).is_some_and(|record| record.last.generation > record.cleared)
    }

    pub(crate) fn unsealed(&self) -> Unsealed {
        self.unsealed
    }

    /// The objects under `snapshots/` that this state needs.
    pub(crate) fn objects(&self) -> BTreeSet<&str> {
        let versions = self.sets.values().flat_map(|set| &set.versions);
        versions.map(|version| version.object.as_str()).chain(self.edit_objects()).collect()
    }

    /// The objects that this state needs and `other` does not.
    pub(crate) fn objects_beyond(&self, other: &Self) -> Vec<String> {
        self.objects().difference(&other.objects()).map(|&object| object.to_owned()).collect()
    }

    pub(crate) fn edit_objects(&self) -> impl Iterator<Item = &str> {
        self.edits.values().flat_map(|record| record.objects())
    }

    /// The sets whose list or edits differ from `earlier`. It skips the memory that the two states share.
    pub(crate) fn touched_since(&self, earlier: &Self) -> BTreeSet<SetName> {
        fn name<V>(item: DiffItem<'_, '_, SetName, V>) -> SetName {
            match item {
                DiffItem::Add(name, _) | DiffItem::Update { new: (name, _), .. } => name.clone(),
                DiffItem::Remove(name, _) => name.clone(),
            }
        }
        earlier.sets.diff(&self.sets).map(name).chain(earlier.edits.diff(&self.edits).map(name)).collect()
    }

    /// Drops a set's batches up to `generation`. Without a store, the layer is then their only copy.
    pub(crate) fn release_batches(&mut self, name: &SetName, generation: Generation) {
        self.change_edits(name, |record| record.drop_through(generation));
    }

    /// The next entry, a manifest, as yet with the same sets.
    pub(super) fn successor(&self, nonce: u32) -> Self {
        let (parent, root) =
            if self.is_empty() { (None, Some(nonce)) } else { (Some(self.nonce), self.root) };
        let generation = self.generation + 1;
        Self {
            generation,
            nonce,
            parent,
            root,
            manifest: self.redirect.and(Some(generation)),
            ..self.clone()
        }
    }

    /// The next entry, a manifest of format 2, with further edits of sets that exist.
    pub(super) fn with_edits(&self, nonce: u32, batches: &Batches, memory: &Reservation) -> Self {
        let mut next = self.successor(nonce);
        next.redirect.get_or_insert(next.id());
        next.manifest = Some(next.generation);
        next.add_batches(batches, memory);
        next
    }

    /// Adds the edits that this very entry brought. Each batch takes its share of `memory`.
    pub(super) fn add_batches(&mut self, batches: &Batches, memory: &Reservation) {
        let (entry, seed) = (self.id(), self.seed());
        for (name, records) in batches {
            let unedited = || Arc::new(EditRecord::new(seed, entry.generation, Generation::EMPTY));
            let record = Arc::make_mut(self.edits.entry(name.clone()).or_insert_with(unedited));
            if records.has_forgets() {
                record.needs_list = self.sets[name].generation;
            }
            record.has_fields = records.has_fields() || (record.has_fields && !record.is_empty());
            let mut records = records.made_in(entry.generation.0);
            records.count_in(memory);
            self.unsealed.batches += 1;
            self.unsealed.bytes += records.bytes().len() as u64;
            record.last = entry;
            record.batches.push(Batch { entry, records });
        }
    }

    /// Gives the set `record`, or with `None` no record.
    pub(super) fn put_edits(&mut self, name: &SetName, record: Option<EditRecord>) {
        let old = match record {
            Some(record) => {
                self.unsealed.batches += record.batches.len() as u64;
                self.unsealed.bytes += record.batch_bytes();
                self.edits.insert(name.clone(), record.into())
            }
            None => self.edits.remove(name),
        };
        if let Some(old) = old {
            self.unsealed.batches -= old.batches.len() as u64;
            self.unsealed.bytes -= old.batch_bytes();
        }
    }

    /// Runs `change` on the set's record, if the set has one.
    pub(super) fn change_edits<R>(
        &mut self,
        name: &SetName,
        change: impl FnOnce(&mut EditRecord) -> R,
    ) -> Option<R> {
        let mut record = EditRecord::clone(self.edits.get(name)?);
        let outcome = change(&mut record);
        self.put_edits(name, Some(record));
        Some(outcome)
    }

    /// The seed for the edits of a set that has none before this entry.
    pub(super) fn seed(&self) -> u64 {
        mix(u64::from(self.nonce) << 32 | u64::from(self.parent.unwrap_or(0)))
    }

    /// A set of `known` that is missing or empty here because this log was begun anew. A new replica brings
    /// back a set's source, or an empty set, by itself. It never brings back the set's edits.
    pub(super) fn lost_set<'a>(&self, known: &'a Self) -> Option<&'a SetName> {
        let is_another_log = self.root.is_some() && self.root != known.root;
        let is_lost = |name: &SetName, old: &SetRecord| {
            known.edits.get(name).is_some_and(|edits| !edits.is_empty())
                || self.sets.get(name).is_none_or(|new| new.live.keys == 0 && old.live.keys > 0)
        };
        known.sets.iter().find(|(name, old)| is_another_log && is_lost(name, old)).map(|(name, _)| name)
    }
}
