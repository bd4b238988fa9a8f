//! Searching the three parts of a set for canonical keys, one at a time or in a batch.

use std::borrow::Cow;

use super::answer::Values;
use super::choice::{Choice, Chosen, counted};
use super::decision::{Decision, decide};
use crate::bloom::Filter;
use crate::edits::{Action, Edit, Edits, Time};
use crate::matching::{Entries, any_candidate};
use crate::snapshot::{Meta, Snapshot};

/// A decision that names its entry. The entry is borrowed if it is the key itself.
pub(super) type Explained<'a, 'k> = Decision<Edit<'a>, Cow<'k, [u8]>>;

/// The parts of a set that one query consults.
pub(super) struct Search<'a> {
    /// The edits, and the time at which they must be in force.
    edits: Option<(&'a Edits, Time)>,
    exceptions: Option<Part<'a>>,
    protects_exceptions: bool,
    list: Part<'a>,
}

/// What answers for the list, or for the exceptions.
#[derive(Clone, Copy)]
enum Part<'a> {
    Exact(&'a Entries),
    /// Only the entries of some sources count.
    Chosen(&'a Entries, &'a Chosen),
    Filter(&'a Meta, &'a Filter),
}

impl<'a> Search<'a> {
    /// Searches the list itself. Returns `None` if the set is approximate only.
    #[inline]
    pub(super) fn exact(
        snapshot: &'a Snapshot,
        edits: Option<(&'a Edits, Time)>,
        protects_exceptions: bool,
        choice: Option<&'a Choice>,
    ) -> Option<Self> {
        let part = |entries, chosen: Option<_>| {
            chosen.map_or(Part::Exact(entries), |chosen| Part::Chosen(entries, chosen))
        };
        let exceptions = snapshot.exceptions.as_ref();
        Some(Self {
            edits,
            protects_exceptions,
            exceptions: exceptions.map(|all| part(&all.entries, choice.map(|choice| &choice.exceptions))),
            list: part(snapshot.list.as_ref()?, choice.map(|choice| &choice.list)),
        })
    }

    /// Asks the filter in place of the list. A filter knows nothing of exceptions, so they are left out.
    #[inline]
    pub(super) fn approximate(meta: &'a Meta, filter: &'a Filter, edits: Option<(&'a Edits, Time)>) -> Self {
        Self { edits, exceptions: None, protects_exceptions: false, list: Part::Filter(meta, filter) }
    }

    #[inline(always)]
    pub(super) fn one<'k>(&self, key: &'k [u8]) -> Explained<'a, 'k> {
        let edit = self.edits.and_then(|(edits, now)| edits.find(key, now));
        decide(edit, self.protects_exceptions, || self.exceptions?.find(key), || self.list.find(key))
    }

    /// The decision for each of `keys`. The batch finds which keys are listed, and only a listed key is
    /// searched again for its entry.
    pub(super) fn explain<'k>(&self, keys: &[&'k [u8]]) -> impl Iterator<Item = Explained<'a, 'k>> {
        let listed = self.list.match_batch(keys);
        let (edits, _) = self.find_edits(keys, |edit| edit);
        keys.iter().zip(listed).enumerate().map(move |(position, (&key, is_listed))| {
            let find_listed = || if is_listed { self.list.find(key) } else { None };
            decide(at(&edits, position), self.protects_exceptions, || self.exceptions?.find(key), find_listed)
        })
    }

    /// Whether each of `keys` is a member. Each part is searched for the whole batch before any key is
    /// decided, so that the cache misses overlap.
    pub(super) fn are_members(&self, keys: &[&[u8]]) -> Vec<bool> {
        let mut answers = self.list.match_batch(keys);
        self.overrule(keys, &mut answers, Edit::action);
        answers
    }

    /// Like [`are_members`](Self::are_members), with each member's value.
    pub(super) fn values(&self, keys: &[&[u8]]) -> Values<'a> {
        self.overrule_values(keys, self.list.values(keys))
    }

    /// Turns what the list says of `keys` into what the set says.
    pub(super) fn overrule_values(&self, keys: &[&[u8]], listed: Values<'a>) -> Values<'a> {
        let Values { mut members, mut values } = listed;
        let edits = self.overrule(keys, &mut members, |edit| edit);
        if self.exceptions.is_some() || !edits.is_empty() {
            for (position, (value, &is_member)) in values.iter_mut().zip(&members).enumerate() {
                *value = if is_member { at(&edits, position).and_then(Edit::value).or(*value) } else { None };
            }
        }
        Values { members, values }
    }

    /// Turns the list's `answers` into the set's. Returns what `read` takes from each key's edit.
    #[inline(always)]
    fn overrule<E: Copy + Into<Action>>(
        &self,
        keys: &[&[u8]],
        answers: &mut [bool],
        read: impl Fn(Edit<'a>) -> E,
    ) -> Vec<Option<E>> {
        // Most keys have neither an exception nor an edit. The list decides those, so its answer stands.
        let (edits, edited) = self.find_edits(keys, read);
        if self.protects_exceptions {
            // An edited key's own answer from the list is never read, so this only has its exceptions searched.
            edited.iter().for_each(|&position| answers[position] = true);
        }
        let excepted = self.match_exceptions(keys, answers);
        for position in excepted.iter().copied().chain(edited) {
            let exception = || excepted.binary_search(&position).ok().map(drop);
            let listed = || answers[position].then_some(());
            answers[position] =
                decide(at(&edits, position), self.protects_exceptions, exception, listed).is_member();
        }
        edits
    }

    /// For each of `keys`, what `read` takes from its most specific edit, and then the positions of the keys
    /// that have an edit. Both are empty if the set has no edits.
    fn find_edits<T: Copy>(
        &self,
        keys: &[&[u8]],
        read: impl Fn(Edit<'a>) -> T,
    ) -> (Vec<Option<T>>, Vec<usize>) {
        let Some((edits, now)) = self.edits else { return Default::default() };
        let (mut found, mut edited) = (vec![None; keys.len()], Vec::new());
        edits.find_batch(keys, now, |position, edit| {
            if found[position].replace(read(edit)).is_none() {
                edited.push(position);
            }
        });
        (found, edited)
    }

    /// The positions of the `keys` that are `listed` and that an exception matches, in ascending order.
    fn match_exceptions(&self, keys: &[&[u8]], listed: &[bool]) -> Vec<usize> {
        let Some(exceptions) = self.exceptions else { return Vec::new() };
        let listed_positions = || (0..keys.len()).filter(|&position| listed[position]);
        let listed_keys: Vec<_> = listed_positions().map(|position| keys[position]).collect();
        let matches = listed_positions().zip(exceptions.match_batch(&listed_keys));
        matches.filter(|&(_, is_excepted)| is_excepted).map(|(position, _)| position).collect()
    }
}

/// The empty key matches nothing here, even where it passes the filter.
impl<'a> Part<'a> {
    /// A filter cannot tell which entry matched, so it gives the key itself.
    #[inline(always)]
    fn find<'k>(self, key: &'k [u8]) -> Option<Cow<'k, [u8]>> {
        match self {
            _ if key.is_empty() => None,
            Self::Exact(entries) => entries.find(key),
            Self::Chosen(entries, chosen) => find_chosen(entries, chosen, key).map(Cow::Owned),
            Self::Filter(meta, filter) if !meta.levels.has_patterns() => {
                filter.may_contain(key).then_some(key.into())
            }
            Self::Filter(..) => self.match_batch(&[key])[0].then_some(key.into()),
        }
    }

    fn match_batch(self, keys: &[&[u8]]) -> Vec<bool> {
        let mut answers = match self {
            Self::Exact(entries) => entries.match_batch(keys),
            Self::Chosen(..) => self.values(keys).members,
            Self::Filter(meta, filter) => {
                any_candidate(keys, meta.key_type, &meta.levels, |batch| filter.may_contain_batch(batch))
            }
        };
        answers.iter_mut().zip(keys).for_each(|(answer, key)| *answer &= !key.is_empty());
        answers
    }

    /// Whether an entry matches each of `keys`, and the value of the most specific entry that does.
    fn values(self, keys: &[&[u8]]) -> Values<'a> {
        let mut values = vec![None; keys.len()];
        let (entries, chosen) = match self {
            Self::Exact(entries) if entries.has_values() => (entries, None),
            Self::Chosen(entries, chosen) => (entries, Some(chosen)),
            Self::Exact(_) | Self::Filter(..) => return Values { members: self.match_batch(keys), values },
        };
        let mut members = vec![false; keys.len()];
        entries.each_match(keys, |position, entry, label| {
            let mut marks = counted(label, chosen);
            if let Some(first) = marks.next()
                && !entry.is_empty()
            {
                members[position] = true;
                values[position] = first.value.or_else(|| marks.find_map(|mark| mark.value));
            }
        });
        Values { members, values }
    }
}

/// The most specific entry that matches `key`, among those of the `chosen` sources.
#[inline(never)]
fn find_chosen(entries: &Entries, chosen: &Chosen, key: &[u8]) -> Option<Vec<u8>> {
    let mut found = None;
    entries.each_match(&[key], |_, entry, label| {
        if counted(label, Some(chosen)).next().is_some() {
            found = Some(entry.to_vec());
        }
    });
    found
}

/// What a part of the set has for the key at `position`. `found` is empty if the set lacks that part.
#[inline(always)]
fn at<T: Copy>(found: &[Option<T>], position: usize) -> Option<T> {
    found.get(position).copied().flatten()
}
