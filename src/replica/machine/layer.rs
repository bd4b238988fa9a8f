//! A set's edits as a replica holds them, and what they lack of the log's edits.

use std::sync::Arc;

use super::ahead::InForce;
use crate::budget::Reservation;
use crate::edits::{Cutoff, Edits, Records, Time};
use crate::log::{EditRecord, EntryId, Generation, SetRecord, State};
use crate::set::SetName;

/// A backlog of more edits than this would hold up the lookups on the driver's thread.
const INLINE_EDITS: usize = 512;

/// `seed`, `last` and `needs_list` are copied from the [`EditRecord`] that the edits agree with.
#[derive(Clone)]
pub(crate) struct Layer {
    pub(crate) edits: Edits,
    pub(crate) seed: u64,
    pub(crate) last: EntryId,
    needs_list: Generation,
    /// No entry after this one has changed the edits.
    pub(super) since: Generation,
    /// The layer is ahead of its list. Of the entries after `last` and up to this one, it has only the edits in
    /// force. Their forgets and clears wait for a newer list.
    pub(super) ahead_to: Option<Generation>,
}

impl Layer {
    /// Whether it has exactly the edits that the log had at the entry `last`.
    pub(crate) fn is_exact(&self) -> bool {
        self.ahead_to.is_none()
    }

    /// The latest entry whose edits in force it has.
    pub(super) fn last_edit(&self) -> Generation {
        self.ahead_to.unwrap_or(self.last.generation)
    }

    /// Whether this layer, which is as of the entry `as_of`, may be served with `list`. An older layer could
    /// lack the add that keeps a key which the list has dropped. An older list could lack the key whose add
    /// has been forgotten.
    pub(super) fn fits(&self, list: &SetRecord, as_of: Generation) -> bool {
        let has_key_type = self.edits.is_empty() || self.edits.key_type() == list.live.key_type;
        has_key_type && (self.needs_list..=as_of).contains(&list.generation)
    }

    /// Keeps the layer for `log`, which may follow a restore. False unless it is certain to be from the
    /// history of `log`.
    pub(super) fn move_to(&mut self, log: &State, set: &SetName) -> bool {
        self.since = log.generation;
        let is_in =
            |record: &Arc<EditRecord>| record.has(self.last) && record.cleared.0 >= self.edits.cleared();
        self.is_exact() && log.edits.get(set).is_some_and(is_in)
    }

    fn agrees_with(&self, record: &EditRecord) -> bool {
        self.last == record.last && self.edits.cleared() == record.cleared.0
    }

    /// Whether `record` still has all that came after this layer. A layer with another seed is of an earlier
    /// set of the same name.
    fn leads_to(&self, record: &EditRecord) -> bool {
        let last = self.last.generation;
        let has_the_rest = last > record.cleared && last >= record.checkpoint.last.generation;
        self.seed == record.seed && (self.agrees_with(record) || has_the_rest)
    }
}

/// The way from a layer to the edits of a later entry.
pub(crate) struct Backlog {
    /// The result, but with the edits from which the way starts.
    pub(crate) start: Layer,
    /// The objects are applied before the batches.
    pub(crate) objects: Vec<String>,
    pub(crate) batches: Vec<Records>,
    cleared: Generation,
    /// Only the edits in force that were made after this entry are applied.
    only_after: Option<Generation>,
}

impl Backlog {
    /// The way to exactly the edits of `log`. For a layer that is ahead of its list, the way starts at `last`.
    /// Each key's last edit is then applied last, so the edits that the layer has early do no harm.
    pub(super) fn new(layer: Option<&Layer>, log: &State, set: &SetName) -> Self {
        let key_type = log.sets[set].live.key_type;
        let unedited = EditRecord::default();
        let record = log.edits.get(set).map_or(&unedited, |record| record);
        let layer = layer.filter(|layer| layer.leads_to(record) && layer.edits.key_type() == key_type);
        let start = Layer {
            edits: layer.map_or_else(|| Edits::new(key_type, record.seed), |layer| layer.edits.clone()),
            seed: record.seed,
            last: record.last,
            needs_list: record.needs_list,
            since: layer
                .filter(|layer| layer.agrees_with(record))
                .map_or(log.generation, |layer| layer.since),
            ahead_to: None,
        };
        Self::after(layer.map_or(Generation::EMPTY, |layer| layer.last.generation), record, start)
    }

    /// The way to the new edits in force, for a layer that is served with a list that `record` finds too old.
    ///
    /// An edit in force gives its answer whatever the list is. Ending an edit hands the answer to the list. So
    /// one rule covers forgets, clears and edits that have expired: they wait until the list has caught up.
    pub(super) fn ahead_of_list(layer: &Layer, record: &EditRecord, newest: Generation) -> Self {
        let held = layer.last_edit();
        let since = if record.last.generation == held { layer.since } else { newest };
        let start =
            Layer { since, seed: record.seed, ahead_to: Some(record.last.generation), ..layer.clone() };
        let cleared = Generation(layer.edits.cleared());
        Self { cleared, only_after: Some(held), ..Self::after(held, record, start) }
    }

    /// All that `record` has after the entry `held`.
    fn after(held: Generation, record: &EditRecord, start: Layer) -> Self {
        let lacking = record.stored().filter(|stored| stored.last.generation > held);
        Self {
            start,
            objects: lacking.flat_map(|stored| stored.objects.clone()).collect(),
            batches: record.batches_after(held).iter().map(|batch| batch.records.clone()).collect(),
            cleared: record.cleared,
            only_after: None,
        }
    }

    /// Whether the driver may apply it at once.
    pub(super) fn is_short(&self) -> bool {
        let (edits, count) = (&self.start.edits, self.count());
        let is_small = edits.totals().edits() <= 16 * INLINE_EDITS as u64;
        let rewrites_all = self.clears() || edits.would_outgrow(count);
        self.objects.is_empty() && count <= INLINE_EDITS && (is_small || !rewrites_all)
    }

    /// The most that applying it copies of the layer that is being served.
    pub(crate) fn copied_bytes(&self) -> u64 {
        let may_touch_all = self.clears() || !self.objects.is_empty();
        self.start.edits.copied_bytes(if may_touch_all { usize::MAX } else { self.count() })
    }

    /// The most memory that [`apply`](Self::apply) takes.
    pub(super) fn extra_bytes(&self) -> u64 {
        self.copied_bytes() + self.batches.iter().map(Edits::growth_bytes).sum::<u64>()
    }

    pub(crate) fn cutoff(&self, now: Time) -> Cutoff {
        Cutoff { now, cleared: self.cleared.0 }
    }

    /// What picks the edits to apply. With `None`, all are applied.
    pub(crate) fn picker(&self, now: Time) -> Option<InForce> {
        self.only_after.map(|held| InForce::new(held, now))
    }

    /// Applies a backlog that has no objects.
    pub(super) fn apply(mut self, now: Time, memory: &Reservation) -> Layer {
        if self.batches.is_empty() && !self.clears() {
            return self.start;
        }
        if let Some(mut picker) = self.picker(now) {
            self.batches.iter_mut().for_each(|batch| *batch = picker.pick(batch, memory));
            self.batches.push(picker.finish());
        }
        let edits = self.start.edits.clone().apply(&self.batches, self.cutoff(now), memory);
        self.finish(edits)
    }

    /// `edits` have had the whole backlog applied.
    pub(crate) fn finish(self, edits: Edits) -> Layer {
        Layer { edits, ..self.start }
    }

    fn count(&self) -> usize {
        self.batches.iter().map(Records::len).sum()
    }

    fn clears(&self) -> bool {
        self.cleared.0 > self.start.edits.cleared()
    }
}
