//! Keeping the live sets in step with the log: reading it, appending to it, and waiting for it.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant, SystemTime};

use super::describe::ErrorReport;
use super::set::LoadFailure;
use super::{Catalog, Error, Set, lock};
use crate::build::{LoadError, Reservation, in_background, read_snapshot_file};
use crate::set::Live;
use crate::snapshot::{Contents, Snapshot, SnapshotError};
use crate::source::Body;
use crate::store::{Entry, SetName, SetRecord, Store, StoreError, VersionRecord};

const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(3);
/// However many clients ask for a generation that does not exist, the store is polled no faster.
const MIN_POLL_GAP: Duration = Duration::from_millis(25);
const SWEEP_EVERY: Duration = Duration::from_secs(3600);

type Writing<'a> = tokio::sync::MutexGuard<'a, ()>;

pub(super) struct Contact {
    pub(super) last: Instant,
    pub(super) failure: Option<ErrorReport>,
}

impl Default for Contact {
    fn default() -> Self {
        Self { last: Instant::now(), failure: None }
    }
}

/// A snapshot with its share of the budget.
#[derive(Clone)]
pub(super) struct Loaded {
    pub(super) snapshot: Snapshot,
    pub(super) memory: Arc<Reservation>,
}

impl Loaded {
    /// Drops the keys if the set is to hold none. It copies the filter, so it may block.
    pub(super) fn for_set(
        mut snapshot: Snapshot,
        mut memory: Reservation,
        set: &Set,
    ) -> Result<Self, LoadError> {
        if set.config.approximate_only {
            snapshot = snapshot.without_keys().map_err(LoadError::allocation)?;
            memory.shrink_to(snapshot.size_bytes());
        }
        Ok(Self { snapshot, memory: Arc::new(memory) })
    }
}

impl Catalog {
    /// Loads what the store holds; or, if it is down, what the cache does.
    pub(super) async fn first_sync(&self) -> Result<(), Error> {
        let writing = self.writing.lock().await;
        let cached = self.store.as_ref().and_then(Store::cached_entry);
        let known = cached.as_ref().map_or(0, |entry| entry.generation);
        let newest = match self.poll(known).await {
            Err(error) if cached.is_none() => return Err(error),
            newest => newest.ok().flatten().or(cached),
        };
        if let Some(entry) = newest {
            self.apply(Arc::new(entry), &writing).await;
        }
        Ok(())
    }

    /// Polls for as long as the server runs.
    pub(super) async fn follow(self: Arc<Self>) {
        let Some(store) = &self.store else { return };
        let mut sweep_at = Instant::now();
        loop {
            let jittered = self.settings.poll.mul_f64(rand::random_range(0.8..1.0));
            let _ = tokio::time::timeout(jittered, self.hurry.notified()).await;
            if let Ok(head) = self.sync().await
                && Instant::now() >= sweep_at
            {
                sweep_at = Instant::now() + SWEEP_EVERY;
                if let Err(error) = store.sweep(&head, SystemTime::now()).await {
                    tracing::warn!(%error, "abandoned snapshots could not be swept");
                }
            }
            tokio::time::sleep(MIN_POLL_GAP).await;
        }
    }

    /// Returns once the set `name` is at least as new as the log's entry `generation`.
    pub(crate) async fn catch_up(&self, name: &str, generation: u64) -> Result<(), Error> {
        let deadline = Instant::now() + CATCH_UP_TIMEOUT;
        let mut heads = self.head.subscribe();
        loop {
            let seen = heads.borrow_and_update().generation;
            let set = self.sets.load().get(name).filter(|set| set.live.load().is_some()).cloned();
            if set.map_or(seen, |set| set.synced.load(Ordering::Acquire)) >= generation {
                return Ok(());
            }
            if self.store.is_none() || Instant::now() >= deadline {
                return Err(Error::Behind(generation));
            }
            self.hurry.notify_one();
            let _ = tokio::time::timeout(4 * MIN_POLL_GAP, heads.changed()).await;
        }
    }

    /// Brings every set up to the newest entry, as far as their snapshots load, and returns it.
    pub(super) async fn sync(&self) -> Result<Arc<Entry>, Error> {
        self.sync_holding(&self.writing.lock().await).await
    }

    async fn sync_holding(&self, writing: &Writing<'_>) -> Result<Arc<Entry>, Error> {
        let head = self.head();
        let failing = || self.sets.load().values().any(|set| lock(&set.status).load_failure.is_some());
        match self.poll(head.generation).await? {
            Some(newer) => self.apply(Arc::new(newer), writing).await,
            None if failing() => self.apply(head, writing).await,
            None => {}
        }
        Ok(self.head())
    }

    async fn poll(&self, known: u64) -> Result<Option<Entry>, Error> {
        let Some(store) = &self.store else { return Ok(None) };
        let outcome = store.newer_than(known).await.map_err(Error::from);
        let mut contact = lock(&self.contact);
        match (&outcome, &contact.failure) {
            (Err(error), None) => {
                tracing::warn!(error = %error.redacted(), "lost the store; still serving, but stale")
            }
            (Ok(_), Some(_)) => tracing::info!("the store is back"),
            _ => {}
        }
        contact.failure = outcome.as_ref().err().map(|error| ErrorReport::new(error, Default::default()));
        if outcome.is_ok() {
            contact.last = Instant::now();
        }
        outcome
    }

    /// Changes a set's record from `expected` to `next`, durably, and swaps `loaded` in.
    ///
    /// Returns the new entry's number, or `None` if someone else changed the set first.
    pub(super) async fn commit(
        self: &Arc<Self>,
        set: &Set,
        expected: Option<&SetRecord>,
        next: Option<SetRecord>,
        loaded: Option<&Loaded>,
    ) -> Result<Option<u64>, Error> {
        let writing = self.writing.lock().await;
        loop {
            let head = self.sync_holding(&writing).await?;
            if head.sets.get(&set.name) != expected {
                return Ok(None);
            }
            if expected.is_none() && head.sets.len() >= self.settings.max_sets {
                return Err(Error::TooManySets(self.settings.max_sets));
            }
            let generation = head.generation + 1;
            let next = next
                .clone()
                .map(|record| if loaded.is_some() { SetRecord { generation, ..record } } else { record });
            let entry = Arc::new(head.followed_by(&set.name, next));
            if let Some(store) = &self.store
                && !store.append(&entry).await?
            {
                continue;
            }
            if let (Some(loaded), Some(record)) = (loaded, entry.sets.get(&set.name)) {
                set.replace_live(Some(Live::new(
                    loaded.snapshot.clone(),
                    loaded.memory.clone(),
                    record.clone(),
                )));
            }
            self.apply(entry.clone(), &writing).await;
            drop(writing);
            if let Some(store) = &self.store
                && let Err(error) = store.prune(&head, &entry).await
            {
                tracing::warn!(%error, "old versions could not be pruned; a later sweep will take them");
            }
            return Ok(Some(generation));
        }
    }

    async fn apply(&self, entry: Arc<Entry>, _writing: &Writing<'_>) {
        let mut complete = true;
        for (name, record) in &entry.sets {
            let set = self.adopt(name);
            if self.bring_up(&set, record).await {
                lock(&set.status).load_failure = None;
                set.synced.store(entry.generation, Ordering::Release);
            } else {
                complete = false;
            }
        }
        for name in self.head().sets.keys().filter(|name| !entry.sets.contains_key(*name)) {
            self.withdraw(&self.adopt(name));
        }
        self.head.send_replace(entry.clone());
        if let Some(store) = self.store.as_ref().filter(|_| complete) {
            store.remember(&entry).await;
        }
    }

    fn adopt(&self, name: &SetName) -> Arc<Set> {
        let membership = lock(&self.membership);
        let set = self.slot(name, &membership);
        set.exists.store(true, Ordering::Release);
        set
    }

    pub(super) fn withdraw(&self, set: &Set) {
        tracing::info!(set = set.name.as_str(), "deleted");
        set.exists.store(false, Ordering::Release);
        set.replace_live(None);
        set.clear_status();
        self.tidy(set);
    }

    /// False if the set stays as it was because its snapshot would not load.
    async fn bring_up(&self, set: &Arc<Set>, record: &SetRecord) -> bool {
        let object = &record.live.object;
        if let Some(live) = set.live.load_full().filter(|live| live.record.live.object == *object) {
            if live.record.generation != record.generation {
                set.replace_live(Some(Live::new(live.snapshot.clone(), live.memory.clone(), record.clone())));
            }
            return true;
        }
        let started = Instant::now();
        let retry_at = lock(&set.status)
            .load_failure
            .as_ref()
            .filter(|load| load.object == *object)
            .map(|load| load.retry_at);
        if retry_at.is_some_and(|retry_at| started < retry_at) {
            return false;
        }
        let (name, version) = (set.name.as_str(), record.live.version);
        match self.fetch(set, &record.live).await {
            Ok(loaded) => {
                set.replace_live(Some(Live::new(loaded.snapshot, loaded.memory, record.clone())));
                tracing::info!(set = name, %version, generation = record.generation, keys = record.live.keys, "serving from the store");
                true
            }
            Err(error) => {
                if retry_at.is_none() {
                    tracing::error!(set = name, %version, error = %error.redacted(), "the store's version would not load; the set is as it was");
                }
                // A large damaged snapshot must not keep the replica downloading.
                let retry_at = Instant::now() + started.elapsed() * 10;
                lock(&set.status).load_failure = Some(LoadFailure {
                    object: object.clone(),
                    failure: ErrorReport::new(&error, set.config.edge),
                    retry_at,
                });
                false
            }
        }
    }

    /// Reads and verifies a kept version.
    pub(super) async fn fetch(&self, set: &Arc<Set>, kept: &VersionRecord) -> Result<Loaded, Error> {
        let store = self.store.as_ref().ok_or(Error::NoStore)?;
        let mut outcome = self.fetch_once(store, set, kept).await;
        if matches!(outcome, Err(Error::Store(StoreError::BadSnapshot(..)))) && store.forget(&kept.object) {
            outcome = self.fetch_once(store, set, kept).await;
        }
        outcome
    }

    async fn fetch_once(&self, store: &Store, set: &Arc<Set>, kept: &VersionRecord) -> Result<Loaded, Error> {
        let (body, size) = store.download(&kept.object).await?;
        let (set, version, mmap, mut memory) =
            (set.clone(), kept.version, self.settings.mmap, self.memory.reserve());
        let loaded = in_background(&crate::sys::System, move || {
            let snapshot = Snapshot::try_from(match body {
                Body::File(file) => read_snapshot_file(&file, size, mmap, &mut memory)?,
                Body::Stream(stream) => {
                    memory.require(size)?;
                    Contents::from_stream(stream, size)?
                }
            })?;
            if snapshot.meta.version != version {
                return Err(SnapshotError::Damaged("it holds another version").into());
            }
            Loaded::for_set(snapshot, memory, &set)
        });
        loaded.await.map_err(Error::from).map_err(|error| match error.is_out_of_memory() {
            true => error,
            false => StoreError::BadSnapshot(kept.object.clone(), error.message().to_string()).into(),
        })
    }
}
