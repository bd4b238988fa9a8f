//! What two lists differ in, with no lookups in a table on disk.

use std::io;

use super::workers::{each_partition, within_budget};
use super::{Chunks, SpillDir};
use crate::budget::Reservation;
use crate::build::LoadError;
use crate::fks::{Builder, Partition, Table};
use crate::labels::{Label, Labelled};
use crate::matching::Entries;
use crate::runs::{KeyRuns, Run};
use crate::snapshot::{Difference, Shared, Snapshot};
use crate::source::{ListError, Phase, Progress};

/// Like [`Snapshot::difference_from`], but makes no lookups in a table that is on disk.
pub(crate) fn difference(
    new: &Snapshot,
    old: &Snapshot,
    directory: &SpillDir,
    mut memory: Reservation,
    progress: &Progress,
) -> Result<Option<Difference>, LoadError> {
    let [Some(a), Some(b)] = &[new, old].map(|snapshot| snapshot.list.as_ref().map(Entries::labelled)) else {
        return Ok(new.difference_from(old));
    };
    if !a.index.is_on_disk() && !b.index.is_on_disk() {
        return Ok(new.difference_from(old));
    }
    progress.enter(Phase::Comparing);
    let (smaller, larger) = if a.index.key_bytes() <= b.index.key_bytes() { (a, b) } else { (b, a) };
    let shared = match (smaller.index.as_table(), larger.index.as_table()) {
        _ if !a.index.is_on_disk() => within_budget(&mut memory, 0, || Ok(Shared::of(b, a))),
        _ if !b.index.is_on_disk() => within_budget(&mut memory, 0, || Ok(Shared::of(a, b))),
        (_, Some(table)) => count_shared(smaller, (larger, table), directory, &mut memory, progress),
        (Some(table), None) => count_shared(larger, (smaller, table), directory, &mut memory, progress),
        // Both are in order, so both files are read from start to end.
        (None, None) => within_budget(&mut memory, 0, || Ok(Shared::of(smaller, larger))),
    };
    progress.enter(Phase::Publishing);
    Ok(Some(Difference::between(a.index.len(), b.index.len(), shared.map_err(LoadError::from_io)?)))
}

/// Divides the keys of `divided` into the partitions of `table`, which is the index of `other`. A key that both lists have is then a
/// duplicate within a partition.
fn count_shared(
    divided: &Labelled,
    (other, table): (&Labelled, &Table),
    directory: &SpillDir,
    memory: &mut Reservation,
    progress: &Progress,
) -> io::Result<Shared> {
    let has_labels = divided.labels.is_some() || other.labels.is_some();
    let mut builder = Builder::like(table).joining(has_labels.then_some(join_fingerprints));
    let mut chunks = Chunks::new(directory, memory)?;
    memory.require(chunks.staging_bytes())?;
    for run in divided.index.runs() {
        each_fingerprint(divided, &run, |key, label| builder.insert_labelled(key, label))
            .map_err(ListError::from)?;
        chunks.drain_if_full(&mut builder)?;
    }
    chunks.drain(&mut builder)?;
    memory.shrink_to(0);

    let hashers = builder.hashers();
    let work = |index, admit: &mut dyn FnMut(u64) -> io::Result<()>| {
        let mut both = chunks.read(index, None, &mut *admit)?;
        for run in table.runs_of_partition(index) {
            each_fingerprint(other, &run, |key, label| both.push(key, label))?;
            admit(Partition::work_bytes(both.len(), both.bytes().len()))?;
        }
        let shared = both.len() - both.merge_duplicates(&hashers)?.keys;
        let updated =
            if has_labels { both.entries().filter(|(_, label)| label.is_empty()).count() } else { 0 };
        Ok((shared as u64, updated as u64))
    };
    let (mut entries, mut updated) = (0, 0);
    each_partition(memory, progress, work, |counts| {
        (entries, updated) = (entries + counts.0, updated + counts.1);
        Ok(())
    })?;
    Ok(Shared { entries, updated: has_labels.then_some(updated) })
}

fn each_fingerprint<E>(
    list: &Labelled,
    run: &Run<'_>,
    mut visit: impl FnMut(&[u8], &[u8]) -> Result<(), E>,
) -> Result<(), E> {
    let labels = list.labels_of(run);
    let mut entries = run.iter().zip(labels.iter());
    entries.try_for_each(|(key, label)| visit(key, &list.fingerprint(Label(label)).to_le_bytes()))
}

/// Leaves an empty label for a key whose fingerprints differ.
fn join_fingerprints(labels: &[&[u8]], out: &mut Vec<u8>) {
    if labels.iter().all(|&label| label == labels[0]) {
        out.extend_from_slice(labels[0]);
    }
}
