//! The filter that a set hands out. With added keys it is built when someone asks, and kept until they change.

use std::sync::Arc;

use super::lease::Downloads;
use crate::build::{LoadError, in_background, within_budget};
use crate::replica::{Error, Filter, FilterCache};
use crate::set::{List, LookupError, edited_filter};
use crate::snapshot::Version;

/// The filter's version, and the filter itself unless the client knows that version.
pub(crate) async fn filter(
    downloads: &Downloads,
    name: &str,
    is_known: impl Fn(Version) -> bool,
) -> Result<(Version, Option<Filter>), Error> {
    let replica = &downloads.replica;
    let cache = replica.with_served(name, |usage, _| usage.filter.clone())?;
    // Each job takes the lock with it. So a cancelled request leaves its result in the cache, and no second job
    // starts beside the first.
    let mut cached = cache.lock_owned().await;
    let live = replica.with_served(name, |_, served| served.live.clone())?;
    if live.list.snapshot.filter.is_none() {
        return Err(LookupError::NoFilter.into());
    }
    let now = replica.now();
    if live.edits.totals().adds == 0 {
        *cached = FilterCache::default();
    } else if !cached.live.ptr_eq(&Arc::downgrade(&live))
        || !cached.plan.is_some_and(|plan| plan.holds_at(now))
    {
        let planned = live.clone();
        let plan = move || {
            (cached.plan, cached.live) = (edited_filter(&planned, now), Arc::downgrade(&planned));
            Ok(cached)
        };
        cached = in_background(&**replica.platform(), plan).await?;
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
        let list = live.list.snapshot.index().cloned().ok_or(LookupError::ApproximateOnly)?;
        downloads.check_room_to_keep(plan.build_bytes())?;
        let mut memory = replica.memory().reserve();
        let build = move || {
            let filter = within_budget(&mut memory, plan.build_bytes(), || plan.build(&live, &list))
                .map_err(LoadError::from_io)?;
            memory.set(filter.size_bytes());
            cached.built = Some(Filter { snapshot: filter, memory: memory.into() });
            Ok(cached)
        };
        cached = in_background(&**replica.platform(), build).await?;
    }
    Ok((version, cached.built.clone()))
}
