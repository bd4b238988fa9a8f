//! What has lately happened to a set, for the log, `/stats` and the metrics.

use std::time::SystemTime;

use super::Error;
use super::outcome::{Attempt, Outcome, Timestamp};
use crate::build::Part;
use crate::code::Code;
use crate::message::Edge;
use crate::replica::ErrorReport;
use crate::set::SetName;
use crate::source::{Role, Stamp};

pub(super) struct Status {
    set: SetName,
    /// Where the set is configured.
    edge: Edge,
    rebuilds: RebuildCounts,
    pub(super) last_rebuild: Option<Attempt>,
    lists: SourceStatus,
    allowlists: SourceStatus,
    /// How many keys the source last stood for, if it was a filter file.
    pub(super) source_filter_keys: Option<u64>,
}

/// The status of the sources that have one role.
#[derive(Default)]
pub(super) struct SourceStatus {
    pub(super) checked: Option<Timestamp>,
    /// For each source, a state of it that needs no further attempt, whoever made the last attempt.
    pub(super) stamps: Vec<Option<Stamp>>,
    /// What each source gave when they were all last read.
    pub(super) parts: Vec<Part>,
    pub(super) failure: Option<ErrorReport>,
    /// Which of several sources `failure` is about.
    pub(super) failed_index: Option<usize>,
}

#[derive(Clone, Copy, Default)]
struct RebuildCounts {
    changed: u64,
    unchanged: u64,
    refused: u64,
    failed: u64,
}

impl Status {
    pub(super) fn new(set: SetName, edge: Edge) -> Self {
        Self {
            set,
            edge,
            rebuilds: RebuildCounts::default(),
            last_rebuild: None,
            lists: SourceStatus::default(),
            allowlists: SourceStatus::default(),
            source_filter_keys: None,
        }
    }

    pub(super) fn continue_from(&mut self, earlier: &Self) {
        (self.rebuilds, self.last_rebuild) = (earlier.rebuilds, earlier.last_rebuild.clone());
    }

    pub(super) fn rebuilds(&self) -> [(&'static str, u64); 4] {
        let RebuildCounts { changed, unchanged, refused, failed } = self.rebuilds;
        [("changed", changed), ("unchanged", unchanged), ("refused", refused), ("failed", failed)]
    }

    pub(super) fn record_success(&mut self, outcome: &Outcome, now: SystemTime) {
        let set = self.set.as_str();
        let Outcome { version, generation, keys, changed, seconds, .. } = *outcome;
        tracing::info!(set, %version, generation = generation.0, keys, changed, seconds, suggested = outcome.suggested, "serving");
        self.log_warnings(outcome);
        match changed {
            true => self.rebuilds.changed += 1,
            false => self.rebuilds.unchanged += 1,
        }
        let outcome = Box::new(Outcome { warnings: outcome.redacted_warnings.clone(), ..outcome.clone() });
        self.last_rebuild = Some(Attempt::Done { ok: true, finished: now.into(), outcome });
    }

    pub(super) fn log_warnings(&self, outcome: &Outcome) {
        outcome
            .redacted_warnings
            .iter()
            .for_each(|warning| tracing::warn!(set = self.set.as_str(), "{warning}"));
    }

    /// `edge` is the edge of whoever asked for the change.
    pub(super) fn record_failure(&mut self, error: &Error, edge: Edge, now: SystemTime) {
        match error.code() {
            Code::GuardRefused => self.rebuilds.refused += 1,
            _ => self.rebuilds.failed += 1,
        }
        let error = error.report(edge);
        tracing::warn!(
            set = self.set.as_str(),
            code = error.code.name(),
            detail = error.detail,
            "rebuild failed; the set is as it was"
        );
        self.last_rebuild = Some(Attempt::Failed { ok: false, finished: now.into(), error });
    }

    pub(super) fn sources(&mut self, role: Role) -> &mut SourceStatus {
        if role == Role::Member { &mut self.lists } else { &mut self.allowlists }
    }

    pub(super) fn source_is_good(&mut self, role: Role, now: SystemTime) {
        let sources = self.sources(role);
        sources.failure = None;
        sources.checked = Some(now.into());
    }

    /// A change that was refused may pass beside these `parts`, so the refused sources are read again.
    pub(super) fn source_is_applied(&mut self, role: Role, parts: &[Part], now: SystemTime) {
        self.source_is_good(role, now);
        let sources = self.sources(role);
        // A file that was kept stays as bad as it was, until it changes. A server may mend its reply unseen.
        let earlier = |index: usize| {
            sources.stamps.get(index)?.clone().filter(|stamp| !matches!(stamp, Stamp::Remote { .. }))
        };
        let stamp = |(index, part): (usize, &Part)| {
            if part.failure.is_some() { earlier(index) } else { part.stamp.clone() }
        };
        sources.stamps = parts.iter().enumerate().map(stamp).collect();
        sources.parts = parts.to_vec();
        for refused in
            [&mut self.lists, &mut self.allowlists].into_iter().filter(|other| other.failure.is_some())
        {
            refused.stamps.clear();
        }
    }

    pub(super) fn source_is_bad(&mut self, role: Role, error: &Error) {
        let failure = error.report(self.edge);
        let sources = self.sources(role);
        sources.failed_index = error.source_index(role);
        sources.failure = Some(failure);
    }

    /// Has every watched source read again.
    pub(super) fn forget_stamps(&mut self) {
        self.lists.stamps.clear();
        self.allowlists.stamps.clear();
    }

    /// Forgets a deleted set's past, but not the state of its source. So the set comes back only when its
    /// source changes.
    pub(super) fn clear(&mut self) {
        let SourceStatus { stamps, parts, .. } = std::mem::take(&mut self.lists);
        *self = Self {
            lists: SourceStatus { stamps, parts, ..SourceStatus::default() },
            source_filter_keys: self.source_filter_keys,
            ..Self::new(self.set.clone(), self.edge)
        };
    }
}
