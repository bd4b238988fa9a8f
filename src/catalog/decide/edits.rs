//! What a change to a set's list does to its edits.

use crate::catalog::Error;
use crate::key::KeyType;
use crate::store::{EditRecord, Entry, SetName};

/// Which of a set's edits a change may drop: those up to a generation.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Clearing {
    /// The request drops these.
    pub(crate) asked: Option<u64>,
    /// None of these is in force, so they go if they are in the way.
    pub(crate) ended: Option<u64>,
}

/// Whether there are edits that have not been cleared. They may all have expired.
pub(crate) fn has_edits(head: &Entry, set: &SetName) -> bool {
    head.edits.get(set).is_some_and(|record| record.mark.generation > record.cleared)
}

/// Up to which generation a list of that kind drops the set's edits. Refuses one that cannot have the rest.
pub(crate) fn edits_dropped_by(
    head: &Entry,
    set: &SetName,
    key_type: KeyType,
    exact: bool,
    clearing: Clearing,
) -> Result<Option<u64>, Error> {
    let (Some(list), Some(edits), true) = (head.sets.get(set), head.edits.get(set), has_edits(head, set))
    else {
        return Ok(None);
    };
    let can_keep_edits = exact && key_type == list.live.key_type;
    let through = clearing.asked.max(clearing.ended.filter(|_| !can_keep_edits));
    if !can_keep_edits && through.is_none_or(|through| through < edits.mark.generation) {
        return Err(Error::HasEdits);
    }
    Ok(through.map(|through| through.min(head.generation)).filter(|&through| through > edits.cleared))
}

/// Completes `next`, in which the list of `set` has changed.
pub(crate) fn carry_edits(
    head: &Entry,
    next: &mut Entry,
    set: &SetName,
    clearing: Clearing,
) -> Result<(), Error> {
    match next.sets.get(set) {
        None => drop(next.edits.remove(set)),
        // A replica that has not seen an earlier set of this name go must not mix the two.
        Some(_) if !head.sets.contains_key(set) && next.bridge.is_some() => {
            next.edits.insert(set.clone(), EditRecord::new(next.seed(), next.generation, next.generation));
        }
        Some(list) => {
            if let Some(through) = edits_dropped_by(head, set, list.live.key_type, list.live.exact, clearing)?
            {
                clear_edits(next, set, through);
            }
        }
    }
    Ok(())
}

/// Drops the edits that were made up to the generation `through`.
pub(crate) fn clear_edits(next: &mut Entry, set: &SetName, through: u64) {
    let (Some(list), Some(record)) = (next.sets.get(set), next.edits.get_mut(set)) else { return };
    record.cleared = through;
    record.needs_list = list.generation;
    record.drop_through(through);
    if record.checkpoint.mark.generation <= through {
        record.checkpoint = Default::default();
    }
}
