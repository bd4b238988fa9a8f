//! What the log remembers of each of a set's sources.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::{Rebuild, SetConfig, WritePermit};
use crate::build::Part;
use crate::log::PartMark;
use crate::source::{Role, Source};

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
    };
    parts.iter().enumerate().map(mark).collect()
}
