//! The checks of each reply that a replica gives.

use std::sync::Arc;

use super::{Action, Model, Moment, Served, describe};
use crate::edits::{Records, Time};
use crate::log::SetRecord;
use crate::set::{Condition, SetName};
use crate::simulation::edit_model::{EditMap, KEYS, list_of};
use crate::simulation::history::State;
use crate::snapshot::Version;

impl Model {
    /// A rebuild from the source gave `version`, which it must have read itself. No earlier read may
    /// now replace it, whether or not the log shows the rebuild.
    pub(in crate::simulation) fn rebuilt(
        &mut self,
        began: Moment,
        set: &SetName,
        version: Version,
    ) -> Result<(), String> {
        if !self.was_restored_since(began) {
            self.overtake_reads(set, began.intents);
        }
        let was_read =
            self.intents[began.intents..].iter().any(|intent| intent.action == Action::Read(version));
        was_read
            .then_some(())
            .ok_or_else(|| format!("a rebuild of {set} acknowledged a list that it had not read"))
    }

    /// What was acknowledged must have been the truth at some time during the request.
    pub(in crate::simulation) fn acknowledged(
        &self,
        began: Moment,
        set: &SetName,
        version: Option<Version>,
        generation: u64,
        cleared: Option<u64>,
    ) -> Result<(), String> {
        let agrees = |truth: &State| match truth.entry.sets.get(set) {
            Some(record) => {
                let has_generation = record.generation.0 == generation
                    || cleared.is_some() && truth.entry.generation == generation;
                let keeps_edits = cleared
                    .zip(truth.edits.get(set))
                    .is_some_and(|(through, edits)| edits.has_any_through(through));
                Some(record.live.version) == version
                    && has_generation
                    && (!keeps_edits || self.was_restored_since(began))
            }
            None => version.is_none() && truth.entry.generation == generation,
        };
        self.was_true(began, set, generation, agrees)
    }

    /// Likewise for edits, or with `None` the forgetting of all. From then on that replica must serve them.
    pub(in crate::simulation) fn acknowledged_edits(
        &mut self,
        began: Moment,
        replica: usize,
        set: &SetName,
        records: Option<&Records>,
        generation: u64,
    ) -> Result<(), String> {
        let has_no_edits =
            |truth: &State| truth.edits.get(set).is_none_or(|edits| !edits.has_any_through(u64::MAX));
        let agrees = |truth: &State| {
            let is_in_batch = |records: &Records| {
                truth
                    .batches
                    .get(set)
                    .is_some_and(|batch| memchr::memmem::find(batch.bytes(), records.bytes()).is_some())
            };
            let only_forgets = records.is_none_or(|records| records.has_forgets());
            truth.entry.generation == generation
                && (records.is_some_and(is_in_batch) || only_forgets && has_no_edits(truth))
        };
        self.was_true(began, set, generation, agrees)?;
        if !self.was_restored_since(began) {
            let floors = self.floors.entry((replica, set.clone())).or_default();
            floors.edits = floors.edits.max(Some(generation as usize));
        }
        Ok(())
    }

    /// The `condition` of `records` failed. That must have been so at some place of the log during the request.
    pub(in crate::simulation) fn refused(
        &self,
        began: Moment,
        set: &SetName,
        records: &Records,
        condition: Condition,
        horizon: Time,
    ) -> Result<(), String> {
        let edit = records.iter().next().expect("a request has an edit");
        let fails = |state: &State, edits: &EditMap| {
            state
                .entry
                .sets
                .get(set)
                .is_some_and(|list| edits.allows(condition, edit, list_of(list), horizon) != Some(true))
        };
        let edits_of = |state: &State| state.edits.get(set).cloned().unwrap_or_default();
        let fails_within_entry = |pair: &[Arc<State>]| {
            let mut edits = edits_of(&pair[0]);
            pair[1].batches.get(set).into_iter().flat_map(Records::iter).any(|landed| {
                edits.apply(landed, pair[1].entry.generation);
                fails(&pair[1], &edits)
            })
        };
        let truths = &self.truths[began.truths..];
        let holds = truths.iter().any(|state| fails(state, &edits_of(state)))
            || truths.windows(2).any(fails_within_entry);
        holds.then_some(()).ok_or_else(|| format!("{condition:?} failed in {set}, though it held all along"))
    }

    /// The edits of `set` just before `records`, which the entry `generation` has. Two requests may be
    /// alike, so there can be several such places.
    fn edits_before(&self, set: &SetName, records: &Records, generation: u64) -> Vec<EditMap> {
        let [before, state] = [generation - 1, generation].map(|number| &self.log.states[number as usize]);
        let Some(batch) = state.batches.get(set) else { return Vec::new() };
        let mut edits = before.edits.get(set).cloned().unwrap_or_default();
        let (mut places, mut offset) = (Vec::new(), 0);
        for edit in batch.iter() {
            if batch.bytes()[offset..].starts_with(records.bytes()) {
                places.push(edits.clone());
            }
            edits.apply(edit, generation);
            offset += edit.bytes().len();
        }
        places
    }

    /// Whether `list` was the live one at the entry `generation`.
    pub(in crate::simulation) fn has_list_at(
        &self,
        set: &SetName,
        list: &SetRecord,
        generation: u64,
    ) -> bool {
        let is_same =
            |own: &SetRecord| own.generation == list.generation && own.live.object == list.live.object;
        self.log.states[generation as usize].entry.sets.get(set).is_some_and(is_same)
    }

    /// The reply to `records` said `changed`, on a replica that had the log's list.
    pub(in crate::simulation) fn counted(
        &self,
        set: &SetName,
        records: &Records,
        generation: u64,
        changed: u64,
        horizon: Time,
    ) -> Result<(), String> {
        let places = self.edits_before(set, records, generation);
        let list = list_of(&self.log.states[generation as usize].entry.sets[set]);
        let fits =
            |edits: &EditMap| edits.clone().count(records, generation, list, horizon).contains(&changed);
        let holds = if places.is_empty() { changed == 0 } else { places.iter().any(fits) };
        holds
            .then_some(())
            .ok_or_else(|| format!("entry {generation} did not change {changed} answers of {set}"))
    }

    /// A transaction in the entry `generation` read `served`, just before its own `records`.
    pub(in crate::simulation) fn read_in_transaction(
        &self,
        set: &SetName,
        records: &Records,
        generation: u64,
        served: &Served,
    ) -> Result<(), String> {
        let places = self.edits_before(set, records, generation);
        let has_list = self.log.states[generation as usize].entry.sets[set].live.version == served.version;
        let holds = has_list
            && places
                .iter()
                .any(|edits| edits.undated().agrees_with(&served.edits.undated(), served.horizon));
        holds.then_some(()).ok_or_else(|| format!("a transaction in entry {generation} read a wrong {set}"))
    }

    /// Two sets were read together. One entry must have had both as they were read.
    pub(in crate::simulation) fn read_together(
        &self,
        sets: &[SetName; 2],
        served: &[Served; 2],
    ) -> Result<(), String> {
        let has_both =
            |state: &Arc<State>| sets.iter().zip(served).all(|(set, served)| has(state, set, served));
        let holds = self.log.states.iter().rev().any(has_both);
        holds.then_some(()).ok_or_else(|| "a read of two sets saw a state that the log never had".into())
    }

    fn was_true(
        &self,
        began: Moment,
        set: &SetName,
        generation: u64,
        agrees: impl Fn(&State) -> bool,
    ) -> Result<(), String> {
        // A restore in the middle of a request makes an older entry the truth again.
        let since = if self.was_restored_since(began) { 0 } else { began.truths };
        // It can also bring back the parent of an entry below the trim, which is then dropped like any write.
        let is_excused = self.was_restored_since(began) && self.below_trim > began.below_trim;
        let holds = is_excused || self.truths[since..].iter().any(|truth| agrees(truth));
        holds.then_some(()).ok_or_else(|| {
            format!("generation {generation} of {set} was acknowledged, and is not in the log")
        })
    }

    /// A replica answered from `served`, or with `None` said that there is no such set.
    pub(in crate::simulation) fn answered(
        &mut self,
        replica: usize,
        set: &SetName,
        served: Option<&(&SetRecord, Served)>,
        min_generation: u64,
        was_restored_live: bool,
    ) -> Result<(), String> {
        let identity =
            |record: Option<&SetRecord>| record.map(|record| (record.generation, record.live.object.clone()));
        let (list, served) = served.map(|(list, served)| (*list, served)).unzip();
        let has_list = |state: &Arc<State>| identity(state.entry.sets.get(set)) == identity(list);
        let no_edits = EditMap::default();
        let has_edits = |state: &Arc<State>| {
            served.is_none_or(|served| {
                let edits = state.edits.get(set).unwrap_or(&no_edits);
                // With a list that is behind, edits that have ended may still be served, but none may be missing.
                let is_ahead_of_list = !has_list(state) && edits.is_within(&served.edits, served.horizon);
                edits.agrees_with(&served.edits, served.horizon) || is_ahead_of_list
            })
        };
        let states = &self.log.states;
        let advance = |floor: Option<usize>, is_served: &dyn Fn(&Arc<State>) -> bool, what: String| {
            let oldest = floor.unwrap_or(0).max(min_generation as usize);
            match states.iter().skip(oldest).position(is_served) {
                Some(later) => Ok(Some(oldest + later)),
                // After a restore under running replicas, it keeps what it has until the log's version has loaded.
                None if floor.is_none()
                    && min_generation == 0
                    && was_restored_live
                    && self.truths.iter().any(is_served) =>
                {
                    Ok(None)
                }
                None => Err(format!(
                    "replica {replica} answers for {set} from {what}, under min_generation {min_generation} and having reached {floor:?}"
                )),
            }
        };
        let floors = self.floors.entry((replica, set.clone())).or_default();
        floors.list = advance(floors.list, &has_list, describe(list))?;
        let Some(served) = served else { return Ok(()) };
        floors.edits = advance(floors.edits, &has_edits, format!("{:?}", served.edits))?;
        // The list and the edits may be of different generations, but each answer must be one that was right.
        let (Some(list), Some(edits), false) = (floors.list, floors.edits, was_restored_live) else {
            return Ok(());
        };
        for (key, &answer) in KEYS.iter().zip(&served.answers) {
            let could_be = |state: &Arc<State>| {
                let Some(list) = state.entry.sets.get(set).map(list_of) else { return false };
                let edits = state.edits.get(set).unwrap_or(&no_edits);
                edits.answer(key, list, served.horizon) != Some(!answer)
            };
            if !states[list.min(edits)..].iter().any(could_be) {
                return Err(format!(
                    "replica {replica} answers {answer} for {key} in {set}, which was never right"
                ));
            }
        }
        Ok(())
    }
}

fn has(state: &State, set: &SetName, served: &Served) -> bool {
    let edits = state.edits.get(set).cloned().unwrap_or_default();
    state.entry.sets.get(set).is_some_and(|list| list.live.version == served.version)
        && edits.agrees_with(&served.edits, served.horizon)
}
