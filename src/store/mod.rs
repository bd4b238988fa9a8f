//! Snapshots and the log on an object store, which is all that replicas share.
//!
//! There is no consensus code here; create-if-absent decides every race. The invariants:
//!
//! - The highest log entry is the truth. Entry N+1 is created only by someone who has read entry N.
//! - Old entries are emptied and never deleted, so no number can be created twice.
//! - A snapshot object has a name of its own for each upload, and only its uploader publishes it.
//!   Once an entry drops it, no later entry names it, so deleting it cannot race with a writer.

mod cache;
mod log;
mod objects;
#[cfg(test)]
mod tests;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use futures_util::TryStreamExt;
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::prefix::PrefixStore;
use object_store::{ObjectStore, ObjectStoreExt, PutMode, PutPayload};

pub(crate) use log::{Entry, SetName, SetRecord, SourceMark, VersionRecord};
pub(crate) use objects::{MAX_PUBLISH_TIME, object_name};

use crate::source::{Network, S3Location};
use cache::Cache;

/// For one small request, its retries included.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);
/// How many entries keep their content, for people who want to see what happened.
const READABLE_ENTRIES: u64 = 100;

#[derive(Debug, thiserror::Error)]
pub(crate) enum StoreError {
    #[error("the store failed ({0}): check that it is reachable, writable and not full")]
    Unavailable(String),
    #[error(
        "the store did not confirm the write ({0}), so it may yet take effect: check /versions once the store is back"
    )]
    Unconfirmed(String),
    #[error("the store's log entry {0} {1}")]
    BadEntry(u64, String),
    #[error("the stored object {0} is unusable: {1}")]
    BadSnapshot(String, String),
    #[error("{0}")]
    Setup(String),
}

pub(crate) struct Store {
    objects: Arc<dyn ObjectStore>,
    cache: Option<Cache>,
}

impl Store {
    /// `location` is a directory, which is created if need be, or an `s3://` address.
    pub(crate) fn open(
        location: &str,
        cache: Option<PathBuf>,
        network: &Network,
    ) -> Result<Self, StoreError> {
        let cache = cache.map(|directory| Cache::open(&directory, location)).transpose()?;
        let objects: Arc<dyn ObjectStore> = if location.starts_with("s3://") {
            let S3Location { bucket, path } = S3Location::parse(location).map_err(StoreError::Setup)?;
            Arc::new(PrefixStore::new(network.s3(&bucket).map_err(StoreError::Setup)?, path))
        } else if location.contains("://") {
            return Err(StoreError::Setup("--store takes a directory or s3://BUCKET/PREFIX".into()));
        } else {
            let unusable = |error: &dyn std::fmt::Display| {
                StoreError::Setup(format!(
                    "the store {location} cannot be a directory ({error}): check the path and its permissions"
                ))
            };
            let root = std::path::absolute(location).map_err(|error| unusable(&error))?;
            // With a cache, a volume that is missing is an outage to ride out.
            let root = match std::fs::create_dir_all(&root).and_then(|()| root.canonicalize()) {
                Err(error) if cache.is_none() => return Err(unusable(&error)),
                resolved => resolved.unwrap_or(root),
            };
            let root = Path::from_absolute_path(root).map_err(|error| unusable(&error))?;
            Arc::new(PrefixStore::new(LocalFileSystem::new().with_fsync(true), root))
        };
        Ok(Self { objects, cache })
    }

    /// The last entry that this machine served, if it has a cache.
    pub(crate) fn cached_entry(&self) -> Option<Entry> {
        self.cache.as_ref()?.entry()
    }

    /// Notes in the cache that `entry` is being served.
    pub(crate) async fn remember(&self, entry: &Entry) {
        if let Some(cache) = &self.cache {
            cache.remember(entry).await;
        }
    }

    /// The newest entry, if it is newer than generation `known`.
    pub(crate) async fn newer_than(&self, known: u64) -> Result<Option<Entry>, StoreError> {
        if known > 0 && !self.has_entry(known + 1).await? {
            // A missing successor means "no news" only if the log is still there.
            return match self.has_entry(known).await? {
                true => Ok(None),
                false => Err(StoreError::BadEntry(
                    known,
                    "has vanished: restore the store, or restart with an empty --cache to accept it as it is"
                        .into(),
                )),
            };
        }
        let mut listing = self.objects.list_with_offset(Some(&"log".into()), &entry_path(known));
        let mut newest = known;
        while let Some(object) = timed(listing.try_next()).await? {
            let number = object.location.filename().and_then(|name| name.strip_suffix(".json")?.parse().ok());
            newest = newest.max(number.unwrap_or(0));
        }
        if newest == known {
            return Ok(None);
        }
        Entry::parse(&self.read_entry(newest).await?, newest).map(Some)
    }

    /// Makes `entry` the truth, durably. False if another writer took its number first.
    pub(crate) async fn append(&self, entry: &Entry) -> Result<bool, StoreError> {
        let (path, bytes) = (entry_path(entry.generation), entry.to_bytes());
        let created = timed(self.objects.put_opts(&path, bytes.clone().into(), PutMode::Create.into())).await;
        let Err(failure) = created else {
            return Ok(true);
        };
        // A retried create can collide with its own first attempt, and a failed one can have landed.
        match self.read_entry(entry.generation).await {
            Ok(stored) if !stored.is_empty() => Ok(stored == bytes),
            Ok(_) => Ok(false),
            Err(_) => Err(match failure {
                StoreError::Unavailable(cause) => StoreError::Unconfirmed(cause),
                other => other,
            }),
        }
    }

    /// Frees what `new` no longer needs. Whatever this misses, a later sweep finds.
    pub(crate) async fn prune(&self, old: &Entry, new: &Entry) -> Result<(), StoreError> {
        let kept = new.objects();
        for object in old.objects().difference(&kept) {
            self.delete(object).await?;
        }
        if new.generation > READABLE_ENTRIES {
            timed(self.objects.put(&entry_path(new.generation - READABLE_ENTRIES), PutPayload::new()))
                .await?;
        }
        Ok(())
    }

    async fn has_entry(&self, generation: u64) -> Result<bool, StoreError> {
        timed(async {
            match self.objects.head(&entry_path(generation)).await {
                Err(object_store::Error::NotFound { .. }) => Ok(false),
                found => found.map(|_| true),
            }
        })
        .await
    }

    async fn read_entry(&self, generation: u64) -> Result<bytes::Bytes, StoreError> {
        timed(async { self.objects.get(&entry_path(generation)).await?.bytes().await }).await
    }
}

/// Padded, so that names sort as numbers do.
fn entry_path(generation: u64) -> Path {
    format!("log/{generation:020}.json").into()
}

async fn timed<T>(request: impl Future<Output = object_store::Result<T>>) -> Result<T, StoreError> {
    within(REQUEST_TIMEOUT, request).await
}

async fn within<T>(
    limit: Duration,
    request: impl Future<Output = object_store::Result<T>>,
) -> Result<T, StoreError> {
    match tokio::time::timeout(limit, request).await {
        Ok(outcome) => outcome.map_err(|error| StoreError::Unavailable(error.to_string())),
        Err(_) => Err(StoreError::Unavailable(format!("no answer in {} s", limit.as_secs()))),
    }
}
