//! What the catalog tells of its sets, in the shapes that clients receive.

use serde::Serialize;

use super::outcome::{Attempt, ErrorReport, Timestamp};
use super::status::SourceStatus;
use super::{Catalog, Error, Slot, lock};
use crate::build::seconds;
use crate::log::SetRecord;
use crate::set::SetName;
use crate::snapshot::{Description, Version};
use crate::source::{Format, Position, Role};

const ROLES: [Role; 2] = [Role::Member, Role::Exception];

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
    pub(crate) edits: EditStats,
}

/// Of those that are held, which for some seconds includes those that have expired.
#[derive(Serialize)]
pub(crate) struct EditStats {
    pub(crate) added: u64,
    pub(crate) removed: u64,
    pub(crate) bytes: u64,
    /// That of the latest, or 0.
    generation: u64,
}

/// One of a set's sources.
#[derive(Serialize)]
struct PartStats {
    location: String,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    except: bool,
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
        description: Description::from(&live.list.snapshot),
        generation: live.list.record.generation,
        created: Timestamp(live.list.record.live.created),
        age_seconds: Timestamp::from(catalog.platform.now()).0.saturating_sub(live.list.record.live.created),
        edits: EditStats {
            added: live.edits.totals().adds,
            removed: live.edits.totals().removes,
            bytes: live.edits.size_bytes(),
            generation: live.edits_generation,
        },
    });
    let mut status = slot.status();
    if let (Some(store), Some(error)) = (&mut store, status.load_error()) {
        store.error.get_or_insert(error.clone());
    }
    let head = catalog.replica.head();
    let record = head.set(slot.name.as_str());
    let sources: Vec<_> =
        ROLES.into_iter().flat_map(|role| part_stats(slot, role, status.sources(role), record)).collect();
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
            checked: ROLES.into_iter().find_map(|role| status.sources(role).checked),
            error: ROLES.into_iter().find_map(|role| status.sources(role).failure.clone()),
        }),
        sources,
        store,
    }
}

fn part_stats(slot: &Slot, role: Role, status: &SourceStatus, record: Option<&SetRecord>) -> Vec<PartStats> {
    let sources = slot.config.sources_of(role);
    let describe = |index: usize| {
        let part = status.parts.get(index);
        let report = part.and_then(|part| part.report.as_ref());
        let logged = || record?.part(role, &slot.config.source_id(role, index)).map(|part| part.entries);
        let is_at_fault = sources.len() == 1 || status.failed_index == Some(index);
        PartStats {
            location: sources[index].origin.to_string(),
            except: role == Role::Exception,
            entries: part.map(|part| part.entries).or_else(logged),
            format: report.map(|report| report.format),
            files: report.map(|report| report.files),
            error: status.failure.clone().filter(|_| is_at_fault),
        }
    };
    (0..sources.len()).map(describe).collect()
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
    let live = catalog.set(name)?.live.load().as_ref().map(|live| live.list.snapshot.meta.version);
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
