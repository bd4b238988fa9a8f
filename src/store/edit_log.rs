//! The log from a store's first edit on, in `log2/NONCE/`.
//!
//! Most entries are steps, which hold only their edits. The others are whole, and all that comes
//! before the latest of those is deleted in time. So a writer that has stalled can create a number
//! again, where nobody will read it. Two rules keep such an entry from being acknowledged or served:
//!
//! - Entries are deleted strictly in ascending order. After a read or a create, a replica confirms
//!   that the entry from which it began is still there. Then none above that has been deleted.
//! - A create that was delayed can bring a deleted entry back, bytes and all. So entries are deleted
//!   only some time after they became old, and a replica that has been out of touch for nearly that
//!   long lists the folder before it believes that it has the newest. This needs no wall clock.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{join, try_join_all};
use object_store::ObjectStore;
use object_store::path::Path;
use tokio::time::Instant;

use super::entry_file::EntryFile;
use super::entry_files::{Created, EntryFiles, LARGE_FILE_BYTES, Read};
use super::log_start::LogStart;
use super::trail::{File, Trail};
use super::turns::Turns;
use super::{Batches, Entry, Head, Lineage, Mark, Step, StoreError};
use crate::planted::{Fault, is_planted};

/// A reader that is further behind than this begins again from the latest whole entry.
const FAR_BEHIND: u64 = 4096;
const MOST_READS_AT_ONCE: u64 = 32;
/// How many files a writer with rivals reads beside its create.
const READS_BESIDE_CREATE: u64 = 3;
/// Each step that a writer passes is one more to confirm, for it and for its readers.
const MOST_PASSED: u64 = 32;
/// One trim in about this many looks below the log's start, for entries that stalled writers have left.
const TRIMS_PER_FULL_LISTING: u32 = 256;

#[derive(Clone, Copy)]
pub(crate) struct Timing {
    /// How long after a head was the newest it is certain that nothing from it on has been deleted.
    pub(crate) lease: Duration,
    /// Longer than any replica's lease.
    pub(crate) trim_lag: Duration,
}

impl Default for Timing {
    fn default() -> Self {
        Self { lease: Duration::from_secs(20), trim_lag: Duration::from_secs(30) }
    }
}

pub(super) struct EditLog<'a> {
    objects: &'a dyn ObjectStore,
    files: EntryFiles,
    /// Where the bridge is.
    first_folder: &'a EntryFiles,
    folder: String,
    bridge: Mark,
    turns: &'a Turns,
    timing: Timing,
}

impl<'a> EditLog<'a> {
    pub(super) fn new(
        objects: &'a Arc<dyn ObjectStore>,
        first_folder: &'a EntryFiles,
        bridge: Mark,
        turns: &'a Turns,
        timing: Timing,
    ) -> Self {
        let folder = format!("log2/{:08x}", bridge.nonce);
        Self {
            objects: &**objects,
            files: first_folder.sibling(&folder),
            first_folder,
            folder,
            bridge,
            turns,
            timing,
        }
    }

    /// Moves `head` to the newest entry, if that is near and descends from it.
    pub(super) async fn follow(&self, head: &mut Head) -> Result<bool, StoreError> {
        let began = Instant::now();
        let is_leased = is_within(head, self.timing.lease / 2);
        let known = head.entry.generation;
        let mut last = known;
        if !is_leased {
            if identify(self.first_folder, self.bridge, None).await? != Lineage::Continued {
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
            && (!is_leased || is_within(head, self.timing.lease));
        if holds {
            *head = Head { confirmed: Some(began), ..trail.head };
        }
        Ok(holds)
    }

    /// For a reader that knows nothing.
    pub(super) async fn newest(&self) -> Result<Head, StoreError> {
        let began = Instant::now();
        let numbers = self.start().list(&self.files).await?;
        let Some(&last) = numbers.last() else {
            let remedy =
                format!("says that the log goes on in {}/, which is empty: restore that too", self.folder);
            return Err(StoreError::BadEntry(self.bridge.generation, remedy));
        };
        let first = start_of_last_run(&numbers);
        // A void entry may name a base that is none, and then the entry below it is asked.
        for number in (first..=last).rev() {
            let header = self.read(number).await?.ok_or_else(StoreError::moved_on)?.header()?;
            let Some(base) = self.read_whole(header.base.unwrap_or(number)).await? else { continue };
            let trail = self.read_on(base, u64::MAX).await?;
            if !self.has_all(trail.to_confirm_by_reader()).await? {
                return Err(StoreError::moved_on());
            }
            if trail.generation() < last {
                return Err(StoreError::gap(trail.generation(), first));
            }
            return Ok(Head { confirmed: Some(began), ..trail.head });
        }
        let below = numbers.into_iter().rfind(|&number| number < first);
        Err(StoreError::gap(below.unwrap_or(self.bridge.generation), first))
    }

    /// Whether `head` is still in the log.
    pub(super) async fn recheck(&self, head: &Head) -> Result<Lineage, StoreError> {
        identify(&self.files, head.entry.mark(), head.etag.clone()).await
    }

    /// Creates the first entry, which counts once the bridge names it.
    pub(super) async fn begin(&self, entry: Entry) -> Result<Option<Head>, StoreError> {
        let began = Instant::now();
        Ok(match self.files.create(entry.generation, entry.to_bytes(), 0).await? {
            Created::Ours { etag } => Some(Head { etag, confirmed: Some(began), ..Arc::new(entry).into() }),
            Created::Taken(_) => None,
        })
    }

    /// Deletes a first entry whose bridge lost its race.
    pub(super) async fn abandon(&self) {
        let _ = self.files.delete(self.bridge.generation).await;
    }

    pub(super) async fn append_whole(&self, head: &Head, entry: Entry) -> Result<Option<Head>, StoreError> {
        self.turns.wait().await;
        let began = Instant::now();
        let Created::Ours { etag } = self.files.create(entry.generation, entry.to_bytes(), 0).await? else {
            self.turns.lose(self.objects, &self.note_path(), entry.mark(), true).await;
            return Ok(None);
        };
        self.confirm(&Trail::new(head.clone())).await?;
        Ok(Some(Head { etag, confirmed: Some(began), ..Arc::new(entry).into() }))
    }

    /// Steps of other writers change no set's list, so this passes them without asking its caller.
    pub(super) async fn append_step(
        &self,
        head: &Head,
        nonce: u32,
        batches: &Batches,
    ) -> Result<Option<Head>, StoreError> {
        self.turns.wait().await;
        let mut trail = Trail::new(head.clone());
        while is_within(head, self.timing.lease / 2) && trail.len() <= MOST_PASSED {
            let step = Step::after(&trail.head.entry, trail.len(), nonce, batches);
            let ahead = if self.turns.is_contended() { READS_BESIDE_CREATE } else { 0 };
            let began = Instant::now();
            match self.files.create(step.generation, step.to_bytes(), ahead).await? {
                Created::Ours { etag } => {
                    self.confirm(&trail).await?;
                    let mut entry = trail.head.entry;
                    Arc::make_mut(&mut entry).take_step(&step)?;
                    return Ok(Some(Head { etag, confirmed: Some(began), ..entry.into() }));
                }
                Created::Taken(files) => {
                    let lost = Mark { generation: step.generation, nonce };
                    self.turns.lose(self.objects, &self.note_path(), lost, false).await;
                    for file in files {
                        let Read::Found(file) = file else { break };
                        trail.advance(file)?;
                        if trail.head.entry.base != head.entry.base {
                            return Ok(None);
                        }
                    }
                }
            }
        }
        Ok(None)
    }

    /// Keeps the entry `base`, and the file below it, which shows that it counts. `seen` has that base.
    /// False if another replica is trimming, and so this one has left it alone.
    pub(super) async fn trim(&self, seen: Mark, base: u64) -> Result<bool, StoreError> {
        let mut old = if seen.nonce.is_multiple_of(TRIMS_PER_FULL_LISTING) {
            self.files.list_after(0).await?
        } else {
            self.start().list(&self.files).await?
        };
        old.retain(|&number| number < base - 1);
        let Some(&lowest) = old.first() else { return Ok(true) };
        tokio::time::sleep(self.timing.trim_lag / 30).await;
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
            self.start().write(base - 1).await;
        }
        Ok(true)
    }

    /// Whether the entry that was just created at the end of `trail` counts.
    async fn confirm(&self, trail: &Trail) -> Result<(), StoreError> {
        if is_planted(Fault::NoConfirmation) {
            return Ok(());
        }
        let is_in_time = is_within(&trail.head, self.timing.lease);
        let note = self.note_path();
        let win = self.turns.win(self.objects, &note, trail.generation() + 1);
        let (holds, ()) = join(self.has_all(trail.to_confirm_by_writer()), win).await;
        (holds.map_err(StoreError::unconfirmed)? && is_in_time)
            .then_some(())
            .ok_or_else(StoreError::overtaken)
    }

    /// The first entry is written before the bridge, so a backup can have it and lack the bridge.
    async fn has_all(&self, files: Vec<File>) -> Result<bool, StoreError> {
        let has_first = files.iter().any(|file| file.mark.generation == self.bridge.generation);
        let bridge = has_first.then(|| identify(self.first_folder, self.bridge, None));
        let checks = files.into_iter().map(|file| identify(&self.files, file.mark, file.etag));
        let lineages = try_join_all(checks.chain(bridge)).await?;
        Ok(lineages.into_iter().all(|lineage| lineage == Lineage::Continued))
    }

    /// Reads the entries after `head`, until one is missing or the generation `limit` is reached.
    async fn read_on(&self, head: Head, limit: u64) -> Result<Trail, StoreError> {
        let mut trail = Trail::new(head);
        // The more there have been, the more there probably are.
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

    /// The entry `number`, if it is whole and counts.
    async fn read_whole(&self, number: u64) -> Result<Option<Head>, StoreError> {
        let Some(file) = self.read(number).await? else { return Ok(None) };
        let header = file.header()?;
        let counts = if !header.is_whole() {
            false
        } else if number == self.bridge.generation {
            file.follows(Some(header.nonce), self.bridge.nonce)?
        } else if let Some(below) = self.read(number - 1).await? {
            file.follows(header.parent, below.header()?.nonce)?
        } else {
            false
        };
        let entry = counts.then(|| file.entry()).transpose()?;
        Ok(entry.map(|entry| Head { etag: file.etag, ..Arc::new(entry).into() }))
    }

    async fn read(&self, number: u64) -> Result<Option<EntryFile>, StoreError> {
        let Read::Found(file) = self.files.read(number, None).await? else { return Ok(None) };
        Ok(Some(file))
    }

    fn start(&self) -> LogStart<'_> {
        LogStart { objects: self.objects, path: format!("{}/start.json", self.folder).into() }
    }

    fn note_path(&self) -> Path {
        format!("{}/wait.json", self.folder).into()
    }
}

/// The lowest from which `numbers`, which are sorted, have no gap.
fn start_of_last_run(numbers: &[u64]) -> u64 {
    numbers.chunk_by(|below, above| above - below == 1).last().map_or(0, |run| run[0])
}

fn is_within(head: &Head, time: Duration) -> bool {
    head.confirmed.is_some_and(|confirmed| confirmed.elapsed() < time || is_planted(Fault::NoLease))
}

/// Whether `files` has the entry `mark`, which had the tag `etag`.
async fn identify(files: &EntryFiles, mark: Mark, etag: Option<String>) -> Result<Lineage, StoreError> {
    Ok(match files.read(mark.generation, etag).await? {
        Read::NotModified => Lineage::Continued,
        Read::Missing => Lineage::Unknown,
        Read::Found(file) => match file.header() {
            Ok(header) if header.nonce == mark.nonce => Lineage::Continued,
            Ok(_) => Lineage::Forked,
            Err(_) => Lineage::Unknown,
        },
    })
}
