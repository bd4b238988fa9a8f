//! Many lookups at once, so that their cache misses overlap.
//!
//! Few keys pass their bucket's filter. Those that do are gathered, and then take each further step together.

use super::leaf::Leaf;
use super::{Edit, Edits, Time};
use crate::sys::prefetch;

/// A filter is prefetched this many keys before it is read.
const AHEAD: usize = 32;
const GROUP: usize = 64;

/// A key that has passed its filter.
#[derive(Clone, Copy)]
struct Candidate<'a> {
    position: usize,
    leaf: &'a Leaf,
    bucket: usize,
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
    let mut hashed = [(0, edits.leaf(0)); AHEAD];
    let (mut candidates, mut count) = ([Candidate { position: 0, leaf: edits.leaf(0), bucket: 0 }; GROUP], 0);
    for step in 0..entries.len() + AHEAD {
        let (hash, leaf) = hashed[step % AHEAD];
        if step >= AHEAD && leaf.may_hold(shape.bucket(hash), hash) {
            leaf.prefetch_address();
            candidates[count] = Candidate { position: step - AHEAD, leaf, bucket: shape.bucket(hash) };
            count += 1;
            if count == GROUP {
                search(&candidates, entries, now, found);
                count = 0;
            }
        }
        if let Some(entry) = entries.get(step) {
            let hash = shape.hash(entry);
            let leaf = edits.leaf(shape.leaf(hash));
            leaf.prefetch_filter(shape.bucket(hash));
            hashed[step % AHEAD] = (hash, leaf);
        }
    }
    search(&candidates[..count], entries, now, found);
}

#[inline(never)]
fn search<'a>(
    candidates: &[Candidate<'a>],
    entries: &[&[u8]],
    now: Time,
    found: &mut dyn FnMut(usize, Edit<'a>),
) {
    candidates.iter().for_each(|candidate| candidate.leaf.prefetch_offset(candidate.bucket));
    for &Candidate { leaf, bucket, .. } in candidates {
        let records = leaf.bucket(bucket);
        for at in [0, records.len() / 2, records.len().saturating_sub(1)] {
            prefetch(records, at);
        }
    }
    for &Candidate { position, leaf, bucket } in candidates {
        let edit = Edit::all(leaf.bucket(bucket)).find(|edit| edit.entry() == entries[position]);
        if let Some(edit) = edit.filter(|edit| edit.is_in_force(now)) {
            found(position, edit);
        }
    }
}
