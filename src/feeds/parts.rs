//! What the log remembers of each of a set's sources.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::SystemTime;

use super::keep::millis;
use super::{Rebuild, SetConfig, WritePermit};
use crate::build::{Candidate, Part};
use crate::labels::{Labelled, Names};
use crate::log::{PartMark, SetRecord, TrackedPart};
use crate::source::{Role, Source, names_of};

/// The sources with that `role`, with what this replica or the log knows of their `_SUCCESS` files.
pub(super) fn sources(permit: &WritePermit, role: Role, request: &Rebuild) -> Vec<Source> {
    let (log, feed) = (permit.replica().log(), permit.feed());
    let record = log.set(feed.name.as_str());
    let mut sources = feed.config.sources_of(role).to_vec();
    for (index, source) in sources.iter_mut().enumerate() {
        let logged = record.and_then(|record| record.part(role, &feed.config.source_id(role, index)));
        let is_needed =
            source.needs_marker.load(Ordering::Relaxed) || logged.is_some_and(|part| part.has_marker);
        if request.dry_run {
            source.needs_marker = Arc::default();
        }
        source.needs_marker.store(is_needed && !request.force, Ordering::Relaxed);
    }
    sources
}

pub(super) fn marks(config: &SetConfig, role: Role, parts: &[Part]) -> Vec<PartMark> {
    let mark = |(index, part): (usize, &Part)| PartMark {
        id: config.source_id(role, index),
        entries: part.entries,
        has_marker: part.has_marker,
        is_structured: part.report.as_ref().is_none_or(|report| !report.is_bare_lines),
        overrules: part.overrules,
        bytes: Some(part.bytes_digest),
        tracked: None,
    };
    parts.iter().enumerate().map(mark).collect()
}

/// The marks of the list's sources, which were read at `now`. If they are tracked, each mark continues what
/// `record` knows of its source.
pub(super) fn list_marks(
    config: &SetConfig,
    candidate: &Candidate,
    record: Option<&SetRecord>,
    now: SystemTime,
) -> Vec<PartMark> {
    let mut marks = marks(config, Role::Member, &candidate.parts);
    let Some(list) = candidate.contents.list.as_ref().filter(|list| list.names().is_some()) else {
        return marks;
    };
    let tables =
        [Some(list.labelled()), candidate.contents.exceptions.as_ref().map(|exceptions| exceptions.own())];
    let names = names_of(&config.sources);
    let has_own_sources = candidate.report.is_none() && list.names() != Some(&Names::of_one(&names[0]));
    for (index, (mark, part)) in marks.iter_mut().zip(&candidate.parts).enumerate() {
        let logged = record.and_then(|record| record.part(Role::Member, &mark.id));
        let earlier = logged.and_then(|logged| logged.tracked);
        // A snapshot that brings its own sources changes as a whole.
        let digest = |table: &Labelled| {
            let summary = table.labels.as_ref()?.summary();
            if has_own_sources {
                Some(summary.digest())
            } else {
                Some(summary.tally_of(&names[index])?.digest)
            }
        };
        let [entries, exceptions] =
            tables.each_ref().map(|table| table.as_ref().and_then(digest).unwrap_or(0));
        let (content, read) = (entries ^ exceptions.rotate_left(1), millis(now));
        if let (Some(logged), Some(earlier), Some(_)) = (logged, earlier, &part.failure) {
            let tracked = TrackedPart { content, is_kept: true, ..earlier };
            *mark = PartMark { tracked: Some(tracked), ..logged.clone() };
            continue;
        }
        let changed =
            earlier.filter(|earlier| earlier.content == content).map_or(read, |earlier| earlier.changed);
        let identity = (!has_own_sources).then(|| config.source_identity(index));
        mark.tracked =
            Some(TrackedPart { identity, bytes: part.bytes_digest, content, changed, read, is_kept: false });
    }
    marks
}
