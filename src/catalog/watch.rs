//! Applying one set's sources unasked, when one has changed.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::sleep;

use super::status::Status;
use super::{Catalog, Claim, Error, Input, Rebuild, Slot, rebuild};
use crate::build::{LoadError, OpenSource, file_digest, in_background};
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
}

impl Watcher {
    /// One for each set that has a source.
    pub(super) fn all(catalog: &Arc<Catalog>) -> Vec<Self> {
        let slots = catalog.replica.slots.all();
        let with_sources = slots.values().filter(|slot| !slot.config.sources.is_empty());
        with_sources.map(|slot| Self { catalog: catalog.clone(), slot: slot.clone() }).collect()
    }

    pub(super) async fn first_look(&self) -> Result<(), Error> {
        self.note_files(self.file_stamps().await);
        if self.file_is_as_applied().await {
            self.slot.status().source_is_good(self.catalog.platform.now());
            return Ok(());
        }
        self.apply(Input::Source).await
    }

    /// Returns at once unless the sources are to be watched.
    pub(super) async fn watch(self) {
        let Some(interval) = self.slot.config.watch else { return };
        for poll in 1u64.. {
            sleep(interval).await;
            if self.files_have_changed().await {
                self.apply_files(interval.clamp(MIN_SETTLE, MAX_SETTLE)).await;
            } else if self.slot.config.has_remote_source() {
                self.poll_remotes(poll).await;
            }
        }
    }

    /// Spares a restart the build.
    async fn file_is_as_applied(&self) -> bool {
        let head = self.catalog.replica.head();
        let mark = head.sets.get(&self.slot.name).and_then(|record| record.source.as_ref());
        let ([source], Some(mark)) = (&self.slot.config.sources[..], mark) else { return false };
        let (Origin::File(path), Some(Stamp::File(_))) =
            (source.origin.clone(), source.origin.file_stamp().await)
        else {
            return false;
        };
        let digest = move || Ok(std::fs::File::open(path).and_then(file_digest).ok());
        let digest = in_background(&*self.catalog.platform, digest).await;
        mark.options == self.slot.config.options_digest()
            && matches!(digest, Ok(Some(digest)) if format!("{digest:016x}") == mark.bytes)
    }

    /// One for each source, and `None` for those that are remote.
    async fn file_stamps(&self) -> Vec<Option<Stamp>> {
        join_all(self.slot.config.sources.iter().map(|source| source.origin.file_stamp())).await
    }

    fn known_stamp(&self, index: usize) -> Option<Stamp> {
        self.slot.status().source_stamps.get(index).cloned().flatten()
    }

    /// Notes the files as they are about to be read, and keeps what is known of the remote sources.
    fn note_files(&self, stamps: Vec<Option<Stamp>>) {
        let sources = self.slot.config.sources.iter().enumerate().zip(stamps);
        let stamps = sources.map(
            |((index, source), stamp)| {
                if source.origin.is_remote() { self.known_stamp(index) } else { stamp }
            },
        );
        let stamps = stamps.collect();
        self.slot.status().source_stamps = stamps;
    }

    async fn files_have_changed(&self) -> bool {
        let mut sources = self.slot.config.sources.iter().enumerate().zip(self.file_stamps().await);
        sources.any(|((index, source), stamp)| {
            !source.origin.is_remote() && (stamp.is_none() || stamp != self.known_stamp(index))
        })
    }

    async fn apply_files(&self, settle: Duration) {
        let mut stamps = self.file_stamps().await;
        loop {
            sleep(settle).await;
            let later = self.file_stamps().await;
            if std::mem::replace(&mut stamps, later) == stamps {
                break;
            }
        }
        self.note_files(stamps);
        if self.apply(Input::Source).await.is_err_and(|error| error.is_out_of_memory()) {
            sleep(MEMORY_PAUSE).await;
        }
    }

    async fn poll_remotes(&self, poll: u64) {
        let is_trusted = |stamp: &Stamp| {
            !matches!(stamp, Stamp::Remote { etag: None, .. }) || !poll.is_multiple_of(DATE_TRUSTED_POLLS)
        };
        let began_after = self.catalog.replica.head();
        let sources = &self.slot.config.sources;
        for (index, source) in sources.iter().enumerate().filter(|(_, source)| source.origin.is_remote()) {
            let known = self.known_stamp(index).filter(is_trusted);
            match self.catalog.sources.open_if_changed(&source.origin, known.as_ref()).await {
                Ok(None) => {}
                Ok(Some(opened)) => {
                    return drop(
                        self.apply(Input::OpenedSource(OpenSource { index, opened }, began_after)).await,
                    );
                }
                // The next poll is the retry.
                Err(error) => {
                    let error = LoadError::Source(source.origin.to_string(), error);
                    let error = Error::Load(LoadError::InSource(index, error.into()));
                    let mut status = self.slot.status();
                    status.record_failure(&error, self.slot.config.edge, self.catalog.platform.now());
                    if !self.has_lasting_failure(&status) {
                        status.source_is_bad(&error);
                    }
                    return;
                }
            }
        }
        let mut status = self.slot.status();
        if !self.has_lasting_failure(&status) {
            status.source_is_good(self.catalog.platform.now());
        }
    }

    /// A bad file stays bad until it changes, whatever the remote sources do.
    fn has_lasting_failure(&self, status: &Status) -> bool {
        let at_fault = status.failed_source.filter(|_| status.source_failure.is_some());
        at_fault.is_some_and(|index| !self.slot.config.sources[index].origin.is_remote())
    }

    async fn apply(&self, input: Input) -> Result<(), Error> {
        let claim = Claim::when_free(&self.catalog, &self.slot.name).await?;
        let request =
            Rebuild { edge: self.slot.config.edge, only_if_source_changed: true, ..Rebuild::default() };
        let result = rebuild(claim, input, request).await;
        result.map(drop).inspect_err(|error| self.forget_stamps_after(error))
    }

    /// Has the next poll try again, unless that would fail in the same way.
    fn forget_stamps_after(&self, error: &Error) {
        let sources = &self.slot.config.sources;
        // A server may send a bad body once under a good validator; a file stays as it is.
        let may_be_remote = error.source_index().is_none_or(|index| sources[index].origin.is_remote());
        for (source, stamp) in sources.iter().zip(&mut self.slot.status().source_stamps) {
            if error.is_retryable() || may_be_remote && source.origin.is_remote() {
                *stamp = None;
            }
        }
    }
}
