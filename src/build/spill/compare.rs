//! What two lists differ in, with no lookups in a table on disk.

use std::io;

use super::workers::{each_partition, within_budget};
use super::{Chunks, SpillDir};
use crate::budget::Reservation;
use crate::build::LoadError;
use crate::fks::{Builder, Partition};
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
    if !a.table.is_on_disk() && !b.table.is_on_disk() {
        return Ok(new.difference_from(old));
    }
    progress.enter(Phase::Comparing);
    let shared = match (a.table.is_on_disk(), b.table.is_on_disk()) {
        (false, _) => within_budget(&mut memory, 0, || Ok(Shared::of(b, a))),
        (_, false) => within_budget(&mut memory, 0, || Ok(Shared::of(a, b))),
        _ if a.table.key_bytes() <= b.table.key_bytes() => {
            count_shared(a, b, directory, &mut memory, progress)
        }
        _ => count_shared(b, a, directory, &mut memory, progress),
    };
    progress.enter(Phase::Publishing);
    Ok(Some(Difference::between(a.table.len(), b.table.len(), shared.map_err(LoadError::from_io)?)))
}

/// Divides the keys of `smaller` into the partitions of `larger`. A key that both lists have is then a
/// duplicate within a partition.
fn count_shared(
    smaller: &Labelled,
    larger: &Labelled,
    directory: &SpillDir,
    memory: &mut Reservation,
    progress: &Progress,
) -> io::Result<Shared> {
    let has_labels = smaller.labels.is_some() || larger.labels.is_some();
    let mut builder = Builder::like(&larger.table).joining(has_labels.then_some(join_fingerprints));
    let mut chunks = Chunks::new(directory, memory)?;
    memory.require(chunks.staging_bytes())?;
    for run in smaller.table.runs() {
        each_fingerprint(smaller, &run, |key, label| builder.insert_labelled(key, label))
            .map_err(ListError::from)?;
        chunks.drain_if_full(&mut builder)?;
    }
    chunks.drain(&mut builder)?;
    memory.shrink_to(0);

    let hashers = builder.hashers();
    let work = |index, admit: &mut dyn FnMut(u64) -> io::Result<()>| {
        let mut both = chunks.read(index, None, &mut *admit)?;
        for run in larger.table.runs_of_partition(index) {
            each_fingerprint(larger, &run, |key, label| both.push(key, label))?;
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
