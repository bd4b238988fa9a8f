//! Edits of several sets that are committed as one, and what they did.

use std::ops::Range;
use std::sync::Arc;

use super::error::Error;
use super::machine::{Served, View};
use crate::budget::Budget;
use crate::edits::{Action, Cutoff, Edit, Edits, Records, Time};
use crate::key::{KeyType, Levels};
use crate::log::{Generation, State};
use crate::planted::{Fault, is_planted};
use crate::set::{Draft, Live, Ruling, SetName};

pub(crate) struct SetEdits {
    pub(crate) set: SetName,
    pub(crate) key_type: KeyType,
    /// Each step is counted on its own. With no step, the set is only to be seen as it was at the commit.
    pub(crate) steps: Vec<Draft>,
    /// A transaction reads the set.
    pub(crate) is_read: bool,
}

impl SetEdits {
    pub(super) fn records(parts: &[Self]) -> impl Iterator<Item = &Records> {
        parts.iter().flat_map(|part| &part.steps).map(|step| &step.records)
    }

    pub(super) fn has_terms(&self) -> bool {
        self.steps.iter().any(|step| step.terms.is_some())
    }

    /// Whether the commit needs the set's newest list, as well as its newest edits.
    pub(super) fn needs_list(&self) -> bool {
        (self.is_read && !is_planted(Fault::TransactionReadsOldList))
            || (self.has_terms() && !is_planted(Fault::ConditionOnOldList))
    }

    /// The memory for the map in which the answers that `parts` change are counted, while it grows, and
    /// for the copies that judging makes.
    pub(super) fn counting_bytes(parts: &[Self]) -> u64 {
        let copy = |step: &Draft| if step.terms.is_some() { step.records.bytes().len() } else { 0 };
        parts
            .iter()
            .flat_map(|part| &part.steps)
            .map(|step| 112 * step.records.len() + copy(step))
            .sum::<usize>() as u64
    }

    /// Why this part cannot follow `log`, if it cannot.
    pub(super) fn refusal(&self, log: &State) -> Option<Error> {
        match log.sets.get(&self.set).map(|record| &record.live) {
            None => Some(Error::NoSetToEdit(self.set.to_string())),
            Some(_) if self.steps.is_empty() => None,
            Some(list) if !list.exact => Some(Error::CannotEditFilter),
            Some(list) => (list.key_type != self.key_type).then_some(Error::KeyTypeChanged),
        }
    }

    /// Whether this part, of which `written` is in the entry `generation`, shows in lookups. An edit that has been
    /// ended is served for as long as the set's list is too old, and may hide an edit of this part.
    pub(super) fn is_visible(
        &self,
        written: &[Records],
        view: &View,
        generation: Generation,
        now: Time,
    ) -> bool {
        let may_hide = |served: &Edits, own: Edit<'_>| {
            if !own.is_in_force(now) {
                return served
                    .get_in_force(own.entry(), now)
                    .is_some_and(|old| old.generation() <= generation.0);
            }
            // An edit that its own log entry ends is never applied.
            let is_applied = served.get(own.entry()).is_some_and(|held| held.generation() >= generation.0);
            // Inside a network or below a name, a narrower edit decides.
            let totals = served.totals();
            let opposed = if own.action() == Action::Add { totals.removes } else { totals.adds };
            !is_applied || (opposed > 0 && Levels::of_entry(own.entry(), self.key_type).has_patterns())
        };
        let serves_ended_edit = |served: &Served| {
            let mut own = written.iter().flat_map(Records::iter);
            served.keeps_ended_edits && own.any(|own| may_hide(&served.live.edits, own))
        };
        let name = self.set.as_str();
        view.has_edits_of(name, generation) && !view.served(name).is_some_and(serves_ended_edit)
    }

    /// Whether the set has caught up far enough for this part to be committed.
    pub(super) fn can_commit(&self, view: &View) -> bool {
        let (name, newest) = (self.set.as_str(), view.log.generation);
        if self.needs_list() { view.has_reached(name, newest) } else { view.has_edits_of(name, newest) }
    }
}

/// Goes through the steps of one [`SetEdits`], and shows the set as it was between them.
#[derive(Clone)]
pub(crate) struct Replay {
    /// The set before `history[unapplied.start]`, unless it has been released.
    live: Option<Arc<Live>>,
    /// What came after `live` in the log, of which the request's own steps are a part.
    history: Arc<History>,
    /// The request's own steps.
    own: Range<usize>,
    /// The steps that have been passed, and are not in `live` yet.
    unapplied: Range<usize>,
    memory: Arc<Budget>,
}

/// The edits of one set up to the end of a commit.
pub(super) struct History {
    pub(super) steps: Vec<StepReport>,
    pub(super) generation: Generation,
    pub(super) key_type: KeyType,
    pub(super) now: Time,
}

/// What one step did. Of another replica's step, only the records are known.
#[derive(Clone, Default)]
pub(crate) struct StepReport {
    pub(crate) ruling: Ruling,
    /// How many answers the step changed.
    pub(crate) changed: u64,
    /// The first edit in force that the step replaced, if its draft asked for that.
    pub(crate) replaced: Option<Records>,
}

impl From<Ruling> for StepReport {
    fn from(ruling: Ruling) -> Self {
        Self { ruling, ..Self::default() }
    }
}

impl Replay {
    /// For a request whose steps are at `own` in `history`.
    pub(super) fn new(
        before: Arc<Live>,
        history: Arc<History>,
        own: Range<usize>,
        memory: Arc<Budget>,
    ) -> Self {
        Self { live: Some(before), history, unapplied: 0..own.start, own, memory }
    }

    /// The entry at which the steps took effect.
    pub(crate) fn generation(&self) -> Generation {
        self.history.generation
    }

    pub(crate) fn key_type(&self) -> KeyType {
        self.history.key_type
    }

    /// What the request's own steps wrote.
    pub(super) fn written(&self) -> Vec<Records> {
        self.history.steps[self.own.clone()].iter().map(|step| step.ruling.records.clone()).collect()
    }

    /// Frees the old version of the set. The steps can still be counted, but [`live`](Self::live) fails.
    pub(super) fn release_version(&mut self) {
        self.live = None;
    }

    /// Passes the next step, and returns what it did.
    pub(crate) fn step(&mut self) -> &StepReport {
        self.unapplied.end += 1;
        &self.history.steps[self.unapplied.end - 1]
    }

    /// How many edits [`live`](Self::live) has to apply or to move.
    pub(crate) fn work(&self) -> u64 {
        let count =
            self.history.steps[self.unapplied.clone()].iter().map(|step| step.ruling.records.len()).sum();
        let outgrown = self.live.as_ref().filter(|live| live.edits.would_outgrow(count));
        count as u64 + outgrown.map_or(0, |live| live.edits.totals().edits())
    }

    /// The set after the steps that have been passed, and before all else. Nobody else sees this copy.
    pub(crate) fn live(&mut self) -> Result<Arc<Live>, Error> {
        let live = self.live.as_mut().ok_or(Error::NoMemoryForEdits)?;
        if !self.unapplied.is_empty() {
            let History { steps, generation, now, .. } = &*self.history;
            let Live { list, edits, protects_exceptions, .. } = &**live;
            let steps = steps[self.unapplied.clone()].iter().map(|step| &step.ruling.records);
            let copied = edits.copied_bytes(steps.clone().map(Records::len).sum());
            let own = |step| 2 * Edits::growth_bytes(step) + Edits::sorting_bytes(step);
            let needed = copied + steps.clone().map(own).sum::<u64>();
            let memory = self.memory.try_reserve(needed).ok_or(Error::NoMemoryForEdits)?;
            let steps: Vec<_> = steps.map(|step| step.made_in(generation.0)).collect();
            let edits = edits.clone().apply(&steps, Cutoff { now: *now, cleared: edits.cleared() }, &memory);
            *live = Arc::new(Live::new(list.clone(), edits).protecting(*protects_exceptions));
            self.unapplied.start = self.unapplied.end;
        }
        Ok(live.clone())
    }
}
