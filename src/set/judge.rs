//! What becomes of a draft whose terms depend on the set: its conditions, and its removals that need no record.

use std::collections::HashSet;

use rayon::prelude::*;

use super::decision::Decision;
use super::draft::{Condition, Draft, Terms, is_tombstone};
use super::{Live, Overlay};
use crate::edits::{Action, Edit, Records, RecordsBuilder, Time};
use crate::key::{KeyType, Levels, find_covering, find_wider};
use crate::runs::{KeyRuns, Run};

/// Other edits wait while a list is searched for the entries inside a removal. A longer list is not searched,
/// and the removal is kept.
const MOST_SEARCHED_ENTRIES: u64 = 10_000_000;

/// What a draft comes to.
#[derive(Clone, Default)]
pub(crate) struct Ruling {
    /// What is to be written.
    pub(crate) records: Records,
    /// Whether each request's condition held. It is empty for a draft with no terms.
    pub(crate) applied: Vec<bool>,
    /// The edit in force that stood in the way of the first request that failed, if an edit did.
    pub(crate) obstacle: Option<Records>,
}

impl Ruling {
    /// How many entries were forgotten. In a draft of removals, that is how many needed no tombstone.
    pub(crate) fn forgotten(&self) -> usize {
        self.records.iter().filter(|edit| edit.action() == Action::Forget).count()
    }
}

impl From<Records> for Ruling {
    fn from(records: Records) -> Self {
        Self { records, ..Self::default() }
    }
}

/// The ruling on each of `drafts`, if they follow `live` in their order.
pub(crate) fn judge(live: &Live, drafts: &[Draft], now: Time) -> Vec<Ruling> {
    let (mut overlay, vacant) = (Overlay::new(live, now), find_vacant(live, drafts));
    let mut rulings = Vec::with_capacity(drafts.len());
    for Draft { records, terms, .. } in drafts {
        rulings.push(match terms {
            Some(terms) => rule(&mut overlay, records, terms, &vacant),
            None => {
                overlay.add(records);
                records.clone().into()
            }
        });
    }
    rulings
}

/// Whether [`judge`] goes through the whole list.
pub(crate) fn searches_list(live: &Live, drafts: &[Draft]) -> bool {
    removed_patterns(live, drafts).next().is_some()
}

/// Whether the rulings on `drafts` could be different if `rivals` came before them.
pub(crate) fn could_sway<'a>(
    rivals: impl Iterator<Item = Edit<'a>>,
    drafts: &[Draft],
    key_type: KeyType,
) -> bool {
    let edited: HashSet<_> = rivals.map(Edit::entry).collect();
    let levels = levels_of(&edited, key_type);
    let is_covered = |edit: Edit<'_>| {
        find_covering(edit.entry(), key_type, &levels, |entry| edited.contains(entry).then_some(())).is_some()
    };
    let mut judged =
        drafts.iter().filter(|draft| draft.terms.is_some()).flat_map(|draft| draft.records.iter());
    !edited.is_empty() && judged.any(is_covered)
}

fn rule<'a>(
    overlay: &mut Overlay<'a>,
    records: &'a Records,
    terms: &Terms,
    vacant: &HashSet<&[u8]>,
) -> Ruling {
    let (mut written, mut edits) = (RecordsBuilder::with_capacity(records.bytes().len()), records.iter());
    let (mut applied, mut first_failure) = (Vec::with_capacity(terms.items.len()), None);
    for &(condition, count) in &terms.items {
        // The networks of a range are made together, or not at all.
        let mut own = edits.clone().take(count as usize);
        let verdict = own.try_for_each(|edit| check(overlay, edit, condition, terms.owner.as_deref()));
        applied.push(verdict.is_ok());
        first_failure = first_failure.or(verdict.err());
        for edit in edits.by_ref().take(count as usize) {
            if verdict.is_err() {
                continue;
            }
            if terms.no_tombstones
                && is_tombstone(edit.action(), edit.expires())
                && overrules_nothing(overlay, edit.entry(), vacant)
            {
                written.push(edit.entry(), Action::Forget, Time::NEVER);
                overlay.forget(edit.entry());
            } else {
                written.copy(edit);
                overlay.insert(edit);
            }
        }
    }
    Ruling { records: written.finish(), applied, obstacle: first_failure.flatten().map(Edit::to_records) }
}

/// The error has the edit in force that makes `condition` fail, if it is an edit that does.
fn check<'a>(
    overlay: &Overlay<'a>,
    edit: Edit<'_>,
    condition: Option<Condition>,
    owner: Option<&str>,
) -> Result<(), Option<Edit<'a>>> {
    let (entry, live) = (edit.entry(), overlay.live);
    match condition {
        None => Ok(()),
        Some(Condition::Absent) => match overlay.decision(entry) {
            Decision::Edit(held) if held.action() == Action::Add => Err(Some(held)),
            Decision::Listed(()) => Err(None),
            _ if live.is_protected(entry) => Err(None),
            _ => Ok(()),
        },
        Some(Condition::Longer) => {
            let would_lose = |held: &Edit<'_>| {
                held.action() != edit.action() || (held.entry() == entry && held.expires() > edit.expires())
            };
            let probe = |covering: &[u8]| overlay.edit_of(covering).filter(would_lose);
            find_covering(entry, live.edits.key_type(), &overlay.levels, probe)
                .map_or(Ok(()), |held| Err(Some(held)))
        }
        Some(Condition::Own) => {
            let held = overlay.edit_of(entry);
            let is_own = held.and_then(Edit::attribution).is_some_and(|made| Some(&*made.by) == owner);
            if is_own { Ok(()) } else { Err(held) }
        }
    }
}

/// Whether no key of `entry` would be a member without an edit of that entry, even if the exceptions went.
/// An add inside the entry does not count, since it would win over the removal.
fn overrules_nothing(overlay: &Overlay<'_>, entry: &[u8], vacant: &HashSet<&[u8]>) -> bool {
    let (Some(list), key_type) = (&overlay.live.list.snapshot.list, overlay.live.edits.key_type()) else {
        return false;
    };
    let levels = Levels::of_entry(entry, key_type);
    let add_of = |wider: &[u8]| overlay.edit_of(wider).filter(|edit| edit.action() == Action::Add);
    // Two URLs can share keys though neither covers the other, if one is on many hosts.
    let may_cross =
        key_type == KeyType::Url && levels.join(list.levels).join(overlay.levels).fewest_labels().is_some();
    let may_hold_listed = levels.has_patterns() && (may_cross || !vacant.contains(entry));
    !may_hold_listed && !list.covers(entry) && find_wider(entry, key_type, &overlay.levels, add_of).is_none()
}

/// The patterns that `drafts` remove under `no_tombstones`, and that are known to hold no entry of the list.
fn find_vacant<'a>(live: &Live, drafts: &'a [Draft]) -> HashSet<&'a [u8]> {
    let (patterns, key_type) = (HashSet::from_iter(removed_patterns(live, drafts)), live.edits.key_type());
    let table = match live.list.snapshot.index() {
        Some(table) if !patterns.is_empty() && table.len() <= MOST_SEARCHED_ENTRIES => table,
        _ => return HashSet::new(),
    };
    let levels = levels_of(&patterns, key_type);
    let occupied_by = |run: Run<'_>| {
        let mut occupied = HashSet::<&[u8]>::new();
        for entry in run.iter() {
            find_wider(entry, key_type, &levels, |wider| {
                occupied.extend(patterns.get(wider));
                None::<()>
            });
        }
        occupied
    };
    let occupied: HashSet<_> = table.par_runs().flat_map_iter(occupied_by).collect();
    &patterns - &occupied
}

fn removed_patterns<'a>(live: &Live, drafts: &'a [Draft]) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    let key_type = live.edits.key_type();
    let may_have_any = move |draft: &&Draft| {
        key_type.has_patterns() && draft.terms.as_ref().is_some_and(|terms| terms.no_tombstones)
    };
    let edits = drafts.iter().filter(may_have_any).flat_map(|draft| draft.records.iter());
    let removed = edits.filter(|edit| is_tombstone(edit.action(), edit.expires())).map(Edit::entry);
    removed.filter(move |entry| Levels::of_entry(entry, key_type).has_patterns())
}

fn levels_of(entries: &HashSet<&[u8]>, key_type: KeyType) -> Levels {
    entries.iter().map(|entry| Levels::of_entry(entry, key_type)).fold(Levels::NONE, Levels::join)
}
