//! The right to change a set's list, which one task on a replica has at a time.
//!
//! A permit is no lock. A second request is refused at once, and lookups, edits and loads ignore it.

use std::sync::Arc;
use std::time::Duration;

use super::error::Error;
use super::feed::Feed;
use super::registry::Feeds;
use crate::audit::Trail;
use crate::log::{Clearing, Generation, ListAction, ListChange, LogLimits, SetRecord, State};
use crate::replica::{CATCH_UP_TIMEOUT, Replica, VISIBLE_TIMEOUT, View};
use crate::set::{List, SetName};

const RETRY_PAUSE: Duration = Duration::from_millis(50);

pub(crate) struct WritePermit {
    feeds: Arc<Feeds>,
    feed: Arc<Feed>,
    /// Nobody awaits the outcome, so even a set that never came to be must stay to show it.
    pub(crate) unattended: bool,
    /// memberd has started the change itself.
    pub(super) is_own: bool,
    pub(crate) trail: Trail,
}

impl WritePermit {
    /// The set need not exist yet.
    pub(crate) fn new(feeds: &Arc<Feeds>, name: &SetName) -> Result<Self, Error> {
        let feed = feeds.begin_change(name)?;
        feed.progress.start(None);
        Ok(Self { feeds: feeds.clone(), feed, unattended: false, is_own: false, trail: Trail::default() })
    }

    /// Waits for the permit. A change that memberd starts itself has nobody to try it again.
    pub(super) async fn when_free(feeds: &Arc<Feeds>, name: &SetName) -> Result<Self, Error> {
        loop {
            match Self::new(feeds, name) {
                Err(Error::Busy) => tokio::time::sleep(RETRY_PAUSE).await,
                Err(error) => return Err(error),
                Ok(mut permit) => {
                    permit.is_own = true;
                    return Ok(permit);
                }
            }
        }
    }

    /// Refuses a set whose source cannot be read on request.
    pub(crate) fn check_source(&self) -> Result<(), Error> {
        self.feed.config.can_be_read_again().then_some(()).ok_or(Error::NoSource)
    }

    pub(crate) fn has_allowlists(&self) -> bool {
        !self.feed.config.allowlists.is_empty()
    }

    pub(super) fn feeds(&self) -> &Feeds {
        &self.feeds
    }

    pub(super) fn feed(&self) -> &Feed {
        &self.feed
    }

    pub(super) fn replica(&self) -> &Replica {
        self.feeds.replica()
    }

    /// The list that `record` names, if this replica has loaded it.
    pub(super) fn loaded(&self, record: &SetRecord) -> Option<Arc<List>> {
        self.replica().view().set(self.feed.name.as_str())?.loaded(record).cloned()
    }

    /// Like [`loaded`](Self::loaded), but waits a little for a list that is still loading.
    pub(super) async fn wait_until_loaded(&self, record: &SetRecord) -> Option<Arc<List>> {
        let has_settled = |view: &View| {
            let set = view.set(self.feed.name.as_str());
            set.is_none_or(|set| set.loaded(record).is_some() || !set.is_loading_list())
        };
        self.replica().wait(CATCH_UP_TIMEOUT, has_settled).await;
        self.loaded(record)
    }

    /// Which edits a change may drop. `asked` is the generation up to which the request drops them.
    pub(super) fn clearing(&self, asked: Option<Generation>) -> Clearing {
        let view = self.replica().view();
        let layer = view.set(self.feed.name.as_str()).and_then(|set| set.layer());
        let ended = layer.filter(|layer| layer.edits.in_force(self.replica().now()).next().is_none());
        Clearing { asked, ended: ended.map(|layer| layer.last.generation) }
    }

    /// Commits an `action` that was decided on the entry `basis`, and that makes `list` live. Returns the new
    /// entry, or `None` if the set has changed since `basis`, so that the caller must decide again.
    pub(super) async fn commit(
        &self,
        basis: &State,
        action: ListAction,
        list: Option<Arc<List>>,
        clear_edits: Option<Generation>,
    ) -> Result<Option<State>, Error> {
        let (replica, settings, set) = (self.replica(), self.feeds.settings(), &self.feed.name);
        let keep = if replica.store().is_durable() { settings.keep } else { 1 };
        let change = ListChange {
            set: set.clone(),
            basis: basis.revision(set),
            action,
            clearing: self.clearing(clear_edits),
            limits: LogLimits { max_sets: settings.max_sets, keep },
        };
        let changes_answers = list.is_some() || clear_edits.is_some();
        let committed = replica.change_list(change, list).await?;
        // A list goes live only with its edits, which may still be loading.
        if changes_answers && let Some(State { generation, .. }) = committed {
            let is_loading = |view: &View| view.set(set.as_str()).is_some_and(|set| set.is_loading_edits());
            let has_settled = |view: &View| view.has_edits_of(set.as_str(), generation) || !is_loading(view);
            replica.wait(VISIBLE_TIMEOUT, has_settled).await;
        }
        Ok(committed)
    }
}

impl Drop for WritePermit {
    fn drop(&mut self) {
        self.feed.set_changing(false);
        if !self.unattended && !self.feeds.is_stored(self.feed.name.as_str()) {
            self.feeds.forget_if_unused(&self.feed.name);
        }
    }
}
