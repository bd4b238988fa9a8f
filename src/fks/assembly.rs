//! Writing a table piece by piece, so that it need not be in memory.

use std::io;

use super::Table;
use super::layout::{BUCKET_BYTES, Bucket, HEADER_BYTES, Header, PADDING_BYTES};
use crate::output::Output;

/// Some consecutive buckets with their records. Offsets count from the piece's first record.
pub(crate) struct Piece {
    pub(super) buckets: Vec<[u8; BUCKET_BYTES]>,
    pub(super) records: Vec<u8>,
    /// The records' bytes, without the lengths.
    pub(super) key_bytes: usize,
}

pub(crate) struct Assembly<O> {
    output: O,
    /// The header's `key_bytes` counts only the pieces appended so far.
    header: Header,
    buckets: usize,
    record_bytes: usize,
}

impl<O: Output> Assembly<O> {
    pub(super) fn new(header: Header, output: O) -> Self {
        Self { output, header: Header { key_bytes: 0, ..header }, buckets: 0, record_bytes: 0 }
    }

    /// The size of the table, if it had no further records.
    pub(super) fn size_bytes(&self) -> usize {
        self.end() + PADDING_BYTES
    }

    pub(crate) fn append(&mut self, mut piece: Piece) -> io::Result<()> {
        for bytes in &mut piece.buckets {
            let bucket = Bucket::read(bytes);
            bucket.at(bucket.offset() + self.record_bytes).write(bytes);
        }
        self.output.write_at(HEADER_BYTES + self.buckets * BUCKET_BYTES, piece.buckets.as_flattened())?;
        self.output.write_at(self.end(), &piece.records)?;
        self.buckets += piece.buckets.len();
        self.record_bytes += piece.records.len();
        self.header.key_bytes += piece.key_bytes;
        Ok(())
    }

    pub(crate) fn finish(mut self) -> io::Result<Table> {
        self.output.write_at(0, &self.header.to_bytes())?;
        self.output.write_at(self.end(), &[0; PADDING_BYTES])?;
        let len = self.size_bytes();
        Table::from_bytes(self.output.finish(len)?).ok_or_else(|| io::ErrorKind::InvalidData.into())
    }

    fn end(&self) -> usize {
        self.header.records_at() + self.record_bytes
    }
}
