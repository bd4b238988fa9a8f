//! Cutting a file into blocks of whole records.

use std::io::{self, Read};

use bytesize::ByteSize;

use super::Plan;
use super::layout::{Layout, Start};
use crate::source::ListError;

/// A block stays in a core's cache from its parsing to its output.
const READ_BYTES: usize = 256 << 10;
const MAX_RECORD_BYTES: usize = 16 << 20;

pub(super) struct Blocks<'a> {
    input: &'a mut dyn Read,
    /// What has been read, and has not been handed out.
    pending: Vec<u8>,
    has_ended: bool,
}

impl<'a> Blocks<'a> {
    pub(super) fn new(input: &'a mut dyn Read) -> Self {
        Self { input, pending: Vec::new(), has_ended: false }
    }

    /// Reads up to the first record, and also gives the bytes before it. Returns `None` for an empty file.
    pub(super) fn start(&mut self, plan: &Plan) -> Result<Option<(Start, Vec<u8>)>, ListError> {
        while !self.has_ended {
            self.read_line_end()?;
            if let Some(start) =
                Layout::of(&self.pending, self.has_ended, plan).map_err(ListError::invalid)?
            {
                let before = self.take(start.end);
                return Ok(Some((start, before)));
            }
        }
        Ok(None)
    }

    /// The records that have arrived. It waits only if no record has, so that a growing log is followed.
    pub(super) fn next(&mut self, layout: &Layout) -> Result<Option<Vec<u8>>, ListError> {
        let mut whole = layout.whole_records(&self.pending);
        while whole == 0 && !self.has_ended {
            self.read_line_end()?;
            whole = layout.whole_records(&self.pending);
        }
        let block = self.take(if self.has_ended { self.pending.len() } else { whole });
        Ok((!block.is_empty()).then_some(block))
    }

    fn take(&mut self, count: usize) -> Vec<u8> {
        // Buffers of one size are the ones that the allocator reuses.
        let mut rest = Vec::with_capacity(READ_BYTES);
        rest.extend_from_slice(&self.pending[count..]);
        self.pending.truncate(count);
        std::mem::replace(&mut self.pending, rest)
    }

    /// Reads until another line end has arrived, or the file has ended.
    fn read_line_end(&mut self) -> Result<(), ListError> {
        loop {
            let before = self.pending.len();
            if before > MAX_RECORD_BYTES {
                return Err(ListError::invalid(format!(
                    "a record is longer than {}: check the file's line ends, and that each quote is closed",
                    ByteSize(MAX_RECORD_BYTES as u64)
                )));
            }
            self.pending.resize(READ_BYTES.max(before + READ_BYTES / 2), 0);
            let outcome = self.input.read(&mut self.pending[before..]);
            self.pending.truncate(before + *outcome.as_ref().unwrap_or(&0));
            match outcome {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                outcome => self.has_ended = outcome? == 0,
            }
            if self.has_ended || memchr::memchr2(b'\n', b'\r', &self.pending[before..]).is_some() {
                return Ok(());
            }
        }
    }
}
