//! Setting a snapshot beside the live one.

use std::sync::atomic::Ordering;

use tokio::time::timeout;

use super::decide::Comparison;
use super::follow::CATCH_UP_TIMEOUT;
use super::{Claim, Error};
use crate::build::{difference, in_background};
use crate::log::SetRecord;
use crate::snapshot::{Difference, Snapshot};

/// Compares `new` with the version that `record` names as live. If that is still loading, this
/// waits a little for it, and then does without.
pub(super) async fn compare(
    claim: &Claim,
    new: &Snapshot,
    record: Option<&SetRecord>,
) -> Result<Comparison, Error> {
    let Claim { catalog, slot, .. } = claim;
    let Some(record) = record else {
        let difference = Some(Difference { added: new.meta.keys, removed: 0 });
        return Ok(Comparison { difference, ..Comparison::default() });
    };
    let has_settled = || slot.loaded(record).is_some() || !slot.loading.load(Ordering::Acquire);
    let _ = timeout(CATCH_UP_TIMEOUT, catalog.replica.until(has_settled)).await;
    let Some(old) = slot.loaded(record).map(|live| live.snapshot.clone()) else {
        return Ok(Comparison::default());
    };
    let new = new.clone();
    let spill_dir = catalog.settings.spill_dir.clone();
    let memory = catalog.memory.reserve();
    let progress = slot.progress.clone();
    let compare = move || {
        let difference = match spill_dir {
            Some(directory) => difference(&new, &old, &directory, memory, &progress)?,
            None => new.difference_from(&old),
        };
        let is_same = old.is_equivalent(&new) && difference == Some(Difference { added: 0, removed: 0 });
        Ok(Comparison {
            difference,
            is_same,
            lacks_allowlists: old.has_allowlists() && !new.has_allowlists(),
        })
    };
    Ok(in_background(&*catalog.platform, compare).await?)
}
