//! Snapshots and the log on an object store, which is all that replicas share.
//!
//! There is no consensus code here; create-if-absent decides every race. The invariants:
//!
//! - The highest log entry is the truth. Entry N+1 is created only by someone who has read entry N,
//!   and counts only if that is the entry N that the log holds.
//! - In `log/`, old entries are emptied and never deleted, so no number can be created twice. From the
//!   first edit on the log is in `log2/`, which is trimmed, and `edit_log` says how that is safe.
//! - A snapshot, or an object of edits, has a name of its own for each upload, and only its uploader publishes it.
//!   Once an entry drops it, no later entry names it, so deleting it cannot race with a writer.

mod cache;
mod cache_tail;
mod checksum;
mod directory;
mod edit_log;
mod edit_objects;
mod edit_record;
mod entry;
mod entry_file;
mod entry_files;
mod error;
mod location;
mod log;
mod log_start;
mod object_name;
mod set_name;
mod snapshots;
mod step;
#[cfg(test)]
mod tests;
mod timeout;
mod trail;
mod transfer;
mod turns;

use std::sync::Arc;

pub(crate) use cache::{Cache, Cached, Pin, Served};
#[cfg(test)]
pub(crate) use edit_log::Timing;
pub(crate) use edit_objects::{OBJECT_BYTES, read_edits, write_edits};
pub(crate) use edit_record::{Batch, EditRecord, Mark, Stored};
pub(crate) use entry::{AllowlistMark, Entry, PartMark, SetRecord, SourceMark, VersionRecord};
pub(crate) use error::StoreError;
pub(crate) use location::Location;
pub(crate) use log::{Head, Lineage, Log, TrimPoint};
pub(crate) use object_name::object_name;
use object_store::ObjectStore;
pub(crate) use set_name::SetName;
pub(crate) use snapshots::Snapshots;
pub(crate) use step::{Batches, Step};
pub(crate) use transfer::{Download, DownloadBody};

use crate::budget::Budget;

pub(crate) struct Store {
    pub(crate) log: Log,
    pub(crate) snapshots: Snapshots,
    pub(crate) cache: Option<Arc<Cache>>,
}

impl Store {
    pub(crate) fn new(
        objects: Arc<dyn ObjectStore>,
        cache: Option<Arc<dyn ObjectStore>>,
        memory: &Arc<Budget>,
    ) -> Self {
        let cache = cache.map(|objects| Arc::new(Cache::new(objects, memory.clone())));
        Self {
            log: Log::new(objects.clone(), memory.clone()),
            snapshots: Snapshots::new(objects, cache.clone()),
            cache,
        }
    }
}
