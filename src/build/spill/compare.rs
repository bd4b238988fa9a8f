//! What two lists differ in, with no lookups in a table on disk.

use std::io;

use super::workers::{each_partition, within_budget};
use super::{Chunks, SpillDir};
use crate::budget::Reservation;
use crate::build::LoadError;
use crate::fks::{Builder, Partition, Table};
use crate::snapshot::{Difference, Snapshot};
use crate::source::{ListError, Phase, Progress};

/// As [`Snapshot::difference_from`].
pub(crate) fn difference(
    new: &Snapshot,
    old: &Snapshot,
    directory: &SpillDir,
    mut memory: Reservation,
    progress: &Progress,
) -> Result<Option<Difference>, LoadError> {
    let Some((a, b)) = new.table().zip(old.table()).filter(|(a, b)| a.is_on_disk() || b.is_on_disk()) else {
        return Ok(new.difference_from(old));
    };
    progress.enter(Phase::Comparing);
    let shared = match (a.is_on_disk(), b.is_on_disk()) {
        (false, _) => within_budget(&mut memory, 0, || Ok(a.count_shared(b))),
        (_, false) => within_budget(&mut memory, 0, || Ok(b.count_shared(a))),
        _ if a.key_bytes() <= b.key_bytes() => count_shared(a, b, directory, &mut memory, progress),
        _ => count_shared(b, a, directory, &mut memory, progress),
    };
    progress.enter(Phase::Publishing);
    Ok(Some(Difference::between(a.len(), b.len(), shared.map_err(LoadError::from_io)?)))
}

/// Partitions the keys of one table as the other has them. Shared keys are then duplicates in a partition.
fn count_shared(
    smaller: &Table,
    larger: &Table,
    directory: &SpillDir,
    memory: &mut Reservation,
    progress: &Progress,
) -> io::Result<u64> {
    let mut builder = Builder::like(larger);
    let mut chunks = Chunks::new(directory, memory)?;
    memory.require(chunks.staging_bytes())?;
    for run in smaller.runs() {
        run.iter().try_for_each(|key| builder.insert(key)).map_err(ListError::from)?;
        chunks.drain_if_full(&mut builder)?;
    }
    chunks.drain(&mut builder)?;
    memory.shrink_to(0);

    let hashers = builder.hashers();
    let work = |index, admit: &mut dyn FnMut(u64) -> io::Result<()>| {
        let mut both = chunks.read(index, None, &mut *admit)?;
        for run in larger.runs_of_partition(index) {
            run.iter().try_for_each(|key| both.push(key))?;
            admit(Partition::work_bytes(both.len(), both.bytes().len()))?;
        }
        Ok(both.len() - both.merge_duplicates(&hashers).keys)
    };
    let mut shared = 0;
    each_partition(memory, progress, work, |count| {
        shared += count as u64;
        Ok(())
    })?;
    Ok(shared)
}
