//! A change to one set's list.

use super::clearing::{self, Clearing};
use super::generation::Generation;
use super::history;
use super::refusal::Refusal;
use super::set_record::{AllowlistMark, SetRecord, SourceMark, VersionRecord};
use super::state::{Revision, State};
use crate::edits::{Attribution, Time};
use crate::planted::{Fault, is_planted};
use crate::set::SetName;
use crate::snapshot::{ExplicitOptions, Version};

pub(crate) struct ListChange {
    pub(crate) set: SetName,
    /// The set as it was when the change was decided.
    pub(crate) basis: Revision,
    pub(crate) action: ListAction,
    pub(crate) clearing: Clearing,
    pub(crate) limits: LogLimits,
}

#[derive(Debug)]
pub(crate) enum ListAction {
    Publish(VersionRecord, Notes),
    /// Records the notes, and leaves the live version as it is.
    Annotate(Notes),
    RollBack {
        version: Version,
        attribution: Option<Attribution<'static>>,
        held_until: Option<Time>,
    },
    Delete,
}

/// What a rebuild records beside its version.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Notes {
    pub(crate) configured: ExplicitOptions,
    /// `None` for an upload, which leaves the record of the source as it is.
    pub(crate) source: Option<SourceMark>,
    pub(crate) allowlists: Option<AllowlistMark>,
    /// Only the allowlists were read.
    pub(crate) keeps_list: bool,
    pub(crate) protects_exceptions: bool,
}

impl Notes {
    /// The notes that leave `record` as it is.
    pub(crate) fn of(record: &SetRecord) -> Self {
        let &SetRecord { configured, protects_exceptions, .. } = record;
        Self {
            configured,
            source: None,
            allowlists: record.allowlists.clone(),
            keeps_list: true,
            protects_exceptions,
        }
    }

    /// A new list ends a hold, and new allowlists do not.
    fn hold_after(&self, old: &SetRecord) -> Option<Time> {
        if self.keeps_list { old.held_until } else { None }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct LogLimits {
    pub(crate) max_sets: usize,
    /// How many versions of each set are kept.
    pub(crate) keep: usize,
}

impl ListChange {
    /// Makes the change in `next`, the successor of `state`. False if the set has changed since `basis`.
    pub(super) fn apply(&self, state: &State, next: &mut State) -> Result<bool, Refusal> {
        if state.revision(&self.set) != self.basis && !is_planted(Fault::BlindWrite) {
            return Ok(false);
        }
        match self.next_record(state, next.generation)? {
            Some(record) => {
                let overrides_source = match &self.action {
                    ListAction::Publish(_, notes) | ListAction::Annotate(notes) => {
                        notes.source.is_none() && !notes.keeps_list
                    }
                    _ => true,
                };
                let record = SetRecord { nonce: Some(next.nonce), overrides_source, ..record };
                next.sets.insert(self.set.clone(), record.into());
            }
            None => {
                next.sets.remove(&self.set);
                next.last_delete = Some(next.nonce);
            }
        }
        clearing::carry_edits(state, next, &self.set, self.clearing)?;
        Ok(true)
    }

    /// `None` if the set is deleted.
    fn next_record(&self, state: &State, generation: Generation) -> Result<Option<SetRecord>, Refusal> {
        let LogLimits { max_sets, keep } = self.limits;
        Ok(Some(match (&self.action, state.set(self.set.as_str()).cloned()) {
            (ListAction::Publish(..), None) if state.sets.len() >= max_sets => {
                return Err(Refusal::TooManySets(max_sets));
            }
            (ListAction::Publish(version, notes), old) => {
                let versions = history::after_publishing(version, old.as_ref(), keep);
                SetRecord {
                    generation,
                    live: versions[0].clone(),
                    versions,
                    configured: notes.configured,
                    held_until: old.as_ref().and_then(|old| notes.hold_after(old)),
                    source: notes.source.clone().or(old.and_then(|old| old.source)),
                    allowlists: notes.allowlists.clone(),
                    nonce: None,
                    overrides_source: false,
                    protects_exceptions: notes.protects_exceptions,
                }
            }
            (_, None) => return Err(Refusal::UnknownSet(self.set.to_string())),
            (ListAction::Annotate(notes), Some(old)) => SetRecord {
                configured: notes.configured,
                held_until: notes.hold_after(&old),
                source: notes.source.clone().or(old.source),
                allowlists: notes.allowlists.clone(),
                protects_exceptions: notes.protects_exceptions,
                ..old
            },
            (&ListAction::RollBack { version, ref attribution, held_until }, Some(mut old)) => {
                history::cut_cycle(&mut old);
                let kept = old.versions.iter_mut().find(|kept| kept.version == version);
                let kept = kept.ok_or(Refusal::UnknownVersion(Some(version)))?;
                kept.restored = attribution.clone();
                SetRecord { generation, live: kept.clone(), held_until, ..old }
            }
            (ListAction::Delete, Some(_)) => return Ok(None),
        }))
    }
}
