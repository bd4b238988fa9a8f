//! The log: finding its newest entry, and appending to it.
//!
//! A restored backup can give a number a second meaning. So a reader checks at every poll that the
//! entry it knows is still there, and each entry names its parent. An entry whose parent is not the
//! one in the log was written across a restore. Nobody was told that it had landed, and it is void.
//!
//! A store's first edit ends `log/` with a bridge, and the log goes on in an `EditLog`.

use std::sync::Arc;

use object_store::ObjectStore;
use tokio::time::Instant;

use super::edit_log::{EditLog, Timing};
use super::entry_file::EntryFile;
use super::entry_files::{Created, EntryFiles, Read};
use super::turns::Turns;
use super::{Batches, Cached, Entry, Mark, StoreError};
use crate::budget::Budget;

/// How many entries keep their content, for people who want to see what happened.
pub(super) const READABLE_ENTRIES: u64 = 100;

pub(crate) struct Log {
    objects: Arc<dyn ObjectStore>,
    files: EntryFiles,
    turns: Turns,
    pub(crate) readable_entries: u64,
    pub(crate) timing: Timing,
}

/// The newest entry that a reader knows of. The default is the empty log.
#[derive(Clone, Default)]
pub(crate) struct Head {
    pub(crate) entry: Arc<Entry>,
    /// Spares a poll the entry's body.
    pub(super) etag: Option<String>,
    /// A time at which no later entry existed. Only format 2 needs it.
    pub(super) confirmed: Option<Instant>,
    /// Only the cache vouches for it, so nothing may be built on it.
    pub(super) is_cached: bool,
}

impl Head {
    pub(crate) fn from_cache(cached: &Cached) -> Self {
        let entry = cached.served.as_ref().map(|served| served.entry.clone());
        Self { is_cached: entry.is_some() || cached.is_damaged, ..entry.unwrap_or_default().into() }
    }

    pub(crate) fn is_cached(&self) -> bool {
        self.is_cached
    }
}

impl From<Arc<Entry>> for Head {
    fn from(entry: Arc<Entry>) -> Self {
        Self { entry, etag: None, confirmed: None, is_cached: false }
    }
}

/// What a trim needs of an entry. The entry itself may hold megabytes of edits.
#[derive(Clone, Copy)]
pub(crate) struct TrimPoint {
    bridge: Mark,
    mark: Mark,
    base: u64,
}

impl TrimPoint {
    /// `None` if nothing before `entry` can be deleted.
    pub(crate) fn of(entry: &Entry) -> Option<Self> {
        Some(Self { bridge: entry.bridge?, mark: entry.mark(), base: entry.base? })
    }
}

/// How a new head stands to the one before it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Lineage {
    /// It is the same, or descends from it.
    Continued,
    /// The earlier one has been emptied or trimmed, so there is no telling.
    Unknown,
    /// The earlier one is no longer in the log.
    Forked,
}

/// Whether an entry follows from the one below it.
enum Link {
    /// It does, or it names no parent.
    Holds,
    /// The one below has been emptied, or is damaged.
    Unverifiable,
    OtherParent,
    NoParent,
}

impl Log {
    pub(super) fn new(objects: Arc<dyn ObjectStore>, memory: Arc<Budget>) -> Self {
        Self {
            files: EntryFiles::new(objects.clone(), "log", memory),
            objects,
            turns: Turns::default(),
            readable_entries: READABLE_ENTRIES,
            timing: Timing::default(),
        }
    }

    /// For a store in which a file can be read before it is durable, as a directory's can.
    pub(super) fn distrust_reading_back(&mut self) {
        self.files.are_durable_once_readable = false;
    }

    /// Moves `head` to the newest entry, which after a restore may have a lower number.
    pub(crate) async fn poll(&self, head: &mut Head) -> Result<Lineage, StoreError> {
        let known = head.entry.generation;
        if known == 0 {
            let newest = self.resolve(self.files.last(0).await?).await?;
            if head.is_cached && newest.entry.generation == 0 {
                return Err(StoreError::Vanished);
            }
            *head = newest;
            return Ok(Lineage::Continued);
        }
        let edit_log = head.entry.bridge.map(|bridge| self.edit_log(bridge));
        let last = match &edit_log {
            _ if head.is_cached => Some(self.files.last(0).await?),
            Some(log) if log.follow(head).await? => return Ok(Lineage::Continued),
            Some(_) => Some(self.files.last(0).await?),
            None => self.last_after(known).await?,
        };
        let later = match last {
            Some(last) => Some(self.resolve(last).await?),
            None => None,
        };
        // Checked last, so that a restore in the middle of this poll cannot pass for progress.
        let lineage = match (&edit_log, &later) {
            (Some(_), Some(later)) if later.entry.bridge != head.entry.bridge => Lineage::Forked,
            (Some(log), _) => log.recheck(head).await?,
            (None, _) => self.recheck(head).await?,
        };
        let newest = match later {
            Some(later) => later,
            None if lineage == Lineage::Continued => return Ok(lineage),
            None => self.resolve(self.files.last(0).await?).await?,
        };
        // An empty log is likelier a missing volume than a wish to delete every set.
        if newest.entry.generation == 0 {
            return Err(StoreError::Vanished);
        }
        // So is one that a replica has begun anew in such an empty place.
        if let Some(set) = newest.entry.lost_set(&head.entry).filter(|_| lineage != Lineage::Continued) {
            return Err(StoreError::BegunAnew(set.to_string()));
        }
        let lineage = match newest.entry.generation > known {
            true => lineage,
            false if newest.entry == head.entry => Lineage::Continued,
            false => Lineage::Forked,
        };
        *head = newest;
        Ok(lineage)
    }

    /// Makes the whole `entry` the truth, durably. `None` if another writer took its number first.
    /// It follows `head`, which has just been polled.
    pub(crate) async fn append(&self, head: &Head, entry: Entry) -> Result<Option<Head>, StoreError> {
        let Some(bridge) = entry.bridge else { return self.append_to_first_folder(entry).await };
        let log = self.edit_log(bridge);
        let Some(bridge_entry) = entry.to_bridge() else { return log.append_whole(head, entry).await };
        // In this order, so that a bridge that leads to nothing always means that files were lost.
        let Some(first) = log.begin(entry).await? else { return Ok(None) };
        if self.append_to_first_folder(bridge_entry).await?.is_none() {
            log.abandon().await;
            return Ok(None);
        }
        Ok(Some(first))
    }

    /// Adds edits of sets that `head` has, after any other writers' edits. `None` if anything else
    /// came first, or `head` is old: the caller must poll, and decide again.
    pub(crate) async fn append_edits(
        &self,
        head: &Head,
        nonce: u32,
        batches: &Batches,
    ) -> Result<Option<Head>, StoreError> {
        match head.entry.bridge.filter(|_| head.entry.base.is_some()) {
            Some(bridge) => self.edit_log(bridge).append_step(head, nonce, batches).await,
            None => self.append(head, head.entry.with_edits(nonce, batches)).await,
        }
    }

    /// Empties the entry of format 1 that `newest` has made old.
    pub(crate) async fn prune(&self, newest: &Entry) -> Result<(), StoreError> {
        match newest.generation.checked_sub(self.readable_entries) {
            Some(old @ 1..) if newest.bridge.is_none() => self.files.empty(old).await,
            _ => Ok(()),
        }
    }

    /// Deletes the entries of format 2 that a reader of `seen` does not need. The caller has known of
    /// `seen` for at least [`Timing::trim_lag`]. False if another replica is at it.
    pub(crate) async fn trim(&self, seen: TrimPoint) -> Result<bool, StoreError> {
        self.edit_log(seen.bridge).trim(seen.mark, seen.base).await
    }

    fn edit_log(&self, bridge: Mark) -> EditLog<'_> {
        EditLog::new(&self.objects, &self.files, bridge, &self.turns, self.timing)
    }

    async fn append_to_first_folder(&self, entry: Entry) -> Result<Option<Head>, StoreError> {
        let number = entry.generation;
        let bytes = entry.to_bytes();
        let Created::Ours { etag } = self.files.create(number, bytes.clone(), 0).await? else {
            return Ok(None);
        };
        let file = self.files.own(number, bytes, etag);
        match self.link(&file, &entry).await.map_err(StoreError::unconfirmed)? {
            Link::Holds => Ok(Some(Head { etag: file.etag, ..Arc::new(entry).into() })),
            _ => Err(StoreError::overtaken()),
        }
    }

    /// A follower is seldom more than one entry behind, and then needs no listing.
    async fn last_after(&self, known: u64) -> Result<Option<u64>, StoreError> {
        if !self.files.exists(known + 1).await? {
            return Ok(None);
        }
        let next_but_one = known.saturating_add(2);
        match self.files.exists(next_but_one).await? {
            true => self.files.last(next_but_one).await.map(Some),
            false => Ok(Some(known + 1)),
        }
    }

    /// Whether `head` is still in the log. If so, it gets its file's present tag.
    async fn recheck(&self, head: &mut Head) -> Result<Lineage, StoreError> {
        let generation = head.entry.generation;
        Ok(match self.files.read(generation, head.etag.clone()).await? {
            Read::NotModified => Lineage::Continued,
            Read::Missing => Lineage::Forked,
            Read::Found(file) => match file.entry() {
                Ok(stored) if stored == *head.entry => {
                    head.etag = file.etag;
                    Lineage::Continued
                }
                Ok(stored) if stored.nonce != head.entry.nonce => Lineage::Forked,
                _ => Lineage::Unknown,
            },
        })
    }

    /// What the log says when the highest file in `log/` is `number`.
    async fn resolve(&self, mut number: u64) -> Result<Head, StoreError> {
        // The highest entry that is void but holds a number, so that the next must follow it.
        let mut void: Option<(Entry, Option<String>)> = None;
        while number > 0 {
            let Read::Found(file) = self.files.read(number, None).await? else {
                return Err(StoreError::BadEntry(number, "went missing as it was read: try again".into()));
            };
            if file.bytes.is_empty() {
                self.check_is_last(number).await?;
            }
            let entry = file.entry()?;
            let is_void = match self.link(&file, &entry).await? {
                Link::Unverifiable if void.is_none() => self.check_is_last(number).await.map(|()| false)?,
                Link::Holds | Link::Unverifiable => false,
                Link::OtherParent => true,
                Link::NoParent => self.check_is_first(number).await.map(|()| false)?,
            };
            let etag = file.etag;
            if !is_void {
                return Ok(match (entry.bridge, void) {
                    (Some(bridge), _) => self.edit_log(bridge).newest().await?,
                    (None, Some((void, etag))) => Head { etag, ..Arc::new(void.voided(entry)).into() },
                    (None, None) => Head { etag, ..Arc::new(entry).into() },
                });
            }
            void.get_or_insert((entry, etag));
            tracing::warn!(
                generation = number,
                "this log entry does not follow from the one before it, and is void"
            );
            number -= 1;
        }
        Ok(Head::default())
    }

    /// Tells an entry that was emptied under a slow reader from one that is damaged.
    async fn check_is_last(&self, number: u64) -> Result<(), StoreError> {
        match self.files.exists(number.saturating_add(1)).await? {
            true => Err(StoreError::moved_on()),
            false => Ok(()),
        }
    }

    /// Below a gap there is no telling a lost file from a write that landed just after a restore.
    async fn check_is_first(&self, number: u64) -> Result<(), StoreError> {
        let Some(below) = self.files.last_below(number).await? else { return Ok(()) };
        Err(StoreError::gap(below, number))
    }

    /// `entry` is what `file` holds.
    async fn link(&self, file: &EntryFile, entry: &Entry) -> Result<Link, StoreError> {
        let (Some(parent), below @ 1..) = (entry.parent, entry.generation - 1) else {
            return Ok(Link::Holds);
        };
        Ok(match self.files.read(below, None).await? {
            Read::Found(below) => match below.entry() {
                Ok(stored) if file.follows(Some(parent), stored.nonce)? => Link::Holds,
                Ok(_) => Link::OtherParent,
                Err(_) => Link::Unverifiable,
            },
            _ => Link::NoParent,
        })
    }
}
