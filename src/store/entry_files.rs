//! The numbered files in one folder of the log, whatever they hold.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::TryStreamExt;
use futures_util::future::{join, join_all};
use object_store::path::Path;
use object_store::{Error, GetOptions, ObjectStore, ObjectStoreExt, PutMode, PutPayload};

use super::entry_file::EntryFile;
use super::timeout::{for_bytes, timed, within};
use super::{StoreError, transfer};
use crate::budget::{Budget, Reservation};

/// A range this short is left to one listing, whose page holds 1,000 names.
const LISTED_ENTRIES: u64 = 512;
/// Files as large as this are read one at a time.
pub(super) const LARGE_FILE_BYTES: u64 = 256 << 10;
/// A file that is no larger is read however full the memory is.
const SMALL_FILE_BYTES: u64 = 16 << 10;
const CONFLICT_RETRIES: u32 = 6;
const FIRST_CONFLICT_PAUSE: Duration = Duration::from_millis(25);

pub(super) struct EntryFiles {
    objects: Arc<dyn ObjectStore>,
    folder: Path,
    memory: Arc<Budget>,
    /// Reading a file back shows that a create which failed has taken effect after all.
    pub(super) are_durable_once_readable: bool,
}

pub(super) enum Read {
    Missing,
    /// It still has the tag that was given.
    NotModified,
    Found(EntryFile),
}

#[derive(Clone, Copy)]
enum Need {
    Now,
    /// It is read ahead, and can be left for later.
    Perhaps,
}

pub(super) enum Created {
    Ours {
        etag: Option<String>,
    },
    /// With the file that has the number, and perhaps some that follow it.
    Taken(Vec<Read>),
}

impl EntryFiles {
    pub(super) fn new(objects: Arc<dyn ObjectStore>, folder: &str, memory: Arc<Budget>) -> Self {
        Self { objects, folder: folder.into(), memory, are_durable_once_readable: true }
    }

    /// Another folder of the same store.
    pub(super) fn sibling(&self, folder: &str) -> Self {
        Self { objects: self.objects.clone(), folder: folder.into(), memory: self.memory.clone(), ..*self }
    }

    /// Padded, so that names sort as numbers do.
    pub(super) fn path(&self, number: u64) -> Path {
        format!("{}/{number:020}.json", self.folder).into()
    }

    pub(super) async fn read(&self, number: u64, etag: Option<String>) -> Result<Read, StoreError> {
        let request = || self.get(number, etag.clone(), Need::Now);
        Ok(self.unless_missing(number, request).await?.unwrap_or(Read::Missing))
    }

    /// Reads `count` files from `first` on, all at once. The result ends before the first that fails,
    /// and with the first that is missing.
    pub(super) async fn read_ahead(&self, first: u64, count: u64) -> Vec<Read> {
        let mut files = Vec::new();
        for reply in
            join_all((first..first + count).map(|number| self.get(number, None, Need::Perhaps))).await
        {
            match reply {
                Ok(Ok(file)) => files.push(file),
                Ok(Err(Error::NotFound { .. })) => {
                    files.push(Read::Missing);
                    break;
                }
                _ => break,
            }
        }
        files
    }

    pub(super) async fn exists(&self, number: u64) -> Result<bool, StoreError> {
        let file = self.path(number);
        Ok(self.unless_missing(number, || timed(self.objects.head(&file))).await?.is_some())
    }

    /// The file that this writer has just created.
    pub(super) fn own(&self, number: u64, bytes: Bytes, etag: Option<String>) -> EntryFile {
        EntryFile { path: self.path(number), number, bytes, etag, memory: self.memory.reserve() }
    }

    /// Reading a file takes its size, and half as much again for the records that it has in hex.
    async fn room_for(&self, size: u64, need: Need) -> Result<Reservation, StoreError> {
        let bytes = size.saturating_add(size / 2);
        let room = match need {
            _ if size <= SMALL_FILE_BYTES => Some(self.memory.reserve().take(bytes)),
            Need::Now => self.memory.reserve_essential(bytes).await,
            Need::Perhaps if size < LARGE_FILE_BYTES => self.memory.try_reserve(bytes),
            Need::Perhaps => None,
        };
        room.ok_or(StoreError::NoMemory(bytes))
    }

    /// The outer error is a timeout, or a lack of memory.
    async fn get(
        &self,
        number: u64,
        etag: Option<String>,
        need: Need,
    ) -> Result<Result<Read, Error>, StoreError> {
        let options = GetOptions { if_none_match: etag, ..GetOptions::default() };
        let path = self.path(number);
        Ok(match timed(self.objects.get_opts(&path, options)).await? {
            Ok(reply) => {
                let etag = reply.meta.e_tag.clone();
                let memory = self.room_for(reply.meta.size, need).await?;
                let body = within(for_bytes(reply.meta.size), reply.bytes()).await?;
                body.map(|bytes| Read::Found(EntryFile { path, number, bytes, etag, memory }))
            }
            Err(Error::NotModified { .. }) => Ok(Read::NotModified),
            Err(error) => Err(error),
        })
    }

    /// `None` if the file is not there. Where the right to list is limited to a prefix, S3 says that
    /// with the 403 of a real refusal, and only a listing tells the two apart.
    async fn unless_missing<T, Request: Future<Output = Result<Result<T, Error>, StoreError>>>(
        &self,
        number: u64,
        request: impl Fn() -> Request,
    ) -> Result<Option<T>, StoreError> {
        let mut reply = request().await?;
        if matches!(reply, Err(Error::PermissionDenied { .. })) {
            if !self.list_after(number.saturating_sub(1)).await?.contains(&number) {
                return Ok(None);
            }
            // It may have been created since.
            reply = request().await?;
        }
        match reply {
            Err(Error::NotFound { .. }) => Ok(None),
            reply => Ok(Some(reply?)),
        }
    }

    /// The highest number, or 0. `known` is 0, or a number that exists.
    ///
    /// Numbers are consecutive, so a search finds about where they end, in a number of requests that
    /// grows with the logarithm. The listing has the last word, should there be a gap.
    pub(super) async fn last(&self, known: u64) -> Result<u64, StoreError> {
        let mut present = known;
        let mut step = LISTED_ENTRIES;
        while present < u64::MAX / 16 && self.is_readable(present + step).await? {
            present += step;
            step *= 4;
        }
        while step > LISTED_ENTRIES && present < u64::MAX / 16 {
            step /= 2;
            if self.is_readable(present + step).await? {
                present += step;
            }
        }
        Ok(self.list_after(present).await?.into_iter().max().unwrap_or(present))
    }

    pub(super) async fn last_below(&self, number: u64) -> Result<Option<u64>, StoreError> {
        Ok(self.list_after(0).await?.into_iter().filter(|&other| other < number).max())
    }

    async fn is_readable(&self, number: u64) -> Result<bool, StoreError> {
        match timed(self.objects.head(&self.path(number))).await? {
            Ok(_) => Ok(true),
            Err(Error::NotFound { .. } | Error::PermissionDenied { .. }) => Ok(false),
            Err(error) => Err(error.into()),
        }
    }

    /// In ascending order.
    pub(super) async fn list_after(&self, number: u64) -> Result<Vec<u64>, StoreError> {
        let mut listing = self.objects.list_with_offset(Some(&self.folder), &self.path(number));
        let mut numbers = Vec::new();
        while let Some(file) = timed(listing.try_next()).await?? {
            let number = file.location.filename().and_then(|name| name.strip_suffix(".json")?.parse().ok());
            numbers.extend(number.filter(|&number| self.path(number) == file.location));
        }
        numbers.sort_unstable();
        Ok(numbers)
    }

    /// Creates the file unless it exists. `bytes` must be unlike any other writer's.
    ///
    /// A writer that expects to lose reads `ahead` files meanwhile, and so knows the winners at once.
    pub(super) async fn create(&self, number: u64, bytes: Bytes, ahead: u64) -> Result<Created, StoreError> {
        let path = self.path(number);
        let bytes = self.memory.reserve().count(bytes);
        let is_rivals =
            |file: &Read| matches!(file, Read::Found(file) if !file.bytes.is_empty() && file.bytes != bytes);
        let mut conflicts = 0;
        loop {
            let put = self.objects.put_opts(&path, bytes.clone().into(), PutMode::Create.into());
            let put = within(for_bytes(bytes.len() as u64), put);
            let (put, files) = join(put, self.read_ahead(number, ahead)).await;
            let is_conflict = matches!(put, Ok(Err(Error::AlreadyExists { .. })));
            let failure = match put {
                Ok(Ok(put)) => return Ok(Created::Ours { etag: put.e_tag }),
                Ok(Err(error)) => error.into(),
                Err(late) => late,
            };
            if is_conflict && files.first().is_some_and(is_rivals) {
                return Ok(Created::Taken(files));
            }
            if !is_conflict && !self.are_durable_once_readable {
                return Err(failure.unconfirmed());
            }
            // A retried create can collide with its own first attempt, and a failed one can have landed.
            match self.read(number, None).await {
                Ok(Read::Found(file)) if file.bytes == bytes => return Ok(Created::Ours { etag: file.etag }),
                // Only after a refusal: a create that timed out may still be on its way.
                Ok(file) if is_conflict && is_rivals(&file) => return Ok(Created::Taken(vec![file])),
                // S3's 409: another create was under way, and has not landed.
                Ok(Read::Missing) if is_conflict && conflicts < CONFLICT_RETRIES => {
                    tokio::time::sleep(FIRST_CONFLICT_PAUSE * 2u32.pow(conflicts)).await;
                    conflicts += 1;
                }
                _ => return Err(failure.unconfirmed()),
            }
        }
    }

    pub(super) async fn empty(&self, number: u64) -> Result<(), StoreError> {
        timed(self.objects.put(&self.path(number), PutPayload::new())).await??;
        Ok(())
    }

    pub(super) async fn delete(&self, number: u64) -> Result<(), StoreError> {
        transfer::delete(&*self.objects, &self.path(number)).await
    }
}
