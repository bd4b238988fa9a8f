//! A rebuild: read the input, publish it, and note how that went.

use std::time::SystemTime;

use tokio::time::Instant;

use super::keep::{self, Keeper};
use super::outcome::Outcome;
use super::propose::{NewVersion, propose};
use super::publish::Published;
use super::review::SourceRead;
use super::{Error, Feed, Rebuild, WritePermit, allowlists, audit, parts};
use crate::audit::{Line, Requester, Trail};
use crate::build::{Allowlists, Candidate, Loader, OpenSource, Part, load_or_keep, seconds};
use crate::code::Code;
use crate::log::{PartMark, Revision, SourceMark, State};
use crate::snapshot::ExplicitOptions;
use crate::source::{Opened, Origin, ReadOptions, Role, Source};

/// What answers call an upload, if sources are tracked.
const UPLOAD: &str = "upload";
/// How often a source is read, if other replicas keep applying it during the read.
const READS: u32 = 4;

pub(crate) enum Input {
    /// The set's sources. For a set that has only allowlists, this means the allowlists.
    Source,
    /// The set's sources, one of which has been opened already, with the set as the log had it before that,
    /// and the time before that.
    OpenedSource(OpenSource, Revision, SystemTime),
    Upload(Opened),
    /// The live list, under the allowlists as they are now.
    Allowlists,
}

struct Finished {
    published: Published,
    list_parts: Vec<Part>,
    /// `None` unless the allowlists are now as they were read.
    allowlist_parts: Option<Vec<Part>>,
    filter_keys: Option<u64>,
}

pub(crate) async fn rebuild(
    mut permit: WritePermit,
    input: Input,
    request: Rebuild,
) -> Result<Outcome, Error> {
    if let (true, Some(log)) = (permit.is_own, &permit.feeds().settings().audit_log) {
        permit.trail =
            Trail::new(log, Line::new(Requester::default(), Some(permit.feed().name.as_str()), "rebuild"));
    }
    let config = &permit.feed().config;
    let role = match input {
        Input::Upload(_) => None,
        Input::Allowlists => Some(Role::Exception),
        Input::Source if config.sources.is_empty() && config.has_sources() => Some(Role::Exception),
        Input::Source | Input::OpenedSource(..) => Some(Role::Member),
    };
    let attempt = async |input| match role {
        Some(Role::Exception) => replace_allowlists(&permit, &request).await,
        Some(Role::Member) | None => replace_list(&permit, input, &request).await,
    };
    let started = Instant::now();
    let mut result = attempt(input).await;
    for _ in 1..READS {
        let can_repeat = role == Some(Role::Exception) || permit.check_source().is_ok();
        if matches!(result, Err(Error::Superseded)) && can_repeat {
            result = attempt(Input::Source).await;
        }
    }
    if let Ok(finished) = &mut result {
        finished.published.outcome.seconds = seconds(started.elapsed());
    }
    if !request.dry_run {
        record(&permit, &request, role, &result);
    }
    let result = result.map(|finished| finished.published.outcome);
    audit::finish(permit, result.as_ref()).await;
    result
}

/// `role` is the role of the sources which the rebuild was to apply.
fn record(permit: &WritePermit, request: &Rebuild, role: Option<Role>, result: &Result<Finished, Error>) {
    let now = permit.replica().platform().now();
    let mut status = permit.feed().status();
    match result {
        Ok(Finished { published, list_parts, allowlist_parts, filter_keys }) => {
            if !published.skipped {
                status.record_success(&published.outcome, now);
            } else if !published.outcome.kept.is_empty() {
                status.log_warnings(&published.outcome);
            }
            if role == Some(Role::Member) {
                status.source_is_applied(Role::Member, list_parts, now);
                status.source_filter_keys = *filter_keys;
            }
            if let Some(parts) = allowlist_parts {
                status.source_is_applied(Role::Exception, parts, now);
            }
        }
        // Nothing is wrong with the set, and whoever asked is told.
        Err(Error::Held(_)) if !permit.unattended => {}
        Err(error) => {
            status.record_failure(error, request.edge, now);
            let is_requests_fault = request.expect_keys.is_some()
                || matches!(error.code(), Code::VersionMismatch | Code::NoSource | Code::Held);
            if !is_requests_fault && let Some(role) = role {
                status.source_is_bad(role, error);
            }
        }
    }
}

/// If a guard refuses a source that is to be kept, the other sources are read again without it.
async fn replace_list(permit: &WritePermit, mut input: Input, request: &Rebuild) -> Result<Finished, Error> {
    let (replica, feed) = (permit.replica(), permit.feed());
    let log = replica.sync().await?;
    let record = log.set(feed.name.as_str());
    request.precondition.check(record)?;
    request.check_hold(record, replica.now())?;
    let began_after = match &input {
        Input::OpenedSource(_, entry, _) => Some(entry.clone()),
        Input::Upload(_) => None,
        _ => Some(log.revision(&feed.name)),
    };
    if began_after.is_none() {
        return read_and_propose(permit, &log, input, None, request, &mut Keeper::default()).await;
    }
    let mut keeper = Keeper::new(permit, record).await;
    loop {
        match read_and_propose(permit, &log, input, began_after.clone(), request, &mut keeper).await {
            Err(error) => keeper.take_over(error, &feed.config, request)?,
            finished => return finished,
        }
        input = Input::Source;
    }
}

/// `began_after` is the set as the log had it before its sources were opened, and `None` for an upload.
async fn read_and_propose(
    permit: &WritePermit,
    log: &State,
    input: Input,
    began_after: Option<Revision>,
    request: &Rebuild,
    keeper: &mut Keeper,
) -> Result<Finished, Error> {
    let (replica, feed) = (permit.replica(), permit.feed());
    // A source's `max_age` counts from when it was asked, which may be long before its rebuild has its turn.
    let began = if let Input::OpenedSource(.., asked) = input { asked } else { replica.platform().now() };
    let mut loader = loader(permit, request, log);
    let mut candidate = read(permit, &mut loader, input, request, keeper).await?;
    candidate.warn_unless_sampled_with(loader.build.sample_seed);
    if log.sets.contains_key(&feed.name) {
        candidate.warn_if_key_type_was_implied(loader.build.key_type);
    }
    if loader.mmap && loader.spill_dir.is_none() && !replica.store().is_durable() && began_after.is_some() {
        candidate.warn_unless_mapped();
    }
    if began_after.is_some() && !request.dry_run {
        feed.status().sources(Role::Member).parts = candidate.parts.clone();
    }
    let marks = began_after
        .as_ref()
        .map(|_| parts::list_marks(&feed.config, &candidate, log.set(feed.name.as_str()), began));
    let kept =
        keep::report(&feed.config, &candidate.parts, marks.as_deref().unwrap_or_default(), request.edge);
    let (allowed, mut allowlists) =
        allowlists::read(permit, &loader, candidate.kind_of_list(), request).await?;
    let allowlist_parts = allowed.as_ref().map(|allowed| allowed.parts().to_vec());
    if allowed.is_some() {
        candidate = allowlists::apply(permit, allowed, &mut allowlists, candidate).await?;
    }
    let source =
        began_after.zip(marks).map(|(began_after, marks)| source_read(feed, &candidate, began_after, marks));
    let filter_keys = source.as_ref().and_then(|read| read.mark.filter_keys);
    let list_parts = candidate.parts.clone();
    let mut published =
        propose(permit, NewVersion { candidate, source, allowlists, keeps_list_of: None }, &loader, request)
            .await?;
    for (kept, notice) in kept {
        published.outcome.warn(&notice, request.edge);
        published.outcome.kept.push(kept);
    }
    let allowlist_parts = if published.skipped { None } else { allowlist_parts };
    Ok(Finished { published, list_parts, allowlist_parts, filter_keys })
}

/// The list is not read again, so an allowlist takes effect soon, and even while a feed is down.
async fn replace_allowlists(permit: &WritePermit, request: &Rebuild) -> Result<Finished, Error> {
    let (replica, feed) = (permit.replica(), permit.feed());
    let log = replica.sync().await?;
    let record = log.set(feed.name.as_str());
    request.precondition.check(record)?;
    // New options would need the list to be read again.
    let (Some(record), true) = (record, request.options == ExplicitOptions::default()) else {
        return Err(Error::NoSource);
    };
    let loader = loader(permit, request, &log);
    let (allowed, mut allowlists) =
        allowlists::read(permit, &loader, (record.live.key_type, record.live.tracks_sources), request)
            .await?;
    let allowlist_parts = Some(allowed.iter().flat_map(Allowlists::parts).cloned().collect());
    let published = if request.only_if_source_changed && allowlists.is_applied_in(record) {
        let outcome = Outcome::new(&feed.name, Some(record), record.live.version, record.live.keys, None);
        Published { outcome, skipped: true }
    } else {
        let live = allowlists::live_list(permit, record).await?;
        let candidate = allowlists::apply(permit, allowed, &mut allowlists, live).await?;
        let new =
            NewVersion { candidate, source: None, allowlists, keeps_list_of: Some(record.live.version) };
        propose(permit, new, &loader, request).await?
    };
    Ok(Finished { published, list_parts: Vec::new(), allowlist_parts, filter_keys: None })
}

fn source_read(
    feed: &Feed,
    candidate: &Candidate,
    began_after: Revision,
    parts: Vec<PartMark>,
) -> SourceRead {
    let Candidate { contents, report, bytes_digest, .. } = candidate;
    SourceRead {
        began_after,
        could_be_notice: matches!(feed.config.sources[..], [Source { origin: Origin::Http(..), .. }])
            && report.is_some(),
        earlier_filter_keys: feed.status().source_filter_keys,
        mark: SourceMark {
            options: feed.config.options_digest(),
            bytes: format!("{bytes_digest:016x}"),
            keys: candidate.keys_digest.clone(),
            filter_keys: contents.list.is_none().then_some(contents.meta.keys),
            parts,
        },
    }
}

async fn read(
    permit: &WritePermit,
    loader: &mut Loader,
    input: Input,
    request: &Rebuild,
    keeper: &mut Keeper,
) -> Result<Candidate, Error> {
    let config = &permit.feed().config;
    let opened = match input {
        Input::Source | Input::Allowlists => None,
        Input::OpenedSource(opened, ..) => Some(opened),
        Input::Upload(mut opened) => {
            opened.hints.options_inherited = !request.read.locates_keys();
            loader.read = request.read.clone();
            loader.inherited = config.read.for_upload(&request.read, &opened.hints);
            return Ok(loader.load(opened, UPLOAD).await?);
        }
    };
    let sources = parts::sources(permit, Role::Member, request);
    if sources.is_empty() {
        return Err(Error::NoSource);
    }
    Ok(load_or_keep(loader, &sources, permit.feeds().sources(), opened, &mut keeper.fallback).await?)
}

/// A loader for the set's source.
fn loader(permit: &WritePermit, request: &Rebuild, log: &State) -> Loader {
    let (replica, feed) = (permit.replica(), permit.feed());
    let config = &feed.config;
    let build = config.build_options(request.options, log.set(feed.name.as_str()));
    Loader {
        read: request.read.clone().or(config.read.clone()),
        inherited: ReadOptions::default(),
        required: request.options.or(config.configured),
        build: build.keeping_only_filter(config.approximate_only),
        limits: permit.feeds().settings().limits,
        mmap: replica.settings().mmap,
        spill_dir: permit.feeds().settings().spill_dir.clone(),
        is_for_allowlists: false,
        memory: replica.memory().clone(),
        progress: feed.progress.clone(),
        platform: replica.platform().clone(),
    }
}
