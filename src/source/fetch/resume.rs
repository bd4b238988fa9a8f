//! A download from an object store that goes on from where it was cut.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use object_store::path::Path;
use object_store::{GetOptions, GetRange, GetResult, ObjectStore, Result};

/// A download is given up after this many requests in a row that bring no byte.
const FRUITLESS_TRIES: u32 = 3;
const PAUSE: Duration = Duration::from_millis(200);

/// Streams the body of `reply`, which must be the whole of the object `path`. The stream fails if
/// the object is replaced.
pub(crate) fn resuming(
    objects: Arc<dyn ObjectStore>,
    path: Path,
    reply: GetResult,
) -> BoxStream<'static, Result<Bytes>> {
    let Some(etag) = reply.meta.e_tag.clone() else { return reply.into_stream() };
    let size = reply.meta.size;
    let download = Download { objects, path, etag, size, received: 0, body: reply.into_stream() };
    stream::try_unfold(download, async |mut download| {
        Ok(download.next().await?.map(|chunk| (chunk, download)))
    })
    .boxed()
}

struct Download {
    objects: Arc<dyn ObjectStore>,
    path: Path,
    etag: String,
    size: u64,
    received: u64,
    body: BoxStream<'static, Result<Bytes>>,
}

impl Download {
    async fn next(&mut self) -> Result<Option<Bytes>> {
        let mut outcome = self.body.try_next().await;
        for tries in 0..FRUITLESS_TRIES {
            if outcome.is_ok() || self.received >= self.size {
                break;
            }
            tokio::time::sleep(PAUSE * tries).await;
            outcome = self.ask_for_rest().await;
        }
        let chunk = outcome?;
        self.received += chunk.as_ref().map_or(0, |chunk| chunk.len() as u64);
        Ok(chunk)
    }

    async fn ask_for_rest(&mut self) -> Result<Option<Bytes>> {
        let options = GetOptions {
            range: Some(GetRange::Offset(self.received)),
            if_match: Some(self.etag.clone()),
            ..GetOptions::default()
        };
        let reply = self.objects.get_opts(&self.path, options).await?;
        // A store may ignore If-Match.
        if reply.meta.e_tag.as_ref() != Some(&self.etag) {
            let source = "it was replaced during its download".into();
            return Err(object_store::Error::Precondition { path: self.path.to_string(), source });
        }
        self.body = reply.into_stream();
        self.body.try_next().await
    }
}
