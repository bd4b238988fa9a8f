//! The log: finding its newest entry, and appending to it.
//!
//! A restored backup can give a number a second meaning. So a reader checks at every poll that the
//! entry it knows is still there, and each entry names its parent. An entry whose parent is not the
//! one in the log was written across a restore. Nobody was told that it had landed. It is *orphaned*,
//! and changes nothing.
//!
//! A store's first edit ends `log/` with a redirect entry, and the log goes on in an `EditLog`.

use std::sync::Arc;

use super::edit_log::{EditLog, Retention};
use super::entry_file::EntryFile;
use super::fairness::Fairness;
use super::folder::{Created, Folder, Read};
use super::format::Manifest;
use super::head::{Head, Lineage};
use super::trail::warn_of_orphan;
use crate::budget::Budget;
use crate::log::edit_record::Batches;
use crate::log::generation::{EntryId, Generation};
use crate::log::state::State;
use crate::store::{Store, StoreError};

pub(crate) struct Log {
    /// Without a durable store no file is written, and the only writer's head is the whole log.
    has_files: bool,
    files: Folder,
    fairness: Fairness,
    pub(crate) retention: Retention,
}

/// What a trim needs of a state. The state itself may hold megabytes of edits.
#[derive(Clone, Copy)]
pub(crate) struct TrimPoint {
    redirect: EntryId,
    seen: EntryId,
    manifest: Generation,
}

impl TrimPoint {
    /// `None` if nothing before `state` can be deleted.
    pub(crate) fn of(state: &State) -> Option<Self> {
        Some(Self { redirect: state.redirect?, seen: state.id(), manifest: state.manifest? })
    }
}

/// Whether an entry follows from the one below it.
enum Link {
    /// The entry names the entry below as its parent, or names no parent.
    Holds,
    /// The entry below has been emptied.
    Unverifiable,
    OtherParent,
    NoParent,
}

impl Log {
    pub(crate) fn new(store: &Store, retention: Retention, memory: Arc<Budget>) -> Self {
        let files = Folder::new(store, "log", memory);
        Self { has_files: store.is_durable(), files, fairness: Fairness::default(), retention }
    }

    /// Moves `head` to the newest entry, which after a restore may have a lower number.
    pub(crate) async fn poll(&self, head: &mut Head) -> Result<Lineage, StoreError> {
        if !self.has_files {
            return Ok(Lineage::Continued);
        }
        let known = head.state.generation;
        if head.state.is_empty() {
            let newest = self.resolve(self.files.last(Generation::EMPTY).await?).await?;
            if head.is_cached && newest.state.is_empty() {
                return Err(StoreError::Vanished);
            }
            *head = newest;
            return Ok(Lineage::Continued);
        }
        let edit_log = head.state.redirect.map(|redirect| self.edit_log(redirect));
        let last = match &edit_log {
            _ if head.is_cached => Some(self.files.last(Generation::EMPTY).await?),
            Some(log) if log.follow(head).await? => return Ok(Lineage::Continued),
            Some(_) => Some(self.files.last(Generation::EMPTY).await?),
            None => self.last_after(known).await?,
        };
        let later = match last {
            Some(last) => Some(self.resolve(last).await?),
            None => None,
        };
        // This is checked last, so that a restore in the middle of this poll cannot pass for progress.
        let lineage = match (&edit_log, &later) {
            (Some(_), Some(later)) if later.state.redirect != head.state.redirect => Lineage::Forked,
            (Some(log), _) => log.recheck(head).await?,
            (None, _) => self.recheck(head).await?,
        };
        let newest = match later {
            Some(later) => later,
            None if lineage == Lineage::Continued => return Ok(lineage),
            None => self.resolve(self.files.last(Generation::EMPTY).await?).await?,
        };
        // An empty log is likelier a missing volume than a wish to delete every set.
        if newest.state.is_empty() {
            return Err(StoreError::Vanished);
        }
        // So is a log that a replica has begun anew in such an empty place.
        if let Some(set) = newest.state.lost_set(&head.state).filter(|_| lineage != Lineage::Continued) {
            return Err(StoreError::BegunAnew(set.to_string()));
        }
        let lineage = match newest.state.generation > known {
            true => lineage,
            false if newest.state == head.state => Lineage::Continued,
            false => Lineage::Forked,
        };
        *head = newest;
        Ok(lineage)
    }

    /// Makes the manifest `next` the truth, durably. `None` if another writer took its number first.
    /// `next` follows `head`, which has just been polled.
    pub(crate) async fn append(&self, head: &Head, next: State) -> Result<Option<Head>, StoreError> {
        if !self.has_files {
            return Ok(Some(Head::new(next, None, None)));
        }
        let Some(redirect) = next.redirect else { return self.append_to_first_folder(next).await };
        let log = self.edit_log(redirect);
        if redirect != next.id() {
            return log.append_manifest(head, next).await;
        }
        // The redirect entry says only where the log goes on. It is written second, so that a redirect
        // entry that leads to nothing always means that files were lost.
        let bare = State { sets: Default::default(), edits: Default::default(), ..next };
        let Some(first) = log.begin(next).await? else { return Ok(None) };
        if self.append_to_first_folder(bare).await?.is_none() {
            log.abandon().await;
            return Ok(None);
        }
        Ok(Some(first))
    }

    /// Adds edits of sets that `head` has, after any other writers' edits that leave a state which they
    /// `may_follow`. `None` if anything else came first, or `head` is old. Then the caller must poll, and
    /// decide again.
    pub(crate) async fn append_edits(
        &self,
        head: &Head,
        nonce: u32,
        batches: &Batches,
        may_follow: impl Fn(&State) -> bool,
    ) -> Result<Option<Head>, StoreError> {
        match head.state.redirect {
            Some(redirect) if self.has_files && head.state.manifest.is_some() => {
                self.edit_log(redirect).append_delta(head, nonce, batches, may_follow).await
            }
            _ => self.append(head, head.state.with_edits(nonce, batches, &self.files.reserve())).await,
        }
    }

    /// Empties the entry of format 1 that `newest` has made old.
    pub(crate) async fn prune(&self, newest: &State) -> Result<(), StoreError> {
        let readable = self.retention.readable_entries;
        if self.has_files && newest.redirect.is_none() && newest.generation.0 > readable {
            self.files.empty(newest.generation - readable).await?;
        }
        Ok(())
    }

    /// Deletes the entries of format 2 that a reader at `point` does not need. The caller has known of
    /// `point` for at least [`Retention::trim_lag`]. False if another replica is trimming.
    pub(crate) async fn trim(&self, point: TrimPoint) -> Result<bool, StoreError> {
        self.edit_log(point.redirect).trim(point.seen, point.manifest).await
    }

    pub(super) fn edit_log(&self, redirect: EntryId) -> EditLog<'_> {
        EditLog::new(&self.files, redirect, &self.fairness, self.retention)
    }

    async fn append_to_first_folder(&self, next: State) -> Result<Option<Head>, StoreError> {
        let bytes = Manifest::of(&next).to_bytes();
        let Created::Ours { etag } = self.files.create(next.generation, bytes.clone(), 0).await? else {
            return Ok(None);
        };
        let file = self.files.own(next.generation, bytes, etag);
        match self.link(&file, &next).await.map_err(StoreError::unconfirmed)? {
            Link::Holds => Ok(Some(Head::new(next, file.etag, None))),
            _ => Err(StoreError::overtaken()),
        }
    }

    /// A follower is seldom more than one entry behind, and then needs no listing.
    async fn last_after(&self, known: Generation) -> Result<Option<Generation>, StoreError> {
        if !self.files.exists(known + 1).await? {
            return Ok(None);
        }
        let next_but_one = known + 2;
        match self.files.exists(next_but_one).await? {
            true => self.files.last(next_but_one).await.map(Some),
            false => Ok(Some(known + 1)),
        }
    }

    /// Whether `head` is still in the log. If so, `head` gets its file's present tag.
    async fn recheck(&self, head: &mut Head) -> Result<Lineage, StoreError> {
        let generation = head.state.generation;
        Ok(match self.files.read(generation, head.etag.clone()).await? {
            Read::NotModified => Lineage::Continued,
            Read::Missing => Lineage::Forked,
            Read::Found(file) => match file.state() {
                Ok(stored) if stored == head.state => {
                    head.etag = file.etag;
                    Lineage::Continued
                }
                Ok(stored) if stored.nonce != head.state.nonce => Lineage::Forked,
                _ => Lineage::Unknown,
            },
        })
    }

    /// What the log says when the highest file in `log/` is `number`.
    async fn resolve(&self, mut number: Generation) -> Result<Head, StoreError> {
        // The highest orphaned entry. It holds its number, so the next entry must follow it.
        let mut orphan: Option<(State, Option<String>)> = None;
        while number > Generation::EMPTY {
            let Read::Found(file) = self.files.read(number, None).await? else {
                return Err(StoreError::BadEntry(number.0, "went missing as it was read: try again".into()));
            };
            if file.bytes.is_empty() {
                self.check_is_last(number).await?;
            }
            let state = file.state()?;
            match self.link(&file, &state).await? {
                Link::OtherParent => {
                    warn_of_orphan(number);
                    orphan.get_or_insert((state, file.etag));
                    number = number - 1;
                    continue;
                }
                Link::Unverifiable if orphan.is_none() => self.check_is_last(number).await?,
                Link::NoParent => self.check_is_first(number).await?,
                Link::Holds | Link::Unverifiable => {}
            }
            return Ok(match (state.redirect, orphan) {
                (Some(redirect), _) => self.edit_log(redirect).newest().await?,
                (None, Some((State { generation, nonce, parent, .. }, etag))) => {
                    Head::new(State { generation, nonce, parent, ..state }, etag, None)
                }
                (None, None) => Head::new(state, file.etag, None),
            });
        }
        Ok(Head::default())
    }

    /// Tells an entry that was emptied under a slow reader from one that is damaged.
    async fn check_is_last(&self, number: Generation) -> Result<(), StoreError> {
        match self.files.exists(number + 1).await? {
            true => Err(StoreError::moved_on()),
            false => Ok(()),
        }
    }

    /// Below a gap there is no telling a lost file from a write that landed just after a restore.
    async fn check_is_first(&self, number: Generation) -> Result<(), StoreError> {
        let Some(below) = self.files.last_below(number).await? else { return Ok(()) };
        Err(StoreError::gap(below.0, number.0))
    }

    /// `state` is what `file` holds.
    async fn link(&self, file: &EntryFile, state: &State) -> Result<Link, StoreError> {
        let below = state.generation - 1;
        if state.parent.is_none() || below == Generation::EMPTY {
            return Ok(Link::Holds);
        }
        Ok(match self.files.read(below, None).await? {
            Read::Found(below) => match below.state() {
                Ok(stored) if file.follows(state.parent, stored.nonce)? => Link::Holds,
                Ok(_) => Link::OtherParent,
                Err(_) if below.bytes.is_empty() => Link::Unverifiable,
                // Only the nonce is needed. Without it, an orphaned entry could pass for the newest.
                Err(_) if state.parent.is_some_and(|parent| below.mentions(parent)) => Link::Holds,
                Err(damage) => return Err(damage),
            },
            _ => Link::NoParent,
        })
    }
}
