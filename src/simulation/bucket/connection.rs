//! One process's unreliable connection to the bucket, with its delays, faults and echoes.

use std::fmt;
use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::path::Path;
use object_store::{
    CopyOptions, Error, GetOptions, GetResult, GetResultPayload, ListResult, MultipartUpload, ObjectMeta,
    ObjectStore, PutMode, PutMultipartOptions, PutOptions, PutPayload, PutResult, Result,
};
use tokio::time::{Instant, sleep, sleep_until};

use super::{Arrival, Bucket, already_exists, failure, is_log};
use crate::simulation::model::Process;
use crate::sys::lock;

impl Bucket {
    pub(in crate::simulation) fn connect(
        self: &Arc<Self>,
        process: Process,
        is_read_only: bool,
        thaw: Arc<Mutex<Instant>>,
    ) -> Arc<dyn ObjectStore> {
        Arc::new(Connection { bucket: self.clone(), process, is_read_only, thaw })
    }
}

#[derive(Clone)]
struct Connection {
    bucket: Arc<Bucket>,
    process: Process,
    is_read_only: bool,
    thaw: Arc<Mutex<Instant>>,
}

impl Connection {
    fn check_may_write(&self, path: &Path) {
        if self.is_read_only {
            self.bucket.world.check(Err(format!("the read-only process {} wrote to {path}", self.process)));
        }
    }

    /// Now and then a create is received again, long after it was answered.
    fn echo(&self, path: &Path, bytes: Bytes) {
        let Self { bucket, process, .. } = self.clone();
        let world = bucket.world.clone();
        if world.stops_clocks
            || !world.is_faulty()
            || !path.as_ref().starts_with("log2/")
            || !world.chance(20)
        {
            return;
        }
        let path = path.clone();
        let sent = world.model().moment();
        let delay = world.millis(4000..15_000);
        tokio::spawn(async move {
            sleep(delay).await;
            if !world.model().was_restored_since(sent) {
                let _ = bucket.put(process, path, bytes, &PutMode::Create, Arrival::Echo);
            }
        });
    }

    /// A request may be slow, fail, or fail after taking effect. It outlives a sender that crashes.
    async fn request<T: Send + 'static>(
        self,
        effect: impl FnOnce(&Bucket) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let Self { bucket, thaw, .. } = self;
        let request = async move {
            let world = &bucket.world;
            world.count("request");
            sleep(world.latency()).await;
            let thaw = *lock(&thaw);
            if Instant::now() < thaw {
                sleep_until(thaw).await;
            }
            let is_down = lock(&bucket.state).down_until.is_some_and(|until| Instant::now() < until);
            if (is_down && world.is_faulty()) || world.fault() {
                return Err(failure());
            }
            let outcome = effect(&bucket);
            sleep(world.latency()).await;
            if world.fault() { Err(failure()) } else { outcome }
        };
        tokio::spawn(request).await.unwrap()
    }
}

#[async_trait]
impl ObjectStore for Connection {
    async fn put_opts(&self, path: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        self.check_may_write(path);
        let (path, writer) = (path.clone(), self.process);
        let connection = self.clone();
        let put = move |bucket: &Bucket| {
            let is_create = options.mode == PutMode::Create;
            // S3's 409, and then a retry that collides with its own first attempt.
            if is_create && bucket.world.fault() {
                return Err(already_exists());
            }
            let put = bucket.put(writer, path.clone(), payload.clone().into(), &options.mode, Arrival::First);
            if is_create && put.is_ok() {
                connection.echo(&path, payload.into());
            }
            if is_create && bucket.world.fault() { Err(already_exists()) } else { put }
        };
        self.clone().request(put).await
    }

    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        let world = self.bucket.world.clone();
        let is_slow = !is_log(path) && world.is_faulty() && world.chance(20);
        let is_list = path.extension() == Some("snapshot") && !options.head;
        let held = lock(&self.bucket.state).lists_held;
        if is_list && held.is_some_and(|(process, until)| process == self.process && Instant::now() < until) {
            return Err(failure());
        }
        let path = path.clone();
        let wanted = options.range.clone();
        let (meta, bytes) = self.clone().request(move |bucket| bucket.get(&path, &options)).await?;
        let range = wanted.map_or(0..meta.size, |wanted| wanted.as_range(meta.size).unwrap());
        let bytes = bytes.slice(range.start as usize..);
        let body = async move {
            if is_slow {
                sleep(world.millis(0..16_000)).await;
            }
            let is_cut = is_slow && world.fault();
            let pieces = [Ok(bytes.slice(..bytes.len() / 2)), Err(failure())];
            stream::iter(if is_cut { Vec::from(pieces) } else { vec![Ok(bytes)] })
        };
        Ok(GetResult {
            payload: GetResultPayload::Stream(stream::once(body).flatten().boxed()),
            range,
            meta,
            attributes: Default::default(),
            extensions: Default::default(),
        })
    }

    fn delete_stream(&self, paths: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        let connection = self.clone();
        let delete = move |path: Path| {
            connection.check_may_write(&path);
            let deleter = connection.process;
            connection.clone().request(move |bucket| bucket.delete(deleter, &path).map(|()| path))
        };
        paths.and_then(delete).boxed()
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        let prefix = prefix.cloned().unwrap_or_default();
        let listing = self.clone().request(move |bucket| {
            let state = lock(&bucket.state);
            // In reverse, since no order is promised.
            let files = state.files.iter().rev().filter(|(path, _)| path.prefix_matches(&prefix));
            Ok(stream::iter(files.map(|(path, file)| Ok(file.meta(path))).collect::<Vec<_>>()))
        });
        stream::once(listing).try_flatten().boxed()
    }

    async fn put_multipart_opts(&self, _: &Path, _: PutMultipartOptions) -> Result<Box<dyn MultipartUpload>> {
        Err(unsupported())
    }

    async fn list_with_delimiter(&self, _: Option<&Path>) -> Result<ListResult> {
        Err(unsupported())
    }

    async fn copy_opts(&self, _: &Path, _: &Path, _: CopyOptions) -> Result<()> {
        Err(unsupported())
    }
}

impl fmt::Debug for Connection {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}

impl fmt::Display for Connection {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "the connection of process {}", self.process)
    }
}

fn unsupported() -> Error {
    Error::NotSupported { source: "no simulated list is large enough to need this".into() }
}
