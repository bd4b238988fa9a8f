//! The log: finding its newest entry, and appending to it.
//!
//! A restored backup can give a number a second meaning. So a reader checks at every poll that the
//! entry it knows is still there, and each entry names its parent. An entry whose parent is not the
//! one in the log was written across a restore. Nobody was told that it had landed, and it is void.

use std::sync::Arc;

use object_store::ObjectStore;

use super::entry_files::{Created, EntryFiles, Read};
use super::{Entry, StoreError};

/// How many entries keep their content, for people who want to see what happened.
pub(super) const READABLE_ENTRIES: u64 = 100;

pub(crate) struct Log {
    files: EntryFiles,
    pub(crate) readable_entries: u64,
}

/// The newest entry that a reader knows of. The default is the empty log.
#[derive(Clone, Default)]
pub(crate) struct Head {
    pub(crate) entry: Arc<Entry>,
    /// Spares a poll the entry's body.
    etag: Option<String>,
}

impl From<Arc<Entry>> for Head {
    fn from(entry: Arc<Entry>) -> Self {
        Self { entry, etag: None }
    }
}

/// How a new head stands to the one before it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Lineage {
    /// It is the same, or descends from it.
    Continued,
    /// The earlier one has been emptied, so there is no telling.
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
    pub(super) fn new(objects: Arc<dyn ObjectStore>) -> Self {
        Self { files: EntryFiles(objects), readable_entries: READABLE_ENTRIES }
    }

    /// Moves `head` to the newest entry, which after a restore may have a lower number.
    pub(crate) async fn poll(&self, head: &mut Head) -> Result<Lineage, StoreError> {
        let known = head.entry.generation;
        if known == 0 {
            *head = self.resolve(self.files.last(0).await?).await?;
            return Ok(Lineage::Continued);
        }
        let later = match self.last_after(known).await? {
            Some(last) => Some(self.resolve(last).await?),
            None => None,
        };
        // Checked last, so that a restore in the middle of this poll cannot pass for progress.
        let lineage = self.recheck(head).await?;
        let newest = match later {
            Some(later) => later,
            None if lineage == Lineage::Continued => return Ok(lineage),
            None => self.resolve(self.files.last(0).await?).await?,
        };
        // An empty log is likelier a missing volume than a wish to delete every set.
        if newest.entry.generation == 0 {
            let remedy =
                "has vanished: restore the store, or restart with an empty cache to accept it as it is";
            return Err(StoreError::BadEntry(known, remedy.into()));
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

    /// Makes `entry` the truth, durably. `None` if another writer took its number first.
    pub(crate) async fn append(&self, entry: Entry) -> Result<Option<Head>, StoreError> {
        let Created::Ours { etag } = self.files.create(entry.generation, entry.to_bytes()).await? else {
            return Ok(None);
        };
        match self.link(&entry).await.map_err(StoreError::unconfirmed)? {
            Link::Holds => Ok(Some(Head { entry: Arc::new(entry), etag })),
            _ => {
                Err(StoreError::Unconfirmed("the log was replaced, or moved far on, during the write".into()))
            }
        }
    }

    /// Empties the entry that `newest` has made old.
    pub(crate) async fn prune(&self, newest: &Entry) -> Result<(), StoreError> {
        match newest.generation.checked_sub(self.readable_entries) {
            Some(old @ 1..) => self.files.empty(old).await,
            _ => Ok(()),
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
            Read::Found { bytes, etag } => match Entry::parse(&bytes, generation) {
                Ok(stored) if stored == *head.entry => {
                    head.etag = etag;
                    Lineage::Continued
                }
                Ok(stored) if stored.nonce != head.entry.nonce => Lineage::Forked,
                _ => Lineage::Unknown,
            },
        })
    }

    /// What the log says when its highest file is `number`.
    async fn resolve(&self, mut number: u64) -> Result<Head, StoreError> {
        // The highest entry that is void but holds a number, so that the next must follow it.
        let mut void: Option<(Entry, Option<String>)> = None;
        while number > 0 {
            let Read::Found { bytes, etag } = self.files.read(number, None).await? else {
                return Err(StoreError::BadEntry(number, "went missing as it was read: try again".into()));
            };
            if bytes.is_empty() {
                self.check_is_last(number).await?;
            }
            let entry = Entry::parse(&bytes, number)?;
            let is_void = match self.link(&entry).await? {
                Link::Unverifiable if void.is_none() => self.check_is_last(number).await.map(|()| false)?,
                Link::Holds | Link::Unverifiable => false,
                Link::OtherParent => true,
                Link::NoParent => self.check_is_first(number).await.map(|()| false)?,
            };
            if !is_void {
                return Ok(match void {
                    Some((void, etag)) => Head { entry: Arc::new(void.voided(entry)), etag },
                    None => Head { entry: Arc::new(entry), etag },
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
            true => Err(StoreError::Unavailable("the log moved far on as it was read".into())),
            false => Ok(()),
        }
    }

    /// Below a gap there is no telling a lost file from a write that landed just after a restore.
    async fn check_is_first(&self, number: u64) -> Result<(), StoreError> {
        let Some(below) = self.files.last_below(number).await? else { return Ok(()) };
        let remedy = format!(
            "follows a gap after entry {below}: if files were lost, put them back; if it was written during a restore, delete it"
        );
        Err(StoreError::BadEntry(number, remedy))
    }

    async fn link(&self, entry: &Entry) -> Result<Link, StoreError> {
        let (Some(parent), below @ 1..) = (entry.parent, entry.generation - 1) else {
            return Ok(Link::Holds);
        };
        Ok(match self.files.read(below, None).await? {
            Read::Found { bytes, .. } => match Entry::parse(&bytes, below) {
                Ok(stored) if stored.nonce == parent => Link::Holds,
                Ok(_) => Link::OtherParent,
                Err(_) => Link::Unverifiable,
            },
            _ => Link::NoParent,
        })
    }
}
