//! Coding a candidate's keys, or making them plain again, within the budget.

use std::io;
use std::time::Instant;

use bytes::Bytes;

use super::spill::within_budget;
use super::{Candidate, LoadError, Loader};
use crate::budget::Reservation;
use crate::fks::Recoding;
use crate::output::Output;
use crate::source::Phase;
use crate::sys::Buffer;

/// The size of the pieces that one thread makes before they are written.
const PIECES_BYTES: u64 = 2 << 20;

/// A buffer whose bytes are counted before they are written.
struct Counted<'a> {
    buffer: Buffer,
    memory: &'a mut Reservation,
    /// The bytes that `memory` counted before this buffer existed.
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
pub(super) fn recode(loader: &Loader, candidate: &mut Candidate, compress: bool) -> Result<(), LoadError> {
    let started = Instant::now();
    let Candidate { contents, memory, .. } = candidate;
    let Some(list) = contents.list.as_mut().filter(|list| list.index.is_compressed() != compress) else {
        return Ok(());
    };
    let Some(table) = list.index.as_table() else { return Ok(()) };
    let recoding = if compress { Recoding::compressing(table) } else { Some(Recoding::expanding(table)) };
    let Some(recoding) = recoding else { return Ok(()) };
    let other_bytes = memory.bytes();
    let spill_dir = match list.index.is_on_disk() {
        true => loader.spill_dir.as_ref(),
        false => loader.spill_dir_for(other_bytes + recoding.most_bytes as u64, memory),
    };
    let copy = if let Some(directory) = spill_dir {
        let progress = &loader.progress;
        progress.enter(Phase::Compressing);
        within_budget(memory, PIECES_BYTES, || {
            recoding.write(directory.file()?, |share| progress.reach(share))
        })
    } else {
        memory.require(other_bytes + recoding.expected_bytes as u64)?;
        Buffer::zeroed(recoding.most_bytes)
            .and_then(|buffer| recoding.write(Counted { buffer, memory, other_bytes }, drop))
    };
    let Some(copy) = copy.map_err(LoadError::from_io)? else {
        memory.shrink_to(other_bytes);
        return Ok(());
    };
    list.index = copy.into();
    // A ready-made file's other sections would keep the whole file in memory, so they are copied out.
    if candidate.report.is_none() {
        contents.detach_from_file().map_err(LoadError::from_io)?;
    }
    memory.set(contents.held_bytes());
    candidate.is_mapped = spill_dir.is_some();
    candidate.is_converted = true;
    candidate.build_time += started.elapsed();
    Ok(())
}
