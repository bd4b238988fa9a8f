//! Reading all of a set's sources into one snapshot.

use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use xxhash_rust::xxh3::xxh3_64;

use super::loader::Content;
use super::staging::Stager;
use super::{Candidate, LoadError, Loader, Part, in_background};
use crate::key::KeyType;
use crate::message::{Setting, message};
use crate::runs::KeyRuns;
use crate::source::{
    Body, Directory, Fetch, ListError, MARKER, Opened, Origin, ReadOptions, Report, Role, Source,
    SourceError, Stamp,
};

const ATTEMPTS: u32 = 3;
const RETRY_PAUSE: Duration = Duration::from_millis(300);
/// A load holds off its set's uploads, so it fails sooner than wait longer than this.
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

/// A source that has been opened already, with its index among the set's sources.
pub(crate) struct OpenSource {
    pub(crate) index: usize,
    pub(crate) opened: Opened,
}

/// Reads `sources` into one candidate. The read is repeated after a retryable failure, or if a file
/// changes under it. If any source fails, the whole load fails.
pub(crate) async fn load_sources(
    loader: &Loader,
    sources: &[Source],
    fetch: &dyn Fetch,
    mut open: Option<OpenSource>,
) -> Result<Candidate, LoadError> {
    let can_retry = || sources.iter().all(|source| source.origin.can_be_read_again());
    let mut loader = loader.clone();
    let mut attempt = 1;
    loop {
        match load_once(&loader, sources, fetch, open.take()).await {
            Err(error) if error.needs_domain() && can_retry() => loader.build.key_type = KeyType::Domain,
            Err(error)
                if let Some(pause) = error.retry_after()
                    && pause <= LONGEST_PAUSE
                    && attempt < ATTEMPTS
                    && can_retry() =>
            {
                tokio::time::sleep(pause.max(RETRY_PAUSE * attempt)).await;
                attempt += 1;
            }
            Err(error) => return Err(error),
            Ok(mut candidate) => {
                candidate.warnings.extend(loader.read.overridden_by(sources));
                return Ok(candidate);
            }
        }
    }
}

async fn load_once(
    loader: &Loader,
    sources: &[Source],
    fetch: &dyn Fetch,
    mut open: Option<OpenSource>,
) -> Result<Candidate, LoadError> {
    // The source that is already open is read first, before its server times out.
    let mut order: Vec<_> = (0..sources.len()).collect();
    order.rotate_left(open.as_ref().map_or(0, |open| open.index));
    let mut union = Union {
        loader,
        fetch,
        is_several: sources.len() > 1,
        started: Instant::now(),
        stager: None,
        digest: 0,
    };
    let mut parts = vec![Part::default(); sources.len()];
    for index in order {
        let source = &sources[index];
        let blame = |error| LoadError::blame(error, &source.origin, (sources.len() > 1).then_some(index));
        let opened = match open.take() {
            Some(open) => open.opened,
            None => fetch.open(&source.origin).await.map_err(|error| blame(ListError::from(error).into()))?,
        };
        let stamp = opened.stamp.clone();
        if sources.len() == 1 && !matches!(opened.body, Body::Directory(_)) {
            let outcome = load_alone(loader, source, opened).await;
            return check_unchanged(&source.origin, stamp, fetch).await.and(outcome).map_err(blame);
        }
        let outcome = union.add_source(source, opened).await;
        parts[index] = check_unchanged(&source.origin, stamp, fetch).await.and(outcome).map_err(blame)?;
    }
    union.finish(parts).await
}

/// Loads a set's only file. Unlike a part of a union, the file may be a snapshot that is served as it is.
async fn load_alone(loader: &Loader, source: &Source, opened: Opened) -> Result<Candidate, LoadError> {
    let loader = Loader { read: source.read.clone().or(loader.read.clone()), ..loader.clone() };
    let mut candidate = loader.load(opened).await?;
    candidate.parts[0].location = source.origin.to_string();
    if source.read.is_strict() {
        candidate.be_strict()?;
    }
    Ok(candidate)
}

async fn check_unchanged(origin: &Origin, before: Option<Stamp>, fetch: &dyn Fetch) -> Result<(), LoadError> {
    let after = match before {
        Some(Stamp::File(_)) => origin.file_stamp().await,
        Some(Stamp::Directory(_)) => fetch.open(origin).await.ok().and_then(|opened| opened.stamp),
        _ => return Ok(()),
    };
    let reason = "it kept changing during the read: write it under another name, then rename it into place";
    if after == before { Ok(()) } else { Err(ListError::from(SourceError::transient(reason.into())).into()) }
}

struct Union<'a> {
    loader: &'a Loader,
    fetch: &'a dyn Fetch,
    is_several: bool,
    started: Instant,
    /// The stager is `None` while another thread uses it to read a file.
    stager: Option<Stager>,
    /// The sum of a digest for each file, which covers its bytes and its reading options. The
    /// files' order does not matter.
    digest: u64,
}

impl Union<'_> {
    async fn add_source(&mut self, source: &Source, opened: Opened) -> Result<Part, LoadError> {
        let stamp = opened.stamp.clone();
        let (mut report, has_marker) = match opened.body {
            Body::Directory(directory) => {
                (self.add_directory(source, &directory).await?, directory.has_marker)
            }
            body => (self.add_file(source, Opened { body, ..opened }).await?, false),
        };
        report.warnings.extend(source.read.unused(Some(&report)));
        if source.read.is_strict() {
            LoadError::refuse_any(&report.warnings, Some(&report))?;
        }
        Ok(Part {
            location: source.origin.to_string(),
            entries: report.given(),
            report: Some(report),
            stamp,
            has_marker,
        })
    }

    async fn add_directory(&mut self, source: &Source, directory: &Directory) -> Result<Report, LoadError> {
        if source.needs_marker.fetch_or(directory.has_marker, Ordering::Relaxed) && !directory.has_marker {
            let reason = format!(
                "its {MARKER} file is gone, so it is being written: wait for that to end; if it will have none again, rebuild with force=true"
            );
            return Err(ListError::from(SourceError::permanent(reason)).into());
        }
        let mut report = Report::default();
        for (name, origin) in &directory.files {
            let name = format!("{name:?}");
            let mut opened = self
                .fetch
                .open(origin)
                .await
                .map_err(|error| LoadError::Source(origin.to_string(), error))?;
            opened.hints.is_in_directory = true;
            report.add(&name, self.add_file(source, opened).await.map_err(|error| error.about(&name))?);
        }
        Ok(report)
    }

    async fn add_file(&mut self, source: &Source, mut opened: Opened) -> Result<Report, LoadError> {
        opened.hints.options_inherited = self.is_several && !source.read.locates_keys();
        let shared = match self.is_several {
            true => self.loader.read.for_part(&source.read, &opened.hints),
            false => self.loader.read.clone(),
        };
        let options = source.read.clone().or(shared);
        let loader = self.loader.clone();
        let mut stager = self.stager.take().unwrap_or_else(|| loader.stager());
        let read = move || read_file(&loader, opened, &options, &mut stager).map(|read| (stager, read));
        let (stager, (report, digest)) = in_background(&*self.loader.platform, read).await?;
        self.stager = Some(stager);
        self.digest =
            self.digest.wrapping_add(xxh3_64(format!("{digest} {}", source.read.as_json()).as_bytes()));
        Ok(report)
    }

    async fn finish(self, parts: Vec<Part>) -> Result<Candidate, LoadError> {
        let mut report = Report::default();
        for part in &parts {
            report.add(&part.location, part.report.clone().unwrap_or_default());
        }
        let loader = self.loader.clone();
        let stager = self.stager.unwrap_or_else(|| loader.stager());
        let started = self.started;
        let mut candidate =
            in_background(&*self.loader.platform, move || loader.build(stager, report, started)).await?;
        candidate.warnings.extend(self.loader.read.unused(candidate.report.as_ref()));
        Ok(Candidate { bytes_digest: self.digest, parts, ..candidate })
    }
}

/// Stages the keys of a list or of a snapshot. Returns the report, and the digest of the file's bytes.
fn read_file(
    loader: &Loader,
    opened: Opened,
    options: &ReadOptions,
    stager: &mut Stager,
) -> Result<(Report, u64), LoadError> {
    let (snapshot, digest) = match loader.read_input(opened, options, stager)? {
        (Content::List(report), digest) => return Ok((*report, digest)),
        (Content::ReadyMade(snapshot), digest) => (snapshot, digest),
    };
    let meta = snapshot.contents.meta;
    let table = snapshot.contents.table().ok_or_else(|| {
        ListError::invalid("this file holds no keys, so it cannot join a union: give a list or a snapshot")
    })?;
    if meta.key_type != stager.key_type {
        let key_type = meta.key_type;
        return Err(ListError::invalid(message!(
            "this snapshot has the key type {key_type}: give the union the same, with {}",
            Setting::KEY_TYPE
        ))
        .into());
    }
    stager.stage(|emit| {
        table.try_for_each(|key| emit(key, Role::Member))?;
        let mut exceptions = snapshot.contents.exceptions.iter();
        exceptions
            .try_for_each(|exceptions| exceptions.table().try_for_each(|key| emit(key, Role::Exception)))
    })?;
    Ok((Report::of_snapshot(meta.keys, meta.key_type), digest))
}
