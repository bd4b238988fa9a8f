//! The files of a directory or an S3 prefix, as Spark and its like write them.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use xxhash_rust::xxh3::xxh3_64;

use super::origin::stamp_of;
use super::{Body, Opened, Origin, Stamp};
use crate::source::Hints;

/// The file that a writer adds last, when every other file is whole.
pub(crate) const MARKER: &str = "_SUCCESS";

#[derive(Default)]
pub(crate) struct Directory {
    /// The files to read, by their paths within the directory.
    pub(crate) files: BTreeMap<String, Origin>,
    pub(crate) has_marker: bool,
    /// The sum of a digest for each file, of its path and of a stamp that changes when the file does.
    stamps: u64,
}

impl Directory {
    /// Lists the directory at `path`, with all of its subdirectories.
    pub(super) fn of_path(path: &Path) -> io::Result<Self> {
        let mut directory = Self::default();
        let mut pending = vec![(String::new(), path.to_owned())];
        // Symbolic links can lead in circles.
        let mut visited = BTreeSet::new();
        while let Some((name, path)) = pending.pop() {
            let metadata = path.metadata()?;
            if metadata.is_file() {
                directory.add(name, Origin::File(path), metadata.len(), format!("{:?}", stamp_of(&metadata)));
            } else if metadata.is_dir() && visited.insert((metadata.dev(), metadata.ino())) {
                for entry in path.read_dir()? {
                    let entry = entry?;
                    let inner = as_text(&Path::new(&name).join(entry.file_name()));
                    if inner == MARKER || !is_hidden(&inner) {
                        pending.push((inner, entry.path()));
                    }
                }
            }
        }
        Ok(directory)
    }

    /// Records a file. `stamp` must change whenever the file may have changed.
    pub(super) fn add(&mut self, name: String, origin: Origin, size: u64, stamp: String) {
        if name != MARKER && is_hidden(&name) {
            return;
        }
        self.stamps = self.stamps.wrapping_add(xxh3_64(format!("{name:?} {stamp}").as_bytes()));
        if name == MARKER {
            self.has_marker = true;
        } else if size > 0 {
            self.files.insert(name, origin);
        }
    }

    pub(super) fn stamp(&self) -> Stamp {
        Stamp::Directory(self.stamps)
    }
}

impl From<Directory> for Opened {
    fn from(directory: Directory) -> Self {
        Self {
            stamp: Some(directory.stamp()),
            body: Body::Directory(directory),
            hints: Hints::default(),
            size: None,
        }
    }
}

/// Bytes that are not UTF-8 are escaped, so that two files do not get one name.
fn as_text(path: &Path) -> String {
    let chunks = path.as_os_str().as_encoded_bytes().utf8_chunks();
    chunks.map(|chunk| format!("{}{}", chunk.valid(), chunk.invalid().escape_ascii())).collect()
}

fn is_hidden(path: &str) -> bool {
    path.split('/').any(|name| name.starts_with(['_', '.']))
}
