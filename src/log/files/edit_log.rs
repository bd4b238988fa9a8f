//! The log from a store's first edit on, in `log2/NONCE/`.
//!
//! Most entries are deltas, which hold only their edits. The others are manifests. All that comes
//! before the latest manifest is deleted in time. So a writer that has stalled can create a number
//! again, where nobody will read it. Two rules keep such an entry from being acknowledged or served:
//!
//! - Entries are deleted strictly in ascending order. After a read or a create, a replica confirms
//!   that the entry from which it began is still there. Then none above that has been deleted.
//! - A create that was delayed can bring a deleted entry back, bytes and all. So entries are deleted
//!   only some time after they became old, and a replica that has been out of touch for nearly that
//!   long lists the folder before it believes that it has the newest. This needs no wall clock.

use std::time::Duration;

use futures_util::future::{join, try_join_all};
use tokio::time::Instant;

use super::entry_file::EntryFile;
use super::fairness::Fairness;
use super::folder::{Created, Folder, LARGE_FILE_BYTES, Read};
use super::format::{DeltaEntry, Manifest};
use super::head::{Head, Lineage};
use super::start_note;
use super::trail::{File, Trail};
use crate::log::edit_record::Batches;
use crate::log::generation::{EntryId, Generation};
use crate::log::state::State;
use crate::planted::{Fault, is_planted};
use crate::store::StoreError;

/// A reader that is further behind than this begins again from the latest manifest.
const FAR_BEHIND: u64 = 4096;
const MOST_READS_AT_ONCE: u64 = 32;
/// How many files a writer with rivals reads beside its create.
const READS_BESIDE_CREATE: u64 = 3;
/// Each delta that a writer passes is one more to confirm, for it and for its readers.
const MOST_PASSED: u64 = 32;
/// One trim in about this many looks below the log's start, for entries that stalled writers have left.
const TRIMS_PER_FULL_LISTING: u32 = 256;

/// How long old entries stay readable.
#[derive(Clone, Copy)]
pub(crate) struct Retention {
    /// How many entries of format 1 keep their content, for people who want to see what happened.
    pub(crate) readable_entries: u64,
    /// For this long after a head was the newest, it is certain that nothing from it on has been deleted.
    pub(crate) lease: Duration,
    /// How long a trim waits. It is longer than any replica's lease.
    pub(crate) trim_lag: Duration,
}

impl Default for Retention {
    fn default() -> Self {
        Self { readable_entries: 100, lease: Duration::from_secs(20), trim_lag: Duration::from_secs(30) }
    }
}

pub(super) struct EditLog<'a> {
    files: Folder,
    /// The folder that has the redirect entry.
    first_folder: &'a Folder,
    redirect: EntryId,
    fairness: &'a Fairness,
    retention: Retention,
}

impl<'a> EditLog<'a> {
    pub(super) fn new(
        first_folder: &'a Folder,
        redirect: EntryId,
        fairness: &'a Fairness,
        retention: Retention,
    ) -> Self {
        let files = first_folder.sibling(&format!("log2/{:08x}", redirect.nonce));
        Self { files, first_folder, redirect, fairness, retention }
    }

    /// Moves `head` to the newest entry, if that is near and descends from it.
    pub(super) async fn follow(&self, head: &mut Head) -> Result<bool, StoreError> {
        let began = Instant::now();
        let is_leased = is_within(head, self.retention.lease / 2);
        let known = head.state.generation;
        let mut last = known;
        if !is_leased {
            if identify(self.first_folder, self.redirect, None).await? != Lineage::Continued {
                return Ok(false);
            }
            last = self.files.list_after(known).await?.into_iter().max().unwrap_or(known);
        }
        if last - known > FAR_BEHIND {
            return Ok(false);
        }
        let trail = self.read_on(head.clone(), known + FAR_BEHIND).await?;
        let holds = (last..known + FAR_BEHIND).contains(&trail.generation())
            && self.has_all(trail.to_confirm_by_reader()).await?
            && (!is_leased || is_within(head, self.retention.lease));
        if holds {
            *head = Head { confirmed: Some(began), ..trail.head };
        }
        Ok(holds)
    }

    /// Finds the newest entry for a reader that knows nothing.
    pub(super) async fn newest(&self) -> Result<Head, StoreError> {
        let began = Instant::now();
        let numbers = start_note::list(&self.files).await?;
        let Some(&last) = numbers.last() else {
            let remedy = format!(
                "says that the log goes on in {}/, which is empty: restore that too",
                self.files.name()
            );
            return Err(StoreError::BadEntry(self.redirect.generation.0, remedy));
        };
        let first = start_of_last_run(&numbers);
        // An orphaned entry may name a manifest that does not count. Then the entry below it is asked.
        for &number in numbers.iter().rev().take_while(|&&number| number >= first) {
            let header = self.read(number).await?.ok_or_else(StoreError::moved_on)?.header()?;
            let Some(base) = self.read_manifest(header.base.unwrap_or(number)).await? else { continue };
            let trail = self.read_on(base, Generation(u64::MAX)).await?;
            // A restore may have dropped the redirect entry since the caller read it, and left this folder.
            if !self.has(trail.to_confirm_by_reader(), true).await? {
                return Err(StoreError::moved_on());
            }
            if trail.generation() < last {
                return Err(StoreError::gap(trail.generation().0, first.0));
            }
            return Ok(Head { confirmed: Some(began), ..trail.head });
        }
        let below = numbers.into_iter().rfind(|&number| number < first);
        Err(StoreError::gap(below.unwrap_or(self.redirect.generation).0, first.0))
    }

    /// Whether `head` is still in the log.
    pub(super) async fn recheck(&self, head: &Head) -> Result<Lineage, StoreError> {
        identify(&self.files, head.state.id(), head.etag.clone()).await
    }

    /// Creates the first entry, which counts once the redirect entry names it.
    pub(super) async fn begin(&self, state: State) -> Result<Option<Head>, StoreError> {
        let began = Instant::now();
        Ok(match self.files.create(state.generation, Manifest::of(&state).to_bytes(), 0).await? {
            Created::Ours { etag } => Some(Head::new(state, etag, Some(began))),
            Created::Taken(_) => None,
        })
    }

    /// Deletes a first entry whose redirect entry lost its race.
    pub(super) async fn abandon(&self) {
        let _ = self.files.delete(self.redirect.generation).await;
    }

    pub(super) async fn append_manifest(
        &self,
        head: &Head,
        state: State,
    ) -> Result<Option<Head>, StoreError> {
        self.fairness.back_off().await;
        let began = Instant::now();
        let Created::Ours { etag } =
            self.files.create(state.generation, Manifest::of(&state).to_bytes(), 0).await?
        else {
            self.fairness.lose(&self.files, state.id(), true).await;
            return Ok(None);
        };
        self.confirm(&Trail::new(head.clone())).await?;
        Ok(Some(Head::new(state, etag, Some(began))))
    }

    /// Other writers' deltas change no set's list, so this passes them with no poll, if its own edits
    /// `may_follow` them.
    pub(super) async fn append_delta(
        &self,
        head: &Head,
        nonce: u32,
        batches: &Batches,
        may_follow: impl Fn(&State) -> bool,
    ) -> Result<Option<Head>, StoreError> {
        self.fairness.back_off().await;
        let mut trail = Trail::new(head.clone());
        while is_within(head, self.retention.lease / 2)
            && trail.len() <= MOST_PASSED
            && may_follow(&trail.head.state)
        {
            let delta = DeltaEntry::after(&trail.head.state, trail.len(), nonce, batches);
            let ahead = if self.fairness.is_contended() { READS_BESIDE_CREATE } else { 0 };
            let began = Instant::now();
            match self.files.create(delta.generation, delta.to_bytes(), ahead).await? {
                Created::Ours { etag } => {
                    self.confirm(&trail).await?;
                    let mut state = trail.head.state;
                    delta.apply(&mut state, &self.files.reserve())?;
                    return Ok(Some(Head::new(state, etag, Some(began))));
                }
                Created::Taken(files) => {
                    let lost = EntryId { generation: delta.generation, nonce };
                    self.fairness.lose(&self.files, lost, false).await;
                    for file in files {
                        let Read::Found(file) = file else { break };
                        trail.advance(file)?;
                        if trail.head.state.manifest != head.state.manifest {
                            return Ok(None);
                        }
                    }
                }
            }
        }
        Ok(None)
    }

    /// Keeps the manifest `base`, and the file below it, which shows that the manifest counts. `base` is the
    /// latest manifest at the entry `seen`. False if this replica left the work to another that is trimming.
    pub(super) async fn trim(&self, seen: EntryId, base: Generation) -> Result<bool, StoreError> {
        let mut old = if seen.nonce.is_multiple_of(TRIMS_PER_FULL_LISTING) {
            self.files.list_all().await?
        } else {
            start_note::list(&self.files).await?
        };
        old.retain(|&number| number < base - 1);
        let Some(&lowest) = old.first() else { return Ok(true) };
        tokio::time::sleep(self.retention.trim_lag / 30).await;
        if !self.files.exists(lowest).await? {
            return Ok(false);
        }
        if identify(&self.files, seen, None).await? == Lineage::Continued {
            if is_planted(Fault::TrimDescending) {
                old.reverse();
            }
            for number in old {
                self.files.delete(number).await?;
            }
            start_note::write(&self.files, base - 1).await;
        }
        Ok(true)
    }

    /// Fails unless the entry that was just created at the end of `trail` counts.
    async fn confirm(&self, trail: &Trail) -> Result<(), StoreError> {
        if is_planted(Fault::NoConfirmation) {
            return Ok(());
        }
        let is_in_time = is_within(&trail.head, self.retention.lease);
        let win = self.fairness.win(&self.files, trail.generation() + 1);
        let (holds, ()) = join(self.has_all(trail.to_confirm_by_writer()), win).await;
        (holds.map_err(StoreError::unconfirmed)? && is_in_time)
            .then_some(())
            .ok_or_else(StoreError::overtaken)
    }

    /// Whether the log still has `files`. The first entry is written before the redirect entry, so a backup
    /// can have the first entry alone. That is why the redirect entry is checked with it.
    async fn has_all(&self, files: Vec<File>) -> Result<bool, StoreError> {
        let has_first = files.iter().any(|file| file.id.generation == self.redirect.generation);
        self.has(files, has_first).await
    }

    async fn has(&self, files: Vec<File>, with_redirect: bool) -> Result<bool, StoreError> {
        let redirect = with_redirect.then(|| identify(self.first_folder, self.redirect, None));
        let checks = files.into_iter().map(|file| identify(&self.files, file.id, file.etag));
        let lineages = try_join_all(checks.chain(redirect)).await?;
        Ok(lineages.into_iter().all(|lineage| lineage == Lineage::Continued))
    }

    /// Reads the entries after `head`, until one is missing or the generation `limit` is reached.
    async fn read_on(&self, head: Head, limit: Generation) -> Result<Trail, StoreError> {
        let mut trail = Trail::new(head);
        // The more small files there have been, the more probably follow.
        let mut small_files = 0;
        while trail.generation() < limit {
            let next = trail.generation() + 1;
            let mut files = match small_files {
                0 | 1 => Vec::new(),
                _ => self.files.read_ahead(next, MOST_READS_AT_ONCE.min(2 * small_files)).await,
            };
            if files.is_empty() {
                files.push(self.files.read(next, None).await?);
            }
            for file in files {
                let Read::Found(file) = file else { return Ok(trail) };
                small_files = if (file.bytes.len() as u64) < LARGE_FILE_BYTES { small_files + 1 } else { 0 };
                trail.advance(file)?;
            }
        }
        Ok(trail)
    }

    /// The entry `number`, if it is a manifest and counts.
    async fn read_manifest(&self, number: Generation) -> Result<Option<Head>, StoreError> {
        let Some(file) = self.read(number).await? else { return Ok(None) };
        let header = file.header()?;
        let counts = if !header.is_manifest() {
            false
        } else if number == self.redirect.generation {
            file.follows(Some(header.nonce), self.redirect.nonce)?
        } else if let Some(below) = self.read(number - 1).await? {
            file.follows(header.parent, below.header()?.nonce)?
        } else {
            false
        };
        let state = counts.then(|| file.state()).transpose()?;
        Ok(state.map(|state| Head::new(state, file.etag, None)))
    }

    async fn read(&self, number: Generation) -> Result<Option<EntryFile>, StoreError> {
        let Read::Found(file) = self.files.read(number, None).await? else { return Ok(None) };
        Ok(Some(file))
    }
}

/// The lowest number from which `numbers`, which are sorted, have no gap.
fn start_of_last_run(numbers: &[Generation]) -> Generation {
    numbers.chunk_by(|&below, &above| above - below == 1).last().map(|run| run[0]).unwrap_or_default()
}

fn is_within(head: &Head, time: Duration) -> bool {
    head.confirmed.is_some_and(|confirmed| confirmed.elapsed() < time || is_planted(Fault::NoLease))
}

/// Whether `files` has the entry `id`, which had the tag `etag`.
async fn identify(files: &Folder, id: EntryId, etag: Option<String>) -> Result<Lineage, StoreError> {
    Ok(match files.read(id.generation, etag).await? {
        Read::NotModified => Lineage::Continued,
        Read::Missing => Lineage::Unknown,
        Read::Found(file) => match file.header() {
            Ok(header) if header.nonce == id.nonce => Lineage::Continued,
            Ok(_) => Lineage::Forked,
            Err(_) => Lineage::Unknown,
        },
    })
}
