//! A note of where a trimmed log starts, so that a listing need not pass all that has been deleted.
//!
//! In a bucket with versioning, each deleted entry leaves a marker that slows a listing. The note is only
//! a hint: one that is missing, damaged or from another history costs a listing from 0.

use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt};
use serde::{Deserialize, Serialize};

use super::entry_files::EntryFiles;
use super::timeout::timed;
use super::{StoreError, checksum};

#[derive(Serialize, Deserialize)]
struct Note {
    /// The lowest entry that the last trim kept.
    first: u64,
}

pub(super) struct LogStart<'a> {
    pub(super) objects: &'a dyn ObjectStore,
    pub(super) path: Path,
}

impl LogStart<'_> {
    /// The numbers in `files`, sorted. Strays below a gap may be left out.
    pub(super) async fn list(&self, files: &EntryFiles) -> Result<Vec<u64>, StoreError> {
        if let Some(deleted @ 1..) = self.read().await.map(|note| note.first.saturating_sub(1)) {
            let numbers = files.list_after(deleted - 1).await?;
            // Entries are deleted in ascending order, so one that is gone vouches for all below it.
            if numbers.first().is_some_and(|&first| first > deleted) {
                return Ok(numbers);
            }
        }
        files.list_after(0).await
    }

    pub(super) async fn write(&self, first: u64) {
        let _ = timed(self.objects.put(&self.path, checksum::to_json(&Note { first }, 0).into())).await;
    }

    async fn read(&self) -> Option<Note> {
        let bytes = timed(async { self.objects.get(&self.path).await?.bytes().await }).await.ok()?.ok()?;
        checksum::verify(&bytes).ok()?;
        serde_json::from_slice(&bytes).ok()
    }
}
