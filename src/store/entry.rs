//! What the log says at one entry: every set's live and kept versions, and its edits. No I/O.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{Batch, Batches, EditRecord, Mark, SetName, Step, StoreError, checksum};
use crate::bloom::Delta;
use crate::budget::Reservation;
use crate::hash::mix;
use crate::key::KeyType;
use crate::snapshot::{ExplicitOptions, Version};
use crate::source::Role;

const FIRST_FORMAT: u64 = 1;
/// That of every entry from a store's first edit on.
pub(super) const EDITS_FORMAT: u64 = 2;
/// An edit has 48 bits for its generation.
const GENERATIONS_WITH_EDITS: u64 = 1 << 48;

/// The default is the empty store, generation 0.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Entry {
    format: u64,
    pub(crate) generation: u64,
    /// Random, so that a writer can tell its own entry from a rival's identical change.
    pub(crate) nonce: u32,
    /// The nonce of the entry that the writer had read. Earlier releases leave it out.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) parent: Option<u32>,
    /// The nonce of entry 1, which tells a restored log from one that was begun anew.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) root: Option<u32>,
    /// The nonce of the latest entry that deleted a set, which shows a set that came and went.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) last_delete: Option<u32>,
    /// The entry that ends `log/`, and names the folder of the later ones. Only in format 2.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) bridge: Option<Mark>,
    /// The latest whole entry, which every later one is a step from. `None` where no step may come
    /// next: in format 1, and after a void entry.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) base: Option<u64>,
    pub(crate) sets: BTreeMap<SetName, SetRecord>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) edits: BTreeMap<SetName, EditRecord>,
}

/// What every file of the log begins with.
#[derive(Deserialize)]
pub(super) struct Header {
    pub(super) generation: u64,
    pub(super) nonce: u32,
    pub(super) parent: Option<u32>,
    pub(super) base: Option<u64>,
    #[serde(default)]
    pub(super) passed: u64,
}

impl Header {
    pub(super) fn parse(bytes: &[u8], generation: u64) -> Result<Self, StoreError> {
        let header: Self = parse(bytes, generation)?;
        let is_consistent = header.generation == generation && header.base <= Some(generation);
        is_consistent.then_some(header).ok_or_else(|| damaged(generation, "it contradicts itself"))
    }

    pub(super) fn is_whole(&self) -> bool {
        self.base == Some(self.generation)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct SetRecord {
    /// The entry that made `live` live.
    pub(crate) generation: u64,
    pub(crate) live: VersionRecord,
    /// Newest first, the live one among them.
    pub(crate) versions: Vec<VersionRecord>,
    /// The last writer's, which tells a changed configuration from one that a request has overridden.
    pub(crate) configured: ExplicitOptions,
    /// The source as it was when last applied.
    pub(crate) source: Option<SourceMark>,
    /// Likewise, its allowlists.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) allowlists: Option<AllowlistMark>,
    /// That of the entry which last wrote to the set, even if it changed nothing else.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) nonce: Option<u32>,
    /// That write was an upload or a rollback, and did not come from the source.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) overrides_source: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct VersionRecord {
    pub(crate) version: Version,
    pub(crate) keys: u64,
    pub(crate) delta: Delta,
    pub(crate) key_type: KeyType,
    /// The snapshot has a table, and not only a filter.
    pub(crate) exact: bool,
    /// Its keys are coded. Earlier releases leave it out.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) compressed: bool,
    /// Seconds since 1970.
    pub(crate) created: u64,
    pub(crate) object: String,
    /// What was live when this was published: where a plain rollback goes.
    pub(crate) previous: Option<Version>,
}

/// Digests of a source, in hex.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct SourceMark {
    pub(crate) options: String,
    pub(crate) bytes: String,
    pub(crate) keys: String,
    /// How many keys it stood for, if it was a filter file.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) filter_keys: Option<u64>,
    /// Earlier releases leave them out.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) parts: Vec<PartMark>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct AllowlistMark {
    /// A digest of their entries, in hex.
    pub(crate) keys: String,
    pub(crate) parts: Vec<PartMark>,
}

/// What one of a set's sources gave.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct PartMark {
    /// A digest of its location and its own options.
    pub(crate) id: String,
    pub(crate) entries: u64,
    pub(crate) has_marker: bool,
    /// It had a header or a syntax, which a server's notice would lack.
    pub(crate) is_structured: bool,
}

impl SourceMark {
    /// Equal keys count, so that a new date in a bad list's comment does not undo its rollback.
    /// Equal bytes count, so that neither does a request that changed the key type.
    pub(crate) fn is_same_source(&self, other: &Self) -> bool {
        self.options == other.options && (self.bytes == other.bytes || self.keys == other.keys)
    }
}

impl Entry {
    /// The next entry, a whole one, as yet with the same sets.
    pub(crate) fn successor(&self, nonce: u32) -> Self {
        let parent = (self.generation > 0).then_some(self.nonce);
        let root = if self.generation == 0 { Some(nonce) } else { self.root };
        let generation = self.generation + 1;
        let base = self.bridge.map(|_| generation);
        let format = self.format.max(FIRST_FORMAT);
        Self { format, generation, nonce, parent, root, base, ..self.clone() }
    }

    /// The next entry, a whole one, with further edits of sets that exist. It has format 2.
    pub(crate) fn with_edits(&self, nonce: u32, batches: &Batches) -> Self {
        let mut next = self.successor(nonce);
        next.format = EDITS_FORMAT;
        next.bridge.get_or_insert(next.mark());
        next.base = Some(next.generation);
        next.add_batches(batches);
        next
    }

    /// Becomes the entry `step`, whose parent this is.
    pub(crate) fn take_step(&mut self, step: &Step) -> Result<(), StoreError> {
        if !step.batches.keys().all(|set| self.sets.contains_key(set)) {
            return Err(damaged(step.generation, "it edits a set that does not exist"));
        }
        self.generation = step.generation;
        self.nonce = step.nonce;
        self.parent = Some(step.parent);
        self.add_batches(&step.batches);
        Ok(())
    }

    fn add_batches(&mut self, batches: &Batches) {
        let mark = self.mark();
        let seed = self.seed();
        for (name, records) in batches {
            let list = self.sets[name].generation;
            let record =
                self.edits.entry(name.clone()).or_insert_with(|| EditRecord::new(seed, mark.generation, 0));
            if records.has_forgets() {
                record.needs_list = list;
            }
            record.mark = mark;
            record.batches.push(Batch { mark, records: records.made_in(mark.generation) });
        }
    }

    pub(crate) fn batch_bytes(&self) -> u64 {
        self.edits.values().map(EditRecord::batch_bytes).sum()
    }

    /// Has the batches that have just been read or added take their shares of `memory`.
    pub(crate) fn count_in(&mut self, memory: &Reservation) {
        for record in self.edits.values_mut() {
            let newest = record.batches.iter_mut().rev().map(|batch| &mut batch.records);
            newest.take_while(|records| !records.is_counted()).for_each(|records| records.count_in(memory));
        }
    }

    pub(crate) fn mark(&self) -> Mark {
        Mark { generation: self.generation, nonce: self.nonce }
    }

    /// For the edits of a set that has none before this entry.
    pub(crate) fn seed(&self) -> u64 {
        mix(u64::from(self.nonce) << 32 | u64::from(self.parent.unwrap_or(0)))
    }

    /// What ends `log/`, if this is the first entry of format 2. It says only where the log goes on.
    pub(super) fn to_bridge(&self) -> Option<Self> {
        let bridge = || Self { sets: BTreeMap::new(), edits: BTreeMap::new(), ..*self };
        (self.bridge == Some(self.mark())).then(bridge)
    }

    /// A set of `known` that this entry lacks, or has only the shell of, because its log was begun anew.
    /// A new replica brings back a set's source, or an empty set, by itself, but never its edits.
    pub(super) fn lost_set<'a>(&self, known: &'a Self) -> Option<&'a SetName> {
        let is_another_log = self.root.is_some() && self.root != known.root;
        let is_lost = |&(name, old): &(&SetName, &SetRecord)| {
            known.edits.get(name).is_some_and(|edits| !edits.is_empty())
                || self.sets.get(name).is_none_or(|new| new.live.keys == 0 && old.live.keys > 0)
        };
        known.sets.iter().find(|set| is_another_log && is_lost(set)).map(|(name, _)| name)
    }

    /// This entry as one that changed nothing after `earlier`.
    pub(super) fn voided(self, earlier: Self) -> Self {
        Self { generation: self.generation, nonce: self.nonce, parent: self.parent, ..earlier }
    }

    /// Becomes the next entry, which is void.
    pub(super) fn pass(&mut self, void: &Header) {
        self.generation = void.generation;
        self.nonce = void.nonce;
        self.parent = void.parent;
        self.base = None;
    }

    /// The objects under `snapshots/` that this entry needs.
    pub(crate) fn objects(&self) -> BTreeSet<&str> {
        let versions = self.sets.values().flat_map(|set| &set.versions);
        versions.map(|version| version.object.as_str()).chain(self.edit_objects()).collect()
    }

    pub(crate) fn edit_objects(&self) -> impl Iterator<Item = &str> {
        self.edits.values().flat_map(EditRecord::objects)
    }

    pub(super) fn to_bytes(&self) -> Bytes {
        checksum::to_json(self, self.batch_bytes())
    }

    pub(crate) fn parse(bytes: &[u8], generation: u64) -> Result<Self, StoreError> {
        let entry: Self = parse(bytes, generation)?;
        let has_edits_format = entry.format == EDITS_FORMAT;
        let edits_are_consistent = |(name, record): (&SetName, &EditRecord)| {
            has_edits_format && entry.sets.contains_key(name) && record.is_in_order(generation)
        };
        let is_consistent = entry.generation == generation
            && generation < if has_edits_format { GENERATIONS_WITH_EDITS } else { u64::MAX }
            && entry.bridge.is_some() == has_edits_format
            && entry.base <= entry.bridge.map(|_| generation)
            && entry.sets.values().all(|set| set.versions.contains(&set.live))
            && entry.edits.iter().all(edits_are_consistent);
        is_consistent.then_some(entry).ok_or_else(|| damaged(generation, "it contradicts itself"))
    }
}

/// Reads the file of the entry `generation`, if its format is known and its checksum holds.
pub(super) fn parse<T: DeserializeOwned>(bytes: &[u8], generation: u64) -> Result<T, StoreError> {
    #[derive(Deserialize)]
    struct FormatOnly {
        format: u64,
    }
    match serde_json::from_slice::<FormatOnly>(bytes).map_err(|error| damaged(generation, error))?.format {
        FIRST_FORMAT | EDITS_FORMAT => {
            checksum::verify(bytes).map_err(|cause| damaged(generation, cause))?;
            serde_json::from_slice(bytes).map_err(|error| damaged(generation, error))
        }
        other => Err(StoreError::BadEntry(
            generation,
            format!(
                "has format {other}, and this memberd reads up to format {EDITS_FORMAT}: upgrade memberd. If no newer memberd uses this store, the entry is damaged: restore it from a backup"
            ),
        )),
    }
}

pub(super) fn damaged(generation: u64, cause: impl fmt::Display) -> StoreError {
    StoreError::BadEntry(generation, format!("is damaged ({cause}): restore it from a backup"))
}

impl SetRecord {
    /// What the source with that `id` gave when it was last applied.
    pub(crate) fn part(&self, role: Role, id: &str) -> Option<&PartMark> {
        let parts = match role {
            Role::Member => &self.source.as_ref()?.parts,
            Role::Exception => &self.allowlists.as_ref()?.parts,
        };
        parts.iter().find(|part| part.id == id)
    }

    pub(crate) fn allowlist_digest(&self) -> Option<&str> {
        self.allowlists.as_ref().map(|mark| mark.keys.as_str())
    }

    pub(crate) fn find(&self, version: Version) -> Option<&VersionRecord> {
        self.versions.iter().find(|kept| kept.version == version)
    }
}
