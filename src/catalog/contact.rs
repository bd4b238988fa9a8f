//! When the store last answered.

use std::time::Duration;

use tokio::time::Instant;

use super::Error;
use super::outcome::ErrorReport;
use crate::message::Edge;

pub(super) struct Contact {
    since: Instant,
    /// When the last successful poll began.
    pub(super) confirmed: Option<Instant>,
    pub(super) failure: Option<ErrorReport>,
}

impl Contact {
    pub(super) fn new() -> Self {
        Self { since: Instant::now(), confirmed: None, failure: None }
    }

    pub(super) fn staleness(&self) -> Duration {
        self.confirmed.unwrap_or(self.since).elapsed()
    }

    pub(super) fn succeeded(&mut self, began: Instant) {
        if self.failure.take().is_some() {
            tracing::info!("the store is back");
        }
        self.confirmed = Some(began);
    }

    pub(super) fn failed(&mut self, error: &Error) {
        let report = ErrorReport::new(error, Edge::Flags);
        if self.failure.is_none() {
            tracing::warn!(error = report.detail, "the store cannot be read, so whatever is served is stale");
        }
        self.failure = Some(report);
    }
}
