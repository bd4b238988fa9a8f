//! Appending one change to the log, which is how every write ends.

use std::sync::Arc;

use super::decide::{self, Change, LogLimits};
use super::download::Loaded;
use super::{Claim, Error, follow};
use crate::store::{Entry, Lineage, Store, StoreError};

/// Makes `change` durable, and swaps `loaded` in. The change was decided on the entry `basis`.
///
/// Returns the new entry, or `None` if the set has changed since `basis`, so that the caller must
/// decide again. After a store error the change may yet take effect; after any other it cannot.
pub(super) async fn commit(
    claim: &Claim,
    basis: &Entry,
    change: &Change,
    loaded: Option<&Loaded>,
) -> Result<Option<Arc<Entry>>, Error> {
    let Claim { catalog, slot, .. } = claim;
    check_store(claim).await?;
    let keep = if catalog.store.is_some() { catalog.settings.keep } else { 1 };
    let limits = LogLimits { max_sets: catalog.settings.max_sets, keep };
    let mut head = catalog.head.lock().await;
    let before = loop {
        follow::poll(catalog, &mut head).await?;
        if decide::has_changed(&slot.name, basis, &head.entry) {
            return Ok(None);
        }
        let nonce = catalog.platform.random() as u32;
        let entry = decide::next_entry(&head.entry, &slot.name, change, limits, nonce)?;
        let appended = match &catalog.store {
            Some(store) => store.log.append(&head, entry).await?,
            None => Some(Arc::new(entry).into()),
        };
        if let Some(appended) = appended {
            break std::mem::replace(&mut *head, appended).entry;
        }
    };
    let entry = head.entry.clone();
    catalog.replica.adopt(&entry, Lineage::Continued, loaded.map(|loaded| (&slot.name, loaded))).await;
    drop(head);
    if let Some(store) = &catalog.store
        && let Err(error) = prune(store, &before, &entry).await
    {
        tracing::warn!(%error, "old versions could not be pruned; a later sweep will take them");
    }
    Ok(Some(entry))
}

/// Comes before anything is written.
pub(super) async fn check_store(Claim { catalog, slot, .. }: &Claim) -> Result<(), StoreError> {
    let Some(store) = &catalog.store else { return Ok(()) };
    store.snapshots.require_atomic_create(&slot.name, catalog.platform.random() as u32).await
}

/// Frees what `new` no longer needs.
async fn prune(store: &Store, old: &Entry, new: &Entry) -> Result<(), StoreError> {
    for object in old.objects().difference(&new.objects()) {
        store.snapshots.delete(object).await?;
    }
    store.log.prune(new).await
}
