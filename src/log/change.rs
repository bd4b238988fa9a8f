//! The changes that a manifest can make, and the state that each gives. Edits are not among them, since a
//! delta entry brings those.

use super::clearing;
use super::compaction::{Checkpoint, Segment};
use super::generation::Generation;
use super::list_change::ListChange;
use super::refusal::Refusal;
use super::state::State;
use crate::set::SetName;

pub(crate) enum Change {
    List(Box<ListChange>),
    /// Forgets all edits of a set.
    ClearEdits(SetName),
    /// Moves batches out of the log. `manifest` was the latest when the segments were made.
    Seal {
        manifest: Option<Generation>,
        segments: Vec<Segment>,
    },
    Checkpoint(Vec<Checkpoint>),
}

impl Change {
    /// The state after `state`. It is `None` if the change has been overtaken, or has nothing left to do.
    pub(crate) fn apply(&self, state: &State, nonce: u32) -> Result<Option<State>, Refusal> {
        let mut next = state.successor(nonce);
        let is_useful = match self {
            Self::List(change) => change.apply(state, &mut next)?,
            Self::ClearEdits(set) => {
                state.sets.get(set).ok_or_else(|| Refusal::UnknownSet(set.to_string()))?;
                clearing::clear(&mut next, set, state.generation);
                state.has_edits(set)
            }
            // With no segment, the manifest alone lets the deltas before it be trimmed.
            Self::Seal { manifest, segments } if segments.is_empty() => state.manifest == *manifest,
            Self::Seal { segments, .. } => {
                segments.iter().fold(false, |is_useful, segment| segment.apply(&mut next) | is_useful)
            }
            Self::Checkpoint(checkpoints) => checkpoints
                .iter()
                .fold(false, |is_useful, checkpoint| checkpoint.apply(&mut next) | is_useful),
        };
        Ok(is_useful.then_some(next))
    }
}
