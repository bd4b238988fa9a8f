//! Snapshots and the log on an object store, which is all that replicas share.
//!
//! There is no consensus code here; create-if-absent decides every race. The invariants:
//!
//! - The highest log entry is the truth. Entry N+1 is created only by someone who has read entry N,
//!   and counts only if that is the entry N that the log holds.
//! - Old entries are emptied and never deleted, so no number can be created twice.
//! - A snapshot object has a name of its own for each upload, and only its uploader publishes it.
//!   Once an entry drops it, no later entry names it, so deleting it cannot race with a writer.

mod cache;
mod entry;
mod entry_files;
mod error;
mod location;
mod log;
mod object_name;
mod set_name;
mod snapshots;
#[cfg(test)]
mod tests;
mod timeout;
mod transfer;

use std::sync::Arc;

pub(crate) use cache::{Cache, Pin, Served};
pub(crate) use entry::{AllowlistMark, Entry, PartMark, SetRecord, SourceMark, VersionRecord};
pub(crate) use error::StoreError;
pub(crate) use location::Location;
pub(crate) use log::{Head, Lineage, Log};
pub(crate) use object_name::object_name;
use object_store::ObjectStore;
pub(crate) use set_name::SetName;
pub(crate) use snapshots::Snapshots;
pub(crate) use transfer::{Download, DownloadBody};

pub(crate) struct Store {
    pub(crate) log: Log,
    pub(crate) snapshots: Snapshots,
    pub(crate) cache: Option<Arc<Cache>>,
}

impl Store {
    pub(crate) fn new(objects: Arc<dyn ObjectStore>, cache: Option<Arc<dyn ObjectStore>>) -> Self {
        let cache = cache.map(|objects| Arc::new(Cache::new(objects)));
        Self { log: Log::new(objects.clone()), snapshots: Snapshots::new(objects, cache.clone()), cache }
    }
}
