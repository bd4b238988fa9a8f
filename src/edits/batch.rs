//! Many lookups at once, as a pipeline in which each stage prefetches for the next.

use super::leaf::Leaf;
use super::{Edit, Edits, Time};
use crate::sys::prefetch;

const GROUP: usize = 32;
const STAGES: usize = 4;

/// The state of one group of keys as it passes through the stages.
#[derive(Clone, Copy)]
struct Flight<'a> {
    hashed: [(u64, &'a Leaf); GROUP],
    /// The keys that pass their bucket's filter: position in the group, and the bucket's records.
    candidates: [(usize, &'a [u8]); GROUP],
    count: usize,
}

/// Calls `found` with the position and the edit of each of `entries` that has an edit in force, in order.
#[inline(always)]
pub(super) fn get<'a>(
    edits: &'a Edits,
    entries: &[&[u8]],
    now: Time,
    found: &mut dyn FnMut(usize, Edit<'a>),
) {
    let shape = edits.shape;
    let blank = Flight { hashed: [(0, edits.leaf(0)); GROUP], candidates: [(0, &[]); GROUP], count: 0 };
    let mut flights = [blank; STAGES];
    let groups = entries.len().div_ceil(GROUP);
    let members = |group: usize| &entries[group * GROUP..entries.len().min(group * GROUP + GROUP)];
    for step in 0..groups + STAGES - 1 {
        let in_stage = |stage: usize| step.checked_sub(stage).filter(|&group| group < groups);
        if let Some(group) = in_stage(0) {
            for (entry, hashed) in members(group).iter().zip(&mut flights[group % STAGES].hashed) {
                let hash = shape.hash(entry);
                let leaf = edits.leaf(shape.leaf(hash));
                leaf.prefetch_filter(shape.bucket(hash));
                *hashed = (hash, leaf);
            }
        }
        if let Some(group) = in_stage(1) {
            let flight = &mut flights[group % STAGES];
            let mut count = 0;
            for (position, &(hash, leaf)) in flight.hashed[..members(group).len()].iter().enumerate() {
                flight.candidates[count % GROUP].0 = position;
                count += usize::from(leaf.may_hold(shape.bucket(hash), hash));
            }
            flight.count = count;
            for &(position, _) in &flight.candidates[..count] {
                let (hash, leaf) = flight.hashed[position % GROUP];
                leaf.prefetch_offset(shape.bucket(hash));
            }
        }
        if let Some(group) = in_stage(2) {
            let flight = &mut flights[group % STAGES];
            for (position, records) in &mut flight.candidates[..flight.count] {
                let (hash, leaf) = flight.hashed[*position % GROUP];
                *records = leaf.bucket(shape.bucket(hash));
                for at in [0, records.len() / 2, records.len().saturating_sub(1)] {
                    prefetch(records, at);
                }
            }
        }
        if let Some(group) = in_stage(3) {
            let flight = &flights[group % STAGES];
            for &(position, records) in &flight.candidates[..flight.count] {
                let entry = members(group)[position];
                let edit = Edit::all(records).find(|edit| edit.entry() == entry);
                if let Some(edit) = edit.filter(|edit| edit.is_in_force(now)) {
                    found(group * GROUP + position, edit);
                }
            }
        }
    }
}
