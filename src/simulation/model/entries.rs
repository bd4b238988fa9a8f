//! The checks of each entry that lands in the log.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;

use super::{Action, Intent, Model, Process, describe};
use crate::edits::{Records, Time};
use crate::log::{Batches, SetRecord};
use crate::set::SetName;
use crate::simulation::edit_model::{EditMap, as_requested, list_of};
use crate::simulation::history::{Entry, Next, State};
use crate::simulation::lists::{NOTICE, POISONED};

impl Model {
    /// A log file has been created. Returns what kind of event that is.
    pub(in crate::simulation) fn landed(
        &mut self,
        folder: &str,
        number: u64,
        bytes: Bytes,
        writer: Process,
        horizon: Time,
    ) -> Result<&'static str, String> {
        if !self.log.land(folder, number, bytes, writer) {
            self.below_trim += 1;
            return Ok("entry below the trim");
        }
        let mut event = "entry that does not count yet";
        while let Some((next, mut state, writer)) = self.log.take_next()? {
            event = match next {
                Next::Orphaned => "orphaned entry",
                Next::Delta(batches) => {
                    self.check_edits(&mut state, batches, writer, horizon).map(|()| "delta entry")?
                }
                Next::Manifest(entry) => self.check_manifest(&mut state, entry, writer, horizon)?,
            };
            self.log.states.push(Arc::new(state));
            self.truths.push(self.log.head());
        }
        Ok(event)
    }

    /// Each batch must be whole requests of its writer, none of which has landed before. A request's
    /// condition must hold at its very place, so of those who add a key if it is absent, exactly one does.
    fn check_edits(
        &mut self,
        state: &mut State,
        batches: Batches,
        writer: Process,
        horizon: Time,
    ) -> Result<(), String> {
        let generation = state.entry.generation;
        let batches: Batches =
            batches.iter().map(|(set, batch)| (set.clone(), as_requested(batch))).collect();
        let mut partners = Vec::new();
        for (set, records) in &batches {
            let mut rest = &records.bytes()[..];
            let edits = state.edits.entry(set.clone()).or_default();
            while !rest.is_empty() {
                // The latest, as an earlier one that is alike may have failed and never land.
                let open = self
                    .intents
                    .iter_mut()
                    .rev()
                    .filter(|intent| intent.process == writer && intent.set == *set && !intent.is_spent);
                let matching = open.filter_map(|intent| match &intent.action {
                    Action::Edit(asked) => Some((rest.strip_prefix(&asked.bytes()[..])?, intent)),
                    _ => None,
                });
                // The longest, as a short request can be the start of a long one.
                let longest = matching.min_by_key(|(after, _)| after.len());
                let (after, intent) = (longest.filter(|_| state.entry.sets.contains_key(set)))
                    .ok_or_else(|| format!("entry {generation} has edits of {set} that no request allows"))?;
                intent.is_spent = true;
                partners.extend(intent.partner);
                rest = after;
                let Action::Edit(asked) = &intent.action else { unreachable!("only edits match") };
                for edit in asked.iter() {
                    if let Some((condition, clock)) = &intent.condition {
                        let (list, horizon) =
                            (list_of(&state.entry.sets[set]), horizon.max(Time(clock.load(Relaxed))));
                        if edits.allows(*condition, edit, list, horizon) == Some(false) {
                            return Err(format!(
                                "entry {generation} has an edit of {set} where {condition:?} fails"
                            ));
                        }
                    }
                    edits.apply(edit, generation);
                }
            }
        }
        if partners.iter().any(|&partner| !self.intents[partner].is_spent) {
            return Err(format!("entry {generation} has only a part of a transaction"));
        }
        state.batches = batches;
        Ok(())
    }

    /// No write is lost if each entry changes at most one set, and only as someone was entitled to.
    fn check_manifest(
        &mut self,
        state: &mut State,
        after: Entry,
        writer: Process,
        horizon: Time,
    ) -> Result<&'static str, String> {
        let before = std::mem::replace(&mut state.entry, after.clone());
        let generation = after.generation;
        let cleared = |entry: &Entry, set: &SetName| entry.edits.get(set).map(|record| record.cleared.0);
        // A record that is new clears nothing. Delta entries may have made it, so it is judged by what it drops.
        let clears = |set: &SetName| {
            let through = cleared(&after, set).filter(|&through| Some(through) != cleared(&before, set))?;
            state.edits.get(set)?.has_any_through(through).then_some(through)
        };
        let names =
            before.sets.keys().chain(after.sets.keys().filter(|name| !before.sets.contains_key(*name)));
        let changed: Vec<_> = names
            .filter(|name| before.sets.get(*name) != after.sets.get(*name) || clears(name).is_some())
            .collect();
        let set = match changed[..] {
            [] => {
                let own = after.edits.iter().filter_map(|(set, record)| {
                    let batch =
                        record.batches.last().filter(|batch| batch.entry.generation.0 == generation)?;
                    Some((set.clone(), batch.records.made_in(0)))
                });
                self.check_edits(state, own.collect(), writer, horizon)?;
                let has_new_checkpoint = after.edits.iter().any(|(set, record)| {
                    record.checkpoint.last.generation.0 > 0
                        && before.edits.get(set).is_none_or(|old| old.checkpoint != record.checkpoint)
                });
                return Ok(if !state.batches.is_empty() {
                    "entry"
                } else if has_new_checkpoint {
                    "checkpoint"
                } else {
                    "segment"
                });
            }
            [set] => set,
            _ => return Err(format!("entry {generation} changes the sets {changed:?}")),
        };
        let (old, new) = (before.sets.get(set), after.sets.get(set));
        let clears = clears(set);
        let mut intents =
            self.intents.iter_mut().filter(|intent| intent.process == writer && intent.set == *set);
        let intent = intents.find(|intent| explains(intent, old, new) && may_clear(intent, clears)).ok_or_else(|| {
            let [old, new] = [old, new].map(describe);
            format!("entry {generation} takes {set} from {old} to {new} and clears {clears:?}, which no request, fresh read or guard allows")
        })?;
        intent.is_spent = true;
        if old != new {
            self.overtake_reads(set, self.intents.len());
        }
        state.edits.entry(set.clone()).or_default().clear_through(if new.is_some() {
            clears.unwrap_or(0)
        } else {
            u64::MAX
        });
        Ok("entry")
    }

    /// The newest entry, which is a manifest, must hold the edits that the requests have made.
    pub(in crate::simulation) fn check_stored(
        &self,
        horizon: Time,
        read: impl Fn(&str) -> Option<Records>,
    ) -> Result<(), String> {
        let head = self.head();
        for set in head.entry.sets.keys() {
            let stored = head
                .entry
                .edits
                .get(set)
                .map_or(Some(EditMap::default()), |record| EditMap::stored(record, &read));
            let truth = head.edits.get(set).cloned().unwrap_or_default();
            if !stored.as_ref().is_some_and(|stored| stored.agrees_with(&truth, horizon)) {
                return Err(format!(
                    "entry {} stores {stored:?} for {set}, and not {truth:?}",
                    head.entry.generation
                ));
            }
        }
        Ok(())
    }
}

fn may_clear(intent: &Intent, clears: Option<u64>) -> bool {
    match intent.action {
        Action::ForgetAll | Action::Delete => true,
        Action::Upload { clear_edits, .. } => clears <= clear_edits,
        _ => clears.is_none(),
    }
}

fn explains(intent: &Intent, old: Option<&SetRecord>, new: Option<&SetRecord>) -> bool {
    let Some(new) = new else { return intent.action == Action::Delete && !intent.is_spent };
    if old == Some(new) {
        return intent.action == Action::ForgetAll && !intent.is_spent;
    }
    let version = new.live.version;
    let old_keys = old.map_or(0, |old| old.live.keys);
    let shrinks = old_keys >= 1000 && new.live.keys < old_keys / 2;
    let is_kept = old.is_some_and(|old| old.versions.iter().any(|kept| kept.object == new.live.object));
    let is_rollback = is_kept && old.is_some_and(|old| old.generation != new.generation);
    let is_unchanged = old.is_some_and(|old| old.live.version == version);
    match intent.action {
        _ if version == POISONED.version => false,
        Action::RollBack => is_rollback && !intent.is_spent,
        Action::Upload { version: uploaded, force, .. } => {
            uploaded == version && !is_rollback && !intent.is_spent && (force || !shrinks)
        }
        Action::Read(read) => {
            let is_notice = version == NOTICE.version && old_keys >= 10;
            read == version && !is_rollback && (is_unchanged || !intent.is_spent) && !shrinks && !is_notice
        }
        Action::Delete | Action::Edit(_) | Action::ForgetAll => false,
    }
}
