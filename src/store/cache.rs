//! A local copy of what a replica serves, so that it can restart while the store is down.
//!
//! The cache is never the truth, so a failure to write it is a warning and no more.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Weak};

use futures_util::StreamExt;
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt};
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;

use super::object_name::is_object_name;
use super::timeout::timed;
use super::{Download, Entry, SetName, SetRecord, StoreError, transfer};
use crate::snapshot::Encoded;

const ENTRY_FILE: &str = "entry.json";

/// What a replica serves.
#[derive(Clone, Debug)]
pub(crate) struct Served {
    pub(crate) entry: Arc<Entry>,
    /// The sets that serve an older version than `entry` names, since that one has not loaded.
    pub(crate) behind: BTreeMap<SetName, SetRecord>,
}

/// An entry as the log has it, with one more field.
#[derive(Serialize, Deserialize)]
struct EntryFile {
    #[serde(flatten)]
    entry: Entry,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    behind: BTreeMap<SetName, SetRecord>,
}

/// While this exists, an object stays in the cache.
#[derive(Clone, Default)]
pub(crate) struct Pin(Arc<()>);

pub(crate) struct Cache {
    objects: Arc<dyn ObjectStore>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    saved: Option<Served>,
    pins: Vec<(Path, Weak<()>)>,
}

impl Cache {
    pub(super) fn new(objects: Arc<dyn ObjectStore>) -> Self {
        Self { objects, state: Mutex::default() }
    }

    /// What this machine last served.
    pub(crate) async fn load(&self) -> Option<Served> {
        let read = async { self.objects.get(&ENTRY_FILE.into()).await?.bytes().await };
        let bytes = timed(read).await.ok()?.ok()?;
        let file: EntryFile = serde_json::from_slice(&bytes).ok()?;
        let entry = Arc::new(Entry::parse(&bytes, file.entry.generation).ok()?);
        Some(Served { entry, behind: file.behind })
    }

    /// Notes what is about to be served, and drops the snapshots that it does not need.
    pub(crate) async fn save(&self, served: Served) {
        let mut state = self.state.lock().await;
        let is_same =
            |saved: &Served| Arc::ptr_eq(&saved.entry, &served.entry) && saved.behind == served.behind;
        if state.saved.as_ref().is_some_and(is_same) {
            return;
        }
        let file = EntryFile { entry: Entry::clone(&served.entry), behind: served.behind.clone() };
        let bytes = serde_json::to_vec(&file).expect("an entry is plain data");
        let write = async { Ok(timed(self.objects.put(&ENTRY_FILE.into(), bytes.into())).await??) };
        if let Err(error) = write.await {
            state.saved = None;
            return warn(&error);
        }
        state.pins.retain(|(_, pin)| pin.strong_count() > 0);
        let records = served.entry.sets.values().chain(served.behind.values());
        let mut wanted: BTreeSet<Path> = records.map(|record| path(&record.live.object)).collect();
        wanted.extend(state.pins.iter().map(|(path, _)| path.clone()));
        state.saved = Some(served);
        let mut listing = self.objects.list(None);
        while let Ok(Some(file)) = timed(listing.next()).await {
            if let Ok(file) = file
                && is_snapshot_file(file.location.as_ref())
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
        transfer::download(&*self.objects, &path(object)).await.ok()
    }

    pub(super) async fn remove(&self, object: &str) -> bool {
        transfer::delete(&*self.objects, &path(object)).await.is_ok()
    }
}

fn path(object: &str) -> Path {
    object.replace('/', ".").into()
}

fn is_snapshot_file(name: &str) -> bool {
    !name.contains('/') && is_object_name(&name.replacen('.', "/", 1))
}

/// Whether `name` is what a crash leaves of a write to a cache on disk.
pub(super) fn is_unfinished(name: &str) -> bool {
    name.rsplit_once('#').is_some_and(|(name, attempt)| {
        attempt.parse::<u32>().is_ok() && (name == ENTRY_FILE || is_snapshot_file(name))
    })
}

fn warn(error: &StoreError) {
    tracing::warn!(%error, "the cache could not be written, so a restart may need the store");
}
