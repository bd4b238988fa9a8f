//! Freeing the memory that edits no longer need. Lookups ignore an expired edit whether or not this has run.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::{start_loads, until_edited};
use crate::budget::Budget;
use crate::catalog::Catalog;
use crate::edits::{Edits, Time};
use crate::store::{Entry, Lineage};

/// Sweeping this much of a layer takes about a millisecond, if every run has an expired edit.
const BYTES_AT_ONCE: u64 = 4 << 20;
const PAUSE: Duration = Duration::from_secs(1);
/// The pause while a layer is too large to be swept at once.
const SHORT_PAUSE: Duration = Duration::from_millis(50);
/// While edits arrive and memory is ample, runs are packed in one of this many turns. Most change again.
const BUSY_TURNS: usize = 8;
const RELEASE_EVERY: Duration = Duration::from_secs(5);

pub(super) async fn expire_regularly(catalog: Arc<Catalog>) {
    until_edited(&catalog).await;
    let replica = &catalog.replica;
    let mut released = Instant::now();
    for round in 0usize.. {
        let mut pause = PAUSE;
        for slot in replica.head().edits.keys().filter_map(|name| replica.slots.get(name.as_str())) {
            let Some(edits) = slot.layer().map(|layer| layer.edits) else { continue };
            let now = catalog.now();
            if now.after(PAUSE) < edits.swept() && catalog.store.is_some() {
                let set = slot.name.as_str();
                tracing::warn!(
                    set,
                    "the clock has gone back, so edits that seemed to have expired are loaded again"
                );
                replica.distrust_layer(&slot).await;
            } else if !edits.is_empty() && !slot.is_loading_edits() {
                let promised = catalog.edit_queue.has_promised_room().then(|| catalog.room_for_edits());
                replica.tidy_layer(&slot, |edits| tidy(edits, round, now, &catalog.memory, promised)).await;
            }
            if edits.runs() > runs_at_once(&edits) {
                pause = SHORT_PAUSE;
            }
        }
        if catalog.store.is_none() && replica.head().edits.values().any(|record| !record.is_empty()) {
            let mut head = catalog.head.lock().await;
            *head = Arc::new(release_applied(&catalog, &head.entry)).into();
            replica.adopt(&head.entry, Lineage::Continued, None).await;
            start_loads(&catalog).await;
        }
        if released.elapsed() >= RELEASE_EVERY {
            catalog.platform.release_memory();
            released = Instant::now();
        }
        sleep(pause).await;
    }
}

/// A power of two, as the number of runs is, so that each run has one turn in a cycle.
fn runs_at_once(edits: &Edits) -> usize {
    1 << (BYTES_AT_ONCE / edits.run_bytes(1).max(1)).clamp(1, 256).ilog2()
}

/// Sweeps the runs whose turn it is, and packs them if the layer is large.
///
/// That frees nothing while a request holds the old version. So it leaves the `promised` bytes spare, or
/// the request would wait for memory that only its own end could free.
fn tidy(
    edits: &Edits,
    round: usize,
    now: Time,
    memory: &Arc<Budget>,
    promised: Option<u64>,
) -> Option<Edits> {
    let runs = runs_at_once(edits);
    if promised.is_some_and(|bytes| memory.spare() < bytes + edits.run_bytes(runs)) {
        return None;
    }
    let can_wait = promised.is_some_and(|bytes| memory.spare() / 4 > bytes);
    let packs = !can_wait || (round / (edits.runs() / runs).max(1)).is_multiple_of(BUSY_TURNS);
    let memory = memory.try_reserve_essential(edits.run_bytes(runs))?;
    let turn = |edits: &Edits| {
        let first = round.wrapping_mul(runs) % edits.runs();
        first..edits.runs().min(first + runs)
    };
    let swept = edits.sweep(turn(edits), now, &memory);
    let newest = swept.as_ref().unwrap_or(edits);
    let packed = (packs && newest.is_large()).then(|| newest.pack(turn(newest), &memory)).flatten();
    packed.or(swept)
}

/// Without a store, the layers are the only copy of the edits that they have applied.
pub(super) fn release_applied(catalog: &Catalog, entry: &Entry) -> Entry {
    let mut entry = entry.clone();
    for (name, record) in &mut entry.edits {
        if let Some(layer) = catalog.replica.slots.get(name.as_str()).and_then(|slot| slot.layer()) {
            record.drop_through(layer.mark.generation);
        }
    }
    entry
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::edits::{Action, Cutoff, RecordsBuilder};
    use crate::key::KeyType;

    #[test]
    fn tidying_leaves_the_room_that_a_request_was_promised() {
        let memory = Budget::new(Some(26 << 20), 0);
        let add = |edits: Edits, numbers: std::ops::Range<u32>| {
            let mut builder = RecordsBuilder::default();
            numbers.for_each(|key| builder.push(format!("{key:01000}").as_bytes(), Action::Add, Time::NEVER));
            edits.apply(
                &[builder.finish().made_in(1)],
                Cutoff { now: Time(0), cleared: 0 },
                &memory.reserve(),
            )
        };
        let packed = add(Edits::new(KeyType::Text, 1), 0..8000);
        let held = (0..30).fold(packed, |edits, key| add(edits, key..key + 1));
        let tidy_all = |edits, promised| {
            (0..held.runs())
                .fold(edits, |edits, round| tidy(&edits, round, Time(0), &memory, promised).unwrap_or(edits))
        };
        let room = held.size_bytes();
        let spare = memory.spare();
        assert!(spare >= room);
        let partly = tidy_all(held.clone(), Some(room));
        assert!((room..spare).contains(&memory.spare()));
        let _wholly = tidy_all(partly, None);
        assert!(memory.spare() < room);
        drop(held);
        assert!(memory.spare() > spare);
    }
}
