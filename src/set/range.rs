//! The members of a sorted set of hashes that start with the same five hex digits.

use super::answer::Values;
use super::search::Search;
use super::{Live, LookupError};
use crate::budget::Reservation;
use crate::edits::{Action, Edit, Time};
use crate::key::{KeyType, Prefix};
use crate::runs::Run;
use crate::snapshot::Snapshot;
use crate::sorted::Sequence;

/// A range with more keys is refused. Hashes come to this only in a list of 68,000 million.
const MAX_RANGE_KEYS: usize = 1 << 16;
/// So few adds are sorted sooner than another thread would start.
const FEW_EDITS: u64 = 2000;

/// The keys that could be members, in order, with the set's answer for each.
pub(crate) struct KeyRange<'a> {
    pub(crate) keys: Run<'static>,
    pub(crate) answers: Values<'a>,
    /// The length of the list's keys, or 0 if it has none.
    pub(crate) width: usize,
}

/// For each prefix of an add, the runs of the edits that have such an add. The pairs are in order.
pub(super) struct AddsByPrefix(Vec<(Prefix, u32)>, #[expect(dead_code, reason = "it is held")] Reservation);

/// The keys of a version that has ranges.
pub(crate) fn sorted_hashes(snapshot: &Snapshot) -> Result<&Sequence, LookupError> {
    let list = snapshot.list.as_ref().ok_or(LookupError::ApproximateOnly)?;
    let sequence = list.index.as_sorted().ok_or(LookupError::NoRanges)?;
    let is_too_short = (1..Prefix::DIGITS.div_ceil(2)).contains(&sequence.width());
    if snapshot.meta.key_type != KeyType::Hex || is_too_short {
        Err(LookupError::NoRanges)
    } else {
        Ok(sequence)
    }
}

impl Live {
    /// Whether [`range`](Self::range) would take long, unless [`sort_adds`](Self::sort_adds) is called first.
    pub(crate) fn has_adds_to_sort(&self) -> bool {
        self.edits.totals().edits() > FEW_EDITS && self.adds_by_prefix.get().is_none()
    }

    pub(crate) fn sort_adds(&self) {
        self.adds_by_prefix();
    }

    fn adds_by_prefix(&self) -> &[(Prefix, u32)] {
        let sort = || {
            let mut pairs = Vec::with_capacity(self.edits.totals().adds as usize);
            for run in 0..self.edits.runs() {
                let adds = self.edits.run(run).filter(|edit| edit.action() == Action::Add);
                pairs.extend(adds.filter_map(|edit| Some((Prefix::of(edit.entry())?, run as u32))));
            }
            pairs.sort_unstable();
            pairs.dedup();
            let memory = self.list.memory.budget().reserve().take(8 * pairs.capacity() as u64);
            AddsByPrefix(pairs, memory)
        };
        &self.adds_by_prefix.get_or_init(sort).0
    }

    /// The keys that have `prefix` and an add, whether or not that is in force.
    fn added_keys(&self, prefix: Prefix) -> impl Iterator<Item = &[u8]> {
        let pairs = self.adds_by_prefix();
        let runs = pairs[pairs.partition_point(|pair| pair.0 < prefix)..].iter();
        let edits =
            runs.take_while(move |pair| pair.0 == prefix).flat_map(|pair| self.edits.run(pair.1 as usize));
        edits.map(Edit::entry).filter(move |key| Prefix::of(key) == Some(prefix))
    }

    pub(crate) fn range(&self, prefix: Prefix, now: Time) -> Result<KeyRange<'_>, LookupError> {
        let snapshot = &self.list.snapshot;
        let sequence = sorted_hashes(snapshot)?;
        let width = sequence.width();
        let listed = sequence.range(&prefix.filled(0, width), &prefix.filled(u8::MAX, width), MAX_RANGE_KEYS);
        let mut keys = listed.ok_or(LookupError::RangeTooLarge)?;
        let count = keys.spans.len();
        let labels = snapshot.list.as_ref().and_then(|list| list.labels.as_ref());
        let values = labels.map(|labels| labels.values_at(keys.first, count));
        let mut answers =
            Values { members: vec![true; count], values: values.unwrap_or_else(|| vec![None; count]) };
        let edits = (!self.edits.is_empty()).then_some((&self.edits, now));
        if edits.is_none() && snapshot.exceptions.is_none() {
            return Ok(KeyRange { keys, answers, width });
        }
        // A key of another length is no hash of the kind that clients ask for.
        let added: Vec<_> = self
            .added_keys(prefix)
            .filter(|key| width == 0 || key.len() == width)
            .take(MAX_RANGE_KEYS + 1)
            .collect();
        if added.len() > MAX_RANGE_KEYS {
            return Err(LookupError::RangeTooLarge);
        }
        if !added.is_empty() {
            (keys, answers) = with_unlisted(&keys, answers, added);
        }
        let search = Search::exact(snapshot, edits, self.protects_exceptions, None);
        let answers = search.ok_or(LookupError::ApproximateOnly)?.overrule_values(&keys.keys(), answers);
        Ok(KeyRange { keys, answers, width })
    }
}

/// Puts those of `others` that are not `listed` in their places, with the list's answer for them.
fn with_unlisted<'a>(
    listed: &Run<'_>,
    answers: Values<'a>,
    others: Vec<&[u8]>,
) -> (Run<'static>, Values<'a>) {
    let listed = listed.iter().zip(answers.values).map(|(key, value)| (key, true, value));
    let mut all: Vec<_> = listed.chain(others.into_iter().map(|key| (key, false, None))).collect();
    // The sort is stable, so a listed key stays before its double.
    all.sort_by_key(|row| row.0);
    all.dedup_by_key(|row| row.0);
    let (members, values) = all.iter().map(|&(_, is_listed, value)| (is_listed, value)).unzip();
    (all.iter().map(|row| row.0).collect(), Values { members, values })
}
