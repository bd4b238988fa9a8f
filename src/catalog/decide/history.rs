//! Which versions are kept, and where a rollback goes.

use super::Precondition;
use crate::catalog::Error;
use crate::snapshot::Version;
use crate::store::{SetRecord, VersionRecord};

/// The version `to`, or else the one that was live before this one.
pub(crate) fn rollback_target<'a>(
    record: &'a SetRecord,
    to: Option<Version>,
    precondition: &Precondition,
) -> Result<&'a VersionRecord, Error> {
    precondition.check(Some(record))?;
    to.or(record.live.previous).and_then(|version| record.find(version)).ok_or(Error::UnknownVersion(to))
}

/// The kept versions, with `new` first, once it is published on top of `old`.
pub(super) fn after_publishing(
    new: &VersionRecord,
    old: Option<&SetRecord>,
    keep: usize,
) -> Vec<VersionRecord> {
    let Some(old) = old else { return vec![VersionRecord { previous: None, ..new.clone() }] };
    let previous = if old.live.version == new.version { old.live.previous } else { Some(old.live.version) };
    let mut versions = vec![VersionRecord { previous, ..new.clone() }];
    versions.extend(old.versions.iter().filter(|kept| kept.version != new.version).cloned());
    while versions.len() > keep.max(1) {
        // After a rollback the previous version is not the second newest, yet must outlast it.
        let spare = versions.iter().rposition(|kept| Some(kept.version) != previous).filter(|&at| at > 0);
        versions.remove(spare.unwrap_or(1));
    }
    versions
}
