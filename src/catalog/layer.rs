//! A set's edits as a replica holds them, and what they lack of the log's.

use crate::budget::Reservation;
use crate::edits::{Cutoff, Edits, Records, Time};
use crate::log::{EditRecord, EntryId, State};
use crate::set::List;
use crate::set::SetName;

/// A backlog of more edits than this would hold up the lookups on its thread.
const INLINE_EDITS: usize = 512;

#[derive(Clone)]
pub(super) struct Layer {
    pub(super) edits: Edits,
    /// These three are the log's, as of `synced`.
    seed: u64,
    pub(super) mark: EntryId,
    pub(super) needs_list: u64,
    /// The newest log entry that it is known to agree with.
    pub(super) synced: u64,
}

impl Layer {
    pub(super) fn with_edits(self, edits: Edits) -> Self {
        Self { edits, ..self }
    }

    pub(super) fn unsynced(self) -> Self {
        Self { synced: 0, ..self }
    }

    /// Whether the two may be served together. An older layer could lack the add that keeps a key
    /// which the list has dropped. An older list could lack the key whose add has been forgotten.
    pub(super) fn fits(&self, list: &List) -> bool {
        (self.needs_list..=self.synced).contains(&list.record.generation)
            && (self.edits.is_empty() || self.edits.key_type() == list.snapshot.meta.key_type)
    }

    /// False if it is of an earlier set of the same name.
    pub(super) fn has_seed_of(&self, record: &EditRecord) -> bool {
        self.seed == record.seed
    }

    /// Whether it is certain to be from the history of `entry`, which may follow a restore.
    pub(super) fn is_in(&self, entry: &State, set: &SetName) -> bool {
        entry
            .edits
            .get(set)
            .is_some_and(|record| record.has(self.mark) && record.cleared >= self.edits.cleared())
    }
}

/// The way from a layer to the edits of a later entry.
pub(super) struct Backlog {
    /// All but its edits are those of the result.
    pub(super) start: Layer,
    /// To be applied first.
    pub(super) objects: Vec<String>,
    pub(super) batches: Vec<Records>,
    cleared: u64,
}

impl Backlog {
    /// `None` if `entry` lacks the set.
    pub(super) fn new(layer: Option<&Layer>, entry: &State, set: &SetName) -> Option<Self> {
        let key_type = entry.sets.get(set)?.live.key_type;
        let unedited = EditRecord::default();
        let record = entry.edits.get(set).map_or(&unedited, |record| record);
        let is_of_use = |layer: &&Layer| {
            let is_current = layer.mark == record.last && layer.edits.cleared() == record.cleared;
            let has_enough = layer.mark.generation > record.cleared
                && layer.mark.generation >= record.checkpoint.last.generation;
            layer.has_seed_of(record) && layer.edits.key_type() == key_type && (is_current || has_enough)
        };
        let layer = layer.filter(is_of_use);
        let held = layer.map_or(0, |layer| layer.mark.generation);
        let stored = [&record.checkpoint].into_iter().chain(&record.segments);
        let lacking = stored.filter(|stored| stored.last.generation > held);
        Some(Self {
            start: Layer {
                edits: layer.map_or_else(|| Edits::new(key_type, record.seed), |layer| layer.edits.clone()),
                seed: record.seed,
                mark: record.last,
                needs_list: record.needs_list,
                synced: entry.generation,
            },
            objects: lacking.flat_map(|stored| stored.objects.clone()).collect(),
            batches: record.batches_after(held).iter().map(|batch| batch.records.clone()).collect(),
            cleared: record.cleared,
        })
    }

    pub(super) fn is_short(&self) -> bool {
        let edits = &self.start.edits;
        let count = self.batches.iter().map(Records::len).sum();
        let is_small = edits.totals().edits() <= 16 * INLINE_EDITS as u64;
        self.objects.is_empty()
            && count <= INLINE_EDITS
            && (is_small || !self.clears() && !edits.would_outgrow(count))
    }

    /// The most that applying `count` edits copies of the layer that is being served.
    pub(super) fn copied_bytes(&self, count: usize) -> u64 {
        self.start.edits.copied_bytes(if self.clears() { usize::MAX } else { count })
    }

    /// The most memory that [`apply`](Self::apply) takes.
    pub(super) fn extra_bytes(&self) -> u64 {
        let count = self.batches.iter().map(Records::len).sum();
        self.copied_bytes(count) + self.batches.iter().map(Edits::growth_bytes).sum::<u64>()
    }

    pub(super) fn cutoff(&self, now: Time) -> Cutoff {
        Cutoff { now, cleared: self.cleared }
    }

    /// For one that has no objects.
    pub(super) fn apply(self, now: Time, memory: &Reservation) -> Layer {
        if self.batches.is_empty() && !self.clears() {
            return self.start;
        }
        let edits = self.start.edits.clone().apply(&self.batches, self.cutoff(now), memory);
        self.finish(edits)
    }

    /// `edits` have had all of it applied.
    pub(super) fn finish(self, edits: Edits) -> Layer {
        self.start.with_edits(edits)
    }

    fn clears(&self) -> bool {
        self.cleared > self.start.edits.cleared()
    }
}
