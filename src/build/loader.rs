//! Reading one input, which may be a list or a ready-made snapshot.

use std::fs::File;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::digest::{Metered, snapshot_digest};
use super::staging::stage;
use super::{Budget, LoadError, Reservation, in_background};
use crate::fks::Builder;
use crate::message::{Message, Setting};
use crate::sample::DEFAULT_SEED;
use crate::snapshot::{
    BuildOptions, Contents, ExplicitOptions, KeyDigest, Snapshot, declared_bytes, is_snapshot,
};
use crate::source::{
    Body, Fetch, Hints, ListError, ListReader, Opened, Origin, Phase, Progress, ReadOptions, Report,
    SourceError, Stamp, Unpacked,
};
use crate::sys::Platform;

const ATTEMPTS: u32 = 3;
const RETRY_PAUSE: Duration = Duration::from_millis(300);

#[derive(Clone, Copy)]
pub(crate) struct ListLimits {
    pub(crate) key_bytes: usize,
    pub(crate) list_bytes: u64,
}

#[derive(Clone)]
pub(crate) struct Loader {
    /// The options that were given for this input.
    pub(crate) read: ReadOptions,
    /// The options that were given for another, and fill in where they apply.
    pub(crate) inherited: ReadOptions,
    pub(crate) build: BuildOptions,
    /// What a ready-made snapshot must match, unless it matches `build`.
    pub(crate) required: ExplicitOptions,
    pub(crate) limits: ListLimits,
    pub(crate) mmap: bool,
    pub(crate) memory: Arc<Budget>,
    pub(crate) progress: Arc<Progress>,
    pub(crate) platform: Arc<dyn Platform>,
}

/// What was loaded, before any guard has seen it.
pub(crate) struct Candidate {
    pub(crate) contents: Contents,
    /// `None` for a ready-made file.
    pub(crate) report: Option<Report>,
    pub(crate) warnings: Vec<Message>,
    pub(crate) is_mapped: bool,
    pub(crate) read_time: Duration,
    pub(crate) build_time: Duration,
    pub(crate) memory: Reservation,
    pub(crate) bytes_digest: u64,
    /// In hex. A ready-made file's version stands for it.
    pub(crate) keys_digest: String,
    pub(crate) stamp: Option<Stamp>,
}

impl Candidate {
    /// For when the sample is used as it is.
    pub(crate) fn warn_unless_sampled_with(&mut self, seed: u64) {
        if seed != DEFAULT_SEED && self.contents.sample.as_ref().is_some_and(|sample| sample.seed() != seed) {
            self.warnings.push(Setting::SAMPLE_SEED.has_no_effect("a snapshot brings its own sample"));
        }
    }

    /// For when mapping was asked for, and no store will provide a file to map.
    pub(crate) fn warn_unless_mapped(&mut self) {
        if !self.is_mapped {
            self.warnings.push(Setting::MMAP.has_no_effect("the input is not a plain snapshot file"));
        }
    }

    fn ready_made(contents: Contents, memory: Reservation) -> Self {
        Self {
            keys_digest: contents.meta.version.into(),
            contents,
            report: None,
            warnings: Vec::new(),
            is_mapped: false,
            read_time: Duration::ZERO,
            build_time: Duration::ZERO,
            memory,
            bytes_digest: 0,
            stamp: None,
        }
    }
}

impl Loader {
    /// Reads `origin`, again if that fails in a retryable way or the file changes under the read.
    /// `opened` stands in for the first attempt to open it.
    pub(crate) async fn load_source(
        &self,
        origin: &Origin,
        sources: &dyn Fetch,
        mut opened: Option<Opened>,
    ) -> Result<Candidate, LoadError> {
        let mut attempt = 1;
        loop {
            match self.try_source(origin, sources, opened.take()).await {
                Err(LoadError::List(ListError::Transport(error)))
                    if error.retryable && attempt < ATTEMPTS =>
                {
                    tokio::time::sleep(RETRY_PAUSE * attempt).await;
                    attempt += 1;
                }
                Err(LoadError::List(ListError::Transport(error))) => {
                    return Err(LoadError::Source(origin.to_string(), error));
                }
                outcome => return outcome,
            }
        }
    }

    async fn try_source(
        &self,
        origin: &Origin,
        sources: &dyn Fetch,
        opened: Option<Opened>,
    ) -> Result<Candidate, LoadError> {
        let opened = match opened {
            Some(opened) => opened,
            None => sources.open(origin).await.map_err(ListError::from)?,
        };
        let before = opened.stamp.clone().filter(|stamp| matches!(stamp, Stamp::File(_)));
        let outcome = self.load(opened).await;
        if before.is_some() && before != origin.file_stamp() {
            let reason =
                "it kept changing during the read: write it under another name, then rename it into place";
            return Err(ListError::from(SourceError::transient(reason.into())).into());
        }
        outcome
    }

    pub(crate) async fn load(&self, opened: Opened) -> Result<Candidate, LoadError> {
        let loader = self.clone();
        in_background(&*self.platform, move || loader.load_blocking(opened)).await
    }

    fn load_blocking(&self, opened: Opened) -> Result<Candidate, LoadError> {
        let started = Instant::now();
        self.progress.start(opened.size);
        let candidate = if let Body::File(file) = &opened.body
            && let Some(bytes_digest) = snapshot_digest(file)
        {
            let mut memory = self.memory.reserve();
            let contents = read_snapshot_file(file, opened.size.unwrap_or(0), self.mmap, &mut memory)?;
            Candidate { bytes_digest, is_mapped: self.mmap, ..Candidate::ready_made(contents, memory) }
        } else {
            let mut metered = Metered::new(opened.body.into_reader(), &self.progress);
            let input = Unpacked::new(&mut metered, self.limits.list_bytes)?;
            let candidate = match is_snapshot(input.head()) {
                true => self.read_snapshot_stream(input)?,
                false => self.build_list(input, &opened.hints)?,
            };
            Candidate { bytes_digest: metered.digest(), ..candidate }
        };
        let meta = candidate.contents.meta;
        if self.required.delta.is_some_and(|delta| ![delta, self.build.delta].contains(&meta.delta))
            || self
                .required
                .key_type
                .is_some_and(|kind| ![kind, self.build.key_type].contains(&meta.key_type))
        {
            return Err(LoadError::OtherOptions(meta));
        }
        let read_time = started.elapsed().saturating_sub(candidate.build_time);
        let mut candidate = Candidate { read_time, stamp: opened.stamp, ..candidate };
        candidate.warnings.extend(self.read.unused(candidate.report.as_ref()));
        Ok(candidate)
    }

    fn read_snapshot_stream(&self, input: Unpacked<'_>) -> Result<Candidate, LoadError> {
        let size = declared_bytes(input.head())?;
        input.admit(size)?;
        let mut memory = self.memory.reserve();
        memory.require(size)?;
        Ok(Candidate::ready_made(Contents::from_stream(input, size)?, memory))
    }

    fn build_list(&self, input: Unpacked<'_>, hints: &Hints) -> Result<Candidate, LoadError> {
        let started = Instant::now();
        let reader = ListReader {
            options: &self.read.clone().or(self.inherited.clone()),
            hints,
            key_type: self.build.key_type,
            max_key_bytes: self.limits.key_bytes,
        };
        let platform = self.platform.clone();
        let builder = Builder::with_draws(Box::new(move || [(); 3].map(|()| platform.random())));
        let mut memory = self.memory.reserve();
        let mut staged = stage(&reader, input, builder, self.build.delta, &mut memory)?;

        self.progress.enter(Phase::Building);
        let table = staged.builder.build().map_err(ListError::from)?;
        let digest = KeyDigest::of(&table);
        let snapshot = Snapshot::build(table, digest, self.build).map_err(LoadError::allocation)?;
        memory.shrink_to(snapshot.size_bytes());
        Ok(Candidate {
            warnings: std::mem::take(&mut staged.report.warnings),
            report: Some(staged.report),
            build_time: started.elapsed().saturating_sub(staged.time_reading),
            keys_digest: format!("{:032x}", digest.0),
            ..Candidate::ready_made(snapshot.into(), memory)
        })
    }
}

/// Reads what is known to be a snapshot of `size` bytes. A mapped file takes none of the budget.
pub(crate) fn read_snapshot_file(
    file: &File,
    size: u64,
    mmap: bool,
    memory: &mut Reservation,
) -> Result<Contents, LoadError> {
    if !mmap {
        memory.require(size)?;
    }
    Ok(Contents::from_file(file, mmap)?)
}
