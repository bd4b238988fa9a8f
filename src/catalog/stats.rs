//! What the catalog tells of its sets, in the shapes that clients receive.

use serde::Serialize;

use super::outcome::{Attempt, ErrorReport, Timestamp};
use super::status::Status;
use super::{Catalog, Error, Slot, lock};
use crate::build::seconds;
use crate::snapshot::{Description, Version};
use crate::source::{Format, Position};
use crate::store::{SetName, SourceMark};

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
    sources: Vec<PartStats>,
    store: Option<StoreStats>,
}

#[derive(Serialize)]
pub(crate) struct LiveStats {
    #[serde(flatten)]
    pub(crate) description: Description,
    pub(crate) generation: u64,
    created: Timestamp,
    pub(crate) age_seconds: u64,
}

/// One of a set's sources.
#[derive(Serialize)]
struct PartStats {
    location: String,
    /// When it was last read.
    entries: Option<u64>,
    format: Option<Format>,
    files: Option<u64>,
    error: Option<ErrorReport>,
}

/// All of them together.
#[derive(Serialize)]
pub(crate) struct SourceStats {
    location: String,
    watched: bool,
    checked: Option<Timestamp>,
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
    created: Timestamp,
    live: bool,
}

pub(crate) fn stats(catalog: &Catalog, slot: &Slot) -> Stats {
    let mut store = store_stats(catalog);
    let live = slot.live.load().as_ref().map(|live| LiveStats {
        description: Description::from(&live.snapshot),
        generation: live.record.generation,
        created: Timestamp(live.record.live.created),
        age_seconds: Timestamp::from(catalog.platform.now()).0.saturating_sub(live.record.live.created),
    });
    let status = slot.status();
    if let (Some(store), Some(failure)) = (&mut store, &status.load_failure) {
        store.error.get_or_insert(failure.error.clone());
    }
    let head = catalog.replica.head();
    let applied = head.sets.get(&slot.name).and_then(|record| record.source.as_ref());
    let sources: Vec<_> =
        (0..slot.config.sources.len()).map(|index| part_stats(slot, &status, applied, index)).collect();
    let is_behind = |store: &StoreStats| live.is_some() && slot.synced() < store.generation;
    Stats {
        set: slot.name.clone(),
        loaded: live.is_some(),
        durable: store.is_some(),
        stale: store.as_ref().is_some_and(|store| is_behind(store) || store.error.is_some()),
        live,
        rebuilding: slot.is_claimed().then(|| slot.progress.get()),
        last_rebuild: status.last_rebuild.clone(),
        source: (!sources.is_empty()).then(|| SourceStats {
            location: sources.iter().map(|source| source.location.as_str()).collect::<Vec<_>>().join(", "),
            watched: slot.config.watch.is_some(),
            checked: status.source_checked,
            error: status.source_failure.clone(),
        }),
        sources,
        store,
    }
}

fn part_stats(slot: &Slot, status: &Status, applied: Option<&SourceMark>, index: usize) -> PartStats {
    let part = status.parts.get(index);
    let report = part.and_then(|part| part.report.as_ref());
    let logged = || applied?.part(&slot.config.source_id(index)).map(|part| part.entries);
    let is_at_fault = slot.config.sources.len() == 1 || status.failed_source == Some(index);
    PartStats {
        location: slot.config.sources[index].origin.to_string(),
        entries: part.map(|part| part.entries).or_else(logged),
        format: report.map(|report| report.format),
        files: report.map(|report| report.files),
        error: status.source_failure.clone().filter(|_| is_at_fault),
    }
}

pub(crate) fn store_stats(catalog: &Catalog) -> Option<StoreStats> {
    let generation = catalog.store.as_ref().map(|_| catalog.replica.head().generation)?;
    let contact = lock(&catalog.contact);
    Some(StoreStats {
        generation,
        seconds_since_contact: seconds(contact.staleness()),
        error: contact.failure.clone(),
    })
}

/// Newest first. `live` marks the one that this replica serves.
pub(crate) fn versions(catalog: &Catalog, name: &str) -> Result<Vec<KeptVersion>, Error> {
    let live = catalog.set(name)?.live.load().as_ref().map(|live| live.snapshot.meta.version);
    let head = catalog.replica.head();
    let kept = head.sets.get(name).into_iter().flat_map(|record| &record.versions);
    Ok(kept
        .map(|kept| KeptVersion {
            version: kept.version,
            keys: kept.keys,
            created: Timestamp(kept.created),
            live: Some(kept.version) == live,
        })
        .collect())
}
