//! From the newest entry and a change to the next entry.

use super::history;
use crate::catalog::Error;
use crate::snapshot::{ExplicitOptions, Version};
use crate::store::{Entry, SetName, SetRecord, SourceMark, VersionRecord};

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
}

#[derive(Clone, Copy)]
pub(crate) struct LogLimits {
    pub(crate) max_sets: usize,
    /// Versions of each set.
    pub(crate) keep: usize,
}

/// Whether anything was written to `set` between two entries.
pub(crate) fn has_changed(set: &SetName, before: &Entry, after: &Entry) -> bool {
    before.sets.get(set) != after.sets.get(set)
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
            let source = old.and_then(|old| old.source);
            let live = versions[0].clone();
            annotated(SetRecord { generation, live, versions, configured: notes.configured, source }, notes)
        }
        (_, None) => return Err(Error::UnknownSet(set.to_string())),
        (Change::Annotate(notes), Some(old)) => annotated(old, notes),
        (&Change::RollBack(version), Some(old)) => {
            let live = old.find(version).ok_or(Error::UnknownVersion(Some(version)))?.clone();
            SetRecord { generation, live, ..old }
        }
        (Change::Delete, Some(_)) => return Ok(entry),
    };
    entry.sets.insert(set.clone(), record);
    Ok(entry)
}

fn annotated(record: SetRecord, notes: &Notes) -> SetRecord {
    SetRecord { configured: notes.configured, source: notes.source.clone().or(record.source), ..record }
}
