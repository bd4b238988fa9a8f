//! A local copy of what a replica serves, so that it can restart while the store is down.
//!
//! The cache is never the truth, so a failure to write it is a warning and no more.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use xxhash_rust::xxh3::xxh3_64;

use super::{Entry, StoreError};
use crate::snapshot::Encoded;
use crate::source::Body;

const ENTRY_FILE: &str = "entry.json";

#[derive(Clone)]
pub(super) struct Cache {
    directory: PathBuf,
}

impl Cache {
    /// Each store gets a folder of its own, so that one is never served in place of another.
    pub(super) fn open(root: &Path, store: &str) -> Result<Self, StoreError> {
        let directory = root.join(format!("{:016x}", xxh3_64(store.trim_end_matches('/').as_bytes())));
        let unusable = |error| {
            StoreError::Setup(format!(
                "the cache {} cannot be written ({error}): give a writable directory",
                root.display()
            ))
        };
        fs::create_dir_all(&directory).and_then(|()| tempfile::tempfile_in(&directory)).map_err(unusable)?;
        Ok(Self { directory })
    }

    pub(super) fn entry(&self) -> Option<Entry> {
        let bytes = fs::read(self.directory.join(ENTRY_FILE)).ok()?;
        Entry::parse(&bytes, serde_json::from_slice::<Entry>(&bytes).ok()?.generation).ok()
    }

    /// Saves `entry`, and drops all snapshots but its live ones.
    pub(super) async fn remember(&self, entry: &Entry) {
        let mut wanted: BTreeSet<PathBuf> =
            entry.sets.values().map(|set| self.path(&set.live.object)).collect();
        let (directory, bytes) = (self.directory.clone(), entry.to_bytes());
        wanted.insert(directory.join(ENTRY_FILE));
        self.write(directory.join(ENTRY_FILE), move |file| io::Write::write_all(file, &bytes)).await;
        let unwanted = move || {
            fs::read_dir(directory)
                .into_iter()
                .flatten()
                .flatten()
                .filter(|file| !wanted.contains(&file.path()))
                .for_each(|file| drop(fs::remove_file(file.path())))
        };
        let _ = tokio::task::spawn_blocking(unwanted).await;
    }

    pub(super) async fn keep(&self, object: &str, encoded: Encoded) {
        self.write(self.path(object), move |file| encoded.write_to(file)).await;
    }

    pub(super) async fn fill(&self, object: &str, body: Body) {
        self.write(self.path(object), move |file| io::copy(&mut body.into_reader(), file).map(drop)).await;
    }

    pub(super) fn open_object(&self, object: &str) -> Option<(Body, u64)> {
        let file = File::open(self.path(object)).ok()?;
        let size = file.metadata().ok()?.len();
        Some((Body::File(file), size))
    }

    pub(super) fn remove(&self, object: &str) -> bool {
        fs::remove_file(self.path(object)).is_ok()
    }

    fn path(&self, object: &str) -> PathBuf {
        self.directory.join(object.replace('/', "."))
    }

    async fn write(&self, path: PathBuf, fill: impl FnOnce(&mut File) -> io::Result<()> + Send + 'static) {
        let directory = self.directory.clone();
        let written = tokio::task::spawn_blocking(move || {
            let mut file = tempfile::NamedTempFile::new_in(directory)?;
            fill(file.as_file_mut())?;
            file.as_file().sync_all()?;
            file.persist(path).map(drop).map_err(|failed| failed.error)
        });
        if let Ok(Err(error)) = written.await {
            tracing::warn!(%error, "the cache could not be written, so a restart will need the store");
        }
    }
}
