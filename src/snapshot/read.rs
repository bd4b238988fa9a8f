//! Brings a file's bytes into memory: from a stream, by parallel reads, or by mapping.

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::FileExt;

use rayon::prelude::*;

use super::{Contents, SnapshotError};
use crate::sys::{Buffer, give_way, map_file};

const READ_BYTES: usize = 2 << 20;

impl Contents {
    /// Reads a stream that should be `size_bytes` long, to its end.
    pub(crate) fn from_stream(mut input: impl Read, size_bytes: u64) -> Result<Self, SnapshotError> {
        // The buffer has one spare byte, to detect a stream that is too long.
        let mut bytes =
            Buffer::zeroed((size_bytes as usize).saturating_add(1)).map_err(SnapshotError::Memory)?;
        let mut filled = 0;
        while filled < bytes.len() {
            match input.read(&mut bytes[filled..])? {
                0 => break,
                count => filled += count,
            }
        }
        bytes.truncate(filled);
        Self::decode(&bytes.freeze())
    }

    pub(crate) fn from_file(file: &File, mmap: bool) -> Result<Self, SnapshotError> {
        if mmap {
            return Self::decode(&map_file(file)?);
        }
        let mut bytes = Buffer::zeroed(file.metadata()?.len() as usize).map_err(SnapshotError::Memory)?;
        let parts = bytes.par_chunks_mut(READ_BYTES).enumerate();
        parts.try_for_each(|(index, part)| {
            give_way();
            file.read_exact_at(part, (index * READ_BYTES) as u64)
        })?;
        Self::decode(&bytes.freeze())
    }
}
