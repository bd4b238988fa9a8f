//! Telling whether a file exists, on a mount that other machines write to.
//!
//! NFS and FUSE remember for up to a minute that a name was missing, but open a folder afresh each time.
//! So a name is never asked for until a listing of its folder has shown it, from the root down.

use std::collections::{HashMap, HashSet};
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::{fs, io};

use xxhash_rust::xxh3::xxh3_64;

/// Every path that its methods take is relative to the root.
#[derive(Debug)]
pub(super) struct Listings {
    root: PathBuf,
    /// The hashes of the names in each folder's latest listing.
    latest: Mutex<HashMap<PathBuf, HashSet<u64>>>,
}

impl Listings {
    pub(super) fn new(root: &Path) -> Self {
        Self { root: root.to_owned(), latest: Mutex::default() }
    }

    /// Whether only this machine changes the root, so that no listing is needed. Ask each time, since a
    /// volume may be mounted after the start.
    pub(super) fn is_local(&self) -> bool {
        is_local(&self.root)
    }

    /// Whether `path` exists, or did when its folder was last listed.
    pub(super) fn had(&self, path: &Path) -> io::Result<bool> {
        Ok(self.remembers(path) || self.has(path)?)
    }

    /// Whether `path` exists now.
    pub(super) fn has(&self, path: &Path) -> io::Result<bool> {
        let Some(folder) = path.parent() else { return Ok(true) };
        Ok(self.has_folder(folder)? && self.remembers(path))
    }

    /// Whether `folder` exists now. If so, its listing is the latest.
    pub(super) fn has_folder(&self, folder: &Path) -> io::Result<bool> {
        if !self.had(folder)? {
            return Ok(false);
        }
        let listing = match fs::read_dir(self.root.join(folder)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                let is_hidden = folder.parent().is_some() && self.has(folder)?;
                return if is_hidden { Err(hidden(folder)) } else { Ok(false) };
            }
            listing => listing?,
        };
        // The lock is held for the listing, so that a slow one cannot replace a later one.
        let mut latest = self.latest();
        let names = listing.map(|file| Ok(hash(&file?.file_name()))).collect::<io::Result<_>>()?;
        latest.insert(folder.to_owned(), names);
        Ok(true)
    }

    fn remembers(&self, path: &Path) -> bool {
        let (Some(folder), Some(name)) = (path.parent(), path.file_name()) else { return true };
        self.latest().get(folder).is_some_and(|names| names.contains(&hash(name)))
    }

    fn latest(&self) -> MutexGuard<'_, HashMap<PathBuf, HashSet<u64>>> {
        self.latest.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Another program on this machine has asked for `path` too early.
pub(super) fn hidden(path: &Path) -> io::Error {
    io::Error::other(format!(
        "{} is listed, but the mount remembers it as missing; if that goes on, mount it with lookupcache=positive",
        path.display()
    ))
}

fn hash(name: &OsStr) -> u64 {
    xxh3_64(name.as_encoded_bytes())
}

/// False for any file system that is not known to be local, and for a root that is missing.
#[cfg(target_os = "linux")]
fn is_local(root: &Path) -> bool {
    const EXT4: u32 = 0xef53;
    const XFS: u32 = 0x5846_5342;
    const BTRFS: u32 = 0x9123_683e;
    const F2FS: u32 = 0xf2f5_2010;
    const ZFS: u32 = 0x2fc1_2fc1;
    const TMPFS: u32 = 0x0102_1994;
    const OVERLAY: u32 = 0x794c_7630;
    let kind = rustix::fs::statfs(root).map(|found| found.f_type as u32);
    matches!(kind, Ok(EXT4 | XFS | BTRFS | F2FS | ZFS | TMPFS | OVERLAY))
}

#[cfg(not(target_os = "linux"))]
fn is_local(_: &Path) -> bool {
    false
}
