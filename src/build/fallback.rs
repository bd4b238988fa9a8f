//! Taking a failed source's entries and exceptions from the live version.

use std::collections::HashMap;

use super::staging::Stager;
use super::{LoadError, Part};
use crate::code::Code;
use crate::labels::{Labelled, Mark, Source};
use crate::message::Message;
use crate::snapshot::Snapshot;
use crate::source::{ListError, Report, Role};

/// What may stand in for each of a load's sources. The default offers nothing.
#[derive(Default)]
pub(crate) struct Fallback {
    live: Option<Snapshot>,
    /// For each source that the live version may stand in for, what the source gave when it was last read.
    offers: Vec<Option<Part>>,
}

/// Why a source's entries were taken from the live version. The message quotes nothing from the list.
#[derive(Clone)]
pub(crate) struct Failure {
    pub(crate) code: Code,
    pub(crate) message: Message,
}

impl Fallback {
    /// `live` must have the entries of each source that has an offer.
    pub(crate) fn new(live: Snapshot, offers: Vec<Option<Part>>) -> Self {
        Self { live: Some(live), offers }
    }

    /// Has the live version stand in for the source at `index` from now on. Returns false if it cannot, or
    /// does already, or if the failure is this machine's and not the source's.
    pub(crate) fn take_over(&mut self, index: usize, failure: Failure) -> bool {
        let is_sources_fault = !matches!(failure.code, Code::InsufficientMemory | Code::SpillFailed);
        match self.offers.get_mut(index) {
            Some(Some(part)) if part.failure.is_none() && is_sources_fault => {
                part.failure = Some(failure);
                true
            }
            _ => false,
        }
    }

    /// The live version and the part that it stands in for, if it has taken over from the source at `index`.
    pub(super) fn standing_in(&self, index: usize) -> Option<(&Snapshot, &Part)> {
        let part = self.offers.get(index)?.as_ref().filter(|part| part.failure.is_some())?;
        Some((self.live.as_ref()?, part))
    }
}

impl From<&LoadError> for Failure {
    fn from(error: &LoadError) -> Self {
        Self { code: error.code(), message: error.redacted() }
    }
}

/// Stages what `live` has from the configured source at `index`.
pub(super) fn stage_from(live: &Snapshot, index: usize, stager: &mut Stager) -> Result<Report, ListError> {
    let name = stager.roster.group_name(index).to_owned();
    let key_type = live.meta.key_type;
    if key_type != stager.key_type {
        return Err(ListError::invalid(format!(
            "it has failed, and its entries in the live version have the key type {key_type}, which the set no longer has: mend the source, or drop it"
        )));
    }
    let mut numbers = HashMap::new();
    let mut report = Report::of_snapshot(0, key_type);
    let tables = [
        (Role::Member, live.list.as_ref().map(|list| list.labelled())),
        (Role::Exception, live.exceptions.as_ref().map(|exceptions| exceptions.own())),
    ];
    for (role, table) in tables.iter().filter_map(|(role, table)| Some((*role, table.as_ref()?))) {
        let Some(names) = table.names() else { continue };
        let group = names.find_list(&name);
        let renumber = |source: &Source| {
            let add = || stager.roster.add_again(index, &source.name);
            (Some(source.group) == group).then(|| *numbers.entry(source.name.clone()).or_insert_with(add))
        };
        let numbers: Vec<_> = names.sources.iter().map(renumber).collect();
        stage_marks(table, role, &numbers, stager, &mut report)?;
    }
    Ok(report)
}

/// `numbers` has the new number of each of the table's sources that is to be staged.
fn stage_marks(
    table: &Labelled,
    role: Role,
    numbers: &[Option<usize>],
    stager: &mut Stager,
    report: &mut Report,
) -> Result<(), ListError> {
    stager.stage(|batches| {
        table.try_for_each(|entry, label| {
            let renumbered = |mark| {
                let Mark { source, value } = mark;
                Some(Mark { source: (*numbers.get(source)?)?, value })
            };
            label.marks().filter_map(renumbered).try_for_each(|mark| {
                *if role == Role::Member { &mut report.entries } else { &mut report.exception_rules } += 1;
                report.values += u64::from(mark.value.is_some());
                batches.push(entry, role, mark)
            })
        })
    })
}
