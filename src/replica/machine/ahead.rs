//! The edits that a layer may take while it is ahead of its list.

use std::collections::HashMap;

use crate::budget::Reservation;
use crate::edits::{Edit, Records, RecordsBuilder, Time};
use crate::log::Generation;
use crate::planted::{Fault, is_planted};

/// Picks the edits in force from a run of edits that arrives in parts.
///
/// An edit that its own log entry ends was never in force. A log entry can reach into the next part, so the
/// edits of each part's last entry wait for the next part.
pub(crate) struct InForce {
    after: Generation,
    now: Time,
    waiting: Records,
}

impl InForce {
    /// Only edits that were made after the entry `after` are picked.
    pub(super) fn new(after: Generation, now: Time) -> Self {
        Self { after, now, waiting: Records::default() }
    }

    /// The picked edits of the log entries that `part` completes.
    pub(crate) fn pick(&mut self, part: &Records, memory: &Reservation) -> Records {
        let earlier = std::mem::take(&mut self.waiting);
        let edits = earlier.iter().chain(part.iter());
        let new = edits.filter(|edit| edit.generation() > self.after.0).enumerate();
        let is_end = |edit: Edit<'_>| !edit.is_in_force(self.now) && !is_planted(Fault::ForgetsAheadOfList);
        let ends = new.clone().filter(|&(_, edit)| is_end(edit));
        let ends: HashMap<_, _> = ends.map(|(place, end)| ((end.entry(), end.generation()), place)).collect();
        let last_entry = part.iter().last().map(Edit::generation);
        let (mut picked, mut waiting) = (RecordsBuilder::default(), RecordsBuilder::default());
        for (place, edit) in new {
            if ends.get(&(edit.entry(), edit.generation())).is_none_or(|&last_end| last_end < place) {
                let waits = Some(edit.generation()) == last_entry;
                if waits { waiting.copy(edit) } else { picked.copy(edit) }
            }
        }
        self.waiting = waiting.finish();
        self.waiting.count_in(memory);
        let mut picked = picked.finish();
        picked.count_in(memory);
        picked
    }

    /// The picked edits of the last log entry.
    pub(crate) fn finish(self) -> Records {
        self.waiting
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::edits::Action::{self, Add, Forget, Remove};
    use crate::testing::unlimited;

    fn entry(generation: u64, edits: &[(&str, Action)]) -> Records {
        let mut builder = RecordsBuilder::default();
        edits.iter().for_each(|&(key, action)| builder.push(key.as_bytes(), action, Time::NEVER));
        builder.finish().made_in(generation)
    }

    fn joined(parts: &[Records]) -> Records {
        let mut builder = RecordsBuilder::default();
        parts.iter().flat_map(Records::iter).for_each(|edit| builder.copy(edit));
        builder.finish()
    }

    #[test]
    fn the_same_edits_are_picked_wherever_the_parts_end() {
        let run = joined(&[
            entry(1, &[("old", Add)]),
            entry(2, &[("a", Add), ("b", Add), ("c", Add), ("a", Forget), ("c", Forget), ("c", Remove)]),
            entry(3, &[("b", Forget), ("d", Add), ("e", Add), ("d", Forget)]),
        ]);
        let expected = joined(&[entry(2, &[("b", Add), ("c", Remove)]), entry(3, &[("e", Add)])]);
        let memory = unlimited();
        for bytes in 1..=run.bytes().len() {
            let mut in_force = InForce::new(Generation(1), Time(0));
            let mut picked: Vec<_> =
                run.clone().parts(bytes).map(|part| in_force.pick(&part, &memory)).collect();
            picked.push(in_force.finish());
            assert_eq!(joined(&picked), expected, "in parts of {bytes} bytes");
        }
    }
}
