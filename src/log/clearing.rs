//! What a change to a set's list does to its edits.

use super::edit_record::EditRecord;
use super::generation::Generation;
use super::refusal::Refusal;
use super::state::State;
use crate::key::KeyType;
use crate::set::SetName;

/// Which of a set's edits a change may drop. Each field is the last generation whose edits may go.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Clearing {
    /// The request asks to drop these edits.
    pub(crate) asked: Option<Generation>,
    /// None of these edits is in force, so they go if the new list could not have them.
    pub(crate) ended: Option<Generation>,
}

impl Clearing {
    /// The last generation whose edits a new list drops. A list that cannot have the other edits is refused.
    pub(crate) fn through(
        self,
        state: &State,
        set: &SetName,
        key_type: KeyType,
        is_exact: bool,
    ) -> Result<Option<Generation>, Refusal> {
        if !state.has_edits(set) {
            return Ok(None);
        }
        let edits = &state.edits[set];
        let can_keep_edits = is_exact && key_type == state.sets[set].live.key_type;
        let through = if can_keep_edits { self.asked } else { self.asked.max(self.ended) };
        if !can_keep_edits && through.is_none_or(|through| through < edits.last.generation) {
            return Err(Refusal::HasEdits);
        }
        Ok(through.map(|through| through.min(state.generation)).filter(|&through| through > edits.cleared))
    }
}

/// Completes `next`, the successor of `state`, in which the list of `set` has changed.
pub(super) fn carry_edits(
    state: &State,
    next: &mut State,
    set: &SetName,
    clearing: Clearing,
) -> Result<(), Refusal> {
    match next.sets.get(set) {
        None => next.put_edits(set, None),
        // A replica that has not seen an earlier set of this name go must not mix the two sets.
        Some(_) if !state.sets.contains_key(set) && next.redirect.is_some() => {
            next.put_edits(set, Some(EditRecord::new(next.seed(), next.generation, next.generation)));
        }
        Some(list) => {
            if let Some(through) = clearing.through(state, set, list.live.key_type, list.live.exact)? {
                clear(next, set, through);
            }
        }
    }
    Ok(())
}

/// Drops the edits that were made up to the generation `through`.
pub(super) fn clear(next: &mut State, set: &SetName, through: Generation) {
    let list = next.sets[set].generation;
    next.change_edits(set, |record| {
        record.cleared = through;
        record.needs_list = list;
        record.drop_through(through);
        if record.checkpoint.last.generation <= through {
            record.checkpoint = Default::default();
        }
    });
}
