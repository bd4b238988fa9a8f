//! Keeping a failed source's entries, so that it does not hold up the set's other sources.
//!
//! The entries come from the live version, and the time of the source's last good read comes from the log.
//! So any replica can keep a source, even one that has never read it.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use serde::Serialize;

use super::outcome::Timestamp;
use super::{Error, Rebuild, SetConfig, WritePermit};
use crate::build::{Failure, Fallback, Part};
use crate::log::{PartMark, SetRecord, SourceMark, TrackedPart};
use crate::message::{Edge, Message, message};
use crate::replica::{ErrorReport, download};
use crate::set::List;
use crate::source::{Role, names_of};

/// A source that stays good has its time in the log renewed this many times within its `max_age`.
const RENEWALS: u32 = 8;

/// A source whose entries were kept, as a rebuild's reply shows it.
#[derive(Clone, Debug, Serialize)]
pub(super) struct Kept {
    name: String,
    last_read: Option<Timestamp>,
    error: ErrorReport,
}

/// What one rebuild can keep.
#[derive(Default)]
pub(super) struct Keeper {
    pub(super) fallback: Fallback,
    /// For each source that is to be kept and cannot be, the reason.
    obstacles: Vec<Option<&'static str>>,
    /// The live version stays counted for as long as `fallback` holds it.
    _live: Option<Arc<List>>,
}

impl Keeper {
    pub(super) async fn new(permit: &WritePermit, record: Option<&SetRecord>) -> Self {
        let (replica, feed) = (permit.replica(), permit.feed());
        let config = &feed.config;
        if config.sources.iter().all(|source| source.kept_for.is_none()) {
            return Self::default();
        }
        let mut live = None;
        if let Some(record) = record.filter(|record| record.live.tracks_sources) {
            live = match permit.wait_until_loaded(record).await {
                Some(list) => Some(list),
                None => download(replica, &feed.name, &record.live).await.ok().map(|loaded| loaded.list),
            };
        }
        let names = live.as_ref().and_then(|live| live.snapshot.names());
        let offer = |(index, name): (usize, String)| {
            let logged = fresh_mark(config, record, index, replica.platform().now());
            let is_live = names.is_some_and(|names| names.find_list(&name).is_some());
            match logged {
                _ if config.sources[index].kept_for.is_none() => (None, None),
                _ if !is_live => (None, Some("the live version lacks this source")),
                Some((mark, tracked)) => (Some(part_of(config, index, mark, tracked)), None),
                None => (None, Some(why_not_fresh(config, record, index))),
            }
        };
        let (offers, obstacles) = names_of(&config.sources).into_iter().enumerate().map(offer).unzip();
        let fallback =
            live.as_ref().map(|live| Fallback::new(live.snapshot.clone(), offers)).unwrap_or_default();
        Self { fallback, obstacles, _live: live }
    }

    /// Keeps the source that a guard has refused, so that the rebuild can be tried again. Otherwise it
    /// returns `error`, with the reason why the source at fault was not kept.
    pub(super) fn take_over(
        &mut self,
        error: Error,
        config: &SetConfig,
        request: &Rebuild,
    ) -> Result<(), Error> {
        // The guards of a set with one source are that source's own.
        let is_sole_source_at_fault = config.sources.len() == 1
            && request.expect_keys.is_none()
            && matches!(error, Error::Guard(_) | Error::Load(_));
        let Some(index) = error.source_index(Role::Member).or(is_sole_source_at_fault.then_some(0)) else {
            return Err(error);
        };
        let failure = Failure { code: error.code(), message: error.redacted() };
        if config.can_be_read_again() && self.fallback.take_over(index, failure) {
            return Ok(());
        }
        Err(match self.obstacles.get(index) {
            Some(&Some(obstacle)) => Error::NotKept(error.into(), obstacle),
            _ => error,
        })
    }
}

/// What the log has of the source at `index`, if the source is to be kept and is young enough for that.
pub(super) fn fresh_mark<'a>(
    config: &SetConfig,
    record: Option<&'a SetRecord>,
    index: usize,
    now: SystemTime,
) -> Option<(&'a PartMark, TrackedPart)> {
    let max_age = config.sources[index].kept_for?;
    own_mark(config, record, index).filter(|(_, tracked)| age(tracked, millis(now)) <= max_age)
}

/// Why a source that is to be kept has no [`fresh_mark`].
pub(super) fn why_not_fresh(config: &SetConfig, record: Option<&SetRecord>, index: usize) -> &'static str {
    match own_mark(config, record, index) {
        Some(_) => "it has had no good read within its max_age",
        None => "it has not been read as one source under its present name, location and options",
    }
}

/// What the log has of the source at `index`, unless that may be about another source.
fn own_mark<'a>(
    config: &SetConfig,
    record: Option<&'a SetRecord>,
    index: usize,
) -> Option<(&'a PartMark, TrackedPart)> {
    let mark = record?.part(Role::Member, &config.source_id(Role::Member, index))?;
    Some((mark, mark.tracked.filter(|tracked| tracked.identity == Some(config.source_identity(index)))?))
}

/// Whether the time that `mark` has for a source's last good read should be renewed at `now`.
pub(super) fn is_due(mark: &PartMark, max_age: Duration, now: u64) -> bool {
    mark.tracked.is_some_and(|tracked| age(&tracked, now) >= max_age / RENEWALS)
}

/// `applied`, with the news of `read`, if the log should learn of that although the sources are unchanged.
pub(super) fn renewed(applied: &SourceMark, read: &SourceMark, config: &SetConfig) -> Option<SourceMark> {
    let (mut mark, mut has_news) = (applied.clone(), false);
    for ((old, new), source) in mark.parts.iter_mut().zip(&read.parts).zip(&config.sources) {
        let (Some(max_age), Some(tracked)) = (source.kept_for, new.tracked) else { continue };
        let earlier = old.tracked.unwrap_or(tracked);
        let has_moved = old.id != new.id || earlier.identity != tracked.identity;
        let needs_renewal = !tracked.is_kept && is_due(old, max_age, tracked.read);
        has_news |= has_moved || needs_renewal || old.is_kept() != tracked.is_kept;
        let TrackedPart { identity, is_kept, read, .. } = tracked;
        old.id.clone_from(&new.id);
        old.tracked = Some(TrackedPart { identity, is_kept, read: earlier.read.max(read), ..earlier });
    }
    has_news.then_some(mark)
}

/// Each source that was kept, with a notice for whoever reads the warnings.
pub(super) fn report(
    config: &SetConfig,
    parts: &[Part],
    marks: &[PartMark],
    edge: Edge,
) -> Vec<(Kept, Message)> {
    let sources = names_of(&config.sources).into_iter().zip(parts).zip(marks);
    let describe = |((name, part), mark): ((String, &Part), &PartMark)| {
        let failure = part.failure.as_ref()?;
        let notice = message!(
            "the source {name:?} has failed, so its entries were kept from the live version: {}",
            failure.message
        );
        let last_read = mark.tracked.map(|tracked| Timestamp(tracked.read / 1000));
        Some((Kept { name, last_read, error: failure_report(failure, edge) }, notice))
    };
    sources.filter_map(describe).collect()
}

pub(super) fn failure_report(failure: &Failure, edge: Edge) -> ErrorReport {
    ErrorReport { code: failure.code, detail: failure.message.spell(edge) }
}

pub(super) fn millis(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_millis() as u64
}

fn age(tracked: &TrackedPart, now: u64) -> Duration {
    Duration::from_millis(now.saturating_sub(tracked.read))
}

fn part_of(config: &SetConfig, index: usize, mark: &PartMark, tracked: TrackedPart) -> Part {
    Part {
        location: config.sources[index].origin.to_string(),
        entries: mark.entries,
        has_marker: mark.has_marker,
        bytes_digest: tracked.bytes,
        ..Part::default()
    }
}
