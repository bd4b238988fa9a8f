//! The digest of an input's bytes, which tells whether a source has changed.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;

use xxhash_rust::xxh3::{Xxh3, xxh3_64};

use crate::snapshot::is_snapshot;
use crate::source::Progress;

/// What loading `file` would give as its digest, at a small part of the cost.
pub(crate) fn file_digest(file: File) -> io::Result<u64> {
    if let Some(digest) = snapshot_digest(&file) {
        return Ok(digest);
    }
    let progress = Progress::default();
    let mut metered = Metered::new(Box::new(file), &progress);
    io::copy(&mut io::BufReader::with_capacity(1 << 18, &mut metered), &mut io::sink())?;
    Ok(metered.digest())
}

/// The digest of a snapshot, or `None` if `file` is no snapshot. The header's checksum covers the
/// rest of the file.
pub(super) fn snapshot_digest(file: &File) -> Option<u64> {
    let mut head = [0; 64];
    (file.read_exact_at(&mut head, 0).is_ok() && is_snapshot(&head)).then(|| xxh3_64(&head))
}

/// Counts and digests the bytes that pass.
pub(super) struct Metered<'a> {
    input: Box<dyn Read + Send>,
    digest: Xxh3,
    progress: &'a Progress,
}

impl<'a> Metered<'a> {
    pub(super) fn new(input: Box<dyn Read + Send>, progress: &'a Progress) -> Self {
        Self { input, digest: Xxh3::new(), progress }
    }

    pub(super) fn digest(&self) -> u64 {
        self.digest.digest()
    }
}

impl Read for Metered<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.input.read(buffer)?;
        self.digest.update(&buffer[..count]);
        self.progress.advance(count);
        Ok(count)
    }
}
