//! Moving one large object to or from an object store.

use std::fs::File;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt};
use object_store::path::Path;
use object_store::{GetResultPayload, MultipartUpload, ObjectStore, ObjectStoreExt, PutPayload};
use tokio_util::io::ReaderStream;

use super::StoreError;
use super::timeout::{timed, within};
use crate::snapshot::Encoded;
use crate::source::resuming;
use crate::sys::Backing;

const PART_BYTES: usize = 16 << 20;
/// For parts that take memory of their own. S3 takes none that are smaller.
const COPIED_PART_BYTES: usize = 5 << 20;
/// S3 takes at most 10,000 parts.
const MAX_PARTS: u64 = 9000;
const COPY_BYTES: usize = 2 << 20;
const PART_TIMEOUT: Duration = Duration::from_secs(60);
const MAX_SILENCE: Duration = Duration::from_secs(15);

/// An object that has been opened.
pub(crate) struct Download {
    pub(crate) size: u64,
    pub(crate) body: DownloadBody,
}

pub(crate) enum DownloadBody {
    File(File),
    /// A silence is an error.
    Stream(BoxStream<'static, Result<Bytes, StoreError>>),
}

pub(super) async fn download(objects: &Arc<dyn ObjectStore>, path: &Path) -> Result<Download, StoreError> {
    let reply = timed(objects.get(path)).await??;
    let size = reply.meta.size;
    if let GetResultPayload::File(file, _) = reply.payload {
        return Ok(Download { size, body: DownloadBody::File(file) });
    }
    let stream = resuming(objects.clone(), path.clone(), reply);
    let chunks = futures_util::stream::try_unfold(stream, async |mut stream| {
        Ok(within(MAX_SILENCE, stream.try_next()).await??.map(|chunk| (chunk, stream)))
    });
    Ok(Download { size, body: DownloadBody::Stream(chunks.boxed()) })
}

pub(super) async fn upload(objects: &dyn ObjectStore, path: &Path, file: &Encoded) -> Result<(), StoreError> {
    let is_on_disk = file.is_on_disk();
    let usual_bytes = if is_on_disk { COPIED_PART_BYTES } else { PART_BYTES };
    let mut parts = split(file, usual_bytes.max((file.size_bytes / MAX_PARTS) as usize));
    let in_memory = move |part| async move { if is_on_disk { copy(part).await } else { Ok(part) } };
    if parts.len() == 1 {
        within(PART_TIMEOUT, objects.put(path, in_memory(parts.remove(0)).await?)).await??;
        return Ok(());
    }
    upload_parts(objects, path, futures_util::stream::iter(parts).then(in_memory).boxed()).await
}

/// Sending a part from its mapping would leave all of it resident, and make request threads wait for the disk.
async fn copy(part: PutPayload) -> Result<PutPayload, StoreError> {
    let read =
        move || part.iter().map(|piece| Backing::of(piece).read_large(piece)).collect::<io::Result<_>>();
    let copy = tokio::task::spawn_blocking(read).await.expect("reading a part panicked");
    copy.map_err(|error| StoreError::Unavailable(format!("the new version could not be read back: {error}")))
}

/// Saves a download in a store that takes parts of any size.
pub(super) async fn save(
    objects: &dyn ObjectStore,
    path: &Path,
    download: Download,
) -> Result<(), StoreError> {
    let chunks = match download.body {
        DownloadBody::Stream(chunks) => chunks,
        DownloadBody::File(file) => ReaderStream::with_capacity(tokio::fs::File::from_std(file), COPY_BYTES)
            .map_err(|error: io::Error| StoreError::Unavailable(error.to_string()))
            .boxed(),
    };
    upload_parts(objects, path, chunks.map_ok(PutPayload::from).boxed()).await
}

async fn upload_parts(
    objects: &dyn ObjectStore,
    path: &Path,
    mut parts: BoxStream<'_, Result<PutPayload, StoreError>>,
) -> Result<(), StoreError> {
    let mut upload = timed(objects.put_multipart(path)).await??;
    let send = async {
        while let Some(part) = parts.try_next().await? {
            within(PART_TIMEOUT, upload.put_part(part)).await??;
        }
        within(10 * PART_TIMEOUT, upload.complete()).await??;
        Ok(())
    };
    let sent = send.await;
    if sent.is_err() {
        let _ = timed(upload.abort()).await;
    }
    sent
}

pub(crate) async fn delete(objects: &dyn ObjectStore, path: &Path) -> Result<(), StoreError> {
    match timed(objects.delete(path)).await? {
        Ok(()) | Err(object_store::Error::NotFound { .. }) => Ok(()),
        Err(error) => Err(error.into()),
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
