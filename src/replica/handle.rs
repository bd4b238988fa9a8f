//! The replica as its clients have it: a view to read, and a driver to ask.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::{ArcSwap, Guard};
use futures_util::future::try_join_all;
use tokio::sync::futures::Notified;
use tokio::sync::mpsc::UnboundedSender;
use tokio::sync::{Notify, oneshot};
use tokio::time::{Instant, timeout};

use super::error::Error;
use super::machine::{Served, Usage, View};
use super::message::{Commit, Committed, Message, Observer, Pace};
use super::settings::{Dependencies, Selection, Settings};
use crate::budget::Budget;
use crate::edits::Time;
use crate::log::{Change, Generation, ListChange, State};
use crate::planted::{Fault, is_planted};
use crate::set::{List, Live};
use crate::store::{Store, StoreError};
use crate::sys::{Platform, protect_lookups};

/// How long a request waits for this replica to catch up with the log.
pub(crate) const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(3);
/// How long a request waits for its own commit to be served.
pub(crate) const VISIBLE_TIMEOUT: Duration = Duration::from_secs(30);
/// A writer that takes longer than this from an upload to its commit must give up, because of the sweep.
pub(crate) const MAX_PUBLISH_TIME: Duration = Duration::from_secs(6 * 3600);
/// How often a request that waits for a generation asks for a poll.
const ASK_EVERY: Duration = Duration::from_millis(100);
/// How many requests for objects one job has under way at a time.
pub(super) const REQUESTS_AT_ONCE: usize = 32;

pub(crate) struct Replica {
    settings: Settings,
    world: Dependencies,
    view: ArcSwap<View>,
    changed: Notify,
    needs_room: Notify,
    driver: UnboundedSender<Message>,
    started: Instant,
}

impl Replica {
    pub(super) fn new(
        settings: Settings,
        world: Dependencies,
        view: View,
        driver: UnboundedSender<Message>,
    ) -> Self {
        let (changed, needs_room) = Default::default();
        Self {
            settings,
            world,
            view: ArcSwap::from_pointee(view),
            changed,
            needs_room,
            driver,
            started: Instant::now(),
        }
    }

    pub(crate) fn settings(&self) -> &Settings {
        &self.settings
    }

    pub(crate) fn store(&self) -> &Store {
        &self.world.store
    }

    pub(crate) fn platform(&self) -> &Arc<dyn Platform> {
        &self.world.platform
    }

    pub(crate) fn memory(&self) -> &Arc<Budget> {
        &self.world.memory
    }

    #[inline]
    pub(crate) fn now(&self) -> Time {
        self.platform().now().into()
    }

    pub(crate) fn started(&self) -> Instant {
        self.started
    }

    pub(crate) fn nonce(&self) -> u32 {
        self.platform().random() as u32
    }

    /// The guard must not be held across an await.
    #[inline]
    pub(crate) fn view(&self) -> Guard<Arc<View>> {
        self.view.load()
    }

    /// The newest entry that this replica knows of.
    pub(crate) fn log(&self) -> State {
        self.view().log.clone()
    }

    /// Runs `read` on one version of a set. It takes no lock, and does not go through the driver.
    #[inline]
    pub(crate) fn with_served<R>(
        &self,
        name: &str,
        read: impl FnOnce(&Arc<Usage>, &Served) -> R,
    ) -> Result<R, Error> {
        let view = self.view();
        if view.is_too_stale(Instant::now) {
            return Err(Error::TooStale);
        }
        let Some(set) = view.set(name) else {
            return self.check_served(name).and(Err(Error::UnknownSet(name.into())));
        };
        Ok(read(set.usage(), set.served().ok_or_else(|| Error::NotLoaded(name.into()))?))
    }

    pub(crate) fn is_too_stale(&self) -> bool {
        self.view().is_too_stale(Instant::now)
    }

    /// Refuses a set that is left to other replicas.
    pub(crate) fn check_served(&self, name: &str) -> Result<(), Error> {
        match self.selection() {
            selection if selection.serves(name) => Ok(()),
            selection if selection.dropped.contains(name) => Err(Error::Dropped(name.into())),
            _ => Err(Error::NotServed(name.into())),
        }
    }

    pub(crate) fn selection(&self) -> Arc<Selection> {
        self.view().selection.clone()
    }

    /// Returns once the sets that `selection` leaves out are no longer served. Others may still be loading.
    pub(crate) async fn select(&self, selection: Selection) {
        self.ask(|reply| Message::Select(selection, reply)).await;
    }

    /// Returns once `holds`, which is tried on each new view.
    pub(crate) async fn until(&self, mut holds: impl FnMut(&View) -> bool) {
        loop {
            let changed = self.changed.notified();
            if holds(&self.view()) {
                return;
            }
            changed.await;
        }
    }

    /// Like [`until`](Self::until), but gives up after `patience`, and then returns false.
    pub(crate) async fn wait(&self, patience: Duration, mut holds: impl FnMut(&View) -> bool) -> bool {
        let holds_already = holds(&self.view());
        // The box keeps the futures of requests small. Most of them never wait.
        holds_already || Box::pin(timeout(patience, self.until(holds))).await.is_ok()
    }

    /// Returns once the set is at least as new as the log's entry `generation`.
    pub(crate) async fn catch_up(&self, name: &str, generation: Generation) -> Result<(), Error> {
        let deadline = Instant::now() + CATCH_UP_TIMEOUT;
        let has_reached = |view: &View| !view.selection.serves(name) || view.has_reached(name, generation);
        while !has_reached(&self.view()) {
            if !self.store().is_durable() || Instant::now() >= deadline {
                return Err(Error::Behind(generation));
            }
            self.send(Message::Poll(Pace::Shared, oneshot::channel().0));
            self.wait(ASK_EVERY, has_reached).await;
        }
        Ok(())
    }

    /// A generation that has every write which was acknowledged, on any replica, before this call.
    pub(crate) async fn latest(&self) -> Result<Generation, Error> {
        if !is_planted(Fault::LatestWithoutPoll) {
            let late =
                || StoreError::Unavailable("it did not answer in time to tell the latest generation".into());
            timeout(CATCH_UP_TIMEOUT, self.poll(Pace::Shared)).await.map_err(|_| late())??;
        }
        Ok(self.view().log.generation)
    }

    /// The version of each of `names` at one point of the log. A set that is not served has `None`.
    pub(crate) async fn at_one_moment(&self, names: &[&str]) -> Result<Vec<Option<Arc<Live>>>, Error> {
        let mut lives = None;
        let agree = |view: &View| {
            lives = view.at_one_moment(names);
            lives.is_some()
        };
        self.wait(CATCH_UP_TIMEOUT, agree).await;
        lives.ok_or(Error::SetsApart)
    }

    /// Returns the store's newest entry. The versions that it names may still be loading.
    pub(crate) async fn sync(&self) -> Result<State, StoreError> {
        self.poll(Pace::Now).await?;
        Ok(self.log())
    }

    /// Makes `change` durable, and serves `list`, which is the list that the change makes live.
    ///
    /// Returns the new entry. `None` means that the set has changed since the change was decided, so the caller
    /// must decide again. After a store error the change may yet take effect. After any other it cannot.
    pub(crate) async fn change_list(
        &self,
        change: ListChange,
        list: Option<Arc<List>>,
    ) -> Result<Option<State>, Error> {
        let written = list.map(|list| (change.set.clone(), list));
        let committed = self.commit(Commit { written, ..Change::List(change.into()).into() }).await?;
        Ok(committed.after)
    }

    pub(crate) fn observe(&self, observer: Arc<dyn Observer>) {
        self.send(Message::Observe(observer));
    }

    pub(super) async fn poll(&self, pace: Pace) -> Result<(), StoreError> {
        if self.store().is_durable() {
            self.ask(|reply| Message::Poll(pace, reply)).await?;
        }
        Ok(())
    }

    /// Appends a manifest, and then deletes the objects that it has dropped.
    pub(super) async fn commit(&self, commit: Commit) -> Result<Committed, Error> {
        let committed = self.ask(|reply| Message::Commit(commit, reply)).await?;
        if let Committed { before, after: Some(after), .. } = &committed
            && let Err(error) = self.prune(before, after).await
        {
            tracing::warn!(%error, "old versions could not be pruned; a later sweep will take them");
        }
        Ok(committed)
    }

    async fn prune(&self, before: &State, after: &State) -> Result<(), StoreError> {
        let dropped = before.objects_beyond(after);
        if !dropped.is_empty() {
            // If a checkpoint was lost during its commit, what it replaced is the only copy of those edits.
            self.require(&after.objects_beyond(before)).await?;
        }
        for objects in dropped.chunks(REQUESTS_AT_ONCE) {
            try_join_all(objects.iter().map(|object| self.store().delete(object))).await?;
        }
        Ok(())
    }

    /// Fails unless the store has each of `objects`.
    pub(super) async fn require(&self, objects: &[String]) -> Result<(), StoreError> {
        for objects in objects.chunks(REQUESTS_AT_ONCE) {
            self.store().require(objects).await?;
        }
        Ok(())
    }

    pub(super) async fn ask<R>(&self, message: impl FnOnce(oneshot::Sender<R>) -> Message) -> R {
        let (reply, answer) = oneshot::channel();
        self.send(message(reply));
        answer.await.expect("the driver answers for as long as the process runs")
    }

    pub(super) fn send(&self, message: Message) {
        let _ = self.driver.send(message);
    }

    pub(super) fn publish(&self, view: View) {
        if view.sets().any(|(_, set)| set.served().is_some()) {
            protect_lookups();
        }
        self.view.store(Arc::new(view));
        self.changed.notify_waiters();
    }

    /// Completes when a load of edits lacks memory, so that waiting requests let go of their old versions.
    pub(super) fn room_is_needed(&self) -> Notified<'_> {
        self.needs_room.notified()
    }

    pub(super) fn ask_for_room(&self) {
        self.needs_room.notify_waiters();
    }
}
