//! The objects under `snapshots/`, read through the cache.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::SystemTime;

use futures_util::TryStreamExt;
use futures_util::future::try_join_all;
use object_store::memory::InMemory;
use object_store::path::Path;
use object_store::{Error, ObjectStore, ObjectStoreExt, PutMode};

use super::object_name::{is_object_name, object_name};
use super::timeout::timed;
use super::{Cache, Download, Pin, StoreError, transfer};
use crate::set::SetName;
use crate::snapshot::{Encoded, Version};

pub(crate) struct Store {
    objects: Arc<dyn ObjectStore>,
    cache: Option<Arc<Cache>>,
    durability: Durability,
    creates_atomically: AtomicBool,
}

/// When a file that is written survives a crash.
#[derive(Clone, Copy, PartialEq)]
enum Durability {
    Never,
    /// A directory's file can be read before it is on the disk.
    OnceAcknowledged,
    OnceReadable,
}

impl Store {
    pub(crate) fn new(objects: Arc<dyn ObjectStore>, cache: Option<Arc<dyn ObjectStore>>) -> Self {
        let cache = cache.map(|files| Arc::new(Cache::new(files)));
        Self { objects, cache, durability: Durability::OnceReadable, creates_atomically: false.into() }
    }

    pub(super) fn in_directory(objects: Arc<dyn ObjectStore>, cache: Option<Arc<dyn ObjectStore>>) -> Self {
        Self { durability: Durability::OnceAcknowledged, ..Self::new(objects, cache) }
    }

    /// The store of a server that has none. Nothing is uploaded to it, so it stays empty.
    pub(crate) fn none() -> Self {
        let empty = Self::new(Arc::new(InMemory::new()), None);
        Self { durability: Durability::Never, creates_atomically: true.into(), ..empty }
    }

    pub(crate) fn is_durable(&self) -> bool {
        self.durability != Durability::Never
    }

    pub(crate) fn is_durable_once_readable(&self) -> bool {
        self.durability == Durability::OnceReadable
    }

    /// The whole store, in which the log has folders of its own.
    pub(crate) fn raw(&self) -> &Arc<dyn ObjectStore> {
        &self.objects
    }

    pub(crate) fn cache(&self) -> Option<&Arc<Cache>> {
        self.cache.as_ref()
    }

    /// Checks, until that has once succeeded, that the store refuses to create an object that exists.
    /// The scratch object is named as a snapshot, so that the sweep takes one left by a crash.
    pub(crate) async fn require_atomic_create(&self, nonce: u32) -> Result<(), StoreError> {
        if self.creates_atomically.load(Ordering::Relaxed) {
            return Ok(());
        }
        let scratch = path(&object_name(&SetName::default(), Version::default(), 0, nonce));
        timed(self.objects.put(&scratch, "probe".into())).await??;
        let again = timed(self.objects.put_opts(&scratch, "probe".into(), PutMode::Create.into())).await;
        let _ = transfer::delete(&*self.objects, &scratch).await;
        match again? {
            Err(Error::AlreadyExists { .. }) => {
                self.creates_atomically.store(true, Ordering::Relaxed);
                Ok(())
            }
            Ok(_) | Err(Error::NotImplemented { .. } | Error::NotSupported { .. }) => {
                Err(StoreError::NoAtomicCreate)
            }
            Err(error) => {
                Err(StoreError::Unavailable(format!("a create with If-None-Match was refused: {error}")))
            }
        }
    }

    /// The time by the store's own clock, read from a scratch object.
    pub(crate) async fn clock(&self, nonce: u32) -> Result<SystemTime, StoreError> {
        let scratch = path(&object_name(&SetName::default(), Version::default(), 0, nonce));
        timed(self.objects.put(&scratch, "probe".into())).await??;
        let found = timed(self.objects.head(&scratch)).await;
        let _ = transfer::delete(&*self.objects, &scratch).await;
        Ok(found??.last_modified.into())
    }

    /// Puts an object in the cache, if there is a cache and it lacks the object.
    pub(crate) async fn warm(&self, object: &str) -> Result<(), StoreError> {
        if let Some(cache) = &self.cache
            && cache.open(object).await.is_none()
        {
            cache.fill(object, transfer::download(&self.objects, &path(object)).await?).await;
        }
        Ok(())
    }

    /// Keeps the cached copy of an object that is not being served yet.
    pub(crate) async fn pin(&self, object: &str) -> Pin {
        match &self.cache {
            Some(cache) => cache.pin(object).await,
            None => Pin::default(),
        }
    }

    pub(crate) async fn upload(&self, object: &str, file: &Encoded) -> Result<(), StoreError> {
        transfer::upload(&*self.objects, &path(object), file).await?;
        if let Some(cache) = &self.cache {
            cache.keep(object, file).await;
        }
        Ok(())
    }

    /// Reads from the cache, if the object is there or can be put there. A caller that finds it damaged
    /// calls [`forget`](Self::forget).
    pub(crate) async fn download(&self, object: &str) -> Result<Download, StoreError> {
        let path = path(object);
        if let Some(cache) = &self.cache {
            if let Some(found) = cache.open(object).await {
                return Ok(found);
            }
            cache.fill(object, transfer::download(&self.objects, &path).await?).await;
            if let Some(found) = cache.open(object).await {
                return Ok(found);
            }
        }
        transfer::download(&self.objects, &path).await
    }

    /// Drops the cached copy of an object. False if there can have been no copy.
    pub(crate) async fn forget(&self, object: &str) -> bool {
        match &self.cache {
            Some(cache) => cache.remove(object).await,
            None => false,
        }
    }

    pub(crate) async fn delete(&self, object: &str) -> Result<(), StoreError> {
        if !is_object_name(object) {
            return Ok(());
        }
        transfer::delete(&*self.objects, &path(object)).await
    }

    /// The objects that memberd wrote, each with its time by the store's clock.
    pub(crate) async fn list(&self) -> Result<Vec<(String, SystemTime)>, StoreError> {
        let mut listing = self.objects.list(Some(&"snapshots".into()));
        let mut objects = Vec::new();
        while let Some(file) = timed(listing.try_next()).await?? {
            if let Some(object) = file.location.as_ref().strip_prefix("snapshots/")
                && is_object_name(object)
            {
                objects.push((object.to_owned(), file.last_modified.into()));
            }
        }
        Ok(objects)
    }

    /// Fails unless the store itself has each of `objects`, which have just been uploaded.
    pub(crate) async fn require(&self, objects: &[String]) -> Result<(), StoreError> {
        let check = async |object: &String| match timed(self.objects.head(&path(object))).await? {
            Ok(_) => Ok(()),
            Err(Error::NotFound { .. }) => {
                Err(StoreError::Unavailable(format!("snapshots/{object} was deleted just after its upload")))
            }
            Err(error) => Err(error.into()),
        };
        if self.is_durable() {
            try_join_all(objects.iter().map(check)).await?;
        }
        Ok(())
    }
}

fn path(object: &str) -> Path {
    format!("snapshots/{object}").into()
}
