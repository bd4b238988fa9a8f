//! What the log should say, given what clients asked for, and what a replica may therefore answer.
//!
//! The model sees each request, each acknowledgement, and each file that lands in the store. It uses
//! none of the replica's code. Each check returns the invariant that broke.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use tokio::time::Instant;

use super::edit_model::{EditMap, KEYS, as_requested, list_of};
use super::history::{Entry, History, Next, State};
use super::lists::{self, NOTICE, POISONED};
use crate::edits::{Records, Time};
use crate::log::{Batches, SetRecord};
use crate::set::SetName;
use crate::snapshot::Version;

/// One run of one replica's process.
pub(super) type Process = u64;

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Action {
    Upload {
        version: Version,
        force: bool,
        clear_edits: Option<u64>,
    },
    /// The source was opened, and gave this.
    Read(Version),
    RollBack,
    Delete,
    Edit(Records),
    ForgetAll,
}

/// Something that entitles a process to change a set.
struct Intent {
    process: Process,
    set: SetName,
    action: Action,
    /// A request that has been carried out or refused; or a read that a later write has overtaken.
    is_spent: bool,
    /// The request has had its answer.
    is_closed: bool,
    /// The other half of its transaction, which must land in the same entry.
    partner: Option<usize>,
}

/// When a request began.
#[derive(Clone, Copy)]
pub(super) struct Moment {
    truths: usize,
    intents: usize,
    restores: u64,
    below_trim: u64,
}

/// What a replica answered from.
pub(super) struct Served {
    pub(super) version: Version,
    pub(super) edits: EditMap,
    /// For each of `KEYS`.
    pub(super) answers: Vec<bool>,
    /// An edit that expires by then may be missing.
    pub(super) horizon: Time,
}

/// The oldest generations that a replica may still answer from.
#[derive(Clone, Copy, Default)]
struct Floors {
    list: Option<usize>,
    edits: Option<usize>,
}

pub(super) struct Model {
    log: History,
    /// Every state that has ever been the newest, in turn.
    truths: Vec<Arc<State>>,
    intents: Vec<Intent>,
    restores: u64,
    /// How many entries have landed below the trim.
    below_trim: u64,
    /// By replica and set.
    floors: BTreeMap<(usize, SetName), Floors>,
}

impl Model {
    pub(super) fn new() -> Self {
        let log = History::new();
        Self {
            truths: vec![log.head()],
            log,
            intents: Vec::new(),
            restores: 0,
            below_trim: 0,
            floors: BTreeMap::new(),
        }
    }

    pub(super) fn head(&self) -> Arc<State> {
        self.log.head()
    }

    pub(super) fn log(&self) -> &History {
        &self.log
    }

    /// A replica says that the log had nothing after `generation`, in a poll that began at `began`.
    pub(super) fn calls_itself_current(&self, generation: u64, began: Instant) -> Result<(), String> {
        let newest = self.log.newest_before(began);
        if generation < newest {
            return Err(format!(
                "a replica is current at {generation}, and the log had {newest} before its poll"
            ));
        }
        Ok(())
    }

    pub(super) fn moment(&self) -> Moment {
        Moment {
            truths: self.truths.len() - 1,
            intents: self.intents.len(),
            restores: self.restores,
            below_trim: self.below_trim,
        }
    }

    pub(super) fn was_restored_since(&self, moment: Moment) -> bool {
        self.restores > moment.restores
    }

    pub(super) fn intend(&mut self, process: Process, set: &SetName, action: Action) -> usize {
        self.intents.push(Intent {
            process,
            set: set.clone(),
            action,
            is_spent: false,
            is_closed: false,
            partner: None,
        });
        self.intents.len() - 1
    }

    pub(super) fn join(&mut self, one: usize, other: usize) {
        self.intents[one].partner = Some(other);
        self.intents[other].partner = Some(one);
    }

    /// The request was answered in a way that rules out any later effect.
    pub(super) fn close(&mut self, intent: usize) {
        // Two requests to forget all edits are alike, so the entry of this one may have been put down to the other.
        let Intent { process, ref set, ref action, is_spent, .. } = self.intents[intent];
        let is_twin = |other: &Intent| (other.process, &other.set, &other.action) == (process, set, action);
        let twin = self.intents.iter().position(|other| is_twin(other) && other.is_spent && !other.is_closed);
        if let Some(twin) = twin.filter(|_| !is_spent && *action == Action::ForgetAll) {
            self.intents[twin].is_spent = false;
        }
        self.intents[intent].is_spent = true;
        self.intents[intent].is_closed = true;
    }

    pub(super) fn back_up(&self) -> History {
        self.log.clone()
    }

    pub(super) fn restore(&mut self, log: History) {
        self.truths.push(log.head());
        self.log = log;
        self.restores += 1;
        self.floors.clear();
        // What spent them may be gone, so a request that is still under way may land a second time.
        self.intents.iter_mut().for_each(|intent| intent.is_spent = intent.is_closed);
    }

    pub(super) fn take_strays(&mut self) -> Vec<String> {
        self.log.take_strays()
    }

    /// The replica has `--max-stale`, so it must serve all that the log had at `time`.
    pub(super) fn demand_all_before(&mut self, time: Instant, replica: usize, set: &SetName) {
        let newest = Some(self.log.newest_before(time) as usize);
        let floors = self.floors.entry((replica, set.clone())).or_default();
        *floors = Floors { list: floors.list.max(newest), edits: floors.edits.max(newest) };
    }

    /// The replica has lost its cache, and with it any duty to what it served before.
    pub(super) fn forget(&mut self, replica: usize) {
        self.floors.retain(|&(other, _), _| other != replica);
    }

    /// A log file has been created. Returns what kind of event that is.
    pub(super) fn landed(
        &mut self,
        folder: &str,
        number: u64,
        bytes: Bytes,
        writer: Process,
    ) -> Result<&'static str, String> {
        if !self.log.land(folder, number, bytes, writer) {
            self.below_trim += 1;
            return Ok("entry below the trim");
        }
        let mut event = "entry that does not count yet";
        while let Some((next, mut state, writer)) = self.log.take_next()? {
            event = match next {
                Next::Orphaned => "orphaned entry",
                Next::Delta(batches) => {
                    self.check_edits(&mut state, batches, writer).map(|()| "delta entry")?
                }
                Next::Manifest(entry) => self.check_manifest(&mut state, entry, writer)?,
            };
            self.log.states.push(Arc::new(state));
            self.truths.push(self.log.head());
        }
        Ok(event)
    }

    /// Each batch must be whole requests of its writer, none of which has landed before.
    fn check_edits(&mut self, state: &mut State, batches: Batches, writer: Process) -> Result<(), String> {
        let generation = state.entry.generation;
        let batches: Batches =
            batches.iter().map(|(set, batch)| (set.clone(), as_requested(batch))).collect();
        let mut partners = Vec::new();
        for (set, records) in &batches {
            let mut rest = &records.bytes()[..];
            while !rest.is_empty() {
                // The latest, as an earlier one that is alike may have failed and never land.
                let open = self
                    .intents
                    .iter_mut()
                    .rev()
                    .filter(|intent| intent.process == writer && intent.set == *set && !intent.is_spent);
                let matching = open.filter_map(|intent| match &intent.action {
                    Action::Edit(asked) => Some((rest.strip_prefix(&asked.bytes()[..])?, intent)),
                    _ => None,
                });
                // The longest, as a short request can be the start of a long one.
                let longest = matching.min_by_key(|(after, _)| after.len());
                let (after, intent) = (longest.filter(|_| state.entry.sets.contains_key(set)))
                    .ok_or_else(|| format!("entry {generation} has edits of {set} that no request allows"))?;
                intent.is_spent = true;
                partners.extend(intent.partner);
                rest = after;
            }
            let edits = state.edits.entry(set.clone()).or_default();
            records.iter().for_each(|edit| edits.apply(edit, generation));
        }
        if partners.iter().any(|&partner| !self.intents[partner].is_spent) {
            return Err(format!("entry {generation} has only a part of a transaction"));
        }
        state.batches = batches;
        Ok(())
    }

    /// No write is lost if each entry changes at most one set, and only as someone was entitled to.
    fn check_manifest(
        &mut self,
        state: &mut State,
        after: Entry,
        writer: Process,
    ) -> Result<&'static str, String> {
        let before = std::mem::replace(&mut state.entry, after.clone());
        let generation = after.generation;
        let cleared = |entry: &Entry, set: &SetName| entry.edits.get(set).map(|record| record.cleared.0);
        // A record that is new clears nothing. Delta entries may have made it, so it is judged by what it drops.
        let clears = |set: &SetName| {
            let through = cleared(&after, set).filter(|&through| Some(through) != cleared(&before, set))?;
            state.edits.get(set)?.has_any_through(through).then_some(through)
        };
        let names =
            before.sets.keys().chain(after.sets.keys().filter(|name| !before.sets.contains_key(*name)));
        let changed: Vec<_> = names
            .filter(|name| before.sets.get(*name) != after.sets.get(*name) || clears(name).is_some())
            .collect();
        let set = match changed[..] {
            [] => {
                let own = after.edits.iter().filter_map(|(set, record)| {
                    let batch =
                        record.batches.last().filter(|batch| batch.entry.generation.0 == generation)?;
                    Some((set.clone(), batch.records.made_in(0)))
                });
                self.check_edits(state, own.collect(), writer)?;
                let has_new_checkpoint = after.edits.iter().any(|(set, record)| {
                    record.checkpoint.last.generation.0 > 0
                        && before.edits.get(set).is_none_or(|old| old.checkpoint != record.checkpoint)
                });
                return Ok(if !state.batches.is_empty() {
                    "entry"
                } else if has_new_checkpoint {
                    "checkpoint"
                } else {
                    "segment"
                });
            }
            [set] => set,
            _ => return Err(format!("entry {generation} changes the sets {changed:?}")),
        };
        let (old, new) = (before.sets.get(set), after.sets.get(set));
        let clears = clears(set);
        let mut intents =
            self.intents.iter_mut().filter(|intent| intent.process == writer && intent.set == *set);
        let intent = intents.find(|intent| explains(intent, old, new) && may_clear(intent, clears)).ok_or_else(|| {
            let [old, new] = [old, new].map(describe);
            format!("entry {generation} takes {set} from {old} to {new} and clears {clears:?}, which no request, fresh read or guard allows")
        })?;
        intent.is_spent = true;
        if old != new {
            self.overtake_reads(set, self.intents.len());
        }
        state.edits.entry(set.clone()).or_default().clear_through(if new.is_some() {
            clears.unwrap_or(0)
        } else {
            u64::MAX
        });
        Ok("entry")
    }

    /// The newest entry, which is a manifest, must hold the edits that the requests have made.
    pub(super) fn check_stored(
        &self,
        horizon: Time,
        read: impl Fn(&str) -> Option<Records>,
    ) -> Result<(), String> {
        let head = self.head();
        for set in head.entry.sets.keys() {
            let stored = head
                .entry
                .edits
                .get(set)
                .map_or(Some(EditMap::default()), |record| EditMap::stored(record, &read));
            let truth = head.edits.get(set).cloned().unwrap_or_default();
            if !stored.as_ref().is_some_and(|stored| stored.agrees_with(&truth, horizon)) {
                return Err(format!(
                    "entry {} stores {stored:?} for {set}, and not {truth:?}",
                    head.entry.generation
                ));
            }
        }
        Ok(())
    }

    fn overtake_reads(&mut self, set: &SetName, intents: usize) {
        let reads = self.intents[..intents].iter_mut().filter(|intent| is_read(intent) && intent.set == *set);
        reads.for_each(|read| read.is_spent = true);
    }

    /// A rebuild from the source gave `version`, which it must have read itself. No earlier read may
    /// now replace it, whether or not the log shows the rebuild.
    pub(super) fn rebuilt(&mut self, began: Moment, set: &SetName, version: Version) -> Result<(), String> {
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
    pub(super) fn acknowledged(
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
    pub(super) fn acknowledged_edits(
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
    pub(super) fn has_list_at(&self, set: &SetName, list: &SetRecord, generation: u64) -> bool {
        let is_same =
            |own: &SetRecord| own.generation == list.generation && own.live.object == list.live.object;
        self.log.states[generation as usize].entry.sets.get(set).is_some_and(is_same)
    }

    /// The reply to `records` said `changed`, on a replica that had the log's list.
    pub(super) fn counted(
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
    pub(super) fn read_in_transaction(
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
    pub(super) fn read_together(&self, sets: &[SetName; 2], served: &[Served; 2]) -> Result<(), String> {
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
    pub(super) fn answered(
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

fn may_clear(intent: &Intent, clears: Option<u64>) -> bool {
    match intent.action {
        Action::ForgetAll | Action::Delete => true,
        Action::Upload { clear_edits, .. } => clears <= clear_edits,
        _ => clears.is_none(),
    }
}

fn is_read(intent: &Intent) -> bool {
    matches!(intent.action, Action::Read(_))
}

fn explains(intent: &Intent, old: Option<&SetRecord>, new: Option<&SetRecord>) -> bool {
    let Some(new) = new else { return intent.action == Action::Delete && !intent.is_spent };
    if old == Some(new) {
        return intent.action == Action::ForgetAll && !intent.is_spent;
    }
    let version = new.live.version;
    let old_keys = old.map_or(0, |old| old.live.keys);
    let shrinks = old_keys >= 1000 && new.live.keys < old_keys / 2;
    let is_kept = old.is_some_and(|old| old.versions.iter().any(|kept| kept.object == new.live.object));
    let is_rollback = is_kept && old.is_some_and(|old| old.generation != new.generation);
    let is_unchanged = old.is_some_and(|old| old.live.version == version);
    match intent.action {
        _ if version == POISONED.version => false,
        Action::RollBack => is_rollback && !intent.is_spent,
        Action::Upload { version: uploaded, force, .. } => {
            uploaded == version && !is_rollback && !intent.is_spent && (force || !shrinks)
        }
        Action::Read(read) => {
            let is_notice = version == NOTICE.version && old_keys >= 10;
            read == version && !is_rollback && (is_unchanged || !intent.is_spent) && !shrinks && !is_notice
        }
        Action::Delete | Action::Edit(_) | Action::ForgetAll => false,
    }
}

pub(super) fn describe(record: Option<&SetRecord>) -> String {
    record.map_or("nothing".into(), |record| {
        let name = lists::with_version(record.live.version).map_or("an unknown list", |list| &list.name);
        format!("{name}@{}", record.generation)
    })
}
