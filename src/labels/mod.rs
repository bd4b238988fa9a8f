//! What a set knows of each entry beside its key: which sources hold it, and with which values.
//!
//! That is the entry's *label*. Labels lie apart from the index, in the order of the keys' positions. So a
//! lookup that asks only yes or no never reads them.

mod column;
mod label;
mod names;
mod settle;
#[cfg(feature = "service")]
mod shown;
mod summary;
#[cfg(test)]
mod tests;
mod writing;

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use rayon::prelude::*;

use column::Column;
pub(crate) use label::{Label, MAX_VALUE_BYTES, Mark, join, write};
pub(crate) use names::{Group, Names, Source};
pub(crate) use settle::{Conflicts, Numbering};
#[cfg(feature = "service")]
pub(crate) use shown::{ShownValue, from_base64, in_line, to_base64};
pub(crate) use summary::Summary;
pub(crate) use writing::census_bytes;

use crate::fks::{BuildError, Builder, Table};
use crate::index::Index;
use crate::output::{Output, Spool};
use crate::runs::{KeySet, Run};
use crate::sorted::Sorted;
use crate::sys::{Backing, Buffer};

/// The labels of one index's entries. Clones share their memory.
#[derive(Clone)]
pub(crate) struct Labels {
    column: Column,
    summary: Arc<Summary>,
}

/// An index, and the labels of its entries if it has any.
#[derive(Clone)]
pub(crate) struct Labelled {
    pub(crate) index: Index,
    pub(crate) labels: Option<Labels>,
}

impl<T: Into<Index>> From<T> for Labelled {
    fn from(index: T) -> Self {
        Self { index: index.into(), labels: None }
    }
}

impl Labelled {
    /// Builds in memory what `builder` holds. If it keeps labels, it must join them with [`join`].
    pub(crate) fn build(builder: Builder, numbering: &Numbering) -> Result<(Self, Conflicts), BuildError> {
        Self::build_beside(builder, numbering, |_| ()).map(|(labelled, conflicts, ())| (labelled, conflicts))
    }

    /// Like [`build`](Self::build), and runs `work` on the table while the labels are written.
    pub(crate) fn build_beside<T: Send>(
        builder: Builder,
        numbering: &Numbering,
        work: impl FnOnce(Table) -> T + Send,
    ) -> Result<(Self, Conflicts, T), BuildError> {
        if builder.join().is_none() {
            let table = builder.build()?;
            return Ok((table.clone().into(), Conflicts::default(), work(table)));
        }
        let (table, staged) = builder.build_labelled()?;
        let settle = |piece: Vec<u8>| {
            let (settled, conflicts) = numbering.settle(piece);
            (Bytes::from(settled), conflicts)
        };
        let (pieces, conflicts): (Vec<_>, Vec<_>) = staged.into_par_iter().map(settle).unzip();
        let write = || Self::write(table.clone().into(), pieces, numbering.names().clone(), Buffer::zeroed);
        let (labelled, outcome) = rayon::join(write, || work(table.clone()));
        Ok((labelled?, conflicts.into_iter().sum(), outcome))
    }

    /// Settles the labels of `sorted`, and gives them to its keys. The labels that change go to `scratch`.
    pub(crate) fn of_sorted<O: Output>(
        Sorted { sequence, labels: mut pieces }: Sorted,
        numbering: &Numbering,
        mut scratch: Spool<O>,
        output: impl Fn(usize) -> io::Result<O>,
    ) -> io::Result<(Self, Conflicts)> {
        let (index, mut conflicts, mut changed) = (Index::Sorted(sequence), Conflicts::default(), Vec::new());
        if pieces.is_empty() && numbering.names().is_empty() {
            return Ok((index.into(), conflicts));
        }
        for (number, piece) in pieces.iter().enumerate() {
            let staged = Backing::of(piece).read(piece);
            let (settled, more) = numbering.settle(staged.to_vec());
            conflicts = [conflicts, more].into_iter().sum();
            if settled != *staged {
                changed.push((number, scratch.len()..scratch.len() + settled.len()));
                scratch.append(&settled)?;
            }
        }
        let settled = scratch.finish()?;
        changed.into_iter().for_each(|(number, span)| pieces[number] = settled.slice(span));
        Ok((Self::write(index, pieces, numbering.names().clone(), output)?, conflicts))
    }

    /// Gives `index` the labels in `pieces`, which have been [settled](Numbering::settle). `output` makes
    /// a place for a number of bytes. An index with no sources and no values gets no labels.
    pub(crate) fn write<O: Output>(
        mut index: Index,
        pieces: Vec<Bytes>,
        names: Names,
        output: impl Fn(usize) -> io::Result<O>,
    ) -> io::Result<Self> {
        let column = writing::write(pieces, &output)?;
        if column.is_uniform() && names.is_empty() && column.get(0).value().is_none() {
            return Ok(index.into());
        }
        if !column.is_uniform() {
            index = index.numbered(output)?;
        }
        let summary = Summary::of(&index, &column, names).into();
        Ok(Self { index, labels: Some(Labels { column, summary }) })
    }

    /// The same entries and values, as the entries of one source. They must have no sources yet.
    pub(crate) fn of_source(self, name: &str) -> Self {
        let column =
            self.labels.map_or_else(|| writing::unlabelled(self.index.len()), |labels| labels.column);
        let summary = Summary::of(&self.index, &column, Names::of_one(name)).into();
        Self { index: self.index, labels: Some(Labels { column, summary }) }
    }

    /// The stored form of the labels: the summary, the column and the index's ranks.
    pub(crate) fn sections(&self) -> Option<[Bytes; 3]> {
        let Labels { column, summary } = self.labels.as_ref()?;
        Some([summary.to_bytes().into(), column.bytes().clone(), self.index.rank_bytes()])
    }

    /// Gives `index` the labels that [`sections`](Self::sections) stored. Damage inside the column can make
    /// labels wrong, but cannot make a lookup panic.
    pub(crate) fn from_sections(index: Index, [summary, column, ranks]: [Bytes; 3]) -> Option<Self> {
        let column = Column::from_bytes(column).filter(|column| column.len() == index.len())?;
        let index = index.with_ranks(ranks, !column.is_uniform())?;
        Some(Self { index, labels: Some(Labels { column, summary: Summary::from_bytes(&summary)?.into() }) })
    }

    /// The same, with the labels in memory of their own.
    pub(crate) fn with_labels_detached(self) -> Self {
        let Some(sections) = self.sections() else { return self };
        let copies = sections.map(|bytes| Bytes::copy_from_slice(&bytes));
        Self::from_sections(self.index, copies).expect("they were read before")
    }

    pub(crate) fn size_bytes(&self) -> u64 {
        self.index.size_bytes() + self.labels.as_ref().map_or(0, Labels::size_bytes)
    }

    /// The names of the sources, or `None` if the sources are not tracked.
    pub(crate) fn names(&self) -> Option<&Names> {
        self.labels.as_ref()?.names()
    }

    /// The label of each key of `run`, which must be a run of the index. With no labels, each is empty.
    pub(crate) fn labels_of(&self, run: &Run<'_>) -> Run<'_> {
        match &self.labels {
            Some(labels) => labels.column.run(run.first, run.spans.len()),
            None => Run { spans: vec![0..0; run.spans.len()], ..Run::default() },
        }
    }

    /// Calls `visit` with each entry and its label, on one thread, until it fails.
    pub(crate) fn try_for_each<E>(
        &self,
        mut visit: impl FnMut(&[u8], Label<'_>) -> Result<(), E>,
    ) -> Result<(), E> {
        crate::runs::KeyRuns::runs(&self.index).try_for_each(|run| {
            run.iter().zip(self.labels_of(&run).iter()).try_for_each(|(key, label)| visit(key, Label(label)))
        })
    }

    /// The label of each of `keys` that the index has.
    pub(crate) fn look_up(&self, keys: &[&[u8]]) -> Vec<Option<Label<'_>>> {
        look_up(&self.index, self.labels.as_ref(), keys)
    }

    /// Like [`look_up`](Self::look_up), as a part of a pass over another index.
    pub(crate) fn look_up_run(&self, run: &Run<'_>) -> Vec<Option<Label<'_>>> {
        labels_of(self.labels.as_ref(), || self.index.positions_of_run(run), || self.index.contains_run(run))
    }

    /// A digest of the sources and values in `label`, by which labels of different versions compare.
    pub(crate) fn fingerprint(&self, label: Label<'_>) -> u64 {
        self.labels.as_ref().map_or(0, |labels| labels.summary.fingerprint(label))
    }
}

/// The label of each of `keys` that `index` has. With no `labels`, each is empty.
pub(crate) fn look_up<'a>(
    index: &Index,
    labels: Option<&'a Labels>,
    keys: &[&[u8]],
) -> Vec<Option<Label<'a>>> {
    labels_of(labels, || index.positions(keys), || index.contains_batch(keys))
}

/// The keys' positions are found only if the labels differ.
#[inline]
fn labels_of(
    labels: Option<&Labels>,
    positions: impl FnOnce() -> Vec<Option<u64>>,
    are_found: impl FnOnce() -> Vec<bool>,
) -> Vec<Option<Label<'_>>> {
    match labels {
        Some(Labels { column, .. }) if !column.is_uniform() => column.get_batch(&positions()),
        _ => {
            let label = labels.map(|labels| labels.column.get(0)).unwrap_or_default();
            are_found().into_iter().map(|is_found| is_found.then_some(label)).collect()
        }
    }
}

impl Labels {
    pub(crate) fn summary(&self) -> &Summary {
        &self.summary
    }

    /// The names of the sources, or `None` if the labels hold only values.
    pub(crate) fn names(&self) -> Option<&Names> {
        Some(&self.summary.names).filter(|names| !names.is_empty())
    }

    /// The values of `count` consecutive keys, from the position `first` on.
    pub(crate) fn values_at(&self, first: u64, count: usize) -> Vec<Option<&[u8]>> {
        self.column.read_span(first..first + count as u64, Label::value)
    }

    /// The memory of the labels, without the table's ranks.
    pub(crate) fn size_bytes(&self) -> u64 {
        self.column.bytes().len() as u64 + self.summary.names.size_bytes()
    }
}
