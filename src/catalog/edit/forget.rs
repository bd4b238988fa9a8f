//! Forgetting all of a set's edits.

use std::sync::Arc;

use super::{EditOutcome, until_visible};
use crate::build::in_background;
use crate::catalog::commit::append_whole;
use crate::catalog::{Catalog, Error, follow};
use crate::log::Change;
use crate::set::Overlay;
use crate::set::SetName;

pub(crate) async fn forget_all(catalog: &Arc<Catalog>, name: &SetName) -> Result<EditOutcome, Error> {
    catalog.check_served(name.as_str())?;
    let unknown = || Error::NoSetToEdit(name.to_string());
    let head = follow::sync(catalog).await?;
    let slot = catalog
        .replica
        .slots
        .get(name.as_str())
        .filter(|_| head.sets.contains_key(name))
        .ok_or_else(unknown)?;
    // Only for the count. This must work where the edits cannot be loaded, as it is the remedy for that.
    let _ = follow::catch_up(catalog, name.as_str(), head.generation).await;
    let mut before = None;
    let mut generation = 0;
    let committed = append_whole(catalog, name, None, |head, nonce| {
        head.sets.get(name).ok_or_else(unknown)?;
        before = slot.live.load_full();
        generation = head.generation;
        Ok(Change::ClearEdits(name.clone()).apply(head, nonce)?)
    });
    let mut changed = 0;
    if let Some(entry) = committed.await? {
        generation = entry.generation;
        let now = catalog.now();
        let count = move || Ok(before.map_or(0, |live| Overlay::new(&live, now).count_overruling()));
        changed = in_background(&*catalog.platform, count).await?;
    }
    until_visible(catalog, &slot, generation).await?;
    Ok(EditOutcome { set: name.clone(), generation, durable: catalog.store.is_some(), changed })
}
