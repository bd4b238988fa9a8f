//! Local copies of what a replica serves, so that it can restart while the store is down.
//!
//! The cache is never the truth, so a failure to write it is only a warning.

use std::collections::BTreeSet;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt};
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt};
use tokio::sync::Mutex;

use super::directory::finished_name;
use super::error::StoreError;
use super::object_name::is_object_name;
use super::timeout::timed;
use super::transfer::{self, Download};
use crate::snapshot::Encoded;

/// The file that has the log's state. Tails add later edits to it.
pub(crate) const MANIFEST_FILE: &str = "entry.json";

/// While this exists, an object stays in the cache.
#[derive(Clone, Default)]
pub(crate) struct Pin(Arc<()>);

pub(crate) struct Cache {
    objects: Arc<dyn ObjectStore>,
    /// The lock is held while files are dropped, so that no object is pinned in the middle of that.
    pins: Mutex<Vec<(Path, Weak<()>)>>,
}

impl Cache {
    pub(super) fn new(objects: Arc<dyn ObjectStore>) -> Self {
        Self { objects, pins: Mutex::default() }
    }

    /// The generations that have a tail.
    pub(crate) async fn tail_numbers(&self) -> Result<BTreeSet<u64>, StoreError> {
        let mut listing = self.objects.list(None);
        let mut numbers = BTreeSet::new();
        while let Some(file) = timed(listing.try_next()).await?? {
            numbers.extend(tail_number(file.location.as_ref()));
        }
        Ok(numbers)
    }

    pub(crate) async fn read(&self, name: &str) -> Result<Option<Bytes>, StoreError> {
        match timed(async { self.objects.get(&name.into()).await?.bytes().await }).await? {
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            bytes => Ok(Some(bytes?)),
        }
    }

    /// False if the write failed.
    pub(crate) async fn write(&self, name: &str, bytes: Bytes) -> bool {
        let write = async { Ok(timed(self.objects.put(&name.into(), bytes.into())).await??) };
        write.await.inspect_err(warn).is_ok()
    }

    /// Drops every tail, and the copy of each object that is neither `wanted` nor pinned.
    pub(crate) async fn retain(&self, wanted: &[&str]) {
        let mut pins = self.pins.lock().await;
        pins.retain(|(_, pin)| pin.strong_count() > 0);
        let mut wanted: BTreeSet<Path> = wanted.iter().copied().map(path).collect();
        wanted.extend(pins.iter().map(|(path, _)| path.clone()));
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
        let mut pins = self.pins.lock().await;
        pins.retain(|(_, pin)| pin.strong_count() > 0);
        pins.push((path(object), Arc::downgrade(&pin.0)));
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

/// The name of the tail that follows the log entry `generation`.
pub(crate) fn tail_name(generation: u64) -> String {
    format!("after-{generation}.json")
}

fn tail_number(name: &str) -> Option<u64> {
    name.strip_prefix("after-")?.strip_suffix(".json")?.parse().ok()
}

fn path(object: &str) -> Path {
    object.replace('/', ".").into()
}

/// Whether `name` is a copy of an object, or a tail.
fn is_disposable(name: &str) -> bool {
    let is_copy = !name.contains('/') && is_object_name(&name.replacen('.', "/", 1));
    is_copy || tail_number(name).is_some()
}

/// Whether `name` is what a crash leaves of a write to a cache on disk.
pub(super) fn is_unfinished(name: &str) -> bool {
    finished_name(name).is_some_and(|name| name == MANIFEST_FILE || is_disposable(name))
}

fn warn(error: &StoreError) {
    tracing::warn!(%error, "the cache could not be written, so a restart may need the store");
}
