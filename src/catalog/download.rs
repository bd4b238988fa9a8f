//! From a stored object to a verified snapshot in memory.

use std::sync::Arc;

use futures_util::TryStreamExt;

use super::{Catalog, Error, Slot};
use crate::budget::Reservation;
use crate::build::{LoadError, in_background, read_snapshot_file};
use crate::catalog::Store;
use crate::code::Code;
use crate::log::VersionRecord;
use crate::snapshot::{Contents, Snapshot, SnapshotError};
use crate::store::{Download, DownloadBody, Pin, StoreError};
use crate::sys::Buffer;

/// A snapshot with its share of the budget, and its place in the cache.
pub(super) struct Loaded {
    pub(super) snapshot: Snapshot,
    pub(super) memory: Arc<Reservation>,
    pub(super) pin: Pin,
}

impl Loaded {
    /// With `approximate_only` it drops the keys. That copies the filter, so it may block.
    pub(super) fn new(
        mut snapshot: Snapshot,
        mut memory: Reservation,
        approximate_only: bool,
    ) -> Result<Self, LoadError> {
        if approximate_only {
            snapshot = snapshot.without_keys().map_err(LoadError::from_io)?;
            memory.shrink_to(snapshot.held_bytes());
        }
        Ok(Self { snapshot, memory: Arc::new(memory), pin: Pin::default() })
    }
}

pub(super) async fn download(catalog: &Catalog, slot: &Slot, kept: &VersionRecord) -> Result<Loaded, Error> {
    let store = catalog.store.as_ref().ok_or(Error::NoStore)?;
    let pin = store.snapshots.pin(&kept.object).await;
    let mut outcome = download_once(catalog, store, slot, kept).await;
    let is_damaged = matches!(outcome, Err(Error::Store(StoreError::BadSnapshot(..))));
    if is_damaged && store.snapshots.forget(&kept.object).await {
        outcome = download_once(catalog, store, slot, kept).await;
    }
    Ok(Loaded { pin, ..outcome? })
}

enum Unverified {
    File(std::fs::File),
    Bytes(bytes::Bytes),
}

async fn download_once(
    catalog: &Catalog,
    store: &Store,
    slot: &Slot,
    kept: &VersionRecord,
) -> Result<Loaded, Error> {
    let Download { size, body } = store.snapshots.download(&kept.object).await?;
    let mut memory = catalog.memory.reserve();
    let unverified = match body {
        DownloadBody::File(file) => Unverified::File(file),
        DownloadBody::Stream(mut chunks) => {
            memory.require(size).map_err(LoadError::from)?;
            let mut bytes = Buffer::zeroed(size as usize).map_err(LoadError::from_io)?;
            bytes.truncate(0);
            while let Some(chunk) = chunks.try_next().await? {
                memory.require(size.max((bytes.len() + chunk.len()) as u64)).map_err(LoadError::from)?;
                bytes.append(chunk.len()).map_err(LoadError::from_io)?.copy_from_slice(&chunk);
            }
            Unverified::Bytes(bytes.freeze())
        }
    };
    let version = kept.version;
    let mmap = catalog.settings.mmap;
    let approximate_only = slot.config.approximate_only;
    let verify = move || {
        let contents = match unverified {
            Unverified::File(file) => read_snapshot_file(&file, size, mmap, &mut memory)?,
            Unverified::Bytes(bytes) => {
                let contents = Contents::decode(&bytes)?;
                memory.require(bytes.len() as u64 + contents.index_bytes())?;
                contents
            }
        };
        if contents.meta.version != version {
            return Err(SnapshotError::Damaged("it holds another version").into());
        }
        Loaded::new(contents.try_into()?, memory, approximate_only)
    };
    in_background(&*catalog.platform, verify).await.map_err(|error| match error.code() {
        Code::InsufficientMemory => error.into(),
        _ => StoreError::BadSnapshot(kept.object.clone(), error.message().to_string()).into(),
    })
}
