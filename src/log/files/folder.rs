//! The numbered files in one folder of the log, whatever they hold.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::TryStreamExt;
use futures_util::future::{join, join_all};
use object_store::path::Path;
use object_store::{Error, GetOptions, ObjectStore, ObjectStoreExt, PutMode, PutPayload};

use super::checksum;
use super::entry_file::EntryFile;
use crate::budget::{Budget, Reservation};
use crate::log::generation::Generation;
use crate::store::{Store, StoreError, delete, for_bytes, timed, within};

/// A range this short is left to one listing, whose page holds 1,000 names.
const LISTED_ENTRIES: u64 = 512;
/// Files as large as this are read one at a time.
pub(super) const LARGE_FILE_BYTES: u64 = 256 << 10;
/// A file that is no larger is read however full the memory is.
const SMALL_FILE_BYTES: u64 = 16 << 10;
const CONFLICT_RETRIES: u32 = 6;
const FIRST_CONFLICT_PAUSE: Duration = Duration::from_millis(25);

pub(super) struct Folder {
    objects: Arc<dyn ObjectStore>,
    path: Path,
    memory: Arc<Budget>,
    /// Reading a file back shows that a create which failed has taken effect after all.
    is_durable_once_readable: bool,
}

pub(super) enum Read {
    Missing,
    /// The file still has the tag that was given.
    NotModified,
    Found(EntryFile),
}

#[derive(Clone, Copy)]
enum Need {
    Now,
    /// The file is read ahead, and can be left for later.
    Perhaps,
}

pub(super) enum Created {
    Ours {
        etag: Option<String>,
    },
    /// Another writer has the number. These are its file, and perhaps some files that follow.
    Taken(Vec<Read>),
}

impl Folder {
    pub(super) fn new(store: &Store, name: &str, memory: Arc<Budget>) -> Self {
        let is_durable_once_readable = store.is_durable_once_readable();
        Self { objects: store.raw().clone(), path: name.into(), memory, is_durable_once_readable }
    }

    /// Another folder of the same store.
    pub(super) fn sibling(&self, name: &str) -> Self {
        Self { objects: self.objects.clone(), path: name.into(), memory: self.memory.clone(), ..*self }
    }

    pub(super) fn reserve(&self) -> Reservation {
        self.memory.reserve()
    }

    /// Reads a small file that is only a hint, and so may be missing.
    pub(super) async fn read_note(&self, name: &str) -> Option<Bytes> {
        let path = self.path.clone().join(name);
        timed(async { self.objects.get(&path).await?.bytes().await }).await.ok()?.ok()
    }

    pub(super) async fn write_note(&self, name: &str, bytes: Bytes) {
        let _ = timed(self.objects.put(&self.path.clone().join(name), bytes.into())).await;
    }

    pub(super) fn name(&self) -> &Path {
        &self.path
    }

    /// The number is padded, so that names sort as numbers do.
    fn path(&self, number: Generation) -> Path {
        format!("{}/{number:020}.json", self.path).into()
    }

    pub(super) async fn read(&self, number: Generation, etag: Option<String>) -> Result<Read, StoreError> {
        let request = || self.get(number, etag.clone(), Need::Now);
        Ok(self.unless_missing(number, request).await?.unwrap_or(Read::Missing))
    }

    /// Reads `count` files from `first` on, all at once. The result ends before the first that fails,
    /// and with the first that is missing.
    pub(super) async fn read_ahead(&self, first: Generation, count: u64) -> Vec<Read> {
        let mut files = Vec::new();
        for reply in join_all((0..count).map(|ahead| self.get(first + ahead, None, Need::Perhaps))).await {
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

    pub(super) async fn exists(&self, number: Generation) -> Result<bool, StoreError> {
        let file = self.path(number);
        Ok(self.unless_missing(number, || timed(self.objects.head(&file))).await?.is_some())
    }

    /// The file that this writer has just created.
    pub(super) fn own(&self, number: Generation, bytes: Bytes, etag: Option<String>) -> EntryFile {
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
        number: Generation,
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
        number: Generation,
        request: impl Fn() -> Request,
    ) -> Result<Option<T>, StoreError> {
        let mut reply = request().await?;
        if matches!(reply, Err(Error::PermissionDenied { .. })) {
            if !self.list_after(number - 1).await?.contains(&number) {
                return Ok(None);
            }
            // The file may have been created since.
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
    pub(super) async fn last(&self, known: Generation) -> Result<Generation, StoreError> {
        let mut present = known;
        let mut step = LISTED_ENTRIES;
        while present.0 < u64::MAX / 16 && self.is_readable(present + step).await? {
            present = present + step;
            step *= 4;
        }
        while step > LISTED_ENTRIES && present.0 < u64::MAX / 16 {
            step /= 2;
            if self.is_readable(present + step).await? {
                present = present + step;
            }
        }
        Ok(self.list_after(present).await?.into_iter().max().unwrap_or(present))
    }

    pub(super) async fn last_below(&self, number: Generation) -> Result<Option<Generation>, StoreError> {
        Ok(self.list_all().await?.into_iter().filter(|&other| other < number).max())
    }

    async fn is_readable(&self, number: Generation) -> Result<bool, StoreError> {
        match timed(self.objects.head(&self.path(number))).await? {
            Ok(_) => Ok(true),
            Err(Error::NotFound { .. } | Error::PermissionDenied { .. }) => Ok(false),
            Err(error) => Err(error.into()),
        }
    }

    pub(super) async fn list_all(&self) -> Result<Vec<Generation>, StoreError> {
        self.list_after(Generation::EMPTY).await
    }

    /// The numbers above `number`, in ascending order.
    pub(super) async fn list_after(&self, number: Generation) -> Result<Vec<Generation>, StoreError> {
        let mut listing = self.objects.list_with_offset(Some(&self.path), &self.path(number));
        let mut numbers = Vec::new();
        while let Some(file) = timed(listing.try_next()).await?? {
            let number =
                file.location.filename().and_then(|name| name.strip_suffix(".json")?.parse::<u64>().ok());
            numbers.extend(number.map(Generation).filter(|&number| self.path(number) == file.location));
        }
        numbers.sort_unstable();
        Ok(numbers)
    }

    /// Creates the file unless it exists. `bytes` must be unlike any other writer's.
    ///
    /// A writer that expects to lose reads `ahead` files meanwhile, and so knows the winners at once.
    pub(super) async fn create(
        &self,
        number: Generation,
        bytes: Bytes,
        ahead: u64,
    ) -> Result<Created, StoreError> {
        let path = self.path(number);
        let bytes = self.memory.reserve().count(bytes);
        // A damaged file, or an emptied one, may be this writer's own.
        let is_rivals = |file: &Read| matches!(file, Read::Found(file) if file.bytes != bytes && checksum::verify(&file.bytes).is_ok());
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
            if !is_conflict && !self.is_durable_once_readable {
                return Err(failure.unconfirmed());
            }
            // A retried create can collide with its own first attempt, and a failed one can have landed.
            match self.read(number, None).await {
                Ok(Read::Found(file)) if file.bytes == bytes => return Ok(Created::Ours { etag: file.etag }),
                // This holds only after a refusal, since a create that timed out may still be on its way.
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

    pub(super) async fn empty(&self, number: Generation) -> Result<(), StoreError> {
        timed(self.objects.put(&self.path(number), PutPayload::new())).await??;
        Ok(())
    }

    pub(super) async fn delete(&self, number: Generation) -> Result<(), StoreError> {
        delete(&*self.objects, &self.path(number)).await
    }
}
