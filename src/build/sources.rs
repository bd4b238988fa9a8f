//! Reading all of a set's sources into one snapshot.

use std::io::Read;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use xxhash_rust::xxh3::xxh3_64;

use super::fallback::{Fallback, stage_from};
use super::loader::Content;
use super::overruling::SourceExceptions;
use super::roster::Roster;
use super::staging::Stager;
use super::{Candidate, LoadError, Loader, Part, in_background};
use crate::index::Index;
use crate::key::KeyType;
use crate::labels::Mark;
use crate::message::{Setting, message};
use crate::runs::KeyRuns;
use crate::snapshot::Snapshot;
use crate::source::{
    Body, Directory, Fetch, ListError, MARKER, Opened, Origin, Ranges, ReadOptions, Report, Role, Source,
    SourceError, Stamp, Warnings, is_range,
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
) -> Result<Candidate, LoadError> {
    load_or_keep(loader, sources, fetch, None, &mut Fallback::default()).await
}

/// Like [`load_sources`], but `fallback` may take over from a source that fails. What a source has staged
/// cannot be taken back, so after a failure in the middle of a source the others are read again.
pub(crate) async fn load_or_keep(
    loader: &Loader,
    sources: &[Source],
    fetch: &dyn Fetch,
    mut open: Option<OpenSource>,
    fallback: &mut Fallback,
) -> Result<Candidate, LoadError> {
    let can_retry = || sources.iter().all(|source| source.origin.can_be_read_again());
    let mut loader = loader.clone();
    let mut attempt = 1;
    loop {
        match load_once(&loader, sources, fetch, open.take(), fallback).await {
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
            Err(error) => {
                let index = error.source_index().or((sources.len() == 1).then_some(0));
                if !(can_retry() && index.is_some_and(|index| fallback.take_over(index, (&error).into()))) {
                    return Err(error);
                }
            }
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
    fallback: &mut Fallback,
) -> Result<Candidate, LoadError> {
    // The source that is already open is read first, before its server times out.
    let mut order: Vec<_> = (0..sources.len()).collect();
    order.rotate_left(open.as_ref().map_or(0, |open| open.index));
    let reads_values =
        loader.read.value.is_some() || sources.iter().any(|source| source.read.value.is_some());
    let roster = Roster::of(sources);
    let mut union = Union {
        loader,
        fetch,
        is_several: sources.len() > 1,
        started: Instant::now(),
        stager: Some(loader.stager(roster.clone(), reads_values)),
        digest: 0,
        exceptions: sources.iter().map(|_| None).collect(),
    };
    let mut parts = vec![Part::default(); sources.len()];
    for index in order {
        let source = &sources[index];
        let blame = |error| LoadError::blame(error, &source.origin, (sources.len() > 1).then_some(index));
        let opened = match open.take() {
            _ if fallback.standing_in(index).is_some() => None,
            Some(open) => Some(open.opened),
            None => {
                match fetch.open(&source.origin).await.map_err(|error| blame(ListError::from(error).into())) {
                    Err(error) if fallback.take_over(index, (&error).into()) => None,
                    outcome => Some(outcome?),
                }
            }
        };
        let Some(opened) = opened else {
            let (live, part) = fallback.standing_in(index).expect("it has just taken over");
            parts[index] = union.add_kept(index, live.clone(), part.clone()).await.map_err(blame)?;
            continue;
        };
        let stamp = opened.stamp.clone();
        if sources.len() == 1 && !matches!(opened.body, Body::Directory(_)) {
            let outcome = load_alone(loader, source, opened, roster.group_name(0)).await;
            return check_unchanged(&source.origin, stamp, fetch).await.and(outcome).map_err(blame);
        }
        let outcome = union.add_source(index, source, opened).await;
        parts[index] = check_unchanged(&source.origin, stamp, fetch).await.and(outcome).map_err(blame)?;
    }
    let candidate = union.finish(parts).await?;
    for (index, warning) in
        candidate.conflicts.iter().filter(|(index, _)| is_strict(loader, &sources[*index]))
    {
        let mut warnings = Warnings::default();
        warnings.push(warning.clone());
        let blame =
            |error: LoadError| error.blame(&sources[*index].origin, (sources.len() > 1).then_some(*index));
        LoadError::refuse_any(&warnings, None).map_err(blame)?;
    }
    Ok(candidate)
}

/// Loads a set's only file. Unlike a part of a union, the file may be a snapshot that is served as it is.
async fn load_alone(
    loader: &Loader,
    source: &Source,
    opened: Opened,
    name: &str,
) -> Result<Candidate, LoadError> {
    let loader = Loader { read: source.read.clone().or(loader.read.clone()), ..loader.clone() };
    let mut candidate = loader.load(opened, name).await?;
    candidate.parts[0].location = source.origin.to_string();
    if is_strict(&loader, source) {
        candidate.be_strict()?;
    }
    Ok(candidate)
}

/// Whether a warning is the source's own failure. A set's `strict` is judged later, for all sources
/// together. By then it would be too late to keep the one at fault.
fn is_strict(loader: &Loader, source: &Source) -> bool {
    source.read.is_strict() || (source.kept_for.is_some() && loader.read.is_strict())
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
        let (stamp, digest_before) = (opened.stamp.clone(), self.digest);
        let (mut report, has_marker) = match opened.body {
            Body::Directory(directory) => {
                (self.add_directory(index, source, &directory).await?, directory.has_marker)
            }
            body => (self.add_file(source, (index, None), Opened { body, ..opened }).await?, false),
        };
        report.warnings.extend(source.read.unused(Some(&report)));
        if is_strict(self.loader, source) {
            LoadError::refuse_any(&report.warnings, Some(&report))?;
        }
        self.set_aside(index, std::mem::take(&mut report.entry_hashes)).await?;
        Ok(Part {
            location: source.origin.to_string(),
            entries: report.given(),
            report: Some(report),
            stamp,
            has_marker,
            bytes_digest: self.digest.wrapping_sub(digest_before),
            ..Part::default()
        })
    }

    /// Stages what `live` has from the source at `index`. `part` is what the source gave when it was last read.
    async fn add_kept(&mut self, index: usize, live: Snapshot, part: Part) -> Result<Part, LoadError> {
        let report = self.with_stager(move |stager| {
            stager.sets_aside = None;
            Ok(stage_from(&live, index, stager)?)
        });
        let report = Some(report.await?);
        self.digest = self.digest.wrapping_add(part.bytes_digest);
        Ok(Part { report, ..part })
    }

    /// Runs `work` on another thread. After an error the union must not be used.
    async fn with_stager<T: Send + 'static>(
        &mut self,
        work: impl FnOnce(&mut Stager) -> Result<T, LoadError> + Send + 'static,
    ) -> Result<T, LoadError> {
        let mut stager = self.stager.take().expect("no earlier work has failed");
        let work = move || work(&mut stager).map(|outcome| (stager, outcome));
        let (stager, outcome) = in_background(&*self.loader.platform, work).await?;
        self.stager = Some(stager);
        Ok(outcome)
    }

    /// Keeps the exceptions of the source that has just been read.
    async fn set_aside(&mut self, index: usize, mut own_entries: Vec<u64>) -> Result<(), LoadError> {
        let Some(stager) = &mut self.stager else { return Ok(()) };
        let Some(builder) = stager.of_source.take() else { return Ok(()) };
        let build = move || {
            own_entries.sort_unstable();
            Ok(SourceExceptions { index: builder.build().map_err(ListError::from)?.into(), own_entries })
        };
        let exceptions = in_background(&*self.loader.platform, build).await?;
        stager.aside_bytes += exceptions.index.size_bytes() + size_of_val(&exceptions.own_entries[..]) as u64;
        self.exceptions[index] = Some(exceptions);
        Ok(())
    }

    async fn add_directory(
        &mut self,
        index: usize,
        source: &Source,
        directory: &Directory,
    ) -> Result<Report, LoadError> {
        if source.needs_marker.fetch_or(directory.has_marker, Ordering::Relaxed) && !directory.has_marker {
            let reason = format!(
                "its {MARKER} file is gone, so it is being written: wait for that to end; if it will have none again, rebuild with force=true"
            );
            return Err(ListError::from(SourceError::permanent(reason)).into());
        }
        let ranges = Ranges::of(directory);
        if let Some(first) = ranges.first()
            && self.is_range(first).await?
        {
            let options = source.read.clone().or(self.loader.read.clone());
            ranges.check(self.loader.build.key_type, &options)?;
            let (opened, open_all) = ranges.open(self.fetch, &options);
            return tokio::join!(self.add_file(source, (index, None), opened), open_all).0;
        }
        let mut report = Report::default();
        for (path, origin) in &directory.files {
            let name = format!("{path:?}");
            let mut opened = self
                .fetch
                .open(origin)
                .await
                .map_err(|error| LoadError::Source(origin.to_string(), error))?;
            opened.hints.is_in_directory = true;
            let added = self.add_file(source, (index, Some(path.clone())), opened).await;
            report.add(&name, added.map_err(|error| error.about(&name))?);
        }
        Ok(report)
    }

    async fn is_range(&mut self, file: &Origin) -> Result<bool, LoadError> {
        let opened =
            self.fetch.open(file).await.map_err(|error| LoadError::Source(file.to_string(), error))?;
        let look = move || {
            let mut head = Vec::new();
            opened.body.into_reader().take(256).read_to_end(&mut head).map_err(ListError::from)?;
            Ok(is_range(&head))
        };
        in_background(&*self.loader.platform, look).await
    }

    /// `index` is that of `source`, and `path` is the file's path if `source` is a directory.
    async fn add_file(
        &mut self,
        source: &Source,
        (index, path): (usize, Option<String>),
        mut opened: Opened,
    ) -> Result<Report, LoadError> {
        opened.hints.options_inherited = self.is_several && !source.read.locates_keys();
        opened.hints.has_siblings = self.is_several && !self.loader.is_for_allowlists;
        let shared = match self.is_several {
            true => self.loader.read.for_part(&source.read, &opened.hints),
            false => self.loader.read.clone(),
        };
        let options = source.read.clone().or(shared);
        let loader = self.loader.clone();
        let sets_aside =
            self.is_several.then_some(if loader.is_for_allowlists { Role::Member } else { Role::Exception });
        // A file that is renamed or moved changes the answers of a set that names its sources.
        let name = if loader.build.track_sources { format!(" {index} {path:?}") } else { String::new() };
        let read = self.with_stager(move |stager| {
            stager.sets_aside = sets_aside;
            let number = stager.roster.add(index, path.as_deref());
            read_file(&loader, opened, &options, number, stager)
        });
        let (report, digest) = read.await?;
        let described = format!("{digest} {}{name}", source.read.as_json());
        self.digest = self.digest.wrapping_add(xxh3_64(described.as_bytes()));
        Ok(report)
    }

    async fn finish(self, parts: Vec<Part>) -> Result<Candidate, LoadError> {
        let mut report = Report::default();
        for part in &parts {
            report.add(&part.location, part.report.clone().unwrap_or_default());
        }
        let loader = self.loader.clone();
        let stager = self.stager.expect("no earlier work has failed");
        let started = self.started;
        let exceptions = self.exceptions;
        let build = move || {
            let mut candidate = Candidate { parts, ..loader.build(stager, report, started)? };
            if loader.is_for_allowlists {
                candidate.tables_of_parts = exceptions.into_iter().map(|part| Some(part?.index)).collect();
                let bytes = candidate.tables_of_parts.iter().flatten().map(Index::size_bytes).sum::<u64>();
                candidate.memory.require(candidate.memory.bytes() + bytes)?;
            } else {
                note_overruling(&mut candidate, &exceptions);
            }
            Ok(candidate)
        };
        let mut candidate = in_background(&*self.loader.platform, build).await?;
        // An option may be meant for a source that was not read.
        if candidate.parts.iter().all(|part| part.failure.is_none()) {
            candidate.warnings.extend(self.loader.read.unused(candidate.report.as_ref()));
        }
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
    source: usize,
    stager: &mut Stager,
) -> Result<(Report, u64), LoadError> {
    let (snapshot, digest) = match loader.read_input(opened, options, source, stager)? {
        (Content::List(report), digest) => return Ok((*report, digest)),
        (Content::ReadyMade(snapshot), digest) => (snapshot, digest),
    };
    let meta = snapshot.contents.meta;
    let list = snapshot.contents.list.as_ref().ok_or_else(|| {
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
    loader.build.layout.check(meta.key_type).map_err(ListError::invalid)?;
    let mut report = Report::of_snapshot(meta.keys, meta.key_type);
    stager.stage(|batches| {
        list.labelled().try_for_each(|key, label| {
            report.values += u64::from(label.value().is_some());
            batches.push(key, Role::Member, Mark { source, value: label.value() })
        })?;
        let mut tables = snapshot.contents.exceptions.iter().map(|exceptions| exceptions.index());
        let mark = Mark { source, value: None };
        tables.try_for_each(|table| table.try_for_each(|key| batches.push(key, Role::Exception, mark)))
    })?;
    if !stager.keeps_labels() && std::mem::take(&mut report.values) > 0 && !loader.is_for_allowlists {
        let warning = message!(
            "the snapshot's values are left out of the union: to keep them, give {}",
            Setting::TRACK_SOURCES
        );
        report.warnings.push(warning);
    }
    if snapshot.contents.exceptions.is_some() && stager.sets_aside == Some(Role::Exception) {
        list.index.runs().for_each(|run| report.entry_hashes.extend(run.iter().map(xxh3_64)));
    }
    Ok((report, digest))
}
