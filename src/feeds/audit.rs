//! What the audit log is told of a change to a list.

use super::outcome::Outcome;
use super::review::Proposal;
use super::{Error, WritePermit};
use crate::audit::ListChanges;
use crate::build::in_background;
use crate::code::Code;
use crate::log::{PartMark, SetRecord};
use crate::snapshot::{Changes, Difference, Snapshot};
use crate::source::{Role, names_of};

/// Notes some of the entries that `new` and `old` differ in.
pub(super) async fn note_entries(
    permit: &WritePermit,
    new: &Snapshot,
    old: Option<&Snapshot>,
    difference: Option<Difference>,
) {
    let (true, Some(difference)) = (permit.trail.is_on(), difference) else { return };
    let (new, old) = (new.clone(), old.cloned());
    let find = move || Ok(Changes::between(&new, old.as_ref(), difference));
    let changes = in_background(&**permit.replica().platform(), find).await.unwrap_or_default();
    permit.trail.note(|line| line.list.get_or_insert_default().changes = changes);
}

/// Notes the sources and allowlists that `proposal` found other than `record` has them.
pub(super) fn note_sources(permit: &WritePermit, proposal: &Proposal, record: Option<&SetRecord>) {
    let changed = |role: Role, parts: Option<&Vec<PartMark>>| {
        let has_changed = move |part: &PartMark| {
            !record
                .and_then(|record| record.part(role, &part.id))
                .is_some_and(|earlier| part.is_unchanged_since(earlier))
        };
        let named =
            names_of(permit.feed().config.sources_of(role)).into_iter().zip(parts.into_iter().flatten());
        named.filter(|(_, part)| has_changed(part)).map(|(name, _)| name).collect::<Vec<_>>()
    };
    permit.trail.note(|line| {
        let lists = changed(Role::Member, proposal.source.as_ref().map(|read| &read.mark.parts));
        let allowlists = changed(Role::Exception, proposal.allowlists.mark.as_ref().map(|mark| &mark.parts));
        line.list.get_or_insert_default().sources = [lists, allowlists].concat();
    });
}

/// Ends the change. One that memberd started itself has a line only if it changed the set, or a guard refused it.
pub(super) async fn finish(mut permit: WritePermit, result: Result<&Outcome, &Error>) {
    let trail = std::mem::take(&mut permit.trail);
    let is_news = result.map_or_else(|error| error.code() == Code::GuardRefused, |outcome| outcome.changed);
    if permit.is_own && !is_news {
        trail.discard();
    }
    trail.note(|line| {
        let noted = line.list.take().unwrap_or_default();
        match result {
            Ok(outcome) => {
                line.generation = Some(outcome.generation);
                line.list = Some(ListChanges {
                    version: Some(outcome.version),
                    previous: outcome.previous,
                    added_count: outcome.added,
                    removed_count: outcome.removed,
                    held_until: outcome.held_until,
                    edits_cleared: outcome.edits_cleared,
                    ..noted
                });
            }
            Err(error) => line.error = Some(error.code()),
        }
    });
    drop(permit);
    trail.finish().await;
}
