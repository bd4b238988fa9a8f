//! An input that can be read in any order.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use super::Scratch;
use crate::message::message;
use crate::source::ListError;

const PIECE_BYTES: u64 = 1 << 20;

/// An input that can be read at any position. Clones share the content, and each has its own position.
#[derive(Clone)]
pub(crate) struct Seekable {
    content: Arc<Content>,
    len: u64,
    at: u64,
}

enum Content {
    File(File),
    Memory(Vec<Piece>),
}

/// A piece of an input in memory. Every piece but the last is full.
struct Piece {
    bytes: Vec<u8>,
    _share: Box<dyn Send + Sync>,
}

impl Seekable {
    pub(crate) fn of_file(file: File, len: u64) -> Self {
        Self { content: Arc::new(Content::File(file)), len, at: 0 }
    }

    /// Copies `input` to a nameless file in `TMPDIR`. If no file can be made there, copies `input` to memory.
    pub(super) fn copy_of(input: &mut dyn Read, scratch: &dyn Scratch) -> Result<Self, ListError> {
        let mut content = tempfile::tempfile().map_or(Content::Memory(Vec::new()), Content::File);
        let mut len = 0;
        loop {
            let mut bytes = Vec::with_capacity(PIECE_BYTES as usize);
            if input.take(PIECE_BYTES).read_to_end(&mut bytes)? == 0 {
                return Ok(Self { content: Arc::new(content), len, at: 0 });
            }
            len += bytes.len() as u64;
            match &mut content {
                Content::File(file) => file.write_all(&bytes).map_err(|error| {
                    ListError::Memory(message!(
                        "this format needs a temporary file, which cannot be written ({error}): make room in TMPDIR, or set it to another directory"
                    ))
                })?,
                Content::Memory(pieces) => pieces.push(Piece { _share: scratch.hold(PIECE_BYTES)?, bytes }),
            }
        }
    }

    pub(crate) fn len(&self) -> u64 {
        self.len
    }

    /// A clone whose position is `at`.
    pub(crate) fn starting_at(&self, at: u64) -> Self {
        Self { at, ..self.clone() }
    }
}

impl Read for Seekable {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = match &*self.content {
            _ if self.at >= self.len => 0,
            Content::File(file) => file.read_at(buffer, self.at)?,
            Content::Memory(pieces) => {
                let piece = &pieces[(self.at / PIECE_BYTES) as usize].bytes;
                (&piece[(self.at % PIECE_BYTES) as usize..]).read(buffer)?
            }
        };
        self.at += count as u64;
        Ok(count)
    }
}

impl Seek for Seekable {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let at = match to {
            SeekFrom::Start(at) => Some(at),
            SeekFrom::End(offset) => self.len.checked_add_signed(offset),
            SeekFrom::Current(offset) => self.at.checked_add_signed(offset),
        };
        self.at = at.ok_or(io::ErrorKind::InvalidInput)?;
        Ok(self.at)
    }
}
