//! A note of where a trimmed log starts, so that a listing need not pass all that has been deleted.
//!
//! In a bucket with versioning, each deleted entry leaves a marker that slows a listing. The note is only
//! a hint. If it is missing, damaged or from another history, the listing starts from 0.

use serde::{Deserialize, Serialize};

use super::checksum;
use super::folder::Folder;
use crate::log::generation::Generation;
use crate::store::StoreError;

const NOTE_FILE: &str = "start.json";

#[derive(Serialize, Deserialize)]
struct Note {
    /// The lowest entry that the last trim kept.
    first: Generation,
}

/// The numbers in `folder`, sorted. Stray entries below a gap may be left out.
pub(super) async fn list(folder: &Folder) -> Result<Vec<Generation>, StoreError> {
    let bytes = folder.read_note(NOTE_FILE).await.filter(|bytes| checksum::verify(bytes).is_ok());
    if let Some(Note { first }) = bytes.and_then(|bytes| serde_json::from_slice(&bytes).ok())
        && first.0 > 1
    {
        let numbers = folder.list_after(first - 2).await?;
        // Entries are deleted in ascending order. So if the entry below `first` is gone, all lower ones are.
        if numbers.first().is_some_and(|&lowest| lowest >= first) {
            return Ok(numbers);
        }
    }
    folder.list_all().await
}

pub(super) async fn write(folder: &Folder, first: Generation) {
    folder.write_note(NOTE_FILE, checksum::to_json(&Note { first }, 0)).await;
}
