//! The filter that a set hands out. With added keys it is built when someone asks, and kept until they change.

use std::sync::{Arc, Weak};

use tokio::sync::Mutex;

use crate::budget::Reservation;
use crate::build::{LoadError, in_background, within_budget};
use crate::catalog::{Catalog, Error};
use crate::set::{EditedFilter, List, Live, LookupError, edited_filter};
use crate::snapshot::{Snapshot, Version};

/// Held across a build, so that many edge nodes cause only one at a time. Nothing else waits for it.
#[derive(Default)]
pub(crate) struct FilterCache(Mutex<Cached>);

impl FilterCache {
    /// Frees the filter of a set that is gone.
    pub(crate) fn clear(&self) {
        if let Ok(mut cached) = self.0.try_lock() {
            *cached = Cached::default();
        }
    }
}

#[derive(Default)]
struct Cached {
    /// What `plan` was made from.
    live: Weak<Live>,
    plan: Option<EditedFilter>,
    built: Option<Filter>,
}

/// A snapshot with a filter, and the reservation that counts it for as long as a download holds it.
#[derive(Clone)]
pub(crate) struct Filter {
    pub(crate) snapshot: Snapshot,
    pub(crate) memory: Arc<Reservation>,
}

/// The filter's version, and the filter itself unless the client knows that version.
pub(crate) async fn filter(
    catalog: &Catalog,
    name: &str,
    is_known: impl Fn(Version) -> bool,
) -> Result<(Version, Option<Filter>), Error> {
    let slot = catalog.with_live(name, |slot, _| slot.clone())?;
    let mut cached = slot.filter.0.lock().await;
    let live = catalog.with_live(name, |_, live| live.clone())?;
    let now = catalog.now();
    if live.edits.totals().adds == 0 {
        *cached = Cached::default();
    } else if !cached.live.ptr_eq(&Arc::downgrade(&live))
        || !cached.plan.is_some_and(|plan| plan.holds_at(now))
    {
        let planned = live.clone();
        cached.plan = in_background(&*catalog.platform, move || Ok(edited_filter(&planned, now))).await?;
        cached.live = Arc::downgrade(&live);
    }
    let version = cached.plan.map_or(live.list.snapshot.meta, |plan| plan.meta).version;
    cached.built.take_if(|built| built.snapshot.meta.version != version);
    if is_known(version) {
        return Ok((version, None));
    }
    let Some(plan) = cached.plan else {
        let List { snapshot, memory, .. } = &*live.list;
        return Ok((version, Some(Filter { snapshot: snapshot.clone(), memory: memory.clone() })));
    };
    if cached.built.is_none() {
        let table = live.list.snapshot.table().cloned().ok_or(LookupError::ApproximateOnly)?;
        catalog.check_room_to_keep(plan.build_bytes())?;
        let mut memory = catalog.memory.reserve();
        let build = move || {
            let filter = within_budget(&mut memory, plan.build_bytes(), || plan.build(&live, &table))
                .map_err(LoadError::from_io)?;
            memory.set(filter.size_bytes());
            Ok(Filter { snapshot: filter, memory: memory.into() })
        };
        cached.built = Some(in_background(&*catalog.platform, build).await?);
    }
    Ok((version, cached.built.clone()))
}
