//! What the log says of one set's list: its live version, its kept versions, and its sources.

use serde::{Deserialize, Serialize};

use super::generation::Generation;
use crate::bloom::Delta;
use crate::edits::{Attribution, Time};
use crate::index::Layout;
use crate::key::KeyType;
use crate::snapshot::{ExplicitOptions, Version};
use crate::source::Role;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct SetRecord {
    /// The entry that made `live` live.
    pub(crate) generation: Generation,
    pub(crate) live: VersionRecord,
    /// The kept versions, newest first. The live version is among them.
    pub(crate) versions: Vec<VersionRecord>,
    /// The last writer's configured options. They tell a changed configuration from a request's override.
    pub(crate) configured: ExplicitOptions,
    /// The source as it was when last applied.
    pub(crate) source: Option<SourceMark>,
    /// The allowlists as they were when last applied.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) allowlists: Option<AllowlistMark>,
    /// The nonce of the entry that last wrote to the set, even if that entry changed nothing else.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) nonce: Option<u32>,
    /// The last write was an upload or a rollback, and did not come from the source.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) overrides_source: bool,
    /// The exceptions overrule adds too, on every replica.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) protects_exceptions: bool,
    /// A rollback has asked that no new list replace the live one before this time.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) held_until: Option<Time>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct VersionRecord {
    pub(crate) version: Version,
    pub(crate) keys: u64,
    pub(crate) delta: Delta,
    pub(crate) key_type: KeyType,
    /// The snapshot has its keys, and not only a filter.
    pub(crate) exact: bool,
    /// The keys are compressed. Earlier releases leave this field out.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) compressed: bool,
    /// The snapshot knows which sources hold each entry.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) tracks_sources: bool,
    #[serde(default, skip_serializing_if = "Layout::is_table")]
    pub(crate) layout: Layout,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) no_filter: bool,
    /// Seconds since 1970.
    pub(crate) created: u64,
    pub(crate) object: String,
    /// The version that was live when this one was published. A plain rollback goes there.
    pub(crate) previous: Option<Version>,
    /// Who published the version, if that had a reason or a named token.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) published: Option<Attribution<'static>>,
    /// The same for the last rollback to the version.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) restored: Option<Attribution<'static>>,
}

/// Digests of a source, in hex.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct SourceMark {
    pub(crate) options: String,
    pub(crate) bytes: String,
    pub(crate) keys: String,
    /// How many keys the source stood for, if it was a filter file.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) filter_keys: Option<u64>,
    /// Earlier releases leave this field out.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) parts: Vec<PartMark>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct AllowlistMark {
    /// A digest of the allowlists' entries, in hex.
    pub(crate) keys: String,
    pub(crate) parts: Vec<PartMark>,
}

/// What one of a set's sources gave.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct PartMark {
    /// A digest of the source's location and its own options.
    pub(crate) id: String,
    pub(crate) entries: u64,
    pub(crate) has_marker: bool,
    /// The source had a header or a syntax, which a server's notice would lack.
    pub(crate) is_structured: bool,
    /// How many entries of other sources this source's exceptions overruled. Earlier releases leave this
    /// field out.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) overrules: Option<u64>,
    /// A digest of the source's bytes, by which the audit log names the sources that changed. Earlier releases
    /// leave this field out.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) bytes: Option<u64>,
    /// It is `None` unless the set tracks its sources.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) tracked: Option<TrackedPart>,
}

/// The past of one tracked source. Times are in milliseconds since 1970.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct TrackedPart {
    /// A digest of what tells the source's entries from the others' in a version. It is `None` for a snapshot
    /// that brought sources of its own.
    pub(crate) identity: Option<u32>,
    /// A digest of the source's bytes, at its last good read.
    pub(crate) bytes: u64,
    /// A digest of the source's entries, values and exceptions.
    pub(crate) content: u64,
    /// When `content` last changed.
    pub(crate) changed: u64,
    /// When the source was last read and found good.
    pub(crate) read: u64,
    /// The source has failed since, and its entries were taken from the version before.
    pub(crate) is_kept: bool,
}

impl PartMark {
    /// Whether the source is known to have given what it gave at `earlier`.
    pub(crate) fn is_unchanged_since(&self, earlier: &Self) -> bool {
        match self.tracked.zip(earlier.tracked) {
            Some((own, earlier)) => own.content == earlier.content,
            None => self.bytes.is_some() && self.bytes == earlier.bytes,
        }
    }

    pub(crate) fn is_kept(&self) -> bool {
        self.tracked.is_some_and(|tracked| tracked.is_kept)
    }
}

impl SourceMark {
    /// Equal keys count, so that a new date in a bad list's comment does not undo its rollback.
    /// Equal bytes count, so that a request that changed the key type does not undo a rollback either.
    ///
    /// The entries of a kept source may come from a rollback, and so say nothing of the source. While a
    /// source is kept, and when it recovers, the sources are therefore compared one by one.
    pub(crate) fn is_same_source(&self, later: &Self) -> bool {
        let pairs = || self.parts.iter().zip(&later.parts);
        let is_same_part = |(own, later): (&PartMark, &PartMark)| match own.tracked.zip(later.tracked) {
            Some((own, later)) => later.is_kept || own.content == later.content,
            None => false,
        };
        let is_unchanged = if pairs().any(|(own, later)| own.is_kept() || later.is_kept()) {
            pairs().all(is_same_part)
        } else {
            self.bytes == later.bytes
        };
        self.options == later.options && (is_unchanged || self.keys == later.keys)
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

    /// Whether the record has fields that a writer of format 3 or before would drop.
    pub(super) fn needs_format_4(&self) -> bool {
        let has_more = |kept: &VersionRecord| {
            let is_built_otherwise = kept.tracks_sources || kept.no_filter || !kept.layout.is_table();
            is_built_otherwise || kept.published.is_some() || kept.restored.is_some()
        };
        self.protects_exceptions || self.held_until.is_some() || self.versions.iter().any(has_more)
    }

    /// When the hold ends, if the list is held at `now`.
    pub(crate) fn hold(&self, now: Time) -> Option<Time> {
        self.held_until.filter(|&end| now < end)
    }

    /// Every key type that the record names.
    pub(super) fn key_types(&self) -> impl Iterator<Item = KeyType> {
        self.versions.iter().map(|kept| kept.key_type).chain(self.configured.key_type)
    }

    pub(crate) fn allowlist_digest(&self) -> Option<&str> {
        self.allowlists.as_ref().map(|mark| mark.keys.as_str())
    }

    /// The version `to`, or else the version that was live before the live one.
    pub(crate) fn rollback_target(&self, to: Option<Version>) -> Option<&VersionRecord> {
        self.find(to.or(self.live.previous)?)
    }

    pub(crate) fn find(&self, version: Version) -> Option<&VersionRecord> {
        self.versions.iter().find(|kept| kept.version == version)
    }
}
