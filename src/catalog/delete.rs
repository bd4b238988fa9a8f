//! Removing a set and all of its versions.

use super::commit::commit;
use super::{Claim, Error, Precondition, follow};
use crate::log::ListAction;

/// Returns the generation from which the set is gone.
pub(crate) async fn delete(claim: Claim, precondition: Precondition) -> Result<u64, Error> {
    let Claim { catalog, slot, .. } = &claim;
    loop {
        let head = follow::sync(catalog).await?;
        let Some(record) = head.set(slot.name.as_str()) else {
            // All that may be left is the report of a first upload that failed.
            let report = slot.status().last_rebuild.take();
            return report.map(|_| head.generation).ok_or_else(|| Error::UnknownSet(slot.name.to_string()));
        };
        precondition.check(Some(record))?;
        if let Some(entry) = commit(&claim, &head, ListAction::Delete, None, None).await? {
            return Ok(entry.generation);
        }
    }
}
