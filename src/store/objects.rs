//! Moving snapshots to and from the store.

use std::time::{Duration, SystemTime};

use futures_util::TryStreamExt;
use object_store::path::Path;
use object_store::{GetResultPayload, ObjectStoreExt, PutPayload};

use super::{Entry, SetName, Store, StoreError, timed, within};
use crate::snapshot::{Encoded, Version};
use crate::source::{Body, blocking_reader};

/// A writer that takes longer than this from upload to log entry must give up.
pub(crate) const MAX_PUBLISH_TIME: Duration = Duration::from_secs(6 * 3600);
/// An unpublished object this old has no writer any more, even allowing for clocks.
pub(super) const ORPHAN_AGE: Duration = Duration::from_secs(24 * 3600);
const PART_BYTES: usize = 16 << 20;
/// S3 takes at most 10,000 parts.
const MAX_PARTS: u64 = 9000;
const TRANSFER_TIMEOUT: Duration = Duration::from_secs(60);

/// A name that no other upload has, even of the same file.
pub(crate) fn object_name(set: &SetName, version: Version, checksum: u64) -> String {
    format!("{set}/{version}-{checksum:016x}-{:08x}.snapshot", rand::random::<u32>())
}

fn object_path(object: &str) -> Path {
    format!("snapshots/{object}").into()
}

impl Store {
    pub(crate) async fn upload(&self, object: &str, file: &Encoded) -> Result<(), StoreError> {
        let path = object_path(object);
        let mut parts = split(file, PART_BYTES.max((file.size_bytes / MAX_PARTS) as usize));
        if parts.len() == 1 {
            within(TRANSFER_TIMEOUT, self.objects.put(&path, parts.remove(0))).await?;
        } else {
            let mut upload = timed(self.objects.put_multipart(&path)).await?;
            let sent = async {
                for part in parts {
                    within(TRANSFER_TIMEOUT, upload.put_part(part)).await?;
                }
                within(10 * TRANSFER_TIMEOUT, upload.complete()).await
            };
            if let Err(error) = sent.await {
                let _ = timed(upload.abort()).await;
                return Err(error);
            }
        }
        if let Some(cache) = &self.cache {
            cache.keep(object, file.clone()).await;
        }
        Ok(())
    }

    /// The object's bytes and size, from the cache if they are there or can be put there.
    /// A caller that finds them damaged calls [`forget`](Self::forget).
    pub(crate) async fn download(&self, object: &str) -> Result<(Body, u64), StoreError> {
        if let Some(cache) = &self.cache {
            if let Some(found) = cache.open_object(object) {
                return Ok(found);
            }
            cache.fill(object, self.fetch(object).await?.0).await;
            if let Some(found) = cache.open_object(object) {
                return Ok(found);
            }
        }
        self.fetch(object).await
    }

    /// Drops the cached copy of an object. False if there was none.
    pub(crate) fn forget(&self, object: &str) -> bool {
        self.cache.as_ref().is_some_and(|cache| cache.remove(object))
    }

    async fn fetch(&self, object: &str) -> Result<(Body, u64), StoreError> {
        let reply = timed(self.objects.get(&object_path(object))).await?;
        let body = match reply.payload {
            GetResultPayload::File(file, _) => Body::File(file),
            GetResultPayload::Stream(stream) => Body::Stream(blocking_reader(stream, TRANSFER_TIMEOUT / 4)),
        };
        Ok((body, reply.meta.size))
    }

    pub(crate) async fn delete(&self, object: &str) -> Result<(), StoreError> {
        timed(async {
            match self.objects.delete(&object_path(object)).await {
                Err(object_store::Error::NotFound { .. }) => Ok(()),
                outcome => outcome,
            }
        })
        .await
    }

    /// Deletes what crashed writers left. `entry` must have been the newest a moment ago.
    pub(crate) async fn sweep(&self, entry: &Entry, now: SystemTime) -> Result<(), StoreError> {
        // Snapshots with no log at all may be someone's half-finished restore.
        if entry.generation == 0 {
            return Ok(());
        }
        let kept: std::collections::BTreeSet<Path> = entry.objects().into_iter().map(object_path).collect();
        let mut listing = self.objects.list(Some(&"snapshots".into()));
        while let Some(object) = timed(listing.try_next()).await? {
            let is_old = now.duration_since(object.last_modified.into()).is_ok_and(|age| age > ORPHAN_AGE);
            if is_old && object.location.extension() == Some("snapshot") && !kept.contains(&object.location) {
                timed(self.objects.delete(&object.location)).await?;
            }
        }
        Ok(())
    }
}

/// Equal parts but for the last, as some stores require, without copying.
fn split(file: &Encoded, part_bytes: usize) -> Vec<PutPayload> {
    let (mut parts, mut room) = (Vec::new(), 0);
    for mut piece in file.pieces.iter().cloned() {
        while !piece.is_empty() {
            if room == 0 {
                parts.push(Vec::new());
                room = part_bytes;
            }
            let taken = piece.split_to(room.min(piece.len()));
            room -= taken.len();
            parts.last_mut().expect("one was just pushed").push(taken);
        }
    }
    parts.into_iter().map(PutPayload::from_iter).collect()
}
