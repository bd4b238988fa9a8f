//! From a source or an upload to a snapshot, within the memory budget and off the request threads.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use xxhash_rust::xxh3::{Xxh3, xxh3_64};

use super::error::build_failure;
use super::staging::{Staged, stage};
use super::{Budget, Error, ListLimits, Reservation};
use crate::fks::Builder;
use crate::snapshot::{BuildOptions, Contents, KeyDigest, Snapshot, declared_bytes, is_snapshot};
use crate::source::{
    Body, ListError, ListReader, Network, Opened, Origin, Phase, Progress, ReadOptions, Report, SourceError,
    Stamp, Unpacked,
};
use crate::store::Configured;

const ATTEMPTS: u32 = 3;
const RETRY_PAUSE: Duration = Duration::from_millis(300);

#[derive(Clone)]
pub(crate) struct Loader {
    pub(crate) read: ReadOptions,
    pub(crate) build: BuildOptions,
    /// Options that were asked for in so many words, which a ready-made snapshot must match.
    pub(crate) required: Configured,
    pub(crate) limits: ListLimits,
    pub(crate) mmap: bool,
    pub(crate) memory: Arc<Budget>,
    pub(crate) progress: Arc<Progress>,
}

/// What was loaded, before any guard has seen it.
pub(crate) struct Candidate {
    pub(crate) contents: Contents,
    /// `None` for a ready-made file.
    pub(crate) report: Option<Report>,
    pub(crate) read_time: Duration,
    pub(crate) build_time: Duration,
    pub(super) memory: Reservation,
    pub(super) bytes_digest: u64,
    pub(super) keys_digest: String,
    pub(super) stamp: Option<Stamp>,
}

impl Loader {
    /// Reads `origin`, again if that fails in passing or the file changes under the read.
    /// `opened` stands in for the first attempt to open it.
    pub(crate) async fn load_source(
        &self,
        origin: &Origin,
        network: &Network,
        mut opened: Option<Opened>,
    ) -> Result<Candidate, Error> {
        let mut attempt = 1;
        loop {
            let outcome = match opened.take() {
                Some(opened) => self.load_unchanging(origin, opened).await,
                None => {
                    async {
                        self.load_unchanging(origin, origin.open(network).await.map_err(ListError::from)?)
                            .await
                    }
                    .await
                }
            };
            match outcome {
                Err(Error::List(ListError::Transport(error))) if error.retryable && attempt < ATTEMPTS => {
                    tokio::time::sleep(RETRY_PAUSE * attempt).await;
                    attempt += 1;
                }
                Err(Error::List(ListError::Transport(error))) => {
                    return Err(Error::Source(origin.to_string(), error));
                }
                outcome => return outcome,
            }
        }
    }

    async fn load_unchanging(&self, origin: &Origin, opened: Opened) -> Result<Candidate, Error> {
        let before = opened.stamp.clone().filter(|stamp| matches!(stamp, Stamp::File(_)));
        let outcome = self.load(opened).await;
        if before.is_some() && before != origin.file_stamp() {
            let reason =
                "it kept changing during the read: write it under another name, then rename it into place";
            return Err(ListError::from(SourceError::transient(reason.into())).into());
        }
        outcome
    }

    pub(super) async fn load(&self, opened: Opened) -> Result<Candidate, Error> {
        let loader = self.clone();
        in_background(move || loader.load_blocking(opened)).await
    }

    fn load_blocking(&self, opened: Opened) -> Result<Candidate, Error> {
        let started = Instant::now();
        self.progress.start(opened.size);
        let mut memory = self.memory.reserve();
        let mut read_time = None;
        let (contents, list, bytes_digest) = match snapshot_head(&opened.body) {
            Some(head) => (
                read_snapshot(opened.body, opened.size.unwrap_or(0), self.mmap, &mut memory)?,
                None,
                xxh3_64(&head),
            ),
            None => {
                let mut metered = Metered {
                    input: opened.body.into_reader(),
                    digest: Xxh3::new(),
                    progress: &self.progress,
                };
                let input = Unpacked::new(&mut metered, self.limits.list_bytes)?;
                let (contents, list) = if is_snapshot(input.head()) {
                    let size = declared_bytes(input.head())?;
                    input.admit(size)?;
                    memory.require(size)?;
                    (Contents::from_stream(input, size)?, None)
                } else {
                    let reader = ListReader {
                        options: &self.read,
                        hints: &opened.hints,
                        key_type: self.build.key_type,
                        max_key_bytes: self.limits.key_bytes,
                    };
                    let Staged { builder, report, time_reading } =
                        stage(&reader, input, self.build.delta, &mut memory)?;
                    read_time = Some(time_reading);
                    let (snapshot, digest) = self.build(builder)?;
                    memory.shrink_to(snapshot.size_bytes());
                    (snapshot.into(), Some((report, digest)))
                };
                (contents, list, metered.digest.digest())
            }
        };
        self.check_required(&contents)?;
        let (report, digest) = list.unzip();
        let keys_digest = digest.map_or(contents.meta.version.into(), |digest| format!("{:032x}", digest.0));
        let read_time = read_time.unwrap_or(started.elapsed());
        Ok(Candidate {
            contents,
            report,
            read_time,
            build_time: started.elapsed() - read_time,
            memory,
            bytes_digest,
            keys_digest,
            stamp: opened.stamp,
        })
    }

    fn build(&self, builder: Builder) -> Result<(Snapshot, KeyDigest), ListError> {
        self.progress.enter(Phase::Building);
        let table = builder.build().map_err(build_failure)?;
        let digest = KeyDigest::of(&table);
        Ok((Snapshot::build(table, digest, self.build).map_err(|error| build_failure(error.into()))?, digest))
    }

    fn check_required(&self, contents: &Contents) -> Result<(), Error> {
        let meta = contents.meta;
        if self.required.delta.is_some_and(|delta| delta != meta.delta)
            || self.required.key_type.is_some_and(|kind| kind != meta.key_type)
        {
            return Err(Error::Conflicting(format!(
                "the snapshot was built with key type {} and delta {}, and other values were asked for: build it again from its list, or ask for these",
                meta.key_type, meta.delta
            )));
        }
        Ok(())
    }
}

/// Reads what is known to be a snapshot of `size` bytes. A mapped file takes none of the budget.
pub(super) fn read_snapshot(
    body: Body,
    size: u64,
    mmap: bool,
    memory: &mut Reservation,
) -> Result<Contents, Error> {
    if !(mmap && matches!(body, Body::File(_))) {
        memory.require(size)?;
    }
    Ok(match body {
        Body::File(file) => Contents::from_file(&file, mmap)?,
        Body::Stream(stream) => Contents::from_stream(stream, size)?,
    })
}

/// What loading `file` would give as its digest, at a small part of the cost.
pub(super) fn bytes_digest(file: File) -> io::Result<u64> {
    let body = Body::File(file);
    if let Some(head) = snapshot_head(&body) {
        return Ok(xxh3_64(&head));
    }
    let mut metered =
        Metered { input: body.into_reader(), digest: Xxh3::new(), progress: &Progress::default() };
    io::copy(&mut io::BufReader::with_capacity(1 << 18, &mut metered), &mut io::sink())?;
    Ok(metered.digest.digest())
}

/// The header of a snapshot in a plain file. Its checksum stands for all of the rest.
fn snapshot_head(body: &Body) -> Option<[u8; 64]> {
    let mut head = [0; 64];
    matches!(body, Body::File(file) if file.read_exact_at(&mut head, 0).is_ok() && is_snapshot(&head))
        .then_some(head)
}

/// Runs `work`, and any parallel pass within it, on threads of its own that give way to lookups.
pub(super) async fn in_background<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Error> + Send + 'static,
) -> Result<T, Error> {
    let (sender, receiver) = tokio::sync::oneshot::channel();
    // Starting a thread for each of many cores would itself hold up lookups.
    let start = move || crate::sys::spawn_background(move || drop(sender.send(work())));
    tokio::task::spawn_blocking(start).await.expect("starting threads does not panic").map_err(|error| {
        ListError::Memory(format!("the system refused a thread ({error}): raise its limits"))
    })?;
    receiver.await.expect("the loading thread panicked")
}

/// Counts and digests the bytes that pass.
struct Metered<'a> {
    input: Box<dyn Read + Send>,
    digest: Xxh3,
    progress: &'a Progress,
}

impl Read for Metered<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.input.read(buffer)?;
        self.digest.update(&buffer[..count]);
        self.progress.advance(count);
        Ok(count)
    }
}
