//! What a set knows of each entry beside its key: which sources hold it, and with which values.
//!
//! That is the entry's *label*. Labels lie apart from the table, in the order of the keys' positions. So a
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
use crate::output::Output;
use crate::runs::Run;
use crate::sys::Buffer;

/// The labels of one table's entries. Clones share their memory.
#[derive(Clone)]
pub(crate) struct Labels {
    column: Column,
    summary: Arc<Summary>,
}

/// A table, and the labels of its entries if it has any.
#[derive(Clone)]
pub(crate) struct Labelled {
    pub(crate) table: Table,
    pub(crate) labels: Option<Labels>,
}

impl From<Table> for Labelled {
    fn from(table: Table) -> Self {
        Self { table, labels: None }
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
        let write = || Self::write(table.clone(), pieces, numbering.names().clone(), Buffer::zeroed);
        let (labelled, outcome) = rayon::join(write, || work(table.clone()));
        Ok((labelled?, conflicts.into_iter().sum(), outcome))
    }

    /// Gives `table` the labels in `pieces`, which have been [settled](Numbering::settle). `output` makes
    /// a place for a number of bytes. A table with no sources and no values gets no labels.
    pub(crate) fn write<O: Output>(
        mut table: Table,
        pieces: Vec<Bytes>,
        names: Names,
        output: impl Fn(usize) -> io::Result<O>,
    ) -> io::Result<Self> {
        let column = writing::write(pieces, &output)?;
        if column.is_uniform() && names.is_empty() && column.get(0).value().is_none() {
            return Ok(table.into());
        }
        if !column.is_uniform() {
            let ranks = output(table.ranks_size())?;
            table = table.numbered(ranks)?;
        }
        let summary = Summary::of(&table, &column, names).into();
        Ok(Self { table, labels: Some(Labels { column, summary }) })
    }

    /// The same entries and values, as the entries of one source. They must have no sources yet.
    pub(crate) fn of_source(self, name: &str) -> Self {
        let column =
            self.labels.map_or_else(|| writing::unlabelled(self.table.len()), |labels| labels.column);
        let summary = Summary::of(&self.table, &column, Names::of_one(name)).into();
        Self { table: self.table, labels: Some(Labels { column, summary }) }
    }

    /// The stored form of the labels: the summary, the column and the table's ranks.
    pub(crate) fn sections(&self) -> Option<[Bytes; 3]> {
        let Labels { column, summary } = self.labels.as_ref()?;
        Some([summary.to_bytes().into(), column.bytes().clone(), self.table.rank_bytes().clone()])
    }

    /// Gives `table` the labels that [`sections`](Self::sections) stored. Damage inside the column can make
    /// labels wrong, but cannot make a lookup panic.
    pub(crate) fn from_sections(table: Table, [summary, column, ranks]: [Bytes; 3]) -> Option<Self> {
        let column = Column::from_bytes(column)?;
        let fits = column.len() == table.len() && column.is_uniform() == ranks.is_empty();
        let labels = Labels { column, summary: Summary::from_bytes(&summary)?.into() };
        fits.then_some(Self { table: table.with_ranks(ranks)?, labels: Some(labels) })
    }

    /// The same, with the labels in memory of their own.
    pub(crate) fn with_labels_detached(self) -> Self {
        let Some(sections) = self.sections() else { return self };
        let copies = sections.map(|bytes| Bytes::copy_from_slice(&bytes));
        Self::from_sections(self.table, copies).expect("they were read before")
    }

    pub(crate) fn size_bytes(&self) -> u64 {
        self.table.size_bytes() + self.labels.as_ref().map_or(0, Labels::size_bytes)
    }

    /// The names of the sources, or `None` if the sources are not tracked.
    pub(crate) fn names(&self) -> Option<&Names> {
        self.labels.as_ref()?.names()
    }

    /// The label of each key of `run`, which must be a whole run of the table. With no labels, each is empty.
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
        crate::runs::KeyRuns::runs(&self.table).try_for_each(|run| {
            run.iter().zip(self.labels_of(&run).iter()).try_for_each(|(key, label)| visit(key, Label(label)))
        })
    }

    /// The label of each of `keys` that the table has.
    pub(crate) fn look_up(&self, keys: &[&[u8]]) -> Vec<Option<Label<'_>>> {
        look_up(&self.table, self.labels.as_ref(), keys)
    }

    /// A digest of the sources and values in `label`, by which labels of different versions compare.
    pub(crate) fn fingerprint(&self, label: Label<'_>) -> u64 {
        self.labels.as_ref().map_or(0, |labels| labels.summary.fingerprint(label))
    }
}

/// The label of each of `keys` that `table` has. With no `labels`, each is empty.
pub(crate) fn look_up<'a>(
    table: &Table,
    labels: Option<&'a Labels>,
    keys: &[&[u8]],
) -> Vec<Option<Label<'a>>> {
    match labels {
        Some(Labels { column, .. }) if !column.is_uniform() => column.get_batch(&table.positions(keys)),
        _ => {
            let label = labels.map(|labels| labels.column.get(0)).unwrap_or_default();
            table.contains_batch(keys).into_iter().map(|is_found| is_found.then_some(label)).collect()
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

    /// The memory of the labels, without the table's ranks.
    pub(crate) fn size_bytes(&self) -> u64 {
        self.column.bytes().len() as u64 + self.summary.names.size_bytes()
    }
}
