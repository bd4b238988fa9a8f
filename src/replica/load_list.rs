//! From a stored object to a verified list in memory.

use std::sync::Arc;
use std::time::Duration;

use futures_util::TryStreamExt;
use tokio::time::Instant;

use super::error::Error;
use super::handle::Replica;
use super::machine::{Failure, Outcome};
use crate::budget::Reservation;
use crate::build::{LoadError, in_background, read_snapshot_file};
use crate::code::Code;
use crate::log::{SetRecord, VersionRecord};
use crate::set::{List, SetName};
use crate::snapshot::{Contents, Snapshot, SnapshotError};
use crate::store::{Download, DownloadBody, Pin, StoreError};
use crate::sys::Buffer;

/// A list, and its place in the cache.
pub(crate) struct Loaded {
    pub(crate) list: Arc<List>,
    pub(crate) pin: Pin,
}

impl Loaded {
    /// With `approximate_only` it drops the keys. That copies the filter, so it may block.
    pub(crate) fn new(
        mut snapshot: Snapshot,
        mut memory: Reservation,
        approximate_only: bool,
    ) -> Result<Self, LoadError> {
        if approximate_only {
            snapshot = snapshot.without_keys().map_err(LoadError::from_io)?;
            memory.set(snapshot.held_bytes());
        }
        Ok(Self { list: Arc::new(List::new(snapshot, Arc::new(memory))), pin: Pin::default() })
    }
}

/// Loads the live version of `record`, or failing that the live version of `fallback`.
pub(super) async fn load(
    replica: &Replica,
    set: &SetName,
    record: Arc<SetRecord>,
    fallback: Option<Arc<SetRecord>>,
) -> (Outcome, Pin) {
    let started = Instant::now();
    let failure = match download(replica, set, &record.live).await {
        Ok(Loaded { list, pin }) => return (Outcome::List(list), pin),
        Err(error) => failure(replica, set, &error, started),
    };
    if let Some(record) = fallback
        && let Ok(Loaded { list, pin }) = download(replica, set, &record.live).await
    {
        return (Outcome::ListFailed { failure, fallback: Some((list, record)) }, pin);
    }
    (Outcome::ListFailed { failure, fallback: None }, Pin::default())
}

/// The pause grows with the time that the load took, so that a large damaged object does not keep the
/// replica downloading.
pub(super) fn failure(replica: &Replica, set: &SetName, error: &Error, started: Instant) -> Failure {
    let is_outage = matches!(error, Error::Store(StoreError::Unavailable(_)));
    let pause = if is_outage { Duration::ZERO } else { started.elapsed() * 10 };
    Failure { error: error.report(replica.selection().options(set).edge), pause }
}

pub(crate) async fn download(
    replica: &Replica,
    set: &SetName,
    kept: &VersionRecord,
) -> Result<Loaded, Error> {
    let pin = replica.store().pin(&kept.object).await;
    let mut outcome = download_once(replica, set, kept).await;
    let is_damaged = matches!(outcome, Err(Error::Store(StoreError::BadSnapshot(..))));
    if is_damaged && replica.store().forget(&kept.object).await {
        outcome = download_once(replica, set, kept).await;
    }
    Ok(Loaded { pin, ..outcome? })
}

enum Unverified {
    File(std::fs::File),
    Bytes(bytes::Bytes),
}

async fn download_once(replica: &Replica, set: &SetName, kept: &VersionRecord) -> Result<Loaded, Error> {
    let Download { size, body } = replica.store().download(&kept.object).await?;
    let mut memory = replica.memory().reserve();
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
    let mmap = replica.settings().mmap;
    let approximate_only = replica.selection().options(set).approximate_only;
    let verify = move || {
        let contents = match unverified {
            Unverified::File(file) => read_snapshot_file(&file, size, mmap, &mut memory)?,
            Unverified::Bytes(bytes) => {
                let contents = Contents::decode(&bytes)?;
                memory.require(bytes.len() as u64 + contents.derived_bytes())?;
                contents
            }
        };
        if contents.meta.version != version {
            return Err(SnapshotError::Damaged("it holds another version").into());
        }
        Loaded::new(contents.try_into()?, memory, approximate_only)
    };
    in_background(&**replica.platform(), verify).await.map_err(|error| match error.code() {
        Code::InsufficientMemory => error.into(),
        _ => StoreError::BadSnapshot(kept.object.clone(), error.message().to_string()).into(),
    })
}
