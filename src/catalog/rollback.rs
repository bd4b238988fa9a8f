//! Making a kept version live again. It passed the guards once, and is not asked to again.

use tokio::time::Instant;

use super::commit::commit;
use super::compare::compare;
use super::download::download;
use super::outcome::Outcome;
use super::{Claim, Error, Precondition, follow};
use crate::build::seconds;
use crate::log::ListAction;
use crate::snapshot::{Difference, Version};

pub(crate) async fn roll_back(
    claim: Claim,
    to: Option<Version>,
    precondition: Precondition,
) -> Result<Outcome, Error> {
    let started = Instant::now();
    claim.catalog.store.as_ref().ok_or(Error::NoStore)?;
    let outcome = run(&claim, to, &precondition).await?;
    let outcome = Outcome { durable: true, seconds: seconds(started.elapsed()), ..outcome };
    claim.slot.status().record_success(&outcome, claim.catalog.platform.now());
    Ok(outcome)
}

async fn run(claim: &Claim, mut to: Option<Version>, precondition: &Precondition) -> Result<Outcome, Error> {
    let Claim { catalog, slot, .. } = claim;
    loop {
        let head = follow::sync(catalog).await?;
        let record = head.set(slot.name.as_str()).ok_or_else(|| Error::UnknownSet(slot.name.to_string()))?;
        precondition.check(Some(record))?;
        let kept = record.rollback_target(to).ok_or(Error::UnknownVersion(to))?;
        // Fixed by the first reading, so that two people undoing one mistake do not go back twice.
        to = Some(kept.version);
        let report = |difference| Outcome::new(&slot.name, Some(record), kept.version, kept.keys, difference);
        let changed = *kept != record.live;
        if !changed && slot.loaded(record).is_some() {
            return Ok(report(Some(Difference { added: 0, removed: 0 })));
        }
        let loaded = download(catalog, slot, kept).await?;
        let difference = compare(claim, &loaded.snapshot, Some(record)).await?.difference;
        if let Some(entry) =
            commit(claim, &head, ListAction::RollBack(kept.version), Some(&loaded), None).await?
        {
            return Ok(Outcome { generation: entry.generation, changed, ..report(difference) });
        }
    }
}
