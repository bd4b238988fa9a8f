//! What a server tells of its sets, in the shapes that clients receive.

use std::sync::Arc;

use serde::Serialize;
use tokio::time::Instant;

use super::outcome::{Attempt, Timestamp};
use super::status::SourceStatus;
use super::{Feed, Feeds};
use crate::build::seconds;
use crate::log::{Generation, SetRecord};
use crate::replica::{Error, ErrorReport, Replica, SetState, Usage};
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
    #[serde(skip)]
    pub(crate) usage: Arc<Usage>,
    /// How many rebuilds have had each outcome.
    #[serde(skip)]
    pub(crate) rebuilds: [(&'static str, u64); 4],
}

#[derive(Serialize)]
pub(crate) struct LiveStats {
    #[serde(flatten)]
    pub(crate) description: Description,
    pub(crate) generation: Generation,
    created: Timestamp,
    pub(crate) age_seconds: u64,
    pub(crate) edits: EditStats,
}

/// The edits that are held. For some seconds they include edits that have expired.
#[derive(Serialize)]
pub(crate) struct EditStats {
    pub(crate) added: u64,
    pub(crate) removed: u64,
    pub(crate) bytes: u64,
    /// The generation of the latest edit, or 0.
    generation: Generation,
}

/// One of a set's sources.
#[derive(Serialize)]
struct PartStats {
    location: String,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    except: bool,
    /// How many entries the source had when it was last read.
    entries: Option<u64>,
    format: Option<Format>,
    files: Option<u64>,
    error: Option<ErrorReport>,
}

/// All of a set's sources together.
#[derive(Serialize)]
pub(crate) struct SourceStats {
    location: String,
    watched: bool,
    checked: Option<Timestamp>,
    pub(crate) error: Option<ErrorReport>,
}

#[derive(Serialize)]
pub(crate) struct StoreStats {
    pub(crate) generation: Generation,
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

pub(crate) fn stats(feeds: &Feeds, name: &str) -> Result<Stats, Error> {
    Ok(describe(feeds.replica(), &*feeds.known(name)?))
}

pub(crate) fn all_stats(feeds: &Feeds) -> Vec<Stats> {
    feeds.shown_sets().iter().filter_map(|name| stats(feeds, name.as_str()).ok()).collect()
}

fn describe(replica: &Replica, feed: &Feed) -> Stats {
    let (view, name) = (replica.view(), feed.name.as_str());
    let mut store = store_stats(replica);
    let live = view.served(name).map(|served| {
        let (edits, created) = (&served.live.edits, served.record.live.created);
        let (added, removed) = (edits.totals().adds, edits.totals().removes);
        LiveStats {
            description: Description::from(&served.live.list.snapshot),
            generation: served.record.generation,
            created: Timestamp(created),
            age_seconds: Timestamp::from(replica.platform().now()).0.saturating_sub(created),
            edits: EditStats { added, removed, bytes: edits.size_bytes(), generation: served.last_edit },
        }
    });
    if let (Some(store), Some(error)) = (&mut store, view.set(name).and_then(SetState::load_error)) {
        store.error.get_or_insert(error.clone());
    }
    let (mut status, record) = (feed.status(), view.log.set(name));
    let sources: Vec<_> =
        ROLES.into_iter().flat_map(|role| part_stats(feed, role, status.sources(role), record)).collect();
    let is_behind = live.is_some() && !view.has_reached(name, view.log.generation);
    Stats {
        set: feed.name.clone(),
        loaded: live.is_some(),
        durable: store.is_some(),
        stale: store.as_ref().is_some_and(|store| is_behind || store.error.is_some()),
        live,
        rebuilding: feed.is_changing().then(|| feed.progress.get()),
        last_rebuild: status.last_rebuild.clone(),
        source: (!sources.is_empty()).then(|| SourceStats {
            location: sources.iter().map(|source| source.location.as_str()).collect::<Vec<_>>().join(", "),
            watched: feed.config.watch.is_some(),
            checked: ROLES.into_iter().find_map(|role| status.sources(role).checked),
            error: ROLES.into_iter().find_map(|role| status.sources(role).failure.clone()),
        }),
        sources,
        store,
        usage: view.set(name).map(|set| set.usage().clone()).unwrap_or_default(),
        rebuilds: status.rebuilds(),
    }
}

fn part_stats(feed: &Feed, role: Role, status: &SourceStatus, record: Option<&SetRecord>) -> Vec<PartStats> {
    let sources = feed.config.sources_of(role);
    let describe = |index: usize| {
        let part = status.parts.get(index);
        let report = part.and_then(|part| part.report.as_ref());
        let logged = || record?.part(role, &feed.config.source_id(role, index)).map(|part| part.entries);
        let is_at_fault = sources.len() == 1 || status.failed_index == Some(index);
        PartStats {
            location: sources[index].origin.to_string(),
            except: role == Role::Exception,
            entries: part.map(|part| part.entries).or_else(logged),
            format: report.map(|report| report.format),
            files: report.map(|report| report.files),
            error: if is_at_fault { status.failure.clone() } else { None },
        }
    };
    (0..sources.len()).map(describe).collect()
}

pub(crate) fn store_stats(replica: &Replica) -> Option<StoreStats> {
    let view = replica.view();
    replica.store().is_durable().then(|| StoreStats {
        generation: view.log.generation,
        seconds_since_contact: seconds(Instant::now() - view.last_contact.unwrap_or(replica.started())),
        error: view.store_error.clone(),
    })
}

/// The kept versions, newest first. `live` marks the version that this replica serves.
pub(crate) fn versions(feeds: &Feeds, name: &str) -> Result<Vec<KeptVersion>, Error> {
    feeds.check_known(name)?;
    let view = feeds.replica().view();
    let live = view.served(name).map(|served| served.record.live.version);
    let kept = view.log.set(name).into_iter().flat_map(|record| &record.versions);
    Ok(kept
        .map(|kept| KeptVersion {
            version: kept.version,
            keys: kept.keys,
            created: Timestamp(kept.created),
            live: Some(kept.version) == live,
        })
        .collect())
}
