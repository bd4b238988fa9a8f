//! Applying sources unasked: at the start, on a signal, and when they change.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use tokio::time::sleep;

use super::{Catalog, Claim, Error, Input, Rebuild, Set};
use crate::build::{LoadError, file_digest, in_background};
use crate::source::{Fetch, Opened, Origin, Stamp};

/// A file has stopped changing when it has been still for the watch interval, within these bounds.
const MIN_SETTLE: Duration = Duration::from_secs(1);
const MAX_SETTLE: Duration = Duration::from_secs(5);
/// A date hides a return to an older file, so now and then the source is fetched regardless.
const DATE_TRUSTED_POLLS: u64 = 10;
/// Another set's rebuild may have had the memory, but finding out costs a whole read.
const MEMORY_PAUSE: Duration = Duration::from_secs(60);

impl Catalog {
    /// Loads the store and the sources, and leaves tasks following both.
    /// An error means that some set has nothing to serve.
    pub(crate) async fn start(self: &Arc<Self>) -> Result<(), (String, crate::message::Message)> {
        self.first_sync().await.map_err(|error| ("the store".into(), error.message()))?;
        tokio::spawn(self.clone().follow());
        for set in self.sets.load_full().values() {
            let Some(origin) = set.config.source.clone() else { continue };
            set.set_source_stamp(origin.file_stamp());
            let watcher = Watcher { catalog: self.clone(), set: set.clone(), origin };
            let is_stored = || self.head().sets.contains_key(&set.name);
            // With a version to serve, readiness does not wait on somebody else's server.
            let deferred = is_stored() && watcher.is_remote();
            if !deferred
                && let Err(error) = watcher.first_look().await
                && !is_stored()
            {
                return Err((format!("the set {}", set.name), error.message().spell(set.config.edge).into()));
            }
            tokio::spawn(watcher.run(deferred));
        }
        self.started.store(true, Ordering::Release);
        Ok(())
    }

    /// Rebuilds every set that has a source, in turn. The outcomes go to the log and `/stats`.
    pub(crate) async fn rebuild_all(self: &Arc<Self>) {
        for (name, config) in &self.settings.sets {
            if config.source.as_ref().is_some_and(Origin::can_be_read_again)
                && let Ok(claim) = self.claim_when_free(name).await
            {
                let _ = claim
                    .rebuild(Input::Source(None), Rebuild { edge: config.edge, ..Rebuild::default() })
                    .await;
            }
        }
    }

    async fn claim_when_free(self: &Arc<Self>, name: &crate::store::SetName) -> Result<Claim, Error> {
        loop {
            match self.claim(name.clone()) {
                Err(Error::Busy) => sleep(Duration::from_millis(50)).await,
                claimed => return claimed,
            }
        }
    }
}

struct Watcher {
    catalog: Arc<Catalog>,
    set: Arc<Set>,
    origin: Origin,
}

impl Watcher {
    fn is_remote(&self) -> bool {
        matches!(self.origin, Origin::Http(..) | Origin::S3(_))
    }

    async fn run(self, first_look: bool) {
        if first_look {
            let _ = self.first_look().await;
        }
        let Some(interval) = self.set.config.watch else { return };
        for poll in 1u64.. {
            sleep(interval).await;
            if self.is_remote() {
                self.poll_remote(poll).await
            } else {
                self.poll_file(interval.clamp(MIN_SETTLE, MAX_SETTLE)).await
            }
        }
    }

    async fn first_look(&self) -> Result<(), Error> {
        if self.file_is_as_applied().await {
            self.set.note_source(None);
            return Ok(());
        }
        self.apply(None).await
    }

    /// Spares a restart the build.
    async fn file_is_as_applied(&self) -> bool {
        let head = self.catalog.head();
        let mark = head.sets.get(&self.set.name).and_then(|record| record.source.as_ref());
        let (Origin::File(path), Some(mark), Some(_)) = (self.origin.clone(), mark, self.origin.file_stamp())
        else {
            return false;
        };
        let digest = in_background(&crate::sys::System, move || {
            Ok(std::fs::File::open(path).and_then(file_digest).ok())
        })
        .await;
        mark.options == self.set.config.options_digest()
            && matches!(digest, Ok(Some(digest)) if format!("{digest:016x}") == mark.bytes)
    }

    async fn poll_file(&self, settle: Duration) {
        let mut stamp = self.origin.file_stamp();
        if stamp == self.set.source_stamp() && stamp.is_some() {
            return;
        }
        loop {
            sleep(settle).await;
            let later = self.origin.file_stamp();
            if std::mem::replace(&mut stamp, later) == stamp {
                break;
            }
        }
        self.set.set_source_stamp(stamp);
        if self.apply(None).await.is_err_and(|error| error.is_out_of_memory()) {
            sleep(MEMORY_PAUSE).await;
        }
    }

    async fn poll_remote(&self, poll: u64) {
        let is_trusted = |stamp: &Stamp| {
            matches!(stamp, Stamp::Remote { etag: Some(_), .. }) || !poll.is_multiple_of(DATE_TRUSTED_POLLS)
        };
        let known = self.set.source_stamp().filter(is_trusted);
        match self.catalog.network.open_if_changed(&self.origin, known.as_ref()).await {
            Ok(None) => self.set.note_source(None),
            Ok(opened) => drop(self.apply(opened).await),
            // The next poll is the retry.
            Err(error) => {
                let error = Error::Load(LoadError::Source(self.origin.to_string(), error));
                self.set.record(Err(&error), self.set.config.edge);
                self.set.note_source(Some(&error));
            }
        }
    }

    async fn apply(&self, opened: Option<Opened>) -> Result<(), Error> {
        let claim = self.catalog.claim_when_free(&self.set.name).await?;
        let request =
            Rebuild { only_if_source_changed: true, edge: self.set.config.edge, ..Rebuild::default() };
        let result = claim.rebuild_and_record(Input::Source(opened), &request).await;
        // A server may send a bad body once under a good validator; a file stays as it is.
        if result.as_ref().is_err_and(|error| error.is_retryable() || self.is_remote()) {
            self.set.set_source_stamp(None);
        }
        result.map(drop)
    }
}
