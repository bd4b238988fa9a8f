//! What the catalog tells of itself, in the shapes that clients receive.

use std::sync::atomic::Ordering;
use std::time::{Duration, SystemTime};

use serde::{Serialize, Serializer};

use super::{Catalog, Error, Set, lock};
use crate::build::seconds;
use crate::code::Code;
use crate::message::Edge;
use crate::snapshot::{Description, Version};
use crate::source::{Position, Report};
use crate::store::SetName;

/// The reply to a rebuild or a rollback.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Outcome {
    pub(super) set: SetName,
    pub(super) version: Version,
    pub(super) previous: Option<Version>,
    pub(super) generation: u64,
    pub(super) changed: bool,
    pub(super) durable: bool,
    pub(super) dry_run: bool,
    pub(super) keys: u64,
    pub(super) added: Option<u64>,
    pub(super) removed: Option<u64>,
    pub(super) duplicates: u64,
    #[serde(flatten)]
    pub(super) report: Option<Report>,
    pub(super) warnings: Vec<String>,
    pub(super) seconds: f64,
}

#[derive(Clone, Debug, Serialize)]
pub(crate) struct ErrorReport {
    pub(super) code: Code,
    pub(super) detail: String,
}

impl ErrorReport {
    pub(super) fn new(error: &Error, edge: Edge) -> Self {
        Self { code: error.code(), detail: error.redacted().spell(edge) }
    }
}

#[derive(Clone, Debug, Serialize)]
#[serde(untagged)]
pub(super) enum Attempt {
    Done {
        ok: bool,
        #[serde(serialize_with = "as_timestamp")]
        finished: u64,
        #[serde(flatten)]
        outcome: Box<Outcome>,
    },
    Failed {
        ok: bool,
        #[serde(serialize_with = "as_timestamp")]
        finished: u64,
        error: ErrorReport,
    },
}

#[derive(Serialize)]
pub(crate) struct Stats {
    pub(crate) set: SetName,
    loaded: bool,
    #[serde(flatten)]
    pub(crate) live: Option<LiveStats>,
    durable: bool,
    /// The store may name a newer version than the one being served.
    pub(crate) stale: bool,
    rebuilding: Option<Position>,
    last_rebuild: Option<Attempt>,
    pub(crate) source: Option<SourceStats>,
    store: Option<StoreStats>,
}

#[derive(Serialize)]
pub(crate) struct LiveStats {
    #[serde(flatten)]
    pub(crate) description: Description,
    pub(crate) generation: u64,
    #[serde(serialize_with = "as_timestamp")]
    created: u64,
    pub(crate) age_seconds: u64,
}

#[derive(Serialize)]
pub(crate) struct SourceStats {
    location: String,
    watched: bool,
    checked: Option<String>,
    pub(crate) error: Option<ErrorReport>,
}

#[derive(Serialize)]
pub(crate) struct StoreStats {
    pub(crate) generation: u64,
    pub(crate) seconds_since_contact: f64,
    pub(crate) error: Option<ErrorReport>,
}

#[derive(Serialize)]
pub(crate) struct KeptVersion {
    version: Version,
    keys: u64,
    created: String,
    live: bool,
}

impl Catalog {
    pub(crate) fn stats(&self, set: &Set) -> Stats {
        let live = set.live.load().as_ref().map(|live| LiveStats {
            description: Description::from(&live.snapshot),
            generation: live.record.generation,
            created: live.record.live.created,
            age_seconds: unix_now().saturating_sub(live.record.live.created),
        });
        let behind = set.synced.load(Ordering::Acquire) < self.head().generation && live.is_some();
        let mut store = self.store_stats();
        let status = lock(&set.status);
        if let (Some(store), Some(load)) = (&mut store, &status.load_failure) {
            store.error.get_or_insert(load.failure.clone());
        }
        Stats {
            set: set.name.clone(),
            loaded: live.is_some(),
            live,
            durable: store.is_some(),
            stale: store.as_ref().is_some_and(|store| behind || store.error.is_some()),
            rebuilding: set.is_busy().then(|| set.progress.get()),
            last_rebuild: status.last_rebuild.clone(),
            source: set.config.source.as_ref().map(|origin| SourceStats {
                location: origin.to_string(),
                watched: set.config.watch.is_some(),
                checked: status.source_checked.map(timestamp),
                error: status.source_failure.clone(),
            }),
            store,
        }
    }

    pub(crate) fn store_stats(&self) -> Option<StoreStats> {
        let generation = self.store.as_ref().map(|_| self.head().generation)?;
        let contact = lock(&self.contact);
        Some(StoreStats {
            generation,
            seconds_since_contact: seconds(contact.last.elapsed()),
            error: contact.failure.clone(),
        })
    }

    /// Newest first. `live` marks the one that this replica serves.
    pub(crate) fn versions(&self, name: &str) -> Result<Vec<KeptVersion>, Error> {
        let live = self.set(name)?.live.load().as_ref().map(|live| live.snapshot.meta.version);
        let head = self.head();
        let kept = head.sets.get(name).into_iter().flat_map(|record| &record.versions);
        Ok(kept
            .map(|kept| KeptVersion {
                version: kept.version,
                keys: kept.keys,
                created: timestamp(kept.created),
                live: Some(kept.version) == live,
            })
            .collect())
    }
}

pub(super) fn unix_now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}

/// RFC 3339, which ends with the year 9999.
fn timestamp(unix_seconds: u64) -> String {
    humantime::format_rfc3339_seconds(
        SystemTime::UNIX_EPOCH + Duration::from_secs(unix_seconds.min(253_402_300_799)),
    )
    .to_string()
}

fn as_timestamp<S: Serializer>(unix_seconds: &u64, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&timestamp(*unix_seconds))
}
