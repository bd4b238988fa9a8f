//! What has lately happened to a set, for the log, `/stats` and the metrics.

use std::time::SystemTime;

use tokio::time::Instant;

use super::Error;
use super::outcome::{Attempt, ErrorReport, Outcome, Timestamp};
use crate::build::Part;
use crate::message::Edge;
use crate::source::Stamp;
use crate::store::SetName;

pub(super) struct Status {
    set: SetName,
    /// Where the set is configured.
    edge: Edge,
    rebuilds: RebuildCounts,
    pub(super) last_rebuild: Option<Attempt>,
    pub(super) source_checked: Option<Timestamp>,
    /// The state of each source that needs no further attempt, whoever made the last one.
    pub(super) source_stamps: Vec<Option<Stamp>>,
    /// What each source gave when they were all last read.
    pub(super) parts: Vec<Part>,
    /// Which of several sources `source_failure` is about.
    pub(super) failed_source: Option<usize>,
    /// How many keys the source last stood for, if it was a filter file.
    pub(super) source_filter_keys: Option<u64>,
    pub(super) source_failure: Option<ErrorReport>,
    pub(super) load_failure: Option<LoadFailure>,
}

#[derive(Default)]
struct RebuildCounts {
    changed: u64,
    unchanged: u64,
    refused: u64,
    failed: u64,
}

/// The version that the log names could not be loaded.
pub(super) struct LoadFailure {
    pub(super) object: String,
    pub(super) error: ErrorReport,
    pub(super) retry_at: Instant,
}

impl Status {
    pub(super) fn new(set: SetName, edge: Edge) -> Self {
        Self {
            set,
            edge,
            rebuilds: RebuildCounts::default(),
            last_rebuild: None,
            source_checked: None,
            source_stamps: Vec::new(),
            parts: Vec::new(),
            failed_source: None,
            source_filter_keys: None,
            source_failure: None,
            load_failure: None,
        }
    }

    pub(super) fn rebuilds(&self) -> [(&'static str, u64); 4] {
        let RebuildCounts { changed, unchanged, refused, failed } = self.rebuilds;
        [("changed", changed), ("unchanged", unchanged), ("refused", refused), ("failed", failed)]
    }

    pub(super) fn record_success(&mut self, outcome: &Outcome, now: SystemTime) {
        let set = self.set.as_str();
        let Outcome { version, generation, keys, changed, seconds, .. } = *outcome;
        tracing::info!(set, %version, generation, keys, changed, seconds, "serving");
        outcome.redacted_warnings.iter().for_each(|warning| tracing::warn!(set, "{warning}"));
        match changed {
            true => self.rebuilds.changed += 1,
            false => self.rebuilds.unchanged += 1,
        }
        let outcome = Box::new(Outcome { warnings: outcome.redacted_warnings.clone(), ..outcome.clone() });
        self.last_rebuild = Some(Attempt::Done { ok: true, finished: now.into(), outcome });
    }

    /// `edge` is that of whoever asked for the change.
    pub(super) fn record_failure(&mut self, error: &Error, edge: Edge, now: SystemTime) {
        match error {
            Error::Guard(_) | Error::SourceGuard(..) => self.rebuilds.refused += 1,
            _ => self.rebuilds.failed += 1,
        }
        let error = ErrorReport::new(error, edge);
        tracing::warn!(
            set = self.set.as_str(),
            code = error.code.name(),
            detail = error.detail,
            "rebuild failed; the set is as it was"
        );
        self.last_rebuild = Some(Attempt::Failed { ok: false, finished: now.into(), error });
    }

    pub(super) fn source_is_good(&mut self, now: SystemTime) {
        self.source_failure = None;
        self.source_checked = Some(now.into());
    }

    pub(super) fn source_is_bad(&mut self, error: &Error) {
        self.failed_source = error.source_index();
        self.source_failure = Some(ErrorReport::new(error, self.edge));
    }

    /// Forgets a deleted set's past, but not its source's: that comes back only when it changes.
    pub(super) fn clear(&mut self) {
        *self = Self {
            source_stamps: std::mem::take(&mut self.source_stamps),
            parts: std::mem::take(&mut self.parts),
            source_filter_keys: self.source_filter_keys,
            ..Self::new(self.set.clone(), self.edge)
        };
    }
}
