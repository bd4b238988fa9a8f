//! A rebuild: read the input, publish it, and note how that went.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use tokio::time::Instant;

use super::decide::{Proposal, SourceRead};
use super::download::Loaded;
use super::outcome::Outcome;
use super::publish::{Published, publish};
use super::{Claim, Error, Rebuild, SetConfig, follow};
use crate::build::{Candidate, LoadError, Loader, OpenSource, Part, in_background, load_sources, seconds};
use crate::code::Code;
use crate::snapshot::{ExplicitOptions, Snapshot};
use crate::source::{Opened, Origin, Phase, ReadOptions, Source, Stamp};
use crate::store::{Entry, PartMark, SourceMark};

/// How often a source is read, if other replicas keep applying it during the read.
const READS: u32 = 4;

pub(crate) enum Input {
    Source,
    /// The set's sources, one of which has been opened already, and the newest entry known before that.
    OpenedSource(OpenSource, Arc<Entry>),
    Upload(Opened),
}

struct Finished {
    published: Published,
    stamps: Vec<Option<Stamp>>,
    filter_keys: Option<u64>,
}

pub(crate) async fn rebuild(claim: Claim, input: Input, request: Rebuild) -> Result<Outcome, Error> {
    let from_source = !matches!(input, Input::Upload(_));
    let started = Instant::now();
    let mut result = run(&claim, input, &request).await;
    for _ in 1..READS {
        if matches!(result, Err(Error::Superseded)) && claim.check_source().is_ok() {
            result = run(&claim, Input::Source, &request).await;
        }
    }
    if let Ok(finished) = &mut result {
        finished.published.outcome.seconds = seconds(started.elapsed());
    }
    if !request.dry_run {
        record(&claim, &request, from_source, &result);
    }
    result.map(|finished| finished.published.outcome)
}

fn record(claim: &Claim, request: &Rebuild, from_source: bool, result: &Result<Finished, Error>) {
    let now = claim.catalog.platform.now();
    let mut status = claim.slot.status();
    match result {
        Ok(Finished { published, stamps, filter_keys }) => {
            if !published.skipped {
                status.record_success(&published.outcome, now);
            }
            if from_source {
                status.source_is_good(now);
                status.source_stamps = stamps.clone();
                status.source_filter_keys = *filter_keys;
            }
        }
        Err(error) => {
            status.record_failure(error, request.edge, now);
            let is_requests_fault = request.expect_keys.is_some() || error.code() == Code::VersionMismatch;
            if from_source && !is_requests_fault {
                status.source_is_bad(error);
            }
        }
    }
}

async fn run(claim: &Claim, input: Input, request: &Rebuild) -> Result<Finished, Error> {
    let Claim { catalog, slot, .. } = claim;
    let head = follow::sync(catalog).await?;
    request.precondition.check(head.sets.get(&slot.name))?;
    let began_after = match &input {
        Input::Source => Some(head.clone()),
        Input::OpenedSource(_, entry) => Some(entry.clone()),
        Input::Upload(_) => None,
    };
    let mut loader = loader(claim, request, &head);
    let mut candidate = read(claim, &mut loader, input, request).await?;
    candidate.warn_unless_sampled_with(loader.build.sample_seed);
    if loader.mmap && catalog.store.is_none() && began_after.is_some() {
        candidate.warn_unless_mapped();
    }
    if request.read.clone().or(slot.config.read.clone()).is_strict() {
        candidate.be_strict()?;
    }
    if began_after.is_some() && !request.dry_run {
        slot.status().parts = candidate.parts.clone();
    }

    let Candidate { contents, report, warnings, memory, bytes_digest, keys_digest, parts, .. } = candidate;
    let snapshot = Snapshot::try_from(contents).map_err(LoadError::from)?;
    let filter_keys = snapshot.table.is_none().then_some(snapshot.meta.keys);
    let source = began_after.map(|began_after| SourceRead {
        began_after,
        could_be_notice: matches!(slot.config.sources[..], [Source { origin: Origin::Http(..), .. }])
            && report.as_ref().is_some_and(|report| report.is_bare_lines),
        earlier_filter_keys: slot.status().source_filter_keys,
        mark: SourceMark {
            options: slot.config.options_digest(),
            bytes: format!("{bytes_digest:016x}"),
            keys: keys_digest,
            filter_keys,
            parts: part_marks(&slot.config, &parts),
        },
    });
    let proposal = Proposal {
        meta: snapshot.meta,
        exact: snapshot.table.is_some() && !slot.config.approximate_only,
        built_with: loader.build,
        content_refusal: slot.config.guards.check_content(&snapshot, request).err(),
        source,
    };
    let approximate_only = slot.config.approximate_only;
    let loaded =
        in_background(&*catalog.platform, move || Loaded::new(snapshot, memory, approximate_only)).await?;

    slot.progress.enter(Phase::Publishing);
    let mut published = publish(claim, loaded, &proposal, request).await?;
    let outcome = &mut published.outcome;
    outcome.duplicates = report.as_ref().map_or(0, |report| report.entries - outcome.keys);
    outcome.warnings = warnings.iter().map(|warning| warning.spell(request.edge)).collect();
    outcome.redacted_warnings =
        warnings.iter().map(|warning| warning.redacted().spell(request.edge)).collect();
    outcome.report = report;
    Ok(Finished { published, stamps: parts.into_iter().map(|part| part.stamp).collect(), filter_keys })
}

async fn read(
    claim: &Claim,
    loader: &mut Loader,
    input: Input,
    request: &Rebuild,
) -> Result<Candidate, Error> {
    let config = &claim.slot.config;
    let opened = match input {
        Input::Source => None,
        Input::OpenedSource(opened, _) => Some(opened),
        Input::Upload(mut opened) => {
            opened.hints.options_inherited = !request.read.locates_keys();
            loader.read = request.read.clone();
            loader.inherited = config.read.for_upload(&request.read, &opened.hints);
            return Ok(loader.load(opened).await?);
        }
    };
    let sources = sources(claim, request);
    if sources.is_empty() {
        return Err(Error::NoSource);
    }
    Ok(load_sources(loader, &sources, &*claim.catalog.sources, opened).await?)
}

/// The set's sources, with what this replica or the log knows of their `_SUCCESS` files.
fn sources(Claim { catalog, slot, .. }: &Claim, request: &Rebuild) -> Vec<Source> {
    let head = catalog.replica.head();
    let applied = head.sets.get(&slot.name).and_then(|record| record.source.as_ref());
    let mut sources = slot.config.sources.clone();
    for (index, source) in sources.iter_mut().enumerate() {
        let logged = applied.and_then(|mark| mark.part(&slot.config.source_id(index)));
        let is_needed =
            source.needs_marker.load(Ordering::Relaxed) || logged.is_some_and(|part| part.has_marker);
        if request.dry_run {
            source.needs_marker = Arc::default();
        }
        source.needs_marker.store(is_needed && !request.force, Ordering::Relaxed);
    }
    sources
}

fn part_marks(config: &SetConfig, parts: &[Part]) -> Vec<PartMark> {
    let mark = |(index, part): (usize, &Part)| PartMark {
        id: config.source_id(index),
        entries: part.entries,
        has_marker: part.has_marker,
        is_structured: part.report.as_ref().is_none_or(|report| !report.is_bare_lines),
    };
    parts.iter().enumerate().map(mark).collect()
}

/// A loader for the set's source.
fn loader(claim: &Claim, request: &Rebuild, head: &Arc<Entry>) -> Loader {
    let Claim { catalog, slot, .. } = claim;
    let config = &slot.config;
    let build = config.build_options(request.options, head.sets.get(&slot.name));
    Loader {
        read: request.read.clone().or(config.read.clone()),
        inherited: ReadOptions::default(),
        required: ExplicitOptions {
            delta: request.options.delta.or(config.configured.delta),
            key_type: request.options.key_type.or(config.configured.key_type),
        },
        build,
        limits: catalog.settings.limits,
        mmap: catalog.settings.mmap,
        memory: catalog.memory.clone(),
        progress: slot.progress.clone(),
        platform: catalog.platform.clone(),
    }
}
