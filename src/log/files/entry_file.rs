//! One file of the log, as it was read. Every error about its content names the file. No I/O.

use bytes::Bytes;
use object_store::path::Path;

use super::format::{self, DeltaEntry, Header, Manifest, damaged};
use crate::budget::Reservation;
use crate::log::generation::Generation;
use crate::log::state::State;
use crate::store::StoreError;

pub(super) struct EntryFile {
    pub(super) path: Path,
    pub(super) number: Generation,
    /// Empty for an old entry of format 1.
    pub(super) bytes: Bytes,
    pub(super) etag: Option<String>,
    /// The memory for `bytes`, and for the batches that are parsed from them.
    pub(super) memory: Reservation,
}

impl EntryFile {
    pub(super) fn header(&self) -> Result<Header, StoreError> {
        Header::parse(&self.bytes, self.number).map_err(|error| self.name_in(error))
    }

    /// Reads the file as a manifest.
    pub(super) fn state(&self) -> Result<State, StoreError> {
        let manifest = Manifest::parse(&self.bytes, self.number).map_err(|error| self.name_in(error))?;
        Ok(manifest.into_state(&self.memory))
    }

    /// Reads the file as a delta entry whose parent is `state`.
    pub(super) fn apply_to(&self, state: &mut State) -> Result<(), StoreError> {
        let delta = format::parse::<DeltaEntry>(&self.bytes, self.number);
        delta.and_then(|delta| delta.apply(state, &self.memory)).map_err(|error| self.name_in(error))
    }

    /// Whether this file, which names `parent`, follows from the entry whose nonce is `below`.
    ///
    /// The nonces of two histories are unrelated. So two nonces that differ in one digit show damage
    /// in a file that an earlier release wrote with no checksum.
    pub(super) fn follows(&self, parent: Option<u32>, below: u32) -> Result<bool, StoreError> {
        let Some(parent) = parent else { return Ok(false) };
        let digit = |nonce: u32, place| nonce / 10u32.pow(place) % 10;
        if (0..10).filter(|&place| digit(parent, place) != digit(below, place)).count() == 1 {
            let cause = "one digit has changed in its parent, or in the nonce of the entry before it";
            return Err(self.name_in(damaged(self.number, cause)));
        }
        Ok(parent == below)
    }

    /// Whether the digits of `nonce` are in the file, which may be too damaged to parse.
    pub(super) fn mentions(&self, nonce: u32) -> bool {
        memchr::memmem::find(&self.bytes, nonce.to_string().as_bytes()).is_some()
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
