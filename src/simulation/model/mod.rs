//! What the log should say, given what clients asked for, and what a replica may therefore answer.
//!
//! The model sees each request, each acknowledgement, and each file that lands in the store. It uses
//! none of the replica's code. Each check returns the invariant that broke.

mod entries;
mod replies;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use tokio::time::Instant;

use super::edit_model::EditMap;
use super::history::{History, State};
use super::lists;
use crate::edits::{Records, Time};
use crate::log::SetRecord;
use crate::set::{Condition, SetName};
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
    /// What must hold where the edit lands, and the latest time that the clock which judges it has shown.
    condition: Option<(Condition, Arc<AtomicU64>)>,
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
            condition: None,
        });
        self.intents.len() - 1
    }

    pub(super) fn intend_if(
        &mut self,
        process: Process,
        set: &SetName,
        records: Records,
        condition: Condition,
        clock: Arc<AtomicU64>,
    ) -> usize {
        let intent = self.intend(process, set, Action::Edit(records));
        self.intents[intent].condition = Some((condition, clock));
        intent
    }

    pub(super) fn is_spent(&self, intent: usize) -> bool {
        self.intents[intent].is_spent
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

    fn overtake_reads(&mut self, set: &SetName, intents: usize) {
        let reads = self.intents[..intents].iter_mut().filter(|intent| is_read(intent) && intent.set == *set);
        reads.for_each(|read| read.is_spent = true);
    }
}

fn is_read(intent: &Intent) -> bool {
    matches!(intent.action, Action::Read(_))
}

pub(super) fn describe(record: Option<&SetRecord>) -> String {
    record.map_or("nothing".into(), |record| {
        let name = lists::with_version(record.live.version).map_or("an unknown list", |list| &list.name);
        format!("{name}@{}", record.generation)
    })
}
