//! Setting a snapshot beside the live one.

use super::review::Comparison;
use super::{Error, WritePermit};
use crate::build::{difference, in_background};
use crate::log::SetRecord;
use crate::replica::{CATCH_UP_TIMEOUT, View};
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
        let difference = Some(Difference { added: new.meta.keys, removed: 0 });
        return Ok(Comparison { difference, ..Comparison::default() });
    };
    let has_settled = |view: &View| {
        view.set(feed.name.as_str()).is_none_or(|set| set.loaded(record).is_some() || !set.is_loading_list())
    };
    replica.wait(CATCH_UP_TIMEOUT, has_settled).await;
    let Some(old) = permit.loaded(record).map(|live| live.snapshot.clone()) else {
        return Ok(Comparison::default());
    };
    let new = new.clone();
    let spill_dir = permit.feeds().settings().spill_dir.clone();
    let memory = replica.memory().reserve();
    let progress = feed.progress.clone();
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
    Ok(in_background(&**replica.platform(), compare).await?)
}
