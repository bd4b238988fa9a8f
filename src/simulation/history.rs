//! Which of the files that land in the store are the log, by the rules of docs/reference/store-format.md.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use serde::Deserialize;
use tokio::time::Instant;

use super::edit_model::EditMap;
use super::model::Process;
use crate::log::{Batches, EditRecord, EntryId, SetRecord};
use crate::set::SetName;

const FIRST_FOLDER: &str = "log";

/// A manifest, read without the log's own code.
#[derive(Clone, Default, Deserialize)]
pub(super) struct Entry {
    pub(super) generation: u64,
    pub(super) nonce: u32,
    pub(super) bridge: Option<EntryId>,
    pub(super) base: Option<u64>,
    pub(super) sets: BTreeMap<SetName, SetRecord>,
    #[serde(default)]
    pub(super) edits: BTreeMap<SetName, EditRecord>,
}

impl Entry {
    pub(super) fn objects(&self) -> BTreeSet<&str> {
        let lists = self.sets.values().flat_map(|set| &set.versions).map(|version| version.object.as_str());
        lists.chain(self.edits.values().flat_map(EditRecord::objects)).collect()
    }
}

/// What the log means at one generation. Of `entry`, the edits are up to date only at a manifest.
#[derive(Clone, Default)]
pub(super) struct State {
    pub(super) entry: Entry,
    pub(super) edits: BTreeMap<SetName, EditMap>,
    /// The edits that this very entry brought.
    pub(super) batches: Batches,
    /// When it became the newest. `None` for the empty log.
    pub(super) since: Option<Instant>,
    is_orphaned: bool,
}

/// A file that continues the log.
pub(super) enum Next {
    Manifest(Entry),
    Delta(Batches),
    Orphaned,
}

#[derive(Deserialize)]
struct Fields {
    nonce: u32,
    parent: Option<u32>,
    bridge: Option<EntryId>,
    batches: Option<Batches>,
}

#[derive(Clone)]
pub(super) struct History {
    /// Those that have not been taken into `states`, by folder and number.
    waiting: BTreeMap<(String, u64), (Bytes, Process)>,
    folder: String,
    /// By generation.
    pub(super) states: Vec<Arc<State>>,
}

impl History {
    pub(super) fn new() -> Self {
        Self { waiting: BTreeMap::new(), folder: FIRST_FOLDER.into(), states: vec![Arc::default()] }
    }

    pub(super) fn head(&self) -> Arc<State> {
        self.states.last().unwrap().clone()
    }

    /// The folder that the next entry goes to.
    pub(super) fn folder(&self) -> &str {
        &self.folder
    }

    /// The generation that was the newest just before `time`.
    pub(super) fn newest_before(&self, time: Instant) -> u64 {
        self.states.partition_point(|state| state.since < Some(time)) as u64 - 1
    }

    /// False for a number that the log has passed.
    pub(super) fn land(&mut self, folder: &str, number: u64, bytes: Bytes, writer: Process) -> bool {
        let is_new = number >= self.states.len() as u64;
        if is_new {
            self.waiting.insert((folder.into(), number), (bytes, writer));
        }
        is_new
    }

    /// The next file, with the state before it as that file renames it, for the caller to change and push.
    pub(super) fn take_next(&mut self) -> Result<Option<(Next, State, Process)>, String> {
        let generation = self.states.len() as u64;
        let Some((mut bytes, writer)) = self.waiting.remove(&(self.folder.clone(), generation)) else {
            return Ok(None);
        };
        let before = self.head();
        let Fields { nonce, parent, bridge, batches } = serde_json::from_slice(&bytes).unwrap();
        let has_parent = generation == 1 || parent == Some(before.entry.nonce);
        if has_parent && bridge.is_some() && self.folder == FIRST_FOLDER {
            self.folder = format!("log2/{nonce:08x}");
            let first = self.waiting.remove(&(self.folder.clone(), generation));
            bytes = first.ok_or("the redirect entry leads to no entry")?.0;
        }
        let next = match batches {
            Some(batches) if has_parent && !before.is_orphaned => Next::Delta(batches),
            None if has_parent => Next::Manifest(serde_json::from_slice(&bytes).unwrap()),
            _ => Next::Orphaned,
        };
        let mut state = State {
            batches: Batches::new(),
            since: Some(Instant::now()),
            is_orphaned: matches!(next, Next::Orphaned),
            ..State::clone(&before)
        };
        state.entry.generation = generation;
        state.entry.nonce = nonce;
        Ok(Some((next, state, writer)))
    }

    /// Forgets the files that lie beyond a gap, and returns their paths.
    pub(super) fn take_strays(&mut self) -> Vec<String> {
        let strays = std::mem::take(&mut self.waiting).into_keys();
        strays.map(|(folder, number)| format!("{folder}/{number:020}.json")).collect()
    }
}
