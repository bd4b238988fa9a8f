//! A local copy of what a replica serves, so that it can restart while the store is down.
//!
//! The cache is never the truth, so a failure to write it is a warning and no more. Once the store
//! answers, all that came from the cache's entry is read again, so no write builds on it.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt};
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;

use super::cache_tail::{self, Tail};
use super::directory::finished_name;
use super::object_name::is_object_name;
use super::timeout::timed;
use super::{Download, Entry, SetName, SetRecord, StoreError, checksum, transfer};
use crate::budget::Budget;
use crate::snapshot::Encoded;

const ENTRY_FILE: &str = "entry.json";

/// What a replica serves.
#[derive(Clone, Debug)]
pub(crate) struct Served {
    pub(crate) entry: Arc<Entry>,
    /// The sets that serve an older version than `entry` names, since that one has not loaded.
    pub(crate) behind: BTreeMap<SetName, SetRecord>,
}

/// What a start finds in the cache.
#[derive(Default)]
pub(crate) struct Cached {
    pub(crate) served: Option<Served>,
    /// A file could not be read, so `served` may lack edits that the replica served before.
    pub(crate) is_damaged: bool,
}

struct Damage {
    file: String,
    cause: String,
}

impl Damage {
    fn new(file: &str, cause: impl Display) -> Self {
        Self { file: file.to_owned(), cause: cause.to_string() }
    }
}

/// A whole entry as the log has it, with one more field.
#[derive(Serialize)]
struct EntryFile<'a> {
    #[serde(flatten)]
    entry: &'a Entry,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    behind: &'a BTreeMap<SetName, SetRecord>,
}

/// What it takes to read that file.
#[derive(Deserialize)]
struct EntryFileFields {
    generation: u64,
    #[serde(default)]
    behind: BTreeMap<SetName, SetRecord>,
}

/// While this exists, an object stays in the cache.
#[derive(Clone, Default)]
pub(crate) struct Pin(Arc<()>);

pub(crate) struct Cache {
    objects: Arc<dyn ObjectStore>,
    memory: Arc<Budget>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    saved: Option<Served>,
    pins: Vec<(Path, Weak<()>)>,
}

impl Cache {
    pub(super) fn new(objects: Arc<dyn ObjectStore>, memory: Arc<Budget>) -> Self {
        Self { objects, memory, state: Mutex::default() }
    }

    /// What this machine last served.
    pub(crate) async fn load(&self) -> Cached {
        let mut served = None;
        let outcome = self.load_into(&mut served).await;
        if let Err(Damage { file, cause }) = &outcome {
            tracing::warn!(file, cause, "the cache is damaged, so nothing is served until the store is read");
        }
        Cached { served, is_damaged: outcome.is_err() }
    }

    /// After an error, `served` has all that came before the damage.
    async fn load_into(&self, served: &mut Option<Served>) -> Result<(), Damage> {
        let mut unread = self.tail_numbers().await.map_err(|error| Damage::new("its folder", error))?;
        // Removing this file is how an operator empties the cache.
        let Some(bytes) = self.read(ENTRY_FILE).await? else { return Ok(()) };
        let EntryFileFields { generation, behind } = parse(ENTRY_FILE, &bytes)?;
        let entry = Entry::parse(&bytes, generation).map_err(|error| Damage::new(ENTRY_FILE, error))?;
        let entry = Arc::make_mut(&mut served.insert(Served { entry: entry.into(), behind }).entry);
        while unread.remove(&entry.generation) {
            let name = cache_tail::name(entry.generation);
            let tail: Tail = parse(&name, &self.read(&name).await?.unwrap_or_default())?;
            if !tail.extend(entry) {
                return Err(Damage::new(&name, "it does not follow from the file before it"));
            }
        }
        entry.count_in(&self.memory.reserve());
        // A crash can leave the tails of an earlier entry.
        unread.retain(|&number| number > entry.generation);
        match unread.first() {
            Some(&number) => Err(Damage::new(&cache_tail::name(number), "the file before it is missing")),
            None => Ok(()),
        }
    }

    async fn tail_numbers(&self) -> Result<BTreeSet<u64>, StoreError> {
        let mut listing = self.objects.list(None);
        let mut numbers = BTreeSet::new();
        while let Some(file) = timed(listing.try_next()).await?? {
            numbers.extend(cache_tail::number_in(file.location.as_ref()));
        }
        Ok(numbers)
    }

    async fn read(&self, name: &str) -> Result<Option<Bytes>, Damage> {
        match timed(async { self.objects.get(&name.into()).await?.bytes().await }).await {
            Ok(Ok(bytes)) => Ok(Some(bytes)),
            Ok(Err(object_store::Error::NotFound { .. })) => Ok(None),
            Ok(Err(error)) => Err(Damage::new(name, error)),
            Err(late) => Err(Damage::new(name, late)),
        }
    }

    /// False if it failed.
    async fn write(&self, name: &str, file: &impl Serialize, edit_bytes: u64) -> bool {
        let bytes = self.memory.reserve().count(checksum::to_json(file, edit_bytes));
        let write = async { Ok(timed(self.objects.put(&name.into(), bytes.into())).await??) };
        write.await.inspect_err(warn).is_ok()
    }

    /// Notes what is about to be served, and drops the files that it does not need.
    pub(crate) async fn save(&self, served: Served) {
        let mut state = self.state.lock().await;
        let is_same =
            |saved: &Served| Arc::ptr_eq(&saved.entry, &served.entry) && saved.behind == served.behind;
        if state.saved.as_ref().is_some_and(is_same) {
            return;
        }
        if let Some(saved) = state.saved.take().filter(|saved| saved.behind == served.behind)
            && let Some(tail) = Tail::between(&saved.entry, &served.entry)
        {
            let name = cache_tail::name(saved.entry.generation);
            state.saved = self.write(&name, &tail, tail.batch_bytes()).await.then_some(served);
            return;
        }
        let file = EntryFile { entry: &served.entry, behind: &served.behind };
        if !self.write(ENTRY_FILE, &file, served.entry.batch_bytes()).await {
            return;
        }
        state.pins.retain(|(_, pin)| pin.strong_count() > 0);
        let records = served.entry.sets.values().chain(served.behind.values());
        let mut wanted: BTreeSet<Path> = records.map(|record| path(&record.live.object)).collect();
        wanted.extend(served.entry.edit_objects().map(path));
        wanted.extend(state.pins.iter().map(|(path, _)| path.clone()));
        state.saved = Some(served);
        let mut listing = self.objects.list(None);
        while let Ok(Some(file)) = timed(listing.next()).await {
            if let Ok(file) = file
                && is_disposable(file.location.as_ref())
                && !wanted.contains(&file.location)
            {
                let _ = transfer::delete(&*self.objects, &file.location).await;
            }
        }
    }

    pub(super) async fn pin(&self, object: &str) -> Pin {
        let pin = Pin::default();
        let mut state = self.state.lock().await;
        state.pins.retain(|(_, pin)| pin.strong_count() > 0);
        state.pins.push((path(object), Arc::downgrade(&pin.0)));
        pin
    }

    pub(super) async fn keep(&self, object: &str, file: &Encoded) {
        transfer::upload(&*self.objects, &path(object), file).await.unwrap_or_else(|error| warn(&error));
    }

    pub(super) async fn fill(&self, object: &str, download: Download) {
        transfer::save(&*self.objects, &path(object), download).await.unwrap_or_else(|error| warn(&error));
    }

    pub(super) async fn open(&self, object: &str) -> Option<Download> {
        transfer::download(&self.objects, &path(object)).await.ok()
    }

    pub(super) async fn remove(&self, object: &str) -> bool {
        transfer::delete(&*self.objects, &path(object)).await.is_ok()
    }
}

fn parse<T: DeserializeOwned>(name: &str, bytes: &[u8]) -> Result<T, Damage> {
    checksum::verify(bytes).map_err(|cause| Damage::new(name, cause))?;
    serde_json::from_slice(bytes).map_err(|error| Damage::new(name, error))
}

fn path(object: &str) -> Path {
    object.replace('/', ".").into()
}

/// Whether `name` is a copy of an object, or a tail.
fn is_disposable(name: &str) -> bool {
    let is_copy = !name.contains('/') && is_object_name(&name.replacen('.', "/", 1));
    is_copy || cache_tail::number_in(name).is_some()
}

/// Whether `name` is what a crash leaves of a write to a cache on disk.
pub(super) fn is_unfinished(name: &str) -> bool {
    finished_name(name).is_some_and(|name| name == ENTRY_FILE || is_disposable(name))
}

fn warn(error: &StoreError) {
    tracing::warn!(%error, "the cache could not be written, so a restart may need the store");
}
