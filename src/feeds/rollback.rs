//! Making a kept version live again. It passed the guards once, so they are not asked again.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::compare::compare;
use super::outcome::Outcome;
use super::{Error, Precondition, WritePermit, audit};
use crate::build::{in_background, seconds};
use crate::edits::{Attribution, Time};
use crate::log::{ListAction, Refusal, SetRecord};
use crate::message::{Edge, Setting, message};
use crate::replica::download;
use crate::set::List;
use crate::snapshot::{Difference, Version};

#[derive(Default)]
pub(crate) struct Rollback {
    /// `None` means the version that was live before the live one.
    pub(crate) to: Option<Version>,
    /// For this long, no new list may replace the version. Zero ends a hold, and `None` leaves it as it is.
    pub(crate) hold: Option<Duration>,
    pub(crate) precondition: Precondition,
    pub(crate) attribution: Option<Attribution<'static>>,
}

pub(crate) async fn roll_back(permit: WritePermit, request: Rollback) -> Result<Outcome, Error> {
    let started = Instant::now();
    if !permit.replica().store().is_durable() {
        return Err(Error::NoStore);
    }
    let complete = |outcome| Outcome { durable: true, seconds: seconds(started.elapsed()), ..outcome };
    let result = run(&permit, request).await.map(complete);
    if let Ok(outcome) = &result {
        permit.feed().status().record_success(outcome, permit.replica().platform().now());
    }
    audit::finish(permit, result.as_ref()).await;
    result
}

async fn run(permit: &WritePermit, request: Rollback) -> Result<Outcome, Error> {
    let (replica, feed) = (permit.replica(), permit.feed());
    let Rollback { mut to, hold, precondition, attribution } = request;
    loop {
        let log = replica.sync().await?;
        let record = log.set(feed.name.as_str()).ok_or_else(|| Refusal::UnknownSet(feed.name.to_string()))?;
        precondition.check(Some(record))?;
        let kept = record.rollback_target(to).ok_or(Refusal::UnknownVersion(to))?;
        // The target is fixed by the first reading, so that two people undoing one mistake do not go back twice.
        to = Some(kept.version);
        let now = replica.now();
        let held_until = match hold {
            Some(hold) => (!hold.is_zero()).then(|| now.after(hold).min(Time::LATEST)),
            None => record.hold(now),
        };
        let report = |difference| Outcome {
            held_until,
            ..Outcome::new(&feed.name, Some(record), kept.version, kept.keys, difference)
        };
        let changed = *kept != record.live;
        // A download keeps the list's place in the cache until the commit.
        let (list, difference, _pin) = match permit.loaded(record) {
            Some(_) if !changed && held_until == record.hold(now) => {
                return Ok(report(Some(Difference::NONE)));
            }
            Some(list) if !changed => (list, Some(Difference::NONE), None),
            _ => {
                let loaded = download(replica, &feed.name, kept).await?;
                let difference = compare(permit, &loaded.list.snapshot, Some(record)).await?.difference;
                (loaded.list, difference, Some(loaded.pin))
            }
        };
        let drops_exceptions = drops_exceptions(permit, record, &list).await?;
        let action =
            ListAction::RollBack { version: kept.version, attribution: attribution.clone(), held_until };
        if let Some(entry) = permit.commit(&log, action, Some(list), None).await? {
            let mut outcome = Outcome { generation: entry.generation, changed, ..report(difference) };
            if drops_exceptions {
                let warning = message!(
                    "this version has its earlier exceptions, and lacks some that were live: to apply the allowlists as they are now, rebuild with {}",
                    Setting::ALLOWLISTS_ONLY
                );
                outcome.warn(&warning, Edge::Query);
            }
            return Ok(outcome);
        }
    }
}

/// Whether the live version has allowlists, and an exception that `earlier` lacks.
async fn drops_exceptions(
    permit: &WritePermit,
    record: &SetRecord,
    earlier: &Arc<List>,
) -> Result<bool, Error> {
    let Some(live) = permit.loaded(record).filter(|live| live.snapshot.has_allowlists()) else {
        return Ok(false);
    };
    let earlier = earlier.clone();
    let compare = move || Ok(earlier.snapshot.lacks_exceptions_of(&live.snapshot));
    Ok(in_background(&**permit.replica().platform(), compare).await?)
}
