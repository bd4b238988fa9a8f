//! The drivers of edits.
//!
//! `submit` takes a request to its reply, through `queue` and `group`, which give all the requests that
//! are waiting one log entry. `load` brings in what is too much to apply at once. `expire`, `compact`
//! and `upkeep` keep the memory and the store in proportion to the edits in force.

mod compact;
mod expire;
mod filter;
mod forget;
mod group;
mod load;
mod moment;
mod queue;
mod submit;
mod transaction;
mod upkeep;

use std::sync::Arc;

pub(super) use filter::FilterCache;
pub(crate) use filter::{Filter, filter};
pub(crate) use forget::forget_all;
pub(super) use load::start_loads;
pub(crate) use moment::at_one_moment;
pub(super) use queue::Queue;
pub(crate) use submit::{EditOutcome, edit, edit_sets, editable, is_cause_of};
pub(super) use submit::{VISIBLE_TIMEOUT, until_visible};
pub(crate) use transaction::{Replay, SetEdits};

use super::Catalog;

/// Starts the background tasks, which wait until there are edits.
pub(super) fn start(catalog: &Arc<Catalog>) {
    let platform = &catalog.platform;
    platform.spawn(Box::pin(expire::expire_regularly(catalog.clone())));
    if catalog.store.as_ref().is_some_and(|store| store.snapshots.cache().is_some()) {
        platform.spawn(Box::pin(upkeep::keep_cache_warm(catalog.clone())));
    }
    if catalog.store.is_some() && catalog.settings.writes_to_store {
        platform.spawn(Box::pin(upkeep::compact_regularly(catalog.clone())));
        platform.spawn(Box::pin(upkeep::trim_regularly(catalog.clone())));
    }
}

async fn until_edited(catalog: &Catalog) {
    catalog.replica.until(|| catalog.replica.head().redirect.is_some()).await;
}
