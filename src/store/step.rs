//! A log entry that holds only the edits which it adds. No I/O.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::entry::EDITS_FORMAT;
use super::{Entry, SetName, checksum};
use crate::edits::Records;

/// The edits of one commit, by set. Their generations are left at 0.
pub(crate) type Batches = BTreeMap<SetName, Records>;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Step {
    format: u64,
    pub(crate) generation: u64,
    pub(crate) nonce: u32,
    pub(crate) parent: u32,
    /// The latest whole entry, from which a reader that knows nothing begins.
    base: Option<u64>,
    /// How many other writers' steps its writer has passed, without confirming that they count.
    passed: u64,
    pub(super) batches: Batches,
}

impl Step {
    pub(super) fn after(entry: &Entry, passed: u64, nonce: u32, batches: &Batches) -> Self {
        Self {
            format: EDITS_FORMAT,
            generation: entry.generation + 1,
            nonce,
            parent: entry.nonce,
            base: entry.base,
            passed,
            batches: batches.clone(),
        }
    }

    pub(super) fn to_bytes(&self) -> Bytes {
        checksum::to_json(self, self.batches.values().map(|records| records.bytes().len() as u64).sum())
    }
}
