//! One request to edit a set, from its arrival to its reply.

use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout, timeout_at};

use super::queue::{Pending, Verdict};
use crate::build::Reservation;
use crate::catalog::follow::{self, CATCH_UP_TIMEOUT};
use crate::catalog::{Catalog, Error, Slot};
use crate::edits::{Action, Edits, Records};
use crate::key::KeyType;
use crate::store::{SetName, SetRecord};

/// For edits that are in the store, and are still being applied here.
pub(crate) const VISIBLE_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a request goes on waiting for this replica to catch up, before it is committed.
const SUBMIT_TIMEOUT: Duration = Duration::from_secs(15);

#[derive(Debug, Serialize)]
pub(crate) struct EditOutcome {
    pub(crate) set: SetName,
    pub(crate) generation: u64,
    pub(crate) durable: bool,
    /// Answers.
    pub(crate) changed: u64,
}

/// The key type that edits of the set must have.
pub(crate) async fn editable(catalog: &Arc<Catalog>, name: &SetName) -> Result<KeyType, Error> {
    let mut head = catalog.replica.head();
    if !head.sets.get(name).is_some_and(|record| record.live.exact) && catalog.has_started() {
        head = follow::sync(catalog).await?;
    }
    match head.sets.get(name) {
        None if !catalog.has_started() => Err(Error::NotLoaded(name.to_string())),
        Some(_) if catalog.set(name.as_str())?.config.approximate_only => Err(Error::CannotEditFilter),
        record => key_type_for_edits(name, record),
    }
}

pub(super) fn key_type_for_edits(name: &SetName, record: Option<&SetRecord>) -> Result<KeyType, Error> {
    let list = &record.ok_or_else(|| Error::NoSetToEdit(name.to_string()))?.live;
    list.exact.then_some(list.key_type).ok_or(Error::CannotEditFilter)
}

/// Returns when `records` are in the store, and visible on this replica.
pub(crate) async fn edit(
    catalog: &Arc<Catalog>,
    name: &SetName,
    key_type: KeyType,
    records: Records,
) -> Result<EditOutcome, Error> {
    let replica = &catalog.replica;
    let slot = replica.slots.get(name.as_str()).ok_or_else(|| Error::NoSetToEdit(name.to_string()))?;
    let deadline = Instant::now() + SUBMIT_TIMEOUT;
    loop {
        let is_current = || {
            let head = replica.head();
            slot.edits_synced() >= head.generation || !head.sets.contains_key(name)
        };
        let wait = timeout_at(deadline.min(Instant::now() + CATCH_UP_TIMEOUT), replica.until(is_current));
        if Instant::now() >= deadline || wait.await.is_err() {
            return Err(Error::EditsBehind);
        }
        let (reply, verdict) = oneshot::channel();
        let memory = reserve(catalog, &records)?;
        let pending = Pending { set: name.clone(), key_type, records: records.clone(), memory, reply };
        catalog.edit_queue.push(catalog, pending);
        match verdict.await.expect("the committer panicked") {
            Verdict::NotCurrent => {}
            Verdict::Refused(error) => return Err(error),
            Verdict::Committed { generation, changed } => {
                slot.count_edits(&records);
                until_visible(catalog, &slot, generation).await?;
                return Ok(EditOutcome {
                    set: name.clone(),
                    generation,
                    durable: catalog.store.is_some(),
                    changed,
                });
            }
        }
    }
}

pub(crate) async fn until_visible(catalog: &Catalog, slot: &Slot, generation: u64) -> Result<(), Error> {
    let visible = catalog.replica.until(|| slot.edits_synced() >= generation);
    timeout(VISIBLE_TIMEOUT, visible).await.map_err(|_| Error::NotVisible(generation))
}

/// Edits are taken only while there is room for a second copy of any set's. So every replica with the
/// same limit can apply whatever comes, and can load it all after a restart.
fn reserve(catalog: &Catalog, records: &Records) -> Result<Reservation, Error> {
    let mut memory = catalog.memory.reserve();
    if records.iter().all(|edit| edit.action() == Action::Forget) {
        return Ok(memory);
    }
    let own = 2 * Edits::growth_bytes(records);
    let slots = catalog.replica.slots.all();
    let largest = slots.values().map(|slot| slot.edit_bytes()).max().unwrap_or(0);
    if !memory.try_resize(own + largest) {
        return Err(Error::NoMemoryForEdits);
    }
    memory.shrink_to(own);
    Ok(memory)
}
