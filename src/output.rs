//! Where a structure's bytes go while it is built: memory, or a file that the caller provides.

use std::{io, mem};

use bytes::Bytes;

use crate::sys::{Buffer, give_way};

const PIECE_BYTES: usize = 1 << 20;

pub(crate) trait Output {
    fn write_at(&mut self, at: usize, bytes: &[u8]) -> io::Result<()>;

    /// Returns everything that was written, which is `len` bytes.
    fn finish(self, len: usize) -> io::Result<Bytes>;
}

/// The buffer must already be long enough for every write.
impl Output for Buffer {
    fn write_at(&mut self, at: usize, bytes: &[u8]) -> io::Result<()> {
        self[at..][..bytes.len()].copy_from_slice(bytes);
        Ok(())
    }

    fn finish(mut self, len: usize) -> io::Result<Bytes> {
        self.truncate(len);
        Ok(self.freeze())
    }
}

impl Output for Vec<u8> {
    fn write_at(&mut self, at: usize, bytes: &[u8]) -> io::Result<()> {
        self.resize(self.len().max(at + bytes.len()), 0);
        self[at..][..bytes.len()].copy_from_slice(bytes);
        Ok(())
    }

    fn finish(self, _: usize) -> io::Result<Bytes> {
        Ok(self.into_boxed_slice().into())
    }
}

/// Bytes whose length is not known until they end. They are in memory, until they are given a file.
pub(crate) struct Spool<O> {
    /// The earlier bytes, unless they are in `file`.
    pieces: Vec<Buffer>,
    file: Option<O>,
    earlier_bytes: usize,
    last: Buffer,
}

impl<O: Output> Spool<O> {
    pub(crate) fn new(file: Option<O>) -> Self {
        Self { pieces: Vec::new(), file, earlier_bytes: 0, last: Buffer::default() }
    }

    pub(crate) fn len(&self) -> usize {
        self.earlier_bytes + self.last.len()
    }

    /// The most memory that the bytes so far take.
    pub(crate) fn held_bytes(&self) -> usize {
        if self.file.is_some() { self.len().min(PIECE_BYTES) } else { self.len() }
    }

    #[inline]
    pub(crate) fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.last.append(bytes.len())?.copy_from_slice(bytes);
        if self.last.len() >= PIECE_BYTES { self.put_away() } else { Ok(()) }
    }

    fn put_away(&mut self) -> io::Result<()> {
        let (at, end) = (self.earlier_bytes, self.len());
        if let Some(file) = &mut self.file {
            file.write_at(at, &self.last)?;
            self.last.truncate(0);
        } else {
            self.pieces.push(mem::take(&mut self.last));
        }
        self.earlier_bytes = end;
        Ok(())
    }

    /// Moves the bytes out of memory. The spool must have no file yet.
    pub(crate) fn move_to(&mut self, mut file: O) -> io::Result<()> {
        let mut at = 0;
        for piece in self.pieces.drain(..) {
            give_way();
            file.write_at(at, &piece)?;
            at += piece.len();
        }
        self.file = Some(file);
        Ok(())
    }

    /// In memory, each piece is freed once it has been copied, so the bytes are never there twice.
    pub(crate) fn finish(mut self) -> io::Result<Bytes> {
        self.put_away()?;
        let len = self.len();
        if let (Some(file), 1..) = (self.file, len) {
            return file.finish(len);
        }
        let mut whole = Spool { pieces: self.pieces, ..Spool::new(None) };
        whole.move_to(Buffer::zeroed(len)?)?;
        Ok(whole.file.unwrap_or_default().freeze())
    }
}
