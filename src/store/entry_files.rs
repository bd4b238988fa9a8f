//! The numbered files under `log/`, whatever they hold.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::TryStreamExt;
use object_store::path::Path;
use object_store::{Error, GetOptions, ObjectStore, ObjectStoreExt, PutMode, PutPayload};

use super::StoreError;
use super::timeout::timed;

/// A range this short is left to one listing, whose page holds 1,000 names.
const LISTED_ENTRIES: u64 = 512;
const CONFLICT_RETRIES: u32 = 6;
const FIRST_CONFLICT_PAUSE: Duration = Duration::from_millis(25);

pub(super) struct EntryFiles(pub(super) Arc<dyn ObjectStore>);

pub(super) enum Read {
    Missing,
    /// It still has the tag that was given.
    NotModified,
    /// `bytes` is empty for an old entry.
    Found {
        bytes: Bytes,
        etag: Option<String>,
    },
}

pub(super) enum Created {
    Ours { etag: Option<String> },
    Taken,
}

impl EntryFiles {
    pub(super) async fn read(&self, number: u64, etag: Option<String>) -> Result<Read, StoreError> {
        let request = || async {
            let options = GetOptions { if_none_match: etag.clone(), ..GetOptions::default() };
            match self.0.get_opts(&path(number), options).await {
                Ok(reply) => Ok(Read::Found { etag: reply.meta.e_tag.clone(), bytes: reply.bytes().await? }),
                Err(Error::NotModified { .. }) => Ok(Read::NotModified),
                Err(error) => Err(error),
            }
        };
        Ok(self.unless_missing(number, request).await?.unwrap_or(Read::Missing))
    }

    pub(super) async fn exists(&self, number: u64) -> Result<bool, StoreError> {
        let file = path(number);
        Ok(self.unless_missing(number, || self.0.head(&file)).await?.is_some())
    }

    /// `None` if the file is not there. Where the right to list is limited to a prefix, S3 says that
    /// with the 403 of a real refusal, and only a listing tells the two apart.
    async fn unless_missing<T, Request: Future<Output = Result<T, Error>>>(
        &self,
        number: u64,
        request: impl Fn() -> Request,
    ) -> Result<Option<T>, StoreError> {
        let mut reply = timed(request()).await?;
        if matches!(reply, Err(Error::PermissionDenied { .. })) {
            if !self.list_after(number - 1).await?.contains(&number) {
                return Ok(None);
            }
            // It may have been created since.
            reply = timed(request()).await?;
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
        match timed(self.0.head(&path(number))).await? {
            Ok(_) => Ok(true),
            Err(Error::NotFound { .. } | Error::PermissionDenied { .. }) => Ok(false),
            Err(error) => Err(error.into()),
        }
    }

    async fn list_after(&self, number: u64) -> Result<Vec<u64>, StoreError> {
        let mut listing = self.0.list_with_offset(Some(&"log".into()), &path(number));
        let mut numbers = Vec::new();
        while let Some(file) = timed(listing.try_next()).await?? {
            let number = file.location.filename().and_then(|name| name.strip_suffix(".json")?.parse().ok());
            numbers.extend(number.filter(|&number| path(number) == file.location));
        }
        Ok(numbers)
    }

    /// Creates the file unless it exists. `bytes` must be unlike any other writer's.
    pub(super) async fn create(&self, number: u64, bytes: Bytes) -> Result<Created, StoreError> {
        let mut conflicts = 0;
        loop {
            let put =
                timed(self.0.put_opts(&path(number), bytes.clone().into(), PutMode::Create.into())).await;
            let is_conflict = matches!(put, Ok(Err(Error::AlreadyExists { .. })));
            let failure = match put {
                Ok(Ok(put)) => return Ok(Created::Ours { etag: put.e_tag }),
                Ok(Err(error)) => error.into(),
                Err(late) => late,
            };
            // A retried create can collide with its own first attempt, and a failed one can have landed.
            match self.read(number, None).await {
                Ok(Read::Found { bytes: stored, etag }) if stored == bytes => {
                    return Ok(Created::Ours { etag });
                }
                // A create with no answer may still be on its way, and a restore would free its number.
                Ok(Read::Found { bytes: stored, .. }) if is_conflict && !stored.is_empty() => {
                    return Ok(Created::Taken);
                }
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
        timed(self.0.put(&path(number), PutPayload::new())).await??;
        Ok(())
    }
}

/// Padded, so that names sort as numbers do.
pub(super) fn path(number: u64) -> Path {
    format!("log/{number:020}.json").into()
}
