//! Appending one whole entry to the log, which is how every write but an edit ends.

use std::sync::Arc;

use tokio::time::timeout;

use super::download::Loaded;
use super::edit::VISIBLE_TIMEOUT;
use super::{Catalog, Claim, Error, follow, load};
use crate::catalog::Store;
use crate::log::{Change, Clearing, Head, ListAction, ListChange, LogLimits};
use crate::log::{Lineage, State};
use crate::set::SetName;
use crate::store::StoreError;

/// Makes `action` durable, and swaps `loaded` in. The change was decided on the entry `basis`. It drops
/// the edits up to the generation `clear_edits`.
///
/// Returns the new entry, or `None` if the set has changed since `basis`, so that the caller must
/// decide again. After a store error the change may yet take effect; after any other it cannot.
pub(super) async fn commit(
    claim: &Claim,
    basis: &State,
    action: ListAction,
    loaded: Option<&Loaded>,
    clear_edits: Option<u64>,
) -> Result<Option<State>, Error> {
    let Claim { catalog, slot, .. } = claim;
    let keep = if catalog.store.is_some() { catalog.settings.keep } else { 1 };
    let limits = LogLimits { max_sets: catalog.settings.max_sets, keep };
    let (set, clearing) = (slot.name.clone(), clearing(claim, clear_edits));
    let change =
        Change::List(ListChange { basis: basis.revision(&set), set, action, clearing, limits }.into());
    let committed =
        append_whole(catalog, &slot.name, loaded, |head, nonce| Ok(change.apply(head, nonce)?)).await?;
    // A list goes live only with its edits, which may still be loading.
    if let Some(entry) = committed.as_ref().filter(|_| loaded.is_some() || clear_edits.is_some()) {
        let has_settled = || slot.edits_synced() >= entry.generation || !slot.is_loading_edits();
        let _ = timeout(VISIBLE_TIMEOUT, catalog.replica.until(has_settled)).await;
    }
    Ok(committed)
}

pub(super) fn clearing(Claim { catalog, slot, .. }: &Claim, asked: Option<u64>) -> Clearing {
    let ended = slot.layer().filter(|layer| layer.edits.in_force(catalog.now()).next().is_none());
    Clearing { asked, ended: ended.map(|layer| layer.mark.generation) }
}

/// Appends what `decide` makes of the newest entry and a nonce, and asks again whenever another writer
/// gets in first. `loaded` is the list that the entry gives `set`.
pub(super) async fn append_whole(
    catalog: &Arc<Catalog>,
    set: &SetName,
    loaded: Option<&Loaded>,
    mut decide: impl FnMut(&State, u32) -> Result<Option<State>, Error>,
) -> Result<Option<State>, Error> {
    check_store(catalog, set).await?;
    let mut head = catalog.head.lock().await;
    let mut checked = Vec::new();
    let before = loop {
        follow::poll(catalog, &mut head).await?;
        let Some(entry) = decide(&head.state, catalog.platform.random() as u32)? else { return Ok(None) };
        let appended = match &catalog.store {
            Some(store) => {
                let uploads = only_in(&entry, &head.state);
                if uploads != checked {
                    store.snapshots.require(&uploads).await?;
                    checked = uploads;
                }
                store.log.append(&head, entry).await?
            }
            None => Some(Head::in_memory(entry)),
        };
        if let Some(appended) = appended {
            break std::mem::replace(&mut *head, appended).state;
        }
    };
    let entry = head.state.clone();
    catalog.replica.adopt(&entry, Lineage::Continued, loaded.map(|loaded| (set, loaded))).await;
    load::start_loads(catalog).await;
    drop(head);
    if let Some(store) = &catalog.store
        && let Err(error) = prune(store, &before, &entry).await
    {
        tracing::warn!(%error, "old versions could not be pruned; a later sweep will take them");
    }
    Ok(Some(entry))
}

/// Comes before anything is written.
pub(super) async fn check_store(catalog: &Catalog, set: &SetName) -> Result<(), StoreError> {
    let Some(store) = &catalog.store else { return Ok(()) };
    store.snapshots.require_atomic_create(set, catalog.platform.random() as u32).await
}

/// Frees what `new` no longer needs.
async fn prune(store: &Store, old: &State, new: &State) -> Result<(), StoreError> {
    let dropped = only_in(old, new);
    if !dropped.is_empty() {
        // If a checkpoint was lost during its commit, what it replaced is the only copy of those edits.
        store.snapshots.require(&only_in(new, old)).await?;
    }
    for object in &dropped {
        store.snapshots.delete(object).await?;
    }
    store.log.prune(new).await
}

/// The objects that `entry` needs and `other` does not.
fn only_in(entry: &State, other: &State) -> Vec<String> {
    entry.objects().difference(&other.objects()).map(|&object| object.to_owned()).collect()
}
