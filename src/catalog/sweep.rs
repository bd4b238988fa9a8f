//! Deleting the snapshots that crashed writers left behind.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;

use super::{Catalog, Error, follow};
use crate::catalog::Store;
use crate::planted::{Fault, is_planted};
use crate::set::SetName;

/// A writer that takes longer than this from upload to log entry must give up.
pub(super) const MAX_PUBLISH_TIME: Duration = Duration::from_secs(6 * 3600);
/// An unpublished object this old has no writer any more.
const ORPHAN_AGE: Duration = Duration::from_secs(24 * 3600);
const SWEEP_EVERY: Duration = Duration::from_secs(3600);

pub(super) async fn sweep_regularly(catalog: Arc<Catalog>) {
    let Some(store) = &catalog.store else { return };
    sleep(catalog.settings.poll).await;
    loop {
        if let Err(error) = sweep(&catalog, store).await {
            tracing::warn!(error = %error.redacted(), "abandoned snapshots could not be swept");
        }
        sleep(SWEEP_EVERY).await;
    }
}

async fn sweep(catalog: &Arc<Catalog>, store: &Store) -> Result<(), Error> {
    let mut orphans = store.snapshots.list().await?;
    {
        let known = catalog.replica.head();
        let needed = known.objects();
        orphans.retain(|(object, _)| !needed.contains(object.as_str()));
    }
    if orphans.is_empty() {
        return Ok(());
    }
    // This machine's clock may be days fast, and another's upload would then look abandoned.
    let now = store.snapshots.clock(&SetName::default(), catalog.platform.random() as u32).await?;
    let now = if is_planted(Fault::SweepByLocalClock) { catalog.platform.now() } else { now };
    orphans.retain(|(_, written)| now.duration_since(*written).is_ok_and(|age| age > ORPHAN_AGE));
    for (object, _) in &orphans {
        // Read afresh for each, since a restore can make any object needed again.
        let head = follow::sync(catalog).await?;
        // Snapshots with no log at all may be someone's half-finished restore.
        if head.generation > 0 && !head.objects().contains(object.as_str()) {
            store.snapshots.delete(object).await?;
        }
    }
    Ok(())
}
