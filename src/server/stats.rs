//! What a server tells of its sets, in the shapes that clients receive.

use std::sync::Arc;

use serde::Serialize;
use tokio::time::Instant;

use super::Caller;
use crate::build::seconds;
use crate::edits::{Attribution, Time};
use crate::feeds::{FeedStats, Feeds, Timestamp, feed_stats};
use crate::log::{Generation, VersionRecord};
use crate::replica::{Error, ErrorReport, Replica, SetState, Usage};
use crate::set::SetName;
use crate::snapshot::{Description, Version};

#[derive(Serialize)]
pub(crate) struct Stats {
    pub(crate) set: SetName,
    loaded: bool,
    #[serde(flatten)]
    pub(crate) live: Option<LiveStats>,
    durable: bool,
    /// The store may name a newer version than the one being served.
    pub(crate) stale: bool,
    /// A rollback holds the list until then.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) held_until: Option<Time>,
    #[serde(flatten)]
    pub(crate) feed: FeedStats,
    store: Option<StoreStats>,
    #[serde(skip)]
    pub(crate) usage: Arc<Usage>,
}

#[derive(Serialize)]
pub(crate) struct LiveStats {
    #[serde(flatten)]
    pub(crate) description: Description,
    pub(crate) generation: Generation,
    created: Timestamp,
    pub(crate) age_seconds: u64,
    pub(crate) edits: EditStats,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    protects_exceptions: bool,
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
    /// Who last made the version live, if that is known and may be shown.
    #[serde(flatten)]
    author: Option<LastWrite>,
}

#[derive(Serialize)]
struct LastWrite {
    action: &'static str,
    #[serde(flatten)]
    attribution: Attribution<'static>,
    /// After a rollback, who had published the version.
    #[serde(skip_serializing_if = "Option::is_none")]
    published: Option<Attribution<'static>>,
}

impl LastWrite {
    fn of(kept: &VersionRecord) -> Option<Self> {
        Some(match (kept.restored.clone(), kept.published.clone()) {
            (Some(attribution), published) => Self { action: "rollback", attribution, published },
            (None, published) => Self { action: "rebuild", attribution: published?, published: None },
        })
    }
}

/// The sets that `caller` may read.
pub(crate) fn all_stats(feeds: &Feeds, caller: &Caller) -> Vec<Stats> {
    let names = feeds.shown_sets().into_iter().filter(|name| caller.may_read(name.as_str()));
    names.filter_map(|name| stats(feeds, name.as_str()).ok()).collect()
}

pub(crate) fn stats(feeds: &Feeds, name: &str) -> Result<Stats, Error> {
    let (set, feed) = feed_stats(feeds, name)?;
    let replica = feeds.replica();
    let view = replica.view();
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
            protects_exceptions: served.live.protects_exceptions,
        }
    });
    if let (Some(store), Some(error)) = (&mut store, view.set(name).and_then(SetState::load_error)) {
        store.error.get_or_insert(error.clone());
    }
    let is_behind = live.is_some() && !view.has_reached(name, view.log.generation);
    Ok(Stats {
        set,
        loaded: live.is_some(),
        durable: store.is_some(),
        stale: store.as_ref().is_some_and(|store| is_behind || store.error.is_some()),
        held_until: view.log.set(name).and_then(|record| record.hold(replica.now())),
        live,
        feed,
        store,
        usage: view.set(name).map(|set| set.usage().clone()).unwrap_or_default(),
    })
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
pub(crate) fn versions(feeds: &Feeds, name: &str, shows_authors: bool) -> Result<Vec<KeptVersion>, Error> {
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
            author: if shows_authors { LastWrite::of(kept) } else { None },
        })
        .collect())
}
