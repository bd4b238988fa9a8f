//! Deleting the snapshots that crashed writers left behind.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;

use crate::planted::{Fault, is_planted};
use crate::replica::handle::Replica;
use crate::store::StoreError;

/// An unpublished object this old has no writer any more.
const ORPHAN_AGE: Duration = Duration::from_secs(24 * 3600);
const SWEEP_EVERY: Duration = Duration::from_secs(3600);

pub(super) async fn sweep_regularly(replica: Arc<Replica>) {
    replica.until(|view| !view.log.is_empty()).await;
    sleep(replica.settings().poll).await;
    loop {
        if let Err(error) = sweep(&replica).await {
            tracing::warn!(%error, "abandoned snapshots could not be swept");
        }
        sleep(SWEEP_EVERY).await;
    }
}

async fn sweep(replica: &Replica) -> Result<(), StoreError> {
    let store = replica.store();
    let mut orphans = store.list().await?;
    {
        let known = replica.log();
        let needed = known.objects();
        orphans.retain(|(object, _)| !needed.contains(object.as_str()));
    }
    if orphans.is_empty() {
        return Ok(());
    }
    // This machine's clock may be days fast, and another replica's upload would then look abandoned.
    let now = store.clock(replica.nonce()).await?;
    let now = if is_planted(Fault::SweepByLocalClock) { replica.platform().now() } else { now };
    orphans.retain(|(_, written)| now.duration_since(*written).is_ok_and(|age| age > ORPHAN_AGE));
    for (object, _) in &orphans {
        // The log is read afresh for each object, since a restore can make any object needed again. With no
        // log at all the read fails, so someone's half-finished restore loses nothing.
        if !replica.sync().await?.objects().contains(object.as_str()) {
            store.delete(object).await?;
        }
    }
    Ok(())
}
