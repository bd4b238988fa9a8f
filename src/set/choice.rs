//! The sources that count for one lookup.

use super::LookupError;
use crate::labels::{Label, Mark};
use crate::snapshot::Snapshot;

/// How many of a set's names an error lists.
pub(super) const MAX_LISTED: usize = 20;

/// For one version of a set, whether each source counts. Allowlists always do.
#[derive(Clone)]
pub(crate) struct Choice {
    pub(super) list: Chosen,
    pub(super) exceptions: Chosen,
}

/// Whether each of one table's sources counts.
#[derive(Clone)]
pub(super) struct Chosen(Vec<bool>);

impl Choice {
    /// `names` has a comma between names. The name of a directory stands for all of its files.
    pub(crate) fn new(snapshot: &Snapshot, names: &str) -> Result<Self, LookupError> {
        snapshot.list.as_ref().ok_or(LookupError::ApproximateOnly)?;
        let known = snapshot.names().ok_or(LookupError::Untracked)?;
        let mut wanted: Vec<_> = names.split(',').collect();
        wanted.sort_unstable();
        if let Some(name) = known.first_unknown(&wanted) {
            let listed = known.groups.iter().map(|group| &group.name).take(MAX_LISTED);
            return Err(LookupError::UnknownSource { name: name.into(), known: listed.cloned().collect() });
        }
        let of_exceptions = snapshot.exceptions.as_ref().and_then(|exceptions| exceptions.entries.names());
        Ok(Self {
            list: Chosen(known.choose(&wanted)),
            exceptions: Chosen(of_exceptions.map(|names| names.choose(&wanted)).unwrap_or_default()),
        })
    }
}

/// The marks of `label` that count. With nothing chosen, all do.
#[inline(always)]
pub(super) fn counted<'a>(label: Label<'a>, chosen: Option<&Chosen>) -> impl Iterator<Item = Mark<'a>> {
    label.marks().filter(move |mark| chosen.is_none_or(|chosen| chosen.0.get(mark.source) == Some(&true)))
}
