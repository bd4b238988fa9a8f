//! The JSON of a log entry. No I/O.
//!
//! A *manifest* holds the whole state. A *delta entry* holds only the edits that it adds. Format 1 has only
//! manifests, and no edits.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt;

use bytes::Bytes;
use serde::de::{DeserializeOwned, Error as _};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use xxhash_rust::xxh3::xxh3_64;

use super::checksum;
use crate::budget::Reservation;
use crate::edits::Records;
use crate::key::KeyType;
use crate::log::edit_record::{Batches, EditRecord};
use crate::log::generation::{EntryId, Generation};
use crate::log::set_record::SetRecord;
use crate::log::state::State;
use crate::set::SetName;
use crate::store::StoreError;

const FIRST_FORMAT: u64 = 1;
/// The format of every entry from a store's first edit on.
const EDITS_FORMAT: u64 = 2;
/// The format of a manifest that names a key type which readers of the earlier formats do not know.
/// Such a manifest is otherwise laid out as one of those formats.
const KEY_TYPES_FORMAT: u64 = 3;
/// The format of an entry that has or names edits with fields, which earlier readers would take for damage.
/// It is also that of a manifest with fields that earlier writers would drop, such as the past of tracked
/// sources. Such an entry is otherwise laid out as in format 1 or 2.
const LABELS_FORMAT: u64 = 4;
/// An edit has 48 bits for its generation.
const GENERATIONS_WITH_EDITS: u64 = 1 << 48;

/// The fields that manifests and delta entries share.
#[derive(Deserialize)]
pub(super) struct Header {
    pub(super) generation: Generation,
    pub(super) nonce: u32,
    pub(super) parent: Option<u32>,
    pub(super) base: Option<Generation>,
    #[serde(default)]
    pub(super) passed: u64,
}

impl Header {
    pub(super) fn parse(bytes: &[u8], generation: Generation) -> Result<Self, StoreError> {
        let header: Self = parse(bytes, generation)?;
        let is_consistent = header.generation == generation && header.base <= Some(generation);
        is_consistent.then_some(header).ok_or_else(|| damaged(generation, "it contradicts itself"))
    }

    pub(super) fn is_manifest(&self) -> bool {
        self.base == Some(self.generation)
    }
}

/// A [`State`] as it is written. The state's `redirect` is `bridge` here, and its `manifest` is `base`.
#[derive(Serialize, Deserialize)]
pub(super) struct Manifest<'a> {
    format: u64,
    pub(super) generation: Generation,
    pub(super) nonce: u32,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) parent: Option<u32>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    root: Option<u32>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    last_delete: Option<u32>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    bridge: Option<EntryId>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    base: Option<Generation>,
    sets: BTreeMap<SetName, Cow<'a, SetRecord>>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(super) edits: BTreeMap<SetName, Cow<'a, EditRecord>>,
}

impl<'a> Manifest<'a> {
    pub(super) fn of(state: &'a State) -> Self {
        let &State { generation, nonce, parent, root, last_delete, redirect: bridge, manifest: base, .. } =
            state;
        let has_fields = state.edits.values().any(|record| record.has_fields && !record.is_empty());
        let format = match state.sets.values().any(|set| set.key_types().any(KeyType::needs_format_3)) {
            _ if has_fields || state.sets.values().any(|set| set.needs_format_4()) => LABELS_FORMAT,
            true => KEY_TYPES_FORMAT,
            false if bridge.is_some() => EDITS_FORMAT,
            false => FIRST_FORMAT,
        };
        let sets = state.sets.iter().map(|(name, set)| (name.clone(), Cow::Borrowed(&**set))).collect();
        let edits = state.edits.iter().map(|(name, set)| (name.clone(), Cow::Borrowed(&**set))).collect();
        Self { format, generation, nonce, parent, root, last_delete, bridge, base, sets, edits }
    }

    pub(super) fn to_bytes(&self) -> Bytes {
        checksum::to_json(self, self.edits.values().map(|record| record.batch_bytes()).sum())
    }

    pub(super) fn parse(bytes: &[u8], generation: Generation) -> Result<Self, StoreError> {
        let manifest: Self = parse(bytes, generation)?;
        let has_edits_format = match manifest.format {
            KEY_TYPES_FORMAT | LABELS_FORMAT => manifest.bridge.is_some(),
            format => format == EDITS_FORMAT,
        };
        let edits_are_consistent = |name: &SetName, record: &EditRecord| {
            let segments = record.segments.iter().map(|segment| segment.last);
            let entries = segments.chain(record.batches.iter().map(|batch| batch.entry)).chain([record.last]);
            let is_in_order = entries.map(|entry| entry.generation).chain([generation]).is_sorted();
            has_edits_format && manifest.sets.contains_key(name) && is_in_order
        };
        let is_consistent = manifest.generation == generation
            && generation.0 < if has_edits_format { GENERATIONS_WITH_EDITS } else { u64::MAX }
            && manifest.bridge.is_some() == has_edits_format
            && manifest.base <= manifest.bridge.and(Some(generation))
            && manifest.sets.values().all(|set| set.versions.contains(&set.live))
            && manifest.edits.iter().all(|(name, record)| edits_are_consistent(name, record));
        is_consistent.then_some(manifest).ok_or_else(|| damaged(generation, "it contradicts itself"))
    }

    /// Each batch takes its share of `memory`.
    pub(super) fn into_state(self, memory: &Reservation) -> State {
        let Self { generation, nonce, parent, root, last_delete, bridge: redirect, base: manifest, .. } =
            self;
        let sets = self.sets.into_iter().map(|(name, record)| (name, record.into_owned())).collect();
        let mut state = State {
            generation,
            nonce,
            parent,
            root,
            last_delete,
            redirect,
            manifest,
            sets,
            ..State::default()
        };
        for (name, record) in self.edits {
            let mut record = record.into_owned();
            record.batches.iter_mut().for_each(|batch| batch.records.count_in(memory));
            state.put_edits(&name, Some(record));
        }
        state
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct DeltaEntry {
    format: u64,
    pub(super) generation: Generation,
    nonce: u32,
    parent: u32,
    /// The latest manifest, from which a reader that knows nothing begins.
    base: Option<Generation>,
    /// How many other writers' deltas this entry's writer has passed, without confirming that they count.
    passed: u64,
    batches: Batches,
}

impl DeltaEntry {
    pub(super) fn after(state: &State, passed: u64, nonce: u32, batches: &Batches) -> Self {
        let &State { generation, nonce: parent, manifest: base, .. } = state;
        Self {
            format: if batches.values().any(Records::has_fields) { LABELS_FORMAT } else { EDITS_FORMAT },
            generation: generation + 1,
            nonce,
            parent,
            base,
            passed,
            batches: batches.clone(),
        }
    }

    pub(super) fn to_bytes(&self) -> Bytes {
        checksum::to_json(self, self.batches.values().map(|records| records.bytes().len() as u64).sum())
    }

    /// Moves `state`, which is this entry's parent, on to this entry.
    pub(super) fn apply(&self, state: &mut State, memory: &Reservation) -> Result<(), StoreError> {
        if !self.batches.keys().all(|set| state.sets.contains_key(set)) {
            return Err(damaged(self.generation, "it edits a set that does not exist"));
        }
        (state.generation, state.nonce, state.parent) = (self.generation, self.nonce, Some(self.parent));
        state.add_batches(&self.batches, memory);
        Ok(())
    }
}

/// Reads the file of the entry `generation`, if its format is known and its checksum holds.
pub(super) fn parse<T: DeserializeOwned>(bytes: &[u8], generation: Generation) -> Result<T, StoreError> {
    #[derive(Deserialize)]
    struct FormatOnly {
        format: u64,
    }
    match serde_json::from_slice::<FormatOnly>(bytes).map_err(|error| damaged(generation, error))?.format {
        FIRST_FORMAT..=LABELS_FORMAT => {
            checksum::verify(bytes).map_err(|cause| damaged(generation, cause))?;
            serde_json::from_slice(bytes).map_err(|error| damaged(generation, error))
        }
        other => Err(StoreError::BadEntry(
            generation.0,
            format!(
                "has format {other}, and this memberd reads up to format {LABELS_FORMAT}: upgrade memberd. If no newer memberd uses this store, the entry is damaged: restore it from a backup"
            ),
        )),
    }
}

pub(super) fn damaged(generation: Generation, cause: impl fmt::Display) -> StoreError {
    StoreError::BadEntry(generation.0, format!("is damaged ({cause}): restore it from a backup"))
}

/// Records are written in hex, followed by their checksum. JSON alone would not notice a changed digit.
impl Serialize for Records {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&fmt::from_fn(|out| {
            self.bytes().chunks(4096).try_for_each(|chunk| out.write_str(&const_hex::encode(chunk)))?;
            write!(out, "{:016x}", xxh3_64(self.bytes()))
        }))
    }
}

impl<'de> Deserialize<'de> for Records {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let decode = |text: &str| {
            let mut bytes = const_hex::decode(text).ok()?;
            let checksum = u64::from_be_bytes(*bytes.last_chunk()?);
            bytes.truncate(bytes.len() - 8);
            (xxh3_64(&bytes) == checksum).then(|| Self::parse(bytes.into()))?
        };
        decode(Deserialize::deserialize(deserializer)?)
            .ok_or_else(|| D::Error::custom("its edits do not match their checksum"))
    }
}
