//! What a log entry says: every set's live and kept versions. No I/O.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{SetName, StoreError};
use crate::bloom::Delta;
use crate::key::KeyType;
use crate::snapshot::{ExplicitOptions, Version};
use crate::source::Role;

const FORMAT: u64 = 1;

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
    pub(crate) sets: BTreeMap<SetName, SetRecord>,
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
    /// The next entry, as yet with the same sets.
    pub(crate) fn successor(&self, nonce: u32) -> Self {
        let parent = (self.generation > 0).then_some(self.nonce);
        let root = if self.generation == 0 { Some(nonce) } else { self.root };
        Self { format: FORMAT, generation: self.generation + 1, nonce, parent, root, ..self.clone() }
    }

    /// A set of `known` that this entry lacks because its log was begun anew.
    pub(super) fn lost_set<'a>(&self, known: &'a Self) -> Option<&'a SetName> {
        let is_another_log = self.root.is_some() && self.root != known.root;
        known.sets.keys().find(|name| is_another_log && !self.sets.contains_key(*name))
    }

    /// This entry as one that changed nothing after `earlier`.
    pub(super) fn voided(self, earlier: Self) -> Self {
        Self { generation: self.generation, nonce: self.nonce, parent: self.parent, ..earlier }
    }

    /// The snapshots that this entry needs.
    pub(crate) fn objects(&self) -> BTreeSet<&str> {
        self.sets.values().flat_map(|set| &set.versions).map(|version| version.object.as_str()).collect()
    }

    pub(super) fn to_bytes(&self) -> Bytes {
        serde_json::to_vec(self).expect("an entry is plain data").into()
    }

    pub(crate) fn parse(bytes: &[u8], generation: u64) -> Result<Self, StoreError> {
        #[derive(Deserialize)]
        struct FormatOnly {
            format: u64,
        }
        let bad = |reason: String| StoreError::BadEntry(generation, reason);
        let damaged =
            |cause: &dyn fmt::Display| bad(format!("is damaged ({cause}): restore it from a backup"));
        match serde_json::from_slice::<FormatOnly>(bytes).map_err(|error| damaged(&error))?.format {
            FORMAT => {}
            other => {
                return Err(bad(format!(
                    "has format {other}, and this memberd reads format {FORMAT}: upgrade memberd"
                )));
            }
        }
        let entry: Self = serde_json::from_slice(bytes).map_err(|error| damaged(&error))?;
        let consistent = entry.sets.values().all(|set| set.versions.contains(&set.live));
        if entry.generation == generation && generation < u64::MAX && consistent {
            Ok(entry)
        } else {
            Err(damaged(&"it contradicts itself"))
        }
    }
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
