//! Freeing the memory that edits no longer need. Lookups ignore an expired edit whether or not this has run.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::{start_loads, until_edited};
use crate::catalog::{Catalog, Slot};
use crate::edits::{Edits, Time};
use crate::log::{Head, Lineage, State};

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
                let is_ample = catalog.memory.spare() / 4 > catalog.room_for_edits();
                let can_wait = is_ample && catalog.edit_queue.is_busy();
                replica.tidy_layer(&slot, |edits| tidy(&catalog, &slot, edits, round, now, can_wait)).await;
            }
            if edits.runs() > runs_at_once(&edits) {
                pause = SHORT_PAUSE;
            }
        }
        if catalog.store.is_none() && replica.head().edits.values().any(|record| !record.is_empty()) {
            let mut head = catalog.head.lock().await;
            *head = Head::in_memory(release_applied(&catalog, &head.state));
            replica.adopt(&head.state, Lineage::Continued, None).await;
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
fn tidy(
    catalog: &Catalog,
    slot: &Slot,
    edits: &Edits,
    round: usize,
    now: Time,
    can_wait: bool,
) -> Option<Edits> {
    let runs = runs_at_once(edits);
    let packs = !can_wait || (round / (edits.runs() / runs).max(1)).is_multiple_of(BUSY_TURNS);
    let turn = |edits: &Edits| {
        let first = round.wrapping_mul(runs) % edits.runs();
        first..edits.runs().min(first + runs)
    };
    if slot.spared.puts_off_tidying(edits, turn(edits), now) {
        return None;
    }
    let memory = catalog.memory.try_reserve_essential(edits.run_bytes(runs))?;
    let swept = edits.sweep(turn(edits), now, &memory);
    let newest = swept.as_ref().unwrap_or(edits);
    let packed = (packs && newest.is_large()).then(|| newest.pack(turn(newest), &memory)).flatten();
    packed.or(swept)
}

/// Frees what can be freed for a load of the set's edits: the old versions that waiting requests hold,
/// and the gaps that small batches have left in the layer, which can be as large as the layer.
pub(super) async fn make_room(catalog: &Catalog, slot: &Slot) {
    catalog.edit_queue.needs_room.notify_waiters();
    let mut first = 0;
    loop {
        // No clone of the layer is kept, since that would keep the gaps.
        let Some((runs, bytes)) = slot.layer().and_then(|layer| next_to_pack(&layer.edits, first)) else {
            return;
        };
        let Some(memory) = catalog.memory.reserve_essential(bytes).await else { return };
        first = runs.end;
        let pack = |edits: &Edits| {
            // The layer may have been replaced by a smaller one during the wait.
            let may_pack =
                runs.end <= edits.runs() && !slot.spared.puts_off_tidying(edits, runs.clone(), catalog.now());
            may_pack.then(|| edits.pack(runs, &memory))?
        };
        catalog.replica.tidy_layer(slot, pack).await;
        // Lookups share this thread.
        tokio::task::yield_now().await;
    }
}

/// The runs from `first` on that are packed at once, with what that takes. `None` if none is left.
fn next_to_pack(edits: &Edits, first: usize) -> Option<(Range<usize>, u64)> {
    let runs = first..edits.runs().min(first + runs_at_once(edits));
    let bytes = edits.run_bytes(runs.len());
    (edits.is_large() && !runs.is_empty()).then_some((runs, bytes))
}

/// Without a store, the layers are the only copy of the edits that they have applied.
pub(super) fn release_applied(catalog: &Catalog, entry: &State) -> State {
    let mut entry = entry.clone();
    for name in entry.edits.clone().keys() {
        if let Some(layer) = catalog.replica.slots.get(name.as_str()).and_then(|slot| slot.layer()) {
            entry.release_batches(name, layer.mark.generation);
        }
    }
    entry
}
