//! Which versions are kept, and where a rollback goes.

use super::set_record::{SetRecord, VersionRecord};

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
    if old.live.version != new.version {
        // `new` has moved to the front, so a version that led back to `new` now leads past it.
        let beyond = old.find(new.version).and_then(|earlier| earlier.previous);
        for kept in versions.iter_mut().filter(|kept| kept.previous == Some(new.version)) {
            kept.previous = beyond.filter(|&beyond| beyond != kept.version);
        }
    }
    while versions.len() > keep.max(1) {
        // After a rollback the previous version is not the second newest, yet must outlast it.
        let spare = versions.iter().rposition(|kept| Some(kept.version) != previous).filter(|&at| at > 0);
        versions.remove(spare.unwrap_or(1));
    }
    versions
}

/// Ends the chain of previous versions where it would come round again, as a chain that an earlier
/// release wrote can.
pub(super) fn cut_cycle(record: &mut SetRecord) {
    let mut visited = vec![record.live.version];
    while let Some(kept) = record.versions.iter_mut().find(|kept| Some(&kept.version) == visited.last()) {
        kept.previous.take_if(|previous| visited.contains(previous));
        let Some(previous) = kept.previous else { return };
        visited.push(previous);
    }
}
