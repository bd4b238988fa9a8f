//! Changes that need no new list, rollback and deletion, and how any change is reported.

use std::time::Instant;

use super::describe::Outcome;
use super::{Claim, Error, Precondition, lock};
use crate::build::{in_background, seconds};
use crate::snapshot::{Difference, Snapshot, Version};
use crate::store::SetRecord;

impl Claim {
    /// Makes a kept version live again. It passed the guards once, and is not asked to again.
    pub(crate) async fn roll_back(
        self,
        to: Option<Version>,
        precondition: Precondition,
    ) -> Result<Outcome, Error> {
        let started = Instant::now();
        let (catalog, set) = (&self.catalog, &self.set);
        catalog.store.as_ref().ok_or(Error::NoStore)?;
        let mut target = to;
        loop {
            let head = catalog.sync().await?;
            let record = head.sets.get(&set.name).ok_or_else(|| Error::UnknownSet(set.name.to_string()))?;
            precondition.check(Some(record.live.version))?;
            // Fixed by the first reading, so that two people undoing one mistake do not go back twice.
            target = target.or(record.live.previous);
            let kept = target.and_then(|version| record.find(version)).ok_or(Error::UnknownVersion(to))?;
            let mut outcome = self.outcome(
                kept.version,
                kept.keys,
                Some(record),
                Some(Difference { added: 0, removed: 0 }),
            );
            if *kept != record.live {
                let loaded = catalog.fetch(set, kept).await?;
                let difference =
                    self.difference(&loaded.snapshot, Some(record), self.live_snapshot(Some(record))).await?;
                let next = SetRecord { live: kept.clone(), ..record.clone() };
                let Some(generation) = catalog.commit(set, Some(record), Some(next), Some(&loaded)).await?
                else {
                    continue;
                };
                outcome = Outcome {
                    generation,
                    changed: true,
                    ..self.outcome(kept.version, kept.keys, Some(record), difference)
                };
            }
            outcome.seconds = seconds(started.elapsed());
            set.record(Ok(&outcome), crate::message::Edge::Query);
            return Ok(outcome);
        }
    }

    /// Removes the set and all of its versions. Returns the generation from which it is gone.
    pub(crate) async fn delete(self, precondition: Precondition) -> Result<u64, Error> {
        let (catalog, set) = (&self.catalog, &self.set);
        loop {
            let head = catalog.sync().await?;
            let Some(record) = head.sets.get(&set.name) else {
                // All that may be left is the report of a first upload that failed.
                let report = lock(&set.status).last_rebuild.take();
                return report
                    .map(|_| head.generation)
                    .ok_or_else(|| Error::UnknownSet(set.name.to_string()));
            };
            precondition.check(Some(record.live.version))?;
            if let Some(generation) = catalog.commit(set, Some(record), None, None).await? {
                return Ok(generation);
            }
        }
    }

    /// The snapshot that `record` names as live, if this replica was able to load it.
    pub(super) fn live_snapshot(&self, record: Option<&SetRecord>) -> Option<Snapshot> {
        let live = self.set.live.load_full()?;
        (live.record.live.object == record?.live.object).then(|| live.snapshot.clone())
    }

    pub(super) async fn difference(
        &self,
        new: &Snapshot,
        record: Option<&SetRecord>,
        old: Option<Snapshot>,
    ) -> Result<Option<Difference>, Error> {
        if record.is_none() {
            return Ok(Some(Difference { added: new.meta.keys, removed: 0 }));
        }
        let new = new.clone();
        Ok(in_background(&crate::sys::System, move || Ok(old.and_then(|old| new.difference_from(&old))))
            .await?)
    }

    /// The report of a change that changed nothing, for the caller to amend.
    pub(super) fn outcome(
        &self,
        version: Version,
        keys: u64,
        before: Option<&SetRecord>,
        difference: Option<Difference>,
    ) -> Outcome {
        Outcome {
            set: self.set.name.clone(),
            version,
            previous: before.map(|record| record.live.version),
            generation: before.map_or(0, |record| record.generation),
            changed: false,
            durable: self.catalog.store.is_some(),
            dry_run: false,
            keys,
            added: difference.map(|difference| difference.added),
            removed: difference.map(|difference| difference.removed),
            duplicates: 0,
            report: None,
            warnings: Vec::new(),
            seconds: 0.0,
        }
    }
}
