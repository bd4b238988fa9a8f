//! Applying one set's sources unasked, when one has changed.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{join, join_all};
use tokio::time::sleep;

use super::status::Status;
use super::{Error, Feed, Feeds, Input, Rebuild, WritePermit, keep, rebuild};
use crate::build::{LoadError, OpenSource, file_digest, in_background};
use crate::log::SetRecord;
use crate::source::{Origin, Role, Source, Stamp};

/// A file has stopped changing when it has been still for the watch interval, within these bounds.
const MIN_SETTLE: Duration = Duration::from_secs(1);
const MAX_SETTLE: Duration = Duration::from_secs(5);
/// A date hides a return to an older file, and a refused body may be mended under the same `ETag`. So now
/// and then such a source is fetched regardless.
const TRUSTED_POLLS: u64 = 10;
/// Another set's rebuild may have had the memory, but finding out costs a whole read.
const MEMORY_PAUSE: Duration = Duration::from_secs(60);
/// The longest pause between attempts at a set that has no list yet.
const LONGEST_RETRY: Duration = Duration::from_secs(300);

#[derive(Clone)]
pub(super) struct Watcher {
    pub(super) feeds: Arc<Feeds>,
    pub(super) feed: Arc<Feed>,
    /// A set's lists and its allowlists are each applied by themselves.
    role: Role,
}

impl Watcher {
    pub(super) fn new(feeds: &Arc<Feeds>, feed: Arc<Feed>) -> Self {
        Self { feeds: feeds.clone(), feed, role: Role::Member }
    }

    /// A watcher for each set that has a source.
    pub(super) fn all(feeds: &Arc<Feeds>) -> Vec<Self> {
        let with_sources = feeds.all().into_iter().filter(|feed| feed.config.has_sources());
        with_sources.map(|feed| Self::new(feeds, feed)).collect()
    }

    pub(super) async fn first_look(&self) -> Result<(), Error> {
        let listed = if self.sources().is_empty() { Ok(()) } else { self.look().await };
        let allowlists = self.for_allowlists();
        // If no allowlist is configured, the allowlists that the log has are dropped.
        let is_logged = self.record().is_some_and(|record| record.allowlists.is_some());
        let is_applied = self.feed.status().sources(Role::Exception).checked.is_some();
        if is_applied || (allowlists.sources().is_empty() && !is_logged) {
            return listed;
        }
        listed.and(allowlists.look().await)
    }

    /// Returns when there is nothing to watch, or the set has another configuration.
    pub(super) async fn watch(self) {
        self.retry_until_loaded().await;
        join(self.for_allowlists().poll_forever(), self.poll_forever()).await;
    }

    /// A set that the server did not wait for is tried until it has a list, even if it is not watched.
    async fn retry_until_loaded(&self) {
        let Self { feeds, feed, .. } = self;
        let can_be_tried = feed.may_be_late && !self.sources().is_empty() && feed.config.can_be_read_again();
        let longest = feed.config.watch.map_or(LONGEST_RETRY, |interval| interval.min(LONGEST_RETRY));
        let mut pause = Duration::from_secs(1);
        let is_missing = || feeds.is_current(feed) && feed.is_expected() && self.record().is_none();
        while can_be_tried && is_missing() {
            sleep(pause.min(longest)).await;
            pause = longest.min(2 * pause);
            if is_missing() {
                let _ = self.look().await;
            }
        }
    }

    /// The permit for the set, unless its configuration is no longer this watcher's.
    pub(super) async fn permit(&self) -> Result<WritePermit, Error> {
        let permit = WritePermit::when_free(&self.feeds, &self.feed.name).await?;
        if std::ptr::eq(permit.feed(), &*self.feed) { Ok(permit) } else { Err(Error::Superseded) }
    }

    fn for_allowlists(&self) -> Self {
        Self { role: Role::Exception, ..self.clone() }
    }

    fn sources(&self) -> &[Source] {
        self.feed.config.sources_of(self.role)
    }

    fn record(&self) -> Option<SetRecord> {
        self.feeds.replica().log().set(self.feed.name.as_str()).cloned()
    }

    /// While a rollback holds the list, its sources are not even looked at. So a change is seen afterwards.
    pub(super) fn is_held(&self) -> bool {
        let replica = self.feeds.replica();
        let record = replica.log().sets.get(&self.feed.name).cloned();
        self.role == Role::Member && record.is_some_and(|record| record.hold(replica.now()).is_some())
    }

    async fn look(&self) -> Result<(), Error> {
        if self.is_held() {
            return Ok(());
        }
        self.note_files(self.file_stamps().await);
        if self.role == Role::Member && self.file_is_as_applied().await {
            self.feed.status().source_is_good(self.role, self.feeds.replica().platform().now());
            return Ok(());
        }
        self.apply(Input::Source).await
    }

    async fn poll_forever(&self) {
        let (Some(interval), [_, ..]) = (self.feed.config.watch, self.sources()) else { return };
        for poll in 1u64.. {
            sleep(interval).await;
            if !self.feeds.is_current(&self.feed) {
                return;
            }
            if self.is_held() {
                continue;
            }
            self.notice_dropped_allowlists();
            if self.files_have_changed().await {
                self.apply_files(interval.clamp(MIN_SETTLE, MAX_SETTLE)).await;
            } else if self.is_renewal_due() {
                let _ = self.apply(Input::Source).await;
            } else if self.sources().iter().any(|source| source.origin.is_remote()) {
                self.poll_remotes(poll).await;
            }
        }
    }

    /// Whether a good source that is to be kept should be read, only so that the log knows it to be good.
    fn is_renewal_due(&self) -> bool {
        let (Some(record), Role::Member) = (self.record(), self.role) else { return false };
        let now = keep::millis(self.feeds.replica().platform().now());
        let is_due = |(index, source): (usize, &Source)| {
            let is_due = |max_age| {
                let mark = record.part(self.role, &self.feed.config.source_id(self.role, index));
                mark.is_some_and(|mark| keep::is_due(mark, max_age, now))
            };
            source.kept_for.is_some_and(is_due) && !self.is_kept(index)
        };
        let has_failed = self.feed.status().sources(self.role).failure.is_some();
        !has_failed && self.sources().iter().enumerate().any(is_due)
    }

    /// Whether this replica's last rebuild kept the source at `index`.
    fn is_kept(&self, index: usize) -> bool {
        self.feed.status().sources(self.role).parts.get(index).is_some_and(|part| part.failure.is_some())
    }

    fn can_keep(&self, index: usize) -> bool {
        let now = self.feeds.replica().platform().now();
        self.role == Role::Member
            && keep::fresh_mark(&self.feed.config, self.record().as_ref(), index, now).is_some()
    }

    /// A replica that has no allowlists may have written a version without them.
    fn notice_dropped_allowlists(&self) {
        if self.role == Role::Exception && self.record().is_some_and(|record| record.allowlists.is_none()) {
            let mut status = self.feed.status();
            let allowlists = status.sources(self.role);
            if allowlists.failure.is_none() {
                allowlists.stamps.clear();
            }
        }
    }

    /// Whether the set's one file has the bytes that the log has applied. Then a restart needs no build.
    async fn file_is_as_applied(&self) -> bool {
        let mark = self.record().and_then(|record| record.source);
        // A source that is to be kept is always read, since the log must learn that it is good.
        let ([source @ Source { kept_for: None, .. }], Some(mark)) = (self.sources(), mark) else {
            return false;
        };
        let (Origin::File(path), Some(Stamp::File(_))) =
            (source.origin.clone(), source.origin.file_stamp().await)
        else {
            return false;
        };
        let digest = move || Ok(std::fs::File::open(path).and_then(file_digest).ok());
        let digest = in_background(&**self.feeds.replica().platform(), digest).await;
        mark.options == self.feed.config.options_digest()
            && matches!(digest, Ok(Some(digest)) if format!("{digest:016x}") == mark.bytes)
    }

    /// A stamp for each source, and `None` for a remote source.
    async fn file_stamps(&self) -> Vec<Option<Stamp>> {
        join_all(self.sources().iter().map(|source| source.origin.file_stamp())).await
    }

    fn known_stamp(&self, index: usize) -> Option<Stamp> {
        self.feed.status().sources(self.role).stamps.get(index).cloned().flatten()
    }

    /// Notes the files as they are about to be read, and keeps what is known of the remote sources.
    fn note_files(&self, stamps: Vec<Option<Stamp>>) {
        let sources = self.sources().iter().enumerate().zip(stamps);
        let stamps = sources.map(
            |((index, source), stamp)| {
                if source.origin.is_remote() { self.known_stamp(index) } else { stamp }
            },
        );
        let stamps = stamps.collect();
        self.feed.status().sources(self.role).stamps = stamps;
    }

    async fn files_have_changed(&self) -> bool {
        let mut sources = self.sources().iter().enumerate().zip(self.file_stamps().await);
        sources.any(|((index, source), stamp)| {
            let is_still_kept = || self.is_kept(index) && self.can_keep(index);
            let has_changed = stamp != self.known_stamp(index) || (stamp.is_none() && !is_still_kept());
            !source.origin.is_remote() && has_changed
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
        let began_after = self.feeds.replica().log().revision(&self.feed.name);
        let sources = self.sources();
        for (index, source) in sources.iter().enumerate().filter(|(_, source)| source.origin.is_remote()) {
            let was_kept = self.is_kept(index);
            let is_trusted = |stamp: &Stamp| {
                let is_doubtful = was_kept || matches!(stamp, Stamp::Remote { etag: None, .. });
                !is_doubtful || !poll.is_multiple_of(TRUSTED_POLLS)
            };
            let known = self.known_stamp(index).filter(is_trusted);
            let asked = self.feeds.replica().platform().now();
            match self.feeds.sources().open_if_changed(&source.origin, known.as_ref()).await {
                Ok(None) => {}
                Ok(Some(opened)) => {
                    let stamp = opened.stamp.clone();
                    let input = Input::OpenedSource(OpenSource { index, opened }, began_after, asked);
                    // A body that is refused twice must not cost a read of all the sources at every poll.
                    if self.apply(input).await.is_ok()
                        && was_kept
                        && self.is_kept(index)
                        && let Some(known) = self.feed.status().sources(self.role).stamps.get_mut(index)
                    {
                        *known = stamp;
                    }
                    return;
                }
                Err(_) if self.can_keep(index) && was_kept => {}
                Err(_) if self.can_keep(index) => return drop(self.apply(Input::Source).await),
                // The next poll is the retry.
                Err(error) => {
                    let error = LoadError::Source(source.origin.to_string(), error);
                    let mut error = Error::Load(LoadError::InSource(index, error.into())).of_role(self.role);
                    if source.kept_for.is_some() {
                        let obstacle = keep::why_not_fresh(&self.feed.config, self.record().as_ref(), index);
                        error = Error::NotKept(error.into(), obstacle);
                    }
                    let mut status = self.feed.status();
                    status.record_failure(
                        &error,
                        self.feed.config.edge,
                        self.feeds.replica().platform().now(),
                    );
                    if !self.has_lasting_failure(&mut status) {
                        status.source_is_bad(self.role, &error);
                    }
                    return;
                }
            }
        }
        let mut status = self.feed.status();
        if !self.has_lasting_failure(&mut status) {
            status.source_is_good(self.role, self.feeds.replica().platform().now());
        }
    }

    /// A bad file stays bad until it changes, whatever the remote sources do.
    fn has_lasting_failure(&self, status: &mut Status) -> bool {
        let status = status.sources(self.role);
        status.failure.is_some()
            && status.failed_index.is_some_and(|index| !self.sources()[index].origin.is_remote())
    }

    async fn apply(&self, input: Input) -> Result<(), Error> {
        let input = if self.role == Role::Exception { Input::Allowlists } else { input };
        if self.role == Role::Exception && self.record().is_none() {
            // A first list may be on its way from a replica that read the allowlists earlier, so they stay due.
            self.feed.status().sources(self.role).stamps.clear();
            return Ok(());
        }
        let permit = self.permit().await?;
        let request =
            Rebuild { edge: self.feed.config.edge, only_if_source_changed: true, ..Rebuild::default() };
        // A panic in any other task ends the process. A bad feed would do so on every replica at once.
        let Ok(result) = AssertUnwindSafe(rebuild(permit, input, request)).catch_unwind().await else {
            let mut status = self.feed.status();
            status.record_failure(
                &Error::Panicked,
                self.feed.config.edge,
                self.feeds.replica().platform().now(),
            );
            status.source_is_bad(self.role, &Error::Panicked);
            return Err(Error::Panicked);
        };
        result.map(drop).inspect_err(|error| self.forget_stamps_after(error))
    }

    /// Has the next poll try again, unless that would fail in the same way.
    fn forget_stamps_after(&self, error: &Error) {
        let sources = self.sources();
        let mut status = self.feed.status();
        if self.role == Role::Member && matches!(error, Error::Allowlist(_)) {
            // The list is tried again once the allowlists are found good.
            status.sources(Role::Exception).stamps.clear();
        }
        // A server may send a bad body once under a good validator; a file stays as it is.
        let may_be_remote =
            error.source_index(self.role).is_none_or(|index| sources[index].origin.is_remote());
        for (source, stamp) in sources.iter().zip(&mut status.sources(self.role).stamps) {
            if error.is_retryable() || (may_be_remote && source.origin.is_remote()) {
                *stamp = None;
            }
        }
    }
}
