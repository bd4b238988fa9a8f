//! A file that is ready to be written.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use bytes::Bytes;

use crate::sys::Backing;

const BLOCK_BYTES: usize = 1 << 20;
/// The prefix of the name of a file that is being saved. The file's writer holds a lock on the file.
const UNFINISHED: &str = ".memberd-unfinished-";

/// A file as pieces to write in turn. The large pieces share their memory with the live structures.
#[derive(Clone)]
pub(crate) struct Encoded {
    pub(crate) pieces: Vec<Bytes>,
    pub(crate) size_bytes: u64,
    pub(crate) checksum: u64,
    /// Each block's space in a spill file is freed once the block has been read.
    is_last_use: bool,
}

impl Encoded {
    pub(crate) fn new(pieces: Vec<Bytes>, checksum: u64) -> Self {
        let size_bytes = pieces.iter().map(|piece| piece.len() as u64).sum();
        Self { pieces, size_bytes, checksum, is_last_use: false }
    }

    /// Makes writing this file move what is in spill files, so that the disk never holds it twice. After
    /// that, nothing may read the structures that the file came from.
    pub(crate) fn moving(self) -> Self {
        Self { is_last_use: true, ..self }
    }

    /// Whether a piece is in a large mapped file, so that reading it may wait.
    pub(crate) fn is_on_disk(&self) -> bool {
        self.pieces.iter().any(|piece| Backing::of(piece).is_file())
    }

    /// The whole file in blocks, each of which is copied only when it is needed.
    pub(crate) fn blocks(&self) -> impl Iterator<Item = Vec<u8>> + Send + use<> {
        let is_last_use = self.is_last_use;
        self.pieces.clone().into_iter().flat_map(move |piece| {
            let backing = Backing::of(&piece);
            (0..piece.len()).step_by(BLOCK_BYTES).map(move |at| {
                let part = &piece[at..piece.len().min(at + BLOCK_BYTES)];
                let block = backing.read(part).into_owned();
                if is_last_use {
                    backing.discard(part);
                }
                block
            })
        })
    }

    /// Writes the file whole or not at all. It never writes into an existing regular file, which a
    /// server may have mapped. `report` is called with the share that is done.
    pub(crate) fn save(&self, path: &Path, report: impl Fn(f64)) -> io::Result<()> {
        if path.metadata().is_ok_and(|found| !found.is_file()) {
            return self.write_to(&mut File::create(path)?, report);
        }
        let mut file = tempfile::Builder::new()
            .prefix(UNFINISHED)
            .permissions(PermissionsExt::from_mode(0o666))
            .tempfile_in(directory_of(path))?;
        // A failure to lock is harmless: on a file system without locks, `remove_abandoned` deletes nothing.
        let _ = file.as_file().lock();
        self.write_to(&mut file, report)?;
        file.as_file().sync_all()?;
        file.persist(path).map(drop).map_err(|failed| failed.error)
    }

    /// Deletes what was left beside `path` by saves that were killed.
    pub(crate) fn remove_abandoned(path: &Path) {
        for entry in fs::read_dir(directory_of(path)).into_iter().flatten().flatten() {
            // An empty file is kept, since its writer may be about to lock it.
            if entry.file_name().to_string_lossy().starts_with(UNFINISHED)
                && entry.metadata().is_ok_and(|found| found.is_file() && found.len() > 0)
                && File::options().write(true).open(entry.path()).is_ok_and(|file| file.try_lock().is_ok())
            {
                let _ = fs::remove_file(entry.path());
            }
        }
    }

    fn write_to(&self, out: &mut impl Write, report: impl Fn(f64)) -> io::Result<()> {
        let mut written = 0;
        for block in self.blocks() {
            out.write_all(&block)?;
            written += block.len();
            report(written as f64 / self.size_bytes as f64);
        }
        out.flush()
    }
}

fn directory_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_abandoned_save_is_removed() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("set.snapshot");
        let abandoned = directory.path().join(format!("{UNFINISHED}abc"));
        let other = directory.path().join(".other");
        fs::write(&abandoned, "half").unwrap();
        fs::write(&other, "mine").unwrap();
        let pieces = vec!["ab".into(), "".into(), "c".into()];
        let file = Encoded::new(pieces, 0);
        file.save(&path, |_| Encoded::remove_abandoned(&path)).unwrap();
        assert_eq!(fs::read(&path).unwrap(), b"abc");
        assert_eq!([abandoned.exists(), other.exists()], [false, true]);
    }
}
