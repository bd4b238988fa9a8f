//! What two lists differ in, with no lookups in a table on disk.

use std::io;

use super::workers::{each_partition, within_budget};
use super::{Chunks, SpillDir};
use crate::budget::Reservation;
use crate::build::LoadError;
use crate::fks::{Builder, Partition};
use crate::runs::{KeyRuns, KeySet, Run};
use crate::snapshot::{Difference, Snapshot};
use crate::source::{ListError, Phase, Progress};

/// Like [`Snapshot::difference_from`], but makes no lookups in a table that is on disk.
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
        (true, true) => {
            let (smaller, larger) = if a.key_bytes() <= b.key_bytes() { (a, b) } else { (b, a) };
            let partition = |index| larger.runs_of_partition(index);
            count_shared(smaller, Builder::like(larger), partition, directory, &mut memory, progress)
        }
    };
    progress.enter(Phase::Publishing);
    Ok(Some(Difference::between(a.len(), b.len(), shared.map_err(LoadError::from_io)?)))
}

/// Divides the keys of `smaller` into the partitions of the larger list. A key that both lists have is then
/// a duplicate within a partition. `builder` and `larger_partition` must agree on each key's partition.
fn count_shared<'a, R: Iterator<Item = Run<'a>>>(
    smaller: &impl KeyRuns,
    mut builder: Builder,
    larger_partition: impl Fn(usize) -> R + Sync,
    directory: &SpillDir,
    memory: &mut Reservation,
    progress: &Progress,
) -> io::Result<u64> {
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
        for run in larger_partition(index) {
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
