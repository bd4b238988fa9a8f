//! What the catalog tells of its sets, in the shapes that clients receive.

use serde::Serialize;

use super::outcome::{Attempt, ErrorReport, Timestamp};
use super::{Catalog, Error, Slot, lock};
use crate::build::seconds;
use crate::snapshot::{Description, Version};
use crate::source::Position;
use crate::store::SetName;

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
    created: Timestamp,
    pub(crate) age_seconds: u64,
}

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
    let is_behind = |store: &StoreStats| live.is_some() && slot.synced() < store.generation;
    Stats {
        set: slot.name.clone(),
        loaded: live.is_some(),
        durable: store.is_some(),
        stale: store.as_ref().is_some_and(|store| is_behind(store) || store.error.is_some()),
        live,
        rebuilding: slot.is_claimed().then(|| slot.progress.get()),
        last_rebuild: status.last_rebuild.clone(),
        source: slot.config.source.as_ref().map(|origin| SourceStats {
            location: origin.to_string(),
            watched: slot.config.watch.is_some(),
            checked: status.source_checked,
            error: status.source_failure.clone(),
        }),
        store,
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
