//! What reports say of a snapshot.

use serde::Serialize;

use super::{Snapshot, Version};
use crate::bloom::Delta;
use crate::key::KeyType;

/// What a snapshot is, wherever it is.
#[derive(Serialize)]
pub(crate) struct Description {
    version: Version,
    pub(crate) keys: u64,
    key_type: KeyType,
    approximate_only: bool,
    key_bytes: u64,
    pub(crate) table_bytes: u64,
    pub(crate) filter_bytes: u64,
    pub(crate) sample_bytes: u64,
    delta: Delta,
}

impl From<&Snapshot> for Description {
    fn from(snapshot: &Snapshot) -> Self {
        let Snapshot { meta, table, filter, sample } = snapshot;
        Self {
            version: meta.version,
            keys: meta.keys,
            key_type: meta.key_type,
            approximate_only: table.is_none(),
            key_bytes: table.as_ref().map_or(0, |table| table.key_bytes()),
            table_bytes: table.as_ref().map_or(0, |table| table.size_bytes()),
            filter_bytes: filter.bits() / 8,
            sample_bytes: sample.as_ref().map_or(0, |sample| sample.bytes().len() as u64),
            delta: meta.delta,
        }
    }
}

#[derive(Serialize)]
pub(crate) struct FilterDescription {
    delta: Delta,
    keys: u64,
    bits: u64,
    hashes: u32,
    bits_per_key: f64,
    expected_rate: f64,
    version: Version,
}

impl From<&Snapshot> for FilterDescription {
    fn from(Snapshot { meta, filter, .. }: &Snapshot) -> Self {
        Self {
            delta: meta.delta,
            keys: meta.keys,
            bits: filter.bits(),
            hashes: filter.hashes(),
            bits_per_key: filter.bits() as f64 / meta.keys.max(1) as f64,
            expected_rate: filter.expected_rate(),
            version: meta.version,
        }
    }
}
