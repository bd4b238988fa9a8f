//! From labels as they were staged to labels as they are stored.
//!
//! Sources are numbered as they are read, which need not be in the order of the configuration. And a staged
//! label may have several marks of one source.

use std::collections::BTreeSet;

use super::Names;
use super::label::{self, Label, Mark};
use crate::le;
use crate::sys::give_way;

/// How the staged sources become the stored ones.
#[derive(Default)]
pub(crate) struct Numbering {
    /// If there are no names, a stored label keeps only the entry's value.
    names: Names,
    /// For each staged source, its place in the configuration. A source beyond these keeps its number.
    places: Vec<usize>,
}

/// The entries to which one source gave two values.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Conflicts {
    pub(crate) count: u64,
    /// The places of the sources that did so.
    pub(crate) sources: BTreeSet<usize>,
}

impl std::iter::Sum for Conflicts {
    fn sum<I: Iterator<Item = Self>>(all: I) -> Self {
        all.fold(Self::default(), |mut sum, more| {
            sum.count += more.count;
            sum.sources.extend(more.sources);
            sum
        })
    }
}

impl Numbering {
    pub(crate) fn new(names: Names, places: Vec<usize>) -> Self {
        Self { names, places }
    }

    pub(crate) fn names(&self) -> &Names {
        &self.names
    }

    /// Settles a piece of labels, each of which stands after its length.
    pub(crate) fn settle(&self, piece: Vec<u8>) -> (Vec<u8>, Conflicts) {
        give_way();
        if le::strings(&piece).all(|label| self.is_settled(Label(label))) {
            return (piece, Conflicts::default());
        }
        let (mut settled, mut conflicts) = (Vec::with_capacity(piece.len()), Conflicts::default());
        let (mut marks, mut bytes) = (Vec::new(), Vec::new());
        for staged in le::strings(&piece) {
            marks.clear();
            marks.extend(Label(staged).marks().map(|mark| Mark { source: self.place(mark.source), ..mark }));
            if !marks.is_sorted_by(|earlier, later| earlier.source < later.source) {
                keep_first_values(&mut marks, &mut conflicts);
            }
            bytes.clear();
            if self.names.is_empty() {
                Mark { source: 0, value: marks.iter().find_map(|mark| mark.value) }.write(false, &mut bytes);
            } else {
                label::write(marks.iter().copied(), &mut bytes);
            }
            le::put_string(&mut settled, &bytes);
        }
        (settled, conflicts)
    }

    #[inline(always)]
    fn place(&self, source: usize) -> usize {
        self.places.get(source).copied().unwrap_or(source)
    }

    #[inline(always)]
    fn is_settled(&self, label: Label<'_>) -> bool {
        let (mut lowest, highest) = (0, if self.names.is_empty() { 0 } else { usize::MAX });
        label.marks().all(|Mark { source, .. }| {
            let is_in_order = (std::mem::replace(&mut lowest, source + 1)..=highest).contains(&source);
            is_in_order && self.place(source) == source
        })
    }
}

/// Sorts one entry's marks, and leaves one for each source.
fn keep_first_values(marks: &mut Vec<Mark<'_>>, conflicts: &mut Conflicts) {
    let mut has_conflict = false;
    marks.sort_by_key(|mark| mark.source);
    marks.dedup_by(|later, first| {
        let is_repeated = later.source == first.source;
        if is_repeated {
            first.value = first.value.or(later.value);
            if later.value.is_some() && later.value != first.value {
                has_conflict = true;
                conflicts.sources.insert(first.source);
            }
        }
        is_repeated
    });
    conflicts.count += u64::from(has_conflict);
}
