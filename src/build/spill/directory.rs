//! The directory for what does not fit in memory. Its files have no names, so a kill leaves nothing behind.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use xxhash_rust::xxh3::xxh3_64;

use crate::message::{Setting, message};
use crate::output::Output;
use crate::source::ListError;
use crate::sys::{give_way, map_file};

const BLOCK_BYTES: usize = 1 << 20;

#[derive(Clone)]
pub(crate) struct SpillDir(Arc<Path>);

/// A nameless file in the spill directory. Its errors carry a [`ListError::Spill`].
pub(crate) struct SpillFile {
    file: File,
    directory: SpillDir,
}

impl SpillDir {
    pub(crate) fn new(path: &Path) -> Self {
        Self(path.into())
    }

    /// Creates the directory if it is missing, and checks that a file can be made there.
    pub(crate) fn check(&self) -> Result<(), ListError> {
        self.file().map(drop).map_err(ListError::from)
    }

    pub(crate) fn file(&self) -> io::Result<SpillFile> {
        let file = fs::create_dir_all(&self.0).and_then(|()| tempfile::tempfile_in(&self.0));
        Ok(SpillFile { file: file.map_err(|error| self.failure(error))?, directory: self.clone() })
    }

    /// Copies all of `input` to a file, and maps the file.
    pub(crate) fn keep(&self, mut input: impl Read) -> io::Result<Bytes> {
        let mut file = self.file()?;
        let mut block = Vec::with_capacity(BLOCK_BYTES);
        let mut len = 0;
        while input.by_ref().take(BLOCK_BYTES as u64).read_to_end(&mut block)? > 0 {
            file.write_at(len, &block)?;
            len += block.len();
            block.clear();
        }
        file.finish(len)
    }

    fn failure(&self, error: io::Error) -> io::Error {
        let path = self.0.display();
        let remedy = match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded | io::ErrorKind::FileTooLarge => {
                "make room there for twice the set's size"
            }
            _ => "check the disk, the path and its permissions",
        };
        let reason = message!(
            "the spill directory {path} cannot be used ({error}): {remedy}, or give another with {}",
            Setting::SPILL_DIR
        );
        ListError::Spill(reason).into()
    }
}

impl SpillFile {
    /// Reads back bytes that had the XXH3 `checksum`.
    pub(super) fn read_at(&self, at: usize, bytes: &mut [u8], checksum: u64) -> io::Result<()> {
        give_way();
        self.file.read_exact_at(bytes, at as u64).map_err(|error| self.directory.failure(error))?;
        if xxh3_64(bytes) != checksum {
            return Err(self.directory.failure(io::Error::other("what was written there has changed")));
        }
        Ok(())
    }
}

impl Output for SpillFile {
    fn write_at(&mut self, at: usize, bytes: &[u8]) -> io::Result<()> {
        bytes.chunks(BLOCK_BYTES).zip((at..).step_by(BLOCK_BYTES)).try_for_each(|(block, at)| {
            give_way();
            self.file.write_all_at(block, at as u64).map_err(|error| self.directory.failure(error))
        })
    }

    /// Some file systems report a full disk only when the file is synced.
    fn finish(self, _: usize) -> io::Result<Bytes> {
        self.file
            .sync_data()
            .and_then(|()| map_file(&self.file))
            .map_err(|error| self.directory.failure(error))
    }
}
