//! One request to edit, from its arrival to its reply.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{Either, select};
use serde::Serialize;
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout, timeout_at};

use super::queue::{Pending, Verdict};
use super::transaction::{Replay, SetEdits};
use crate::budget::{Reservation, patiently};
use crate::catalog::follow::{self, CATCH_UP_TIMEOUT};
use crate::catalog::start_empty::is_awaited;
use crate::catalog::{Catalog, Error, Slot};
use crate::edits::{Action, Edits, Records};
use crate::key::KeyType;
use crate::log::{SetRecord, State};
use crate::set::SetName;

/// For edits that are in the store, and are still being applied here.
pub(crate) const VISIBLE_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a request goes on waiting for this replica to catch up, before it is committed.
const SUBMIT_TIMEOUT: Duration = Duration::from_secs(15);
/// How long edits wait for the version before them to be freed.
pub(super) const MEMORY_PATIENCE: Duration = Duration::from_millis(500);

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
    catalog.check_served(name.as_str())?;
    let mut head = catalog.replica.head();
    if !head.sets.get(name).is_some_and(|record| record.live.exact) && catalog.has_started() {
        head = follow::sync(catalog).await?;
    }
    let is_to_start_empty = || catalog.replica.slots.get(name.as_str()).is_some_and(|slot| is_awaited(&slot));
    match head.sets.get(name) {
        None if !catalog.has_started() || is_to_start_empty() => Err(Error::NotLoaded(name.to_string())),
        Some(_) if catalog.set(name.as_str())?.config.approximate_only => Err(Error::CannotEditFilter),
        record => key_type_for_edits(name, record.map(|record| &**record)),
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
    let part = SetEdits { set: name.clone(), key_type, steps: vec![records] };
    let (generation, mut replays) = edit_sets(catalog, [part].into()).await?;
    let changed = replays.first_mut().map_or(0, Replay::step);
    Ok(EditOutcome { set: name.clone(), generation, durable: catalog.store.is_some(), changed })
}

/// The same for several sets at once. Returns the generation, and a replay for each of `parts`, or none
/// if they could change nothing.
pub(crate) async fn edit_sets(
    catalog: &Arc<Catalog>,
    parts: Arc<[SetEdits]>,
) -> Result<(u64, Vec<Replay>), Error> {
    let replica = &catalog.replica;
    // Not kept, since a set that is deleted and comes back has a new slot.
    let slot = |part: &SetEdits| replica.slots.get(part.set.as_str());
    let deadline = Instant::now() + SUBMIT_TIMEOUT;
    loop {
        let is_current = || {
            let head = replica.head();
            !parts.iter().any(|part| is_behind(catalog, &head, &part.set))
        };
        let wait = timeout_at(deadline.min(Instant::now() + CATCH_UP_TIMEOUT), replica.until(is_current));
        if Instant::now() >= deadline || wait.await.is_err() {
            return Err(Error::EditsBehind);
        }
        let (reply, verdict) = oneshot::channel();
        let memory = reserve(catalog, &parts).await?;
        // The load of these edits starts before their verdict is sent, and may ask for room before it too.
        let needs_room = pin!(catalog.edit_queue.needs_room.notified());
        catalog.edit_queue.push(catalog, Pending { parts: parts.clone(), memory, reply });
        match verdict.await.expect("the committer panicked") {
            Verdict::NotCurrent => {}
            Verdict::Refused(error) => return Err(error),
            Verdict::Committed { generation, mut replays } => {
                let slots: Vec<_> = parts.iter().filter_map(|part| Some((slot(part)?, part))).collect();
                for (slot, part) in &slots {
                    part.steps.iter().for_each(|records| slot.count_edits(records));
                }
                let mut visible = pin!(async {
                    for (slot, _) in &slots {
                        until_visible(catalog, slot, generation).await?;
                    }
                    Ok::<_, Error>(())
                });
                match select(&mut visible, needs_room).await {
                    Either::Left((outcome, _)) => outcome?,
                    // Otherwise it would wait for memory that only its own end could free.
                    Either::Right(_) => {
                        replays.iter_mut().for_each(Replay::release_version);
                        visible.await?;
                    }
                }
                return Ok((generation, replays));
            }
        }
    }
}

/// Whether `part` is why [`edit_sets`] gave `error`. If any part is, nothing was committed, and the others
/// may be submitted again without it.
pub(crate) fn is_cause_of(catalog: &Catalog, part: &SetEdits, error: &Error) -> bool {
    let head = catalog.replica.head();
    let edited_list =
        if part.steps.is_empty() { None } else { head.sets.get(&part.set).map(|record| &record.live) };
    match error {
        Error::EditsBehind => is_behind(catalog, &head, &part.set),
        Error::NoSetToEdit(name) => name == part.set.as_str(),
        Error::CannotEditFilter => edited_list.is_some_and(|list| !list.exact),
        Error::KeyTypeChanged => edited_list.is_some_and(|list| list.key_type != part.key_type),
        _ => false,
    }
}

fn is_behind(catalog: &Catalog, head: &State, set: &SetName) -> bool {
    let slot = catalog.replica.slots.get(set.as_str());
    head.sets.contains_key(set) && slot.is_none_or(|slot| slot.edits_synced() < head.generation)
}

pub(crate) async fn until_visible(catalog: &Catalog, slot: &Slot, generation: u64) -> Result<(), Error> {
    let visible = catalog.replica.until(|| slot.edits_synced() >= generation);
    timeout(VISIBLE_TIMEOUT, visible).await.map_err(|_| Error::NotVisible(generation))
}

/// Edits are taken only while there is room for a second copy of any set's. So every replica with the
/// same limit can apply whatever comes, and can load it all after a restart.
async fn reserve(catalog: &Catalog, parts: &[SetEdits]) -> Result<Reservation, Error> {
    if SetEdits::records(parts).flat_map(Records::iter).all(|edit| edit.action() == Action::Forget) {
        return Ok(catalog.memory.reserve());
    }
    // The records are joined with others', are written in hex, and are kept in the entry.
    let way = |records: &Records| 4 * records.bytes().len() as u64 + Edits::growth_bytes(records);
    let own = SetEdits::records(parts).map(way).sum::<u64>() + counting_bytes(parts);
    let attempt = || catalog.memory.try_reserve(own + catalog.room_for_edits());
    let mut memory = patiently(MEMORY_PATIENCE, attempt).await.ok_or(Error::NoMemoryForEdits)?;
    memory.shrink_to(own);
    Ok(memory)
}

/// For the map with which the answers that `parts` change are counted, while it grows.
pub(super) fn counting_bytes(parts: &[SetEdits]) -> u64 {
    112 * SetEdits::records(parts).map(Records::len).sum::<usize>() as u64
}
