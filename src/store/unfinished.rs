//! Deleting the uploads that kills have left in a directory store.
//!
//! An object is written as `NAME#N` and then renamed, and no listing of the store shows such a file.

use std::fs::{self, DirEntry, File};
use std::path::Path;
use std::time::Duration;

use super::object_name::is_object_name;

/// No writer is silent for so long.
const ABANDONED_AFTER: Duration = Duration::from_secs(3600);

/// Every process that has the store open holds a shared lock on `root`. So one that starts alone knows that
/// nothing is being written, and any other goes by age.
pub(super) fn remove_unfinished(root: &Path) {
    let Ok(lock) = File::open(root) else { return };
    let is_alone = lock.try_lock().is_ok();
    let is_old = |file: &DirEntry| {
        let written = file.metadata().and_then(|found| found.modified());
        written.is_ok_and(|time| time.elapsed().is_ok_and(|age| age > ABANDONED_AFTER))
    };
    let entries = |path: &Path| fs::read_dir(path).into_iter().flatten().flatten();
    for folder in entries(&root.join("snapshots")) {
        for file in entries(&folder.path()) {
            let name = format!("{}/{}", folder.file_name().display(), file.file_name().display());
            if finished_name(&name).is_some_and(is_object_name) && (is_alone || is_old(&file)) {
                let _ = fs::remove_file(file.path());
            }
        }
    }
    let _ = lock.lock_shared();
    // The lock lasts as long as the process.
    std::mem::forget(lock);
}

/// What a file was to be called, if it is unfinished.
pub(super) fn finished_name(name: &str) -> Option<&str> {
    name.rsplit_once('#').filter(|(_, attempt)| attempt.parse::<u32>().is_ok()).map(|(name, _)| name)
}
