//! The shared store: its files, what operators do to them, and the rules that each write must obey.

mod connection;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use object_store::path::Path;
use object_store::{Error, GetOptions, ObjectMeta, PutMode, PutResult, Result};
use tokio::time::Instant;

use super::history::History;
use super::model::{Process, describe};
use super::rules;
use super::world::World;
use crate::edits::Records;
use crate::sys::lock;

/// Every request that a process has sent has landed or failed this long after it crashed.
pub(super) const DRAIN_TIME: Duration = Duration::from_secs(45);

#[derive(Clone)]
struct File {
    bytes: Bytes,
    modified: SystemTime,
    etag: u64,
    writer: Process,
    /// A trim has passed its number, so the order of deletes says nothing about it.
    is_below_trim: bool,
}

pub(super) struct Bucket {
    world: Arc<World>,
    /// It answers 403 for a missing key, as S3 does where listing is limited to a prefix.
    hides_missing: bool,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    files: BTreeMap<Path, File>,
    writes: u64,
    down_until: Option<Instant>,
    /// Until then, that process gets no list.
    lists_held: Option<(Process, Instant)>,
    /// Until then, uploads of segments and checkpoints fail.
    refuses_edits_until: Option<Instant>,
    /// What readers get in place of the file with the same tag, until that time.
    damaged: Option<(File, Instant)>,
    /// Pruning that was decided before a restore can destroy what the backup needs. Only stopping the
    /// replicas prevents that, so the bucket blocks it, for the log and these snapshots, until this time.
    shielded: Option<(BTreeSet<Path>, Instant)>,
    /// Likewise such a restore can come between a first entry of format 2 and its redirect. So these are
    /// the files that it dropped, from which that entry is put back, and which no retry may bring back.
    dropped: BTreeMap<Path, File>,
    /// The objects that the newest log entry has named at some time.
    ever_named: BTreeSet<String>,
    /// The log entries that were trimmed, for [`Bucket::echo`].
    trimmed: BTreeMap<u64, (Path, File)>,
}

#[derive(Clone, Copy, PartialEq)]
enum Arrival {
    First,
    /// The network delivers the request again, long after its writer had the answer.
    Echo,
}

pub(super) struct Backup {
    files: BTreeMap<Path, File>,
    log: History,
}

impl Bucket {
    pub(super) fn new(world: &Arc<World>) -> Arc<Self> {
        Arc::new(Self { world: world.clone(), hides_missing: world.chance(25), state: Mutex::default() })
    }

    pub(super) fn go_down(&self, time: Duration) {
        lock(&self.state).down_until = Some(Instant::now() + time);
    }

    pub(super) fn hold_lists(&self, process: Process, time: Duration) {
        lock(&self.state).lists_held = Some((process, Instant::now() + time));
    }

    pub(super) fn refuse_edit_objects(&self, time: Duration) {
        lock(&self.state).refuses_edits_until = Some(Instant::now() + time);
    }

    /// Flips a bit of one file for `time`. After that, an operator has put the good file back.
    pub(super) fn damage(&self, time: Duration) {
        let mut state = lock(&self.state);
        // The last files of each folder are the ones that replicas still read.
        let is_in_log = self.world.chance(50);
        let files = state.files.iter().rev().filter(|(path, _)| is_log(path) == is_in_log);
        let files: Vec<_> = files.filter(|(_, file)| !file.bytes.is_empty()).take(8).collect();
        if files.is_empty() {
            return;
        }
        let &(path, file) = self.world.pick(&files);
        self.world.note("damaged file", || format!("{path} for {time:?}"));
        let damaged = File { bytes: self.world.flip_a_bit(&file.bytes), ..file.clone() };
        state.damaged = Some((damaged, Instant::now() + time));
    }

    pub(super) fn back_up(&self) -> Backup {
        Backup { files: lock(&self.state).files.clone(), log: self.world.model().back_up() }
    }

    /// Copies the snapshots back, and replaces the log.
    pub(super) fn restore(&self, backup: &Backup, under_running_replicas: bool) {
        let mut state = lock(&self.state);
        let is_intact = |path: &Path| state.files.contains_key(path);
        let still_needed: BTreeSet<_> =
            self.world.model().head().entry.objects().into_iter().map(snapshot_path).collect();
        let at_risk = backup.files.keys().filter(|path| !is_intact(path) || !still_needed.contains(*path));
        state.shielded =
            under_running_replicas.then(|| (at_risk.cloned().collect(), Instant::now() + 2 * DRAIN_TIME));
        state.dropped = state.files.extract_if(.., |path, _| is_log(path)).collect();
        state.files.extend(backup.files.clone());
        self.world.model().restore(backup.log.clone());
        self.check_objects(&mut state);
    }

    /// Does as the error about a gap in the log says.
    pub(super) fn delete_strays(&self) {
        let strays = self.world.model().take_strays();
        for path in strays {
            self.world.note("deleted stray", || path.clone());
            lock(&self.state).files.remove(&path.into());
        }
    }

    /// Delivers once more the create of the log entry `number`, which has been trimmed.
    pub(super) fn echo(&self, number: u64) {
        let (path, file) = lock(&self.state).trimmed[&number].clone();
        self.put(file.writer, path, file.bytes, &PutMode::Create, Arrival::Echo).unwrap();
    }

    fn check_objects(&self, state: &mut State) {
        let head = &self.world.model().head().entry;
        state.ever_named.extend(head.objects().into_iter().map(str::to_owned));
        if let Some(gone) =
            head.objects().into_iter().find(|object| !state.files.contains_key(&snapshot_path(object)))
        {
            self.world.check(Err(format!("entry {} names {gone}, which is gone", head.generation)));
        }
    }

    fn put(
        &self,
        writer: Process,
        path: Path,
        bytes: Bytes,
        mode: &PutMode,
        arrival: Arrival,
    ) -> Result<PutResult> {
        // A copy, so that the file does not go on counting against its writer's memory.
        let bytes = Bytes::copy_from_slice(&bytes);
        let mut state = lock(&self.state);
        if path.extension() == Some("edits") && state.refuses_edits_until > Some(Instant::now()) {
            return Err(failure());
        }
        let is_create = *mode == PutMode::Create;
        if is_create && state.files.contains_key(&path) {
            if is_log(&path) {
                self.world.note("lost race", || format!("process {writer} for {path}"));
            }
            return Err(already_exists());
        }
        state.writes += 1;
        let etag = state.writes;
        // A gap that only stopping the replicas closes: those that knew this entry would miss the restore.
        if is_create && state.dropped.get(&path).is_some_and(|file| file.bytes == bytes) {
            self.world.note("dropped entry that arrived again", || path.to_string());
            return Ok(PutResult {
                e_tag: Some(etag.to_string()),
                version: None,
                extensions: Default::default(),
            });
        }
        if !(bytes.is_empty() && state.is_shielded(&path)) {
            let model = self.world.model();
            let number = log_number(&path).map(|(_, number)| number);
            let is_below_trim = number.is_some_and(|number| number <= model.head().entry.generation);
            if let Some(number) = number
                && bytes.is_empty()
            {
                self.world.check(rules::check_emptying(model.log(), number));
            }
            let file = File { bytes: bytes.clone(), modified: self.world.now(), etag, writer, is_below_trim };
            state.files.insert(path.clone(), file);
        }
        if !bytes.is_empty()
            && let Some((folder, number)) = log_number(&path)
        {
            let nonce =
                serde_json::from_slice::<serde_json::Value>(&bytes).unwrap()["nonce"].as_u64().unwrap();
            let next_folder = format!("log2/{nonce:08x}");
            let first = Path::from(format!("{next_folder}/{number:020}.json"));
            if folder == "log"
                && !state.files.contains_key(&first)
                && let Some(file) = state.dropped.remove(&first)
            {
                let landed = self.world.model().landed(
                    &next_folder,
                    number,
                    file.bytes.clone(),
                    writer,
                    self.world.horizon(),
                );
                self.world.check(landed.map(drop));
                state.files.insert(first, file);
            }
            let landed = self.world.model().landed(folder, number, bytes, writer, self.world.horizon());
            let head = self.world.model().head();
            let details = || {
                let sets = head.entry.sets.iter();
                let sets: Vec<_> = sets
                    .map(|(name, set)| format!("{name}={} {:?}", describe(Some(set)), head.edits.get(name)))
                    .collect();
                format!("{path} by process {writer}, nonce {}: {}", head.entry.nonce, sets.join(" "))
            };
            let event = match landed {
                Ok("entry below the trim") if arrival == Arrival::Echo => "echo below the trim",
                Ok(event) => event,
                Err(_) => "entry",
            };
            self.world.note(event, details);
            self.check_objects(&mut state);
            if head.entry.base == Some(head.entry.generation)
                && matches!(landed, Ok("entry" | "segment" | "checkpoint"))
            {
                let read =
                    |object: &str| Records::parse(state.files.get(&snapshot_path(object))?.bytes.slice(8..));
                let horizon = self.world.horizon();
                let verdict = self.world.model().check_stored(horizon, read);
                self.world.check(verdict);
            }
            self.world.check(landed.map(drop));
        }
        Ok(PutResult { e_tag: Some(etag.to_string()), version: None, extensions: Default::default() })
    }

    fn get(&self, path: &Path, options: &GetOptions) -> Result<(ObjectMeta, Bytes)> {
        let state = lock(&self.state);
        let Some(file) = state.files.get(path) else {
            let (path, source) = (path.to_string(), "no such key".into());
            return Err(if self.hides_missing {
                Error::PermissionDenied { path, source }
            } else {
                Error::NotFound { path, source }
            });
        };
        let mut file = file.clone();
        if let Some((damaged, until)) = &state.damaged
            && damaged.etag == file.etag
            && Instant::now() < *until
        {
            self.world.note("read of a damaged file", || path.to_string());
            file = File { etag: !file.etag, ..damaged.clone() };
        }
        let meta = file.meta(path);
        options.check_preconditions(&meta)?;
        Ok((meta, file.bytes))
    }

    fn delete(&self, deleter: Process, path: &Path) -> Result<()> {
        let mut state = lock(&self.state);
        if state.is_shielded(path) {
            // A trim must see a failure. If it went on, it could outlast the shield and delete out of order.
            return if is_log(path) { Err(failure()) } else { Ok(()) };
        }
        let Some(file) = state.files.remove(path) else { return Ok(()) };
        let event = if is_log(path) { "trimmed entry" } else { "deleted object" };
        self.world.note(event, || format!("{path} by process {deleter}"));
        self.world.check(self.check_delete(&state, deleter, path, &file));
        self.check_objects(&mut state);
        if let Some((_, number)) = log_number(path) {
            state.trimmed.insert(number, (path.clone(), file));
        }
        Ok(())
    }

    fn check_delete(&self, state: &State, deleter: Process, path: &Path, file: &File) -> Result<(), String> {
        let model = self.world.model();
        let Some((folder, number)) = log_number(path) else {
            let name = path.as_ref().strip_prefix("snapshots/").ok_or(format!("{path} was deleted"))?;
            let object = rules::Object {
                uploader: file.writer,
                age: self.world.now().duration_since(file.modified).unwrap(),
                was_ever_named: state.ever_named.contains(name),
            };
            return rules::check_object_delete(name, &object, deleter);
        };
        // A writer deletes its own first entry of format 2, if another writer's got there first.
        if folder != model.log().folder() && deleter == file.writer {
            return Ok(());
        }
        let counted = state.files.iter().filter(|(_, other)| !other.is_below_trim);
        let mut numbers =
            counted.filter_map(|(path, _)| log_number(path)).filter(|&(other, _)| other == folder);
        rules::check_trim(model.log(), number, numbers.next().map_or(number, |(_, lowest)| lowest))
    }
}

impl State {
    fn is_shielded(&self, path: &Path) -> bool {
        let shielded = self.shielded.as_ref().filter(|(_, until)| Instant::now() < *until);
        shielded.is_some_and(|(snapshots, _)| is_log(path) || snapshots.contains(path))
    }
}

impl File {
    fn meta(&self, path: &Path) -> ObjectMeta {
        ObjectMeta {
            location: path.clone(),
            last_modified: self.modified.into(),
            size: self.bytes.len() as u64,
            e_tag: Some(self.etag.to_string()),
            version: None,
        }
    }
}

fn is_log(path: &Path) -> bool {
    path.as_ref().starts_with("log")
}

fn log_number(path: &Path) -> Option<(&str, u64)> {
    let (folder, name) = path.as_ref().rsplit_once('/').filter(|_| is_log(path))?;
    Some((folder, name.strip_suffix(".json")?.parse().ok()?))
}

fn snapshot_path(object: &str) -> Path {
    format!("snapshots/{object}").into()
}

fn failure() -> Error {
    Error::Generic { store: "the bucket", source: "an injected fault".into() }
}

fn already_exists() -> Error {
    Error::AlreadyExists { path: String::new(), source: "a conflict".into() }
}
