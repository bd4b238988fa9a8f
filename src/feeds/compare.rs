//! Setting a snapshot beside the live one.

use super::review::Comparison;
use super::{Error, WritePermit, audit};
use crate::build::{difference, in_background};
use crate::log::SetRecord;
use crate::snapshot::{Difference, Snapshot};

/// Compares `new` with the version that `record` names as live. If that is still loading, this
/// waits a little for it, and then does without.
pub(super) async fn compare(
    permit: &WritePermit,
    new: &Snapshot,
    record: Option<&SetRecord>,
) -> Result<Comparison, Error> {
    let (replica, feed) = (permit.replica(), permit.feed());
    let Some(record) = record else {
        let difference = Some(Difference { added: new.meta.keys, ..Difference::NONE });
        audit::note_entries(permit, new, None, difference).await;
        return Ok(Comparison { difference, ..Comparison::default() });
    };
    let Some(old) = permit.wait_until_loaded(record).await.map(|live| live.snapshot.clone()) else {
        return Ok(Comparison::default());
    };
    let (snapshots, new) = ((new, old.clone()), new.clone());
    let spill_dir = permit.feeds().settings().spill_dir.clone();
    let memory = replica.memory().reserve();
    let progress = feed.progress.clone();
    let compare = move || {
        let difference = match spill_dir {
            Some(directory) => difference(&new, &old, &directory, memory, &progress)?,
            None => new.difference_from(&old),
        };
        let is_same = old.is_equivalent(&new) && difference.is_some_and(Difference::is_none);
        Ok(Comparison {
            difference,
            is_same,
            lacks_allowlists: old.has_allowlists() && !new.has_allowlists(),
        })
    };
    let comparison = in_background(&**replica.platform(), compare).await?;
    audit::note_entries(permit, snapshots.0, Some(&snapshots.1), comparison.difference).await;
    Ok(comparison)
}
