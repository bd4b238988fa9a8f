//! Removing a set and all of its versions.

use super::{Error, Precondition, WritePermit};
use crate::log::{Generation, ListAction, Refusal};

/// Returns the generation from which the set is gone.
pub(crate) async fn delete(permit: WritePermit, precondition: Precondition) -> Result<Generation, Error> {
    let (replica, feed) = (permit.replica(), permit.feed());
    loop {
        let log = replica.sync().await?;
        let Some(record) = log.set(feed.name.as_str()) else {
            // All that may be left is the report of a first upload that failed.
            let report = feed.status().last_rebuild.take();
            return report
                .map(|_| log.generation)
                .ok_or_else(|| Refusal::UnknownSet(feed.name.to_string()).into());
        };
        precondition.check(Some(record))?;
        if let Some(entry) = permit.commit(&log, ListAction::Delete, None, None).await? {
            return Ok(entry.generation);
        }
    }
}
