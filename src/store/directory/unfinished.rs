//! Deleting the uploads that kills have left in a directory store.
//!
//! An object is written as `NAME#N` and then renamed, and no listing of the store shows such a file.

use std::fs::{self, DirEntry, File};
use std::path::Path;
use std::time::Duration;

use crate::store::object_name::is_object_name;

/// No writer is silent for so long.
const ABANDONED_AFTER: Duration = Duration::from_secs(3600);
/// A writer whose lock does not show, as on some network mounts, is given this long to show itself.
const QUIET: Duration = Duration::from_secs(2);

/// Every process that may write holds a shared lock on `root`. So one that starts alone knows that nothing is
/// being written, and any other goes by age.
pub(in crate::store) fn remove_unfinished(root: &Path) {
    let Ok(lock) = File::open(root) else { return };
    let is_alone = lock.try_lock().is_ok();
    // A file server stamps files by its own clock, which this machine's may be far from.
    let now = || tempfile::tempfile_in(root).ok()?.metadata().ok()?.modified().ok();
    let age = |file: &DirEntry| now()?.duration_since(file.metadata().ok()?.modified().ok()?).ok();
    let is_abandoned = |file: &DirEntry| {
        if is_alone {
            std::thread::sleep(QUIET.saturating_sub(age(file).unwrap_or_default()));
        }
        age(file).is_some_and(|age| age > if is_alone { QUIET / 2 } else { ABANDONED_AFTER })
    };
    // Found by a listing, since a network mount would remember a name that was asked for in vain.
    let snapshots = entries(root).filter(|folder| folder.file_name() == "snapshots");
    for folder in snapshots.flat_map(|snapshots| entries(&snapshots.path())) {
        for file in entries(&folder.path()) {
            let name = format!("{}/{}", folder.file_name().display(), file.file_name().display());
            if finished_name(&name).is_some_and(is_object_name) && is_abandoned(&file) {
                let _ = fs::remove_file(file.path());
            }
        }
    }
    let is_locked = lock.try_lock_shared().is_ok();
    let hold = move || {
        let _ = lock.lock_shared();
        // The lock lasts as long as the process.
        std::mem::forget(lock);
    };
    // Another program may hold it, and must not keep this one from starting.
    if is_locked { hold() } else { drop(std::thread::Builder::new().spawn(hold)) }
}

fn entries(folder: &Path) -> impl Iterator<Item = DirEntry> + use<> {
    fs::read_dir(folder).into_iter().flatten().flatten()
}

/// What a file was to be called, if it is unfinished.
pub(in crate::store) fn finished_name(name: &str) -> Option<&str> {
    name.rsplit_once('#').filter(|(_, attempt)| attempt.parse::<u32>().is_ok()).map(|(name, _)| name)
}
