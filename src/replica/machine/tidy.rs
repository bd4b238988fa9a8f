//! Freeing the memory that edits no longer need. Lookups ignore an expired edit whether or not this has run.

use std::ops::Range;
use std::sync::Arc;

use super::event::Now;
use super::usage::Spared;
use crate::budget::Budget;
use crate::edits::Edits;

/// Sweeping this much of a layer takes about a millisecond, if every run has an expired edit.
const BYTES_AT_ONCE: u64 = 4 << 20;
/// While edits arrive and memory is ample, runs are packed in one of this many turns. Most change again.
const BUSY_TURNS: usize = 8;

/// Whether the layer is too large to be swept at once.
pub(crate) fn takes_several_turns(edits: &Edits) -> bool {
    edits.runs() > runs_at_once(edits)
}

/// This is a power of two, as the number of runs is, so that each run has one turn in a cycle.
fn runs_at_once(edits: &Edits) -> usize {
    1 << (BYTES_AT_ONCE / edits.run_bytes(1).max(1)).clamp(1, 256).ilog2()
}

/// Sweeps the runs whose turn it is, and packs them if the layer is large. `None` if nothing changed.
pub(super) fn take_turn(
    edits: &Edits,
    spared: &Spared,
    memory: &Arc<Budget>,
    round: usize,
    now: Now,
    can_wait: bool,
) -> Option<Edits> {
    let runs = runs_at_once(edits);
    let packs = !can_wait || (round / (edits.runs() / runs).max(1)).is_multiple_of(BUSY_TURNS);
    let turn = |edits: &Edits| {
        let first = round.wrapping_mul(runs) % edits.runs();
        first..edits.runs().min(first + runs)
    };
    if edits.is_empty() || spared.puts_off_tidying(edits, turn(edits), now) {
        return None;
    }
    let memory = memory.try_reserve_essential(edits.run_bytes(runs))?;
    let swept = edits.sweep(turn(edits), now.wall, &memory);
    let newest = swept.as_ref().unwrap_or(edits);
    let packed = if packs && newest.is_large() { newest.pack(turn(newest), &memory) } else { None };
    packed.or(swept)
}

/// The runs from `first` on that are packed at once, with the memory that this takes. `None` if none is left.
pub(super) fn next_to_pack(edits: &Edits, first: usize) -> Option<(Range<usize>, u64)> {
    let runs = first..edits.runs().min(first + runs_at_once(edits));
    let bytes = edits.run_bytes(runs.len());
    (edits.is_large() && !runs.is_empty()).then_some((runs, bytes))
}
