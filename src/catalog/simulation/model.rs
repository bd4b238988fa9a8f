//! What the log should say, given what clients asked for, and what a replica may therefore answer.
//!
//! The model sees each request, each acknowledgement, and each file that lands in the store. It uses
//! none of the catalog's code. Each check returns the invariant that broke.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::lists::{self, NOTICE, POISONED};
use crate::snapshot::Version;
use crate::store::{Entry, SetName, SetRecord};

/// One run of one replica's process.
pub(super) type Process = u64;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Action {
    Upload {
        version: Version,
        force: bool,
    },
    /// The source was opened, and gave this.
    Read(Version),
    RollBack,
    Delete,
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
}

/// When a request began.
#[derive(Clone, Copy)]
pub(super) struct Moment {
    truths: usize,
    intents: usize,
    restores: u64,
}

#[derive(Clone, Default)]
pub(super) struct Log {
    files: BTreeMap<u64, (Entry, Process)>,
    /// By generation, what each entry means. A void one means what the one before it did.
    history: Vec<Arc<Entry>>,
}

pub(super) struct Model {
    log: Log,
    /// Every entry that has ever been the newest, in turn.
    truths: Vec<Arc<Entry>>,
    intents: Vec<Intent>,
    restores: u64,
    /// By replica and set, the oldest generation that it may still answer from.
    floors: BTreeMap<(usize, SetName), usize>,
}

impl Model {
    pub(super) fn new() -> Self {
        let empty = Arc::<Entry>::default();
        let log = Log { files: BTreeMap::new(), history: vec![empty.clone()] };
        Self { log, truths: vec![empty], intents: Vec::new(), restores: 0, floors: BTreeMap::new() }
    }

    pub(super) fn head(&self) -> Arc<Entry> {
        self.truths.last().unwrap().clone()
    }

    pub(super) fn moment(&self) -> Moment {
        Moment { truths: self.truths.len() - 1, intents: self.intents.len(), restores: self.restores }
    }

    pub(super) fn was_restored_since(&self, moment: Moment) -> bool {
        self.restores > moment.restores
    }

    pub(super) fn intend(&mut self, process: Process, set: &SetName, action: Action) -> usize {
        self.intents.push(Intent { process, set: set.clone(), action, is_spent: false, is_closed: false });
        self.intents.len() - 1
    }

    /// The request was answered in a way that rules out any later effect.
    pub(super) fn close(&mut self, intent: usize) {
        self.intents[intent].is_spent = true;
        self.intents[intent].is_closed = true;
    }

    pub(super) fn back_up(&self) -> Log {
        self.log.clone()
    }

    pub(super) fn restore(&mut self, log: Log) {
        self.truths.push(log.history.last().unwrap().clone());
        self.log = log;
        self.restores += 1;
        self.floors.clear();
        // What spent them may be gone, so a request that is still under way may land a second time.
        self.intents.iter_mut().for_each(|intent| intent.is_spent = intent.is_closed);
    }

    /// Forgets the files that lie beyond a gap, and returns their numbers.
    pub(super) fn take_strays(&mut self) -> Vec<u64> {
        self.log.files.split_off(&(self.log.history.len() as u64)).into_keys().collect()
    }

    /// The replica has lost its cache, and with it any duty to what it served before.
    pub(super) fn forget(&mut self, replica: usize) {
        self.floors.retain(|&(other, _), _| other != replica);
    }

    /// A log file has been created. Returns whether it is void.
    pub(super) fn landed(&mut self, entry: Entry, writer: Process) -> Result<bool, String> {
        let mut is_void = true;
        self.log.files.insert(entry.generation, (entry, writer));
        while let Some((mut entry, writer)) = self.log.files.get(&(self.log.history.len() as u64)).cloned() {
            let before = self.head();
            if entry.generation == 1 || entry.parent == Some(before.nonce) {
                is_void = false;
                self.check_step(&before, &entry, writer)?;
            } else {
                entry.sets = before.sets.clone();
            }
            self.log.history.push(Arc::new(entry));
            self.truths.push(self.log.history.last().unwrap().clone());
        }
        Ok(is_void)
    }

    /// No write is lost if each entry changes one set, and only as someone was entitled to.
    fn check_step(&mut self, before: &Entry, after: &Entry, writer: Process) -> Result<(), String> {
        let names =
            before.sets.keys().chain(after.sets.keys().filter(|name| !before.sets.contains_key(*name)));
        let changed: Vec<_> = names.filter(|name| before.sets.get(*name) != after.sets.get(*name)).collect();
        let generation = after.generation;
        let [set] = changed[..] else {
            return Err(format!("entry {generation} changes the sets {changed:?}"));
        };
        let (old, new) = (before.sets.get(set), after.sets.get(set));
        let mut intents =
            self.intents.iter_mut().filter(|intent| intent.process == writer && intent.set == *set);
        let intent = intents.find(|intent| explains(intent, old, new)).ok_or_else(|| {
            let [old, new] = [old, new].map(describe);
            format!("entry {generation} takes {set} from {old} to {new}, which no request, fresh read or guard allows")
        })?;
        intent.is_spent = true;
        self.overtake_reads(set, self.intents.len());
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
    ) -> Result<(), String> {
        let agrees = |truth: &Arc<Entry>| match truth.sets.get(set) {
            Some(record) => Some(record.live.version) == version && record.generation == generation,
            None => version.is_none() && truth.generation == generation,
        };
        // A restore in the middle of a request makes an older entry the truth again.
        let since = if self.was_restored_since(began) { 0 } else { began.truths };
        let holds = self.truths[since..].iter().any(agrees);
        holds.then_some(()).ok_or_else(|| {
            format!("generation {generation} of {set} was acknowledged, and is not in the log")
        })
    }

    /// A replica answered from `served`, or with `None` said that there is no such set.
    pub(super) fn answered(
        &mut self,
        replica: usize,
        set: &SetName,
        served: Option<&SetRecord>,
        min_generation: u64,
        was_restored_live: bool,
    ) -> Result<(), String> {
        let identity =
            |record: Option<&SetRecord>| record.map(|record| (record.generation, record.live.object.clone()));
        let is_served = |entry: &Arc<Entry>| identity(entry.sets.get(set)) == identity(served);
        let floor = self.floors.get(&(replica, set.clone())).copied();
        let oldest = floor.unwrap_or(0).max(min_generation as usize);
        match self.log.history.iter().skip(oldest).position(is_served) {
            Some(later) => drop(self.floors.insert((replica, set.clone()), oldest + later)),
            // After a restore under running replicas, it keeps what it has until the log's version has loaded.
            None if floor.is_none()
                && min_generation == 0
                && was_restored_live
                && self.truths.iter().any(is_served) => {}
            None => {
                let served = describe(served);
                return Err(format!(
                    "replica {replica} answers for {set} from {served}, under min_generation {min_generation} and having reached {floor:?}"
                ));
            }
        }
        Ok(())
    }
}

fn is_read(intent: &Intent) -> bool {
    matches!(intent.action, Action::Read(_))
}

fn explains(intent: &Intent, old: Option<&SetRecord>, new: Option<&SetRecord>) -> bool {
    let Some(new) = new else { return intent.action == Action::Delete && !intent.is_spent };
    let version = new.live.version;
    let old_keys = old.map_or(0, |old| old.live.keys);
    let shrinks = old_keys >= 1000 && new.live.keys < old_keys / 2;
    let is_kept = old.is_some_and(|old| old.versions.iter().any(|kept| kept.object == new.live.object));
    let is_rollback = is_kept && old.is_some_and(|old| old.generation != new.generation);
    let is_unchanged = old.is_some_and(|old| old.live.version == version);
    match intent.action {
        _ if version == POISONED.version => false,
        Action::RollBack => is_rollback && !intent.is_spent,
        Action::Upload { version: uploaded, force } => {
            uploaded == version && !is_rollback && !intent.is_spent && (force || !shrinks)
        }
        Action::Read(read) => {
            let is_notice = version == NOTICE.version && old_keys >= 10;
            read == version && !is_rollback && (is_unchanged || !intent.is_spent) && !shrinks && !is_notice
        }
        Action::Delete => false,
    }
}

pub(super) fn describe(record: Option<&SetRecord>) -> String {
    record.map_or("nothing".into(), |record| {
        let name = lists::with_version(record.live.version).map_or("an unknown list", |list| &list.name);
        format!("{name}@{}", record.generation)
    })
}
