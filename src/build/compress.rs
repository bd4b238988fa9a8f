//! Coding a candidate's keys, or making them plain again, within the budget.

use std::io;
use std::time::Instant;

use bytes::Bytes;

use super::{Candidate, LoadError, Reservation};
use crate::fks::{Output, Recoding};
use crate::sys::Buffer;

/// A buffer whose bytes are counted before they are written.
struct Counted<'a> {
    buffer: Buffer,
    memory: &'a mut Reservation,
    /// What `memory` was for already.
    other_bytes: u64,
}

impl Output for Counted<'_> {
    fn write_at(&mut self, at: usize, bytes: &[u8]) -> io::Result<()> {
        self.memory.require(self.memory.bytes().max(self.other_bytes + (at + bytes.len()) as u64))?;
        self.buffer.write_at(at, bytes)
    }

    fn finish(self, len: usize) -> io::Result<Bytes> {
        self.buffer.finish(len)
    }
}

/// Makes the table coded or plain, as `compress` says. Keys that would not gain stay plain.
pub(super) fn recode(candidate: &mut Candidate, compress: bool) -> Result<(), LoadError> {
    let started = Instant::now();
    let Candidate { contents, memory, .. } = candidate;
    let Some(list) = contents.list.as_mut().filter(|list| list.table.is_compressed() != compress) else {
        return Ok(());
    };
    let recoding =
        if compress { Recoding::compressing(&list.table) } else { Some(Recoding::expanding(&list.table)) };
    let Some(recoding) = recoding else { return Ok(()) };
    let other_bytes = memory.bytes();
    memory.require(other_bytes + recoding.expected_bytes as u64)?;
    let buffer = Buffer::zeroed(recoding.most_bytes).map_err(LoadError::allocation)?;
    let copy =
        recoding.write(Counted { buffer, memory, other_bytes }, drop).map_err(LoadError::allocation)?;
    let Some(copy) = copy else {
        memory.shrink_to(other_bytes);
        return Ok(());
    };
    list.table = copy;
    // The rest of a ready-made file would keep all of it in memory.
    if candidate.report.is_none() {
        contents.detach_from_file().map_err(LoadError::allocation)?;
    }
    memory.set(contents.size_bytes());
    candidate.is_mapped = false;
    candidate.build_time += started.elapsed();
    Ok(())
}
