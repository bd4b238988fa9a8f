//! Several sets as they were at one point of the log.
//!
//! A replica swaps its sets one by one, so for a moment one can have a commit's edits that another lacks.

use std::sync::Arc;

use tokio::time::{Instant, timeout_at};

use crate::catalog::follow::CATCH_UP_TIMEOUT;
use crate::catalog::{Catalog, Error};
use crate::planted::{Fault, is_planted};
use crate::set::Live;

/// For each of `names`, its version, or `None` if it has none. No commit's edits are in only some of them.
pub(crate) async fn at_one_moment(
    catalog: &Catalog,
    names: &[&str],
) -> Result<Vec<Option<Arc<Live>>>, Error> {
    let deadline = Instant::now() + CATCH_UP_TIMEOUT;
    loop {
        if let Some(lives) = try_once(catalog, names) {
            return Ok(lives);
        }
        let agree = catalog.replica.until(|| try_once(catalog, names).is_some());
        timeout_at(deadline, agree).await.map_err(|_| Error::SetsApart)?;
    }
}

fn try_once(catalog: &Catalog, names: &[&str]) -> Option<Vec<Option<Arc<Live>>>> {
    // The mark is read first, since it is written after the version.
    let read = |name: &&str| {
        let slot = catalog.replica.slots.get(name)?;
        Some((slot.edits_synced(), slot.live.load_full()?))
    };
    let found: Vec<_> = names.iter().map(read).collect();
    let newest = found.iter().flatten().map(|(_, live)| live.edits_generation).max().unwrap_or(0);
    let head = catalog.replica.head();
    let has_all = |(name, found): (&&str, &Option<(u64, Arc<Live>)>)| {
        let Some((synced, live)) = found else { return true };
        let last_edited = head.edits.get(*name).map_or(0, |record| record.last.generation);
        live.edits_generation.max(*synced) >= newest
            || head.generation >= newest && live.edits_generation == last_edited
    };
    let agree = names.iter().zip(&found).all(has_all) || is_planted(Fault::SetsApart);
    agree.then(|| found.into_iter().map(|found| Some(found?.1)).collect())
}
