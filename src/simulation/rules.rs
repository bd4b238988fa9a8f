//! The rules that keep a delete safe, checked as each delete reaches the bucket.
//!
//! The rules cover for each other, so breaking one alone seldom changes an answer. That is why the
//! simulator checks them directly, and not only through what clients see.

use std::time::Duration;

use super::history::History;
use super::model::Process;
use super::node::RETENTION;

/// An object that no log entry has named may be deleted by a stranger once it is this old.
const ORPHAN_AGE: Duration = Duration::from_secs(24 * 3600);

/// A trim deletes the log entry `number`. `lowest` is the lowest entry that the folder still has.
pub(super) fn check_trim(log: &History, number: u64, lowest: u64) -> Result<(), String> {
    if lowest < number {
        return Err(format!("entry {number} was deleted before entry {lowest}"));
    }
    // The entry just below a manifest stays, since it shows that the manifest counts.
    let mut later = log.states.iter().skip(number as usize + 2);
    let manifest = later.find(|state| state.entry.base == Some(state.entry.generation));
    match manifest.and_then(|manifest| manifest.since).map(|since| since.elapsed()) {
        Some(age) if age >= RETENTION.trim_lag => Ok(()),
        Some(age) => Err(format!("entry {number} was deleted only {age:?} after it became old")),
        None => Err(format!("entry {number} was deleted while readers need it")),
    }
}

/// A writer empties the log entry `number`, which has format 1.
pub(super) fn check_emptying(log: &History, number: u64) -> Result<(), String> {
    let newest = log.head().entry.generation;
    if number + RETENTION.readable_entries > newest {
        return Err(format!("entry {number} was emptied when the newest was {newest}"));
    }
    Ok(())
}

/// What the bucket knows of an object under `snapshots/`.
pub(super) struct Object {
    pub(super) uploader: Process,
    /// By the store's clock.
    pub(super) age: Duration,
    pub(super) was_ever_named: bool,
}

/// `deleter` deletes an object that the newest log entry does not name.
pub(super) fn check_object_delete(name: &str, object: &Object, deleter: Process) -> Result<(), String> {
    let may_yet_be_published = !object.was_ever_named && object.age <= ORPHAN_AGE;
    if may_yet_be_published && deleter != object.uploader {
        return Err(format!("process {deleter} deleted another's upload {name}, aged {:?}", object.age));
    }
    Ok(())
}
