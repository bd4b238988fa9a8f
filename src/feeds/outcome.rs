//! How a change ended, in the shapes that clients receive.

use std::time::{Duration, SystemTime};

use serde::{Serialize, Serializer};

use super::keep::Kept;
use crate::edits::Time;
use crate::log::{Generation, SetRecord};
use crate::message::{Edge, Message};
use crate::replica::ErrorReport;
use crate::set::SetName;
use crate::snapshot::{Difference, Version};
use crate::source::Report;

/// The reply to a rebuild or a rollback.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Outcome {
    pub(super) set: SetName,
    pub(crate) version: Version,
    pub(super) previous: Option<Version>,
    pub(crate) generation: Generation,
    pub(super) changed: bool,
    pub(super) durable: bool,
    pub(super) dry_run: bool,
    pub(super) keys: u64,
    pub(super) added: Option<u64>,
    pub(super) removed: Option<u64>,
    /// How many entries have other sources or values than before, if either version has any.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) updated: Option<u64>,
    pub(super) duplicates: u64,
    /// The sources that failed, and whose entries came from the live version.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(super) kept: Vec<Kept>,
    /// Whether the keys are stored coded. Only a rebuild tells.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) compressed: Option<bool>,
    /// Whether any edits were cleared. It is present only if the request asked to clear them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) edits_cleared: Option<bool>,
    /// When the hold that a rollback has left ends.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) held_until: Option<Time>,
    #[serde(flatten)]
    pub(super) report: Option<Report>,
    pub(super) warnings: Vec<String>,
    /// The warnings for logs and `/stats`, which quote nothing from the list.
    #[serde(skip)]
    pub(super) redacted_warnings: Vec<String>,
    /// A key type that would suit the list better, as the client would give it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) suggested: Option<String>,
    pub(super) seconds: f64,
}

impl Outcome {
    /// The report of a change from `before` that has not been made, for the caller to amend.
    pub(super) fn new(
        set: &SetName,
        before: Option<&SetRecord>,
        version: Version,
        keys: u64,
        difference: Option<Difference>,
    ) -> Self {
        Self {
            set: set.clone(),
            version,
            previous: before.map(|record| record.live.version),
            generation: before.map_or(Generation::EMPTY, |record| record.generation),
            changed: false,
            durable: false,
            dry_run: false,
            keys,
            added: difference.map(|difference| difference.added),
            removed: difference.map(|difference| difference.removed),
            updated: difference.and_then(|difference| difference.updated),
            duplicates: 0,
            kept: Vec::new(),
            compressed: None,
            edits_cleared: None,
            held_until: None,
            report: None,
            warnings: Vec::new(),
            redacted_warnings: Vec::new(),
            suggested: None,
            seconds: 0.0,
        }
    }

    pub(super) fn warn(&mut self, warning: &Message, edge: Edge) {
        self.warnings.push(warning.spell(edge));
        self.redacted_warnings.push(warning.redacted().spell(edge));
    }
}

#[derive(Clone, Debug, Serialize)]
#[serde(untagged)]
pub(super) enum Attempt {
    Done {
        ok: bool,
        finished: Timestamp,
        #[serde(flatten)]
        outcome: Box<Outcome>,
    },
    Failed {
        ok: bool,
        finished: Timestamp,
        error: ErrorReport,
    },
}

/// Seconds since 1970, shown in RFC 3339.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Timestamp(pub(crate) u64);

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        Self(time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs())
    }
}

impl Serialize for Timestamp {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        const END_OF_YEAR_9999: u64 = 253_402_300_799;
        let time = SystemTime::UNIX_EPOCH + Duration::from_secs(self.0.min(END_OF_YEAR_9999));
        serializer.collect_str(&humantime::format_rfc3339_seconds(time))
    }
}
