//! What reports say of a snapshot.

use serde::Serialize;

use super::{Exceptions, Snapshot, Version};
use crate::bloom::{Delta, Filter};
use crate::index::Layout;
use crate::key::KeyType;
use crate::matching::Entries;

/// The facts about a snapshot that do not depend on where it is kept.
#[derive(Serialize)]
pub(crate) struct Description {
    version: Version,
    pub(crate) keys: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    exceptions: Option<u64>,
    /// How many sources the list has, if they are tracked.
    #[serde(skip_serializing_if = "Option::is_none")]
    tracked_sources: Option<usize>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    has_values: bool,
    key_type: KeyType,
    approximate_only: bool,
    #[serde(skip_serializing_if = "Layout::is_table")]
    layout: Layout,
    compressed: bool,
    key_bytes: u64,
    pub(crate) table_bytes: u64,
    pub(crate) filter_bytes: u64,
    pub(crate) sample_bytes: u64,
    delta: Delta,
}

impl From<&Snapshot> for Description {
    fn from(snapshot: &Snapshot) -> Self {
        let Snapshot { meta, list, exceptions, filter, sample, .. } = snapshot;
        Self {
            version: meta.version,
            keys: meta.keys,
            exceptions: exceptions.as_ref().map(|exceptions| exceptions.index().len()),
            tracked_sources: snapshot.names().map(|names| names.sources.len()),
            has_values: list.as_ref().is_some_and(Entries::has_values),
            key_type: meta.key_type,
            approximate_only: list.is_none(),
            layout: snapshot.layout(),
            compressed: snapshot.is_compressed(),
            key_bytes: list.as_ref().map_or(0, |list| list.index.key_bytes()),
            table_bytes: list.as_ref().map_or(0, Entries::size_bytes)
                + exceptions.as_ref().map_or(0, Exceptions::size_bytes),
            filter_bytes: filter.as_ref().map_or(0, Filter::bits) / 8,
            sample_bytes: sample.as_ref().map_or(0, |sample| sample.bytes().len() as u64),
            delta: meta.delta,
        }
    }
}

/// A set with no filter has no bits, and makes no errors.
#[derive(Serialize)]
pub(crate) struct FilterDescription {
    delta: Delta,
    keys: u64,
    bits: u64,
    hashes: u32,
    bits_per_key: f64,
    /// The false-positive rate of a whole query, which may probe several candidates.
    expected_rate: f64,
    version: Version,
}

impl From<&Snapshot> for FilterDescription {
    fn from(Snapshot { meta, filter, .. }: &Snapshot) -> Self {
        let (bits, hashes, rate) = filter
            .as_ref()
            .map_or((0, 0, 0.0), |filter| (filter.bits(), filter.hashes(), filter.expected_rate()));
        Self {
            delta: meta.delta,
            keys: meta.keys,
            bits,
            hashes,
            bits_per_key: bits as f64 / meta.keys.max(1) as f64,
            expected_rate: rate * f64::from(meta.levels.max_candidates(meta.key_type)),
            version: meta.version,
        }
    }
}
