//! From the newest entry and a change to the next entry.

use super::history;
use crate::catalog::Error;
use crate::snapshot::{ExplicitOptions, Version};
use crate::store::{AllowlistMark, Entry, SetName, SetRecord, SourceMark, VersionRecord};

#[derive(Debug)]
pub(crate) enum Change {
    Publish(VersionRecord, Notes),
    /// The live version stays.
    Annotate(Notes),
    RollBack(Version),
    Delete,
}

/// What a rebuild records beside its version.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Notes {
    pub(super) configured: ExplicitOptions,
    /// `None` for an upload, which leaves the source's mark as it is.
    pub(super) source: Option<SourceMark>,
    pub(super) allowlists: Option<AllowlistMark>,
    /// Only the allowlists were read.
    pub(super) keeps_list: bool,
}

#[derive(Clone, Copy)]
pub(crate) struct LogLimits {
    pub(crate) max_sets: usize,
    /// Versions of each set.
    pub(crate) keep: usize,
}

/// Whether anything may have been written to `set` between two entries. It goes by nonces, since a
/// restore may lie between them too.
pub(crate) fn has_changed(set: &SetName, before: &Entry, after: &Entry) -> bool {
    match (before.sets.get(set), after.sets.get(set)) {
        (None, None) => after.last_delete != before.last_delete,
        (before, after) => before != after,
    }
}

pub(crate) fn next_entry(
    head: &Entry,
    set: &SetName,
    change: &Change,
    limits: LogLimits,
    nonce: u32,
) -> Result<Entry, Error> {
    let mut entry = head.successor(nonce);
    let generation = entry.generation;
    let record = match (change, entry.sets.remove(set)) {
        (Change::Publish(..), None) if head.sets.len() >= limits.max_sets => {
            return Err(Error::TooManySets(limits.max_sets));
        }
        (Change::Publish(version, notes), old) => {
            let versions = history::after_publishing(version, old.as_ref(), limits.keep);
            SetRecord {
                generation,
                live: versions[0].clone(),
                versions,
                configured: notes.configured,
                source: notes.source.clone().or(old.and_then(|old| old.source)),
                allowlists: notes.allowlists.clone(),
                nonce: None,
                overrides_source: false,
            }
        }
        (_, None) => return Err(Error::UnknownSet(set.to_string())),
        (Change::Annotate(notes), Some(old)) => SetRecord {
            configured: notes.configured,
            source: notes.source.clone().or(old.source),
            allowlists: notes.allowlists.clone(),
            ..old
        },
        (&Change::RollBack(version), Some(mut old)) => {
            history::cut_cycle(&mut old);
            let live = old.find(version).ok_or(Error::UnknownVersion(Some(version)))?.clone();
            SetRecord { generation, live, ..old }
        }
        (Change::Delete, Some(_)) => {
            entry.last_delete = Some(nonce);
            return Ok(entry);
        }
    };
    let is_from_source = matches!(change, Change::Publish(_, notes) | Change::Annotate(notes) if notes.source.is_some() || notes.keeps_list);
    entry
        .sets
        .insert(set.clone(), SetRecord { nonce: Some(nonce), overrides_source: !is_from_source, ..record });
    Ok(entry)
}
