//! Applying one set's source unasked, when it has changed.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;

use super::{Catalog, Claim, Error, Input, Rebuild, Slot, rebuild};
use crate::build::{LoadError, file_digest, in_background};
use crate::source::{Origin, Stamp};

/// A file has stopped changing when it has been still for the watch interval, within these bounds.
const MIN_SETTLE: Duration = Duration::from_secs(1);
const MAX_SETTLE: Duration = Duration::from_secs(5);
/// A date hides a return to an older file, so now and then the source is fetched regardless.
const DATE_TRUSTED_POLLS: u64 = 10;
/// Another set's rebuild may have had the memory, but finding out costs a whole read.
const MEMORY_PAUSE: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub(super) struct Watcher {
    pub(super) catalog: Arc<Catalog>,
    pub(super) slot: Arc<Slot>,
    pub(super) origin: Origin,
}

impl Watcher {
    /// One for each set that has a source.
    pub(super) fn all(catalog: &Arc<Catalog>) -> Vec<Self> {
        let watcher = |slot: &Arc<Slot>| {
            Some(Self { catalog: catalog.clone(), slot: slot.clone(), origin: slot.config.source.clone()? })
        };
        catalog.replica.slots.all().values().filter_map(watcher).collect()
    }

    pub(super) fn is_remote(&self) -> bool {
        matches!(self.origin, Origin::Http(..) | Origin::S3(_))
    }

    pub(super) async fn first_look(&self) -> Result<(), Error> {
        self.slot.status().source_stamp = self.origin.file_stamp();
        if self.file_is_as_applied().await {
            self.slot.status().source_is_good(self.catalog.platform.now());
            return Ok(());
        }
        self.apply(Input::Source).await
    }

    /// Returns at once unless the source is to be watched.
    pub(super) async fn watch(self) {
        let Some(interval) = self.slot.config.watch else { return };
        for poll in 1u64.. {
            sleep(interval).await;
            if self.is_remote() {
                self.poll_remote(poll).await
            } else {
                self.poll_file(interval.clamp(MIN_SETTLE, MAX_SETTLE)).await
            }
        }
    }

    /// Spares a restart the build.
    async fn file_is_as_applied(&self) -> bool {
        let head = self.catalog.replica.head();
        let mark = head.sets.get(&self.slot.name).and_then(|record| record.source.as_ref());
        let (Origin::File(path), Some(mark), Some(_)) = (self.origin.clone(), mark, self.origin.file_stamp())
        else {
            return false;
        };
        let digest = move || Ok(std::fs::File::open(path).and_then(file_digest).ok());
        let digest = in_background(&*self.catalog.platform, digest).await;
        mark.options == self.slot.config.options_digest()
            && matches!(digest, Ok(Some(digest)) if format!("{digest:016x}") == mark.bytes)
    }

    async fn poll_file(&self, settle: Duration) {
        let mut stamp = self.origin.file_stamp();
        if stamp == self.slot.status().source_stamp && stamp.is_some() {
            return;
        }
        loop {
            sleep(settle).await;
            let later = self.origin.file_stamp();
            if std::mem::replace(&mut stamp, later) == stamp {
                break;
            }
        }
        self.slot.status().source_stamp = stamp;
        if self.apply(Input::Source).await.is_err_and(|error| error.is_out_of_memory()) {
            sleep(MEMORY_PAUSE).await;
        }
    }

    async fn poll_remote(&self, poll: u64) {
        let is_trusted = |stamp: &Stamp| {
            matches!(stamp, Stamp::Remote { etag: Some(_), .. }) || !poll.is_multiple_of(DATE_TRUSTED_POLLS)
        };
        let known = self.slot.status().source_stamp.clone().filter(is_trusted);
        let began_after = self.catalog.replica.head();
        match self.catalog.sources.open_if_changed(&self.origin, known.as_ref()).await {
            Ok(None) => self.slot.status().source_is_good(self.catalog.platform.now()),
            Ok(Some(opened)) => drop(self.apply(Input::OpenedSource(opened, began_after)).await),
            // The next poll is the retry.
            Err(error) => {
                let error = Error::Load(LoadError::Source(self.origin.to_string(), error));
                let mut status = self.slot.status();
                status.record_failure(&error, self.slot.config.edge, self.catalog.platform.now());
                status.source_is_bad(&error);
            }
        }
    }

    async fn apply(&self, input: Input) -> Result<(), Error> {
        let claim = Claim::when_free(&self.catalog, &self.slot.name).await?;
        let request =
            Rebuild { edge: self.slot.config.edge, only_if_source_changed: true, ..Rebuild::default() };
        let result = rebuild(claim, input, request).await;
        // A server may send a bad body once under a good validator; a file stays as it is.
        if result.as_ref().is_err_and(|error| error.is_retryable() || self.is_remote()) {
            self.slot.status().source_stamp = None;
        }
        result.map(drop)
    }
}
