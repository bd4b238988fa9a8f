//! Making a kept version live again. It passed the guards once, so they are not asked again.

use tokio::time::Instant;

use super::compare::compare;
use super::outcome::Outcome;
use super::{Error, Precondition, WritePermit};
use crate::build::seconds;
use crate::log::{ListAction, Refusal};
use crate::replica::download;
use crate::snapshot::{Difference, Version};

pub(crate) async fn roll_back(
    permit: WritePermit,
    to: Option<Version>,
    precondition: Precondition,
) -> Result<Outcome, Error> {
    let started = Instant::now();
    if !permit.replica().store().is_durable() {
        return Err(Error::NoStore);
    }
    let outcome = run(&permit, to, &precondition).await?;
    let outcome = Outcome { durable: true, seconds: seconds(started.elapsed()), ..outcome };
    permit.feed().status().record_success(&outcome, permit.replica().platform().now());
    Ok(outcome)
}

async fn run(
    permit: &WritePermit,
    mut to: Option<Version>,
    precondition: &Precondition,
) -> Result<Outcome, Error> {
    let (replica, feed) = (permit.replica(), permit.feed());
    loop {
        let log = replica.sync().await?;
        let record = log.set(feed.name.as_str()).ok_or_else(|| Refusal::UnknownSet(feed.name.to_string()))?;
        precondition.check(Some(record))?;
        let kept = record.rollback_target(to).ok_or(Refusal::UnknownVersion(to))?;
        // The target is fixed by the first reading, so that two people undoing one mistake do not go back twice.
        to = Some(kept.version);
        let report = |difference| Outcome::new(&feed.name, Some(record), kept.version, kept.keys, difference);
        let changed = *kept != record.live;
        if !changed && permit.loaded(record).is_some() {
            return Ok(report(Some(Difference::NONE)));
        }
        let loaded = download(replica, &feed.name, kept).await?;
        let difference = compare(permit, &loaded.list.snapshot, Some(record)).await?.difference;
        if let Some(entry) =
            permit.commit(&log, ListAction::RollBack(kept.version), Some(loaded.list.clone()), None).await?
        {
            return Ok(Outcome { generation: entry.generation, changed, ..report(difference) });
        }
    }
}
