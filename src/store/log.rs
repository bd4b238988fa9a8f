//! What a log entry says: every set's live and kept versions. No I/O.

use std::borrow::Borrow;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::StoreError;
use crate::bloom::Delta;
use crate::key::KeyType;
use crate::snapshot::ExplicitOptions;
use crate::snapshot::Version;

const FORMAT: u64 = 1;

/// Safe as it is in a path, a header or a metric's label.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct SetName(String);

impl SetName {
    pub(crate) const DEFAULT: &str = "default";

    pub(crate) fn check(name: &str) -> Result<(), &'static str> {
        let allowed = |(at, byte): (usize, u8)| {
            matches!(byte, b'a'..=b'z' | b'0'..=b'9') || at > 0 && matches!(byte, b'_' | b'-')
        };
        let valid = (1..=64).contains(&name.len()) && name.bytes().enumerate().all(allowed);
        valid
            .then_some(())
            .ok_or("a set's name is 1 to 64 of a-z, 0-9, '_' and '-', and starts with a letter or digit")
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }
}

impl Default for SetName {
    fn default() -> Self {
        Self(Self::DEFAULT.into())
    }
}

impl TryFrom<String> for SetName {
    type Error = &'static str;

    fn try_from(name: String) -> Result<Self, Self::Error> {
        Self::check(&name).map(|()| Self(name))
    }
}

impl Borrow<str> for SetName {
    fn borrow(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for SetName {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.0)
    }
}

/// The default is the empty store, generation 0.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Entry {
    format: u64,
    pub(crate) generation: u64,
    /// Random, so that a writer can tell its own entry from a rival's identical change.
    nonce: u32,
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
}

impl SourceMark {
    /// Equal keys count, so that a new date in a bad list's comment does not undo its rollback.
    /// Equal bytes count, so that neither does a request that changed the key type.
    pub(crate) fn is_same_source(&self, other: &Self) -> bool {
        self.options == other.options && (self.bytes == other.bytes || self.keys == other.keys)
    }
}

impl Entry {
    /// The next entry, in which the set `name` is `record`, or is gone.
    pub(crate) fn followed_by(&self, name: &SetName, record: Option<SetRecord>) -> Self {
        let mut sets = self.sets.clone();
        match record {
            Some(record) => sets.insert(name.clone(), record),
            None => sets.remove(name),
        };
        Self { format: FORMAT, generation: self.generation + 1, nonce: rand::random(), sets }
    }

    pub(super) fn objects(&self) -> BTreeSet<&str> {
        self.sets.values().flat_map(|set| &set.versions).map(|version| version.object.as_str()).collect()
    }

    pub(super) fn to_bytes(&self) -> Bytes {
        serde_json::to_vec(self).expect("an entry is plain data").into()
    }

    pub(super) fn parse(bytes: &[u8], generation: u64) -> Result<Self, StoreError> {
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
    /// The history after `live` is published on top of `older`, cut to `keep` versions.
    pub(crate) fn history(live: &VersionRecord, older: &[VersionRecord], keep: usize) -> Vec<VersionRecord> {
        let mut versions = vec![live.clone()];
        versions.extend(older.iter().filter(|kept| kept.version != live.version).cloned());
        while versions.len() > keep.max(1) {
            // After a rollback the previous version is not the second newest, yet must outlast it.
            let spare =
                versions.iter().rposition(|kept| Some(kept.version) != live.previous).filter(|&at| at > 0);
            versions.remove(spare.unwrap_or(1));
        }
        versions
    }

    pub(crate) fn find(&self, version: Version) -> Option<&VersionRecord> {
        self.versions.iter().find(|kept| kept.version == version)
    }
}
