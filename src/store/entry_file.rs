//! One file of the log, as it was read. Every error about its content names it. No I/O.

use bytes::Bytes;
use object_store::path::Path;

use super::entry::{self, Header, damaged};
use super::{Entry, StoreError};
use crate::budget::Reservation;

pub(super) struct EntryFile {
    pub(super) path: Path,
    pub(super) number: u64,
    /// Empty for an old entry of format 1.
    pub(super) bytes: Bytes,
    pub(super) etag: Option<String>,
    /// For its bytes, and for the batches that are parsed from them.
    pub(super) memory: Reservation,
}

impl EntryFile {
    pub(super) fn header(&self) -> Result<Header, StoreError> {
        Header::parse(&self.bytes, self.number).map_err(|error| self.name_in(error))
    }

    /// For a whole entry.
    pub(super) fn entry(&self) -> Result<Entry, StoreError> {
        let mut entry = Entry::parse(&self.bytes, self.number).map_err(|error| self.name_in(error))?;
        entry.count_in(&self.memory);
        Ok(entry)
    }

    /// For a step whose parent is `entry`.
    pub(super) fn apply_to(&self, entry: &mut Entry) -> Result<(), StoreError> {
        let step = entry::parse(&self.bytes, self.number);
        step.and_then(|step| entry.take_step(&step)).map_err(|error| self.name_in(error))?;
        entry.count_in(&self.memory);
        Ok(())
    }

    /// Whether this file, which names `parent`, follows from the entry whose nonce is `below`.
    ///
    /// The nonces of two histories are unrelated. So two that differ in one digit show damage, in a file
    /// that an earlier release wrote with no checksum.
    pub(super) fn follows(&self, parent: Option<u32>, below: u32) -> Result<bool, StoreError> {
        let Some(parent) = parent else { return Ok(false) };
        let digit = |nonce: u32, place| nonce / 10u32.pow(place) % 10;
        if (0..10).filter(|&place| digit(parent, place) != digit(below, place)).count() == 1 {
            let cause = "one digit has changed in its parent, or in the nonce of the entry before it";
            return Err(self.name_in(damaged(self.number, cause)));
        }
        Ok(parent == below)
    }

    fn name_in(&self, error: StoreError) -> StoreError {
        match error {
            StoreError::BadEntry(number, fault) => {
                StoreError::BadEntry(number, format!("{fault}. Its file is {}", self.path))
            }
            other => other,
        }
    }
}
