//! Reading all of a set's sources into one snapshot.

use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use xxhash_rust::xxh3::xxh3_64;

use super::loader::Content;
use super::overruling::SourceExceptions;
use super::staging::Stager;
use super::{Candidate, LoadError, Loader, Part, in_background};
use crate::fks::Table;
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
        exceptions: sources.iter().map(|_| None).collect(),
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
        let outcome = union.add_source(index, source, opened).await;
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
    /// For each of several sources, its exceptions. All of an allowlist's entries count as such.
    exceptions: Vec<Option<SourceExceptions>>,
}

impl Union<'_> {
    async fn add_source(&mut self, index: usize, source: &Source, opened: Opened) -> Result<Part, LoadError> {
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
        self.set_aside(index, std::mem::take(&mut report.entry_hashes)).await?;
        Ok(Part {
            location: source.origin.to_string(),
            entries: report.given(),
            report: Some(report),
            stamp,
            has_marker,
            overrules: None,
        })
    }

    /// Keeps the exceptions of the source that has just been read.
    async fn set_aside(&mut self, index: usize, mut own_entries: Vec<u64>) -> Result<(), LoadError> {
        let Some(stager) = &mut self.stager else { return Ok(()) };
        let Some(builder) = stager.of_source.take() else { return Ok(()) };
        let build = move || {
            own_entries.sort_unstable();
            Ok(SourceExceptions { table: builder.build().map_err(ListError::from)?, own_entries })
        };
        let exceptions = in_background(&*self.loader.platform, build).await?;
        stager.aside_bytes += exceptions.table.size_bytes() + size_of_val(&exceptions.own_entries[..]) as u64;
        self.exceptions[index] = Some(exceptions);
        Ok(())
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
        opened.hints.has_siblings = self.is_several && !self.loader.is_for_allowlists;
        let shared = match self.is_several {
            true => self.loader.read.for_part(&source.read, &opened.hints),
            false => self.loader.read.clone(),
        };
        let options = source.read.clone().or(shared);
        let loader = self.loader.clone();
        let mut stager = self.stager.take().unwrap_or_else(|| loader.stager());
        stager.sets_aside =
            self.is_several.then_some(if loader.is_for_allowlists { Role::Member } else { Role::Exception });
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
        let exceptions = self.exceptions;
        let build = move || {
            let mut candidate = Candidate { parts, ..loader.build(stager, report, started)? };
            if loader.is_for_allowlists {
                candidate.tables_of_parts = exceptions.into_iter().map(|part| Some(part?.table)).collect();
                let bytes = candidate.tables_of_parts.iter().flatten().map(Table::size_bytes).sum::<u64>();
                candidate.memory.require(candidate.memory.bytes() + bytes)?;
            } else {
                note_overruling(&mut candidate, &exceptions);
            }
            Ok(candidate)
        };
        let mut candidate = in_background(&*self.loader.platform, build).await?;
        candidate.warnings.extend(self.loader.read.unused(candidate.report.as_ref()));
        Ok(Candidate { bytes_digest: self.digest, ..candidate })
    }
}

/// A feed's own exceptions are meant for its own entries, but they apply to the whole set.
fn note_overruling(candidate: &mut Candidate, exceptions: &[Option<SourceExceptions>]) {
    let Candidate { contents, parts, warnings, .. } = candidate;
    for (part, exceptions) in parts.iter_mut().zip(exceptions) {
        let (Some(list), Some(exceptions)) = (&contents.list, exceptions) else { continue };
        let (count, location) = (exceptions.count_foreign(list, contents.meta.key_type), &part.location);
        part.overrules = Some(count);
        if count > 0 {
            warnings.push_notice(message!(
                "the exceptions of {location} overrule entries of other sources ({count}; only a notice): if that source may not unblock them, serve it as a set of its own"
            ));
        }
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
    let mut report = Report::of_snapshot(meta.keys, meta.key_type);
    if snapshot.contents.exceptions.is_some() && stager.sets_aside == Some(Role::Exception) {
        table.runs().for_each(|run| report.entry_hashes.extend(run.iter().map(xxh3_64)));
    }
    Ok((report, digest))
}
