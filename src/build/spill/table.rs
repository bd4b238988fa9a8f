//! From partitions on disk to a table on disk.

use std::io;

use super::Chunks;
use super::workers::each_partition;
use crate::budget::Reservation;
use crate::fks::{BuildError, Builder, Hashers, KeyStats, MAX_DRAWS, PARTITIONS, Plan, Table};
use crate::snapshot::KeyDigest;
use crate::source::{ListError, Phase, Progress};

/// What merging showed of one partition.
struct Merged {
    stats: KeyStats,
    digest: KeyDigest,
    had_duplicates: bool,
}

/// The table of the keys in `chunks`, and of those that `builder` still has.
pub(super) fn build_table(
    mut chunks: Chunks,
    mut builder: Builder,
    memory: &mut Reservation,
    progress: &Progress,
) -> io::Result<(Table, KeyDigest)> {
    for _ in 0..MAX_DRAWS {
        chunks.drain(&mut builder)?;
        memory.shrink_to(0);
        let hashers = builder.hashers();
        let merged = merge(&chunks, &hashers, memory, progress)?;
        if let Some(table) = place(&chunks, &hashers, &merged, memory, progress)? {
            return Ok((table, merged.iter().map(|partition| partition.digest).sum()));
        }
        chunks = redraw(&chunks, &mut builder, memory, progress)?;
    }
    Err(ListError::from(BuildError::Unseparated).into())
}

fn merge(
    chunks: &Chunks,
    hashers: &Hashers,
    memory: &mut Reservation,
    progress: &Progress,
) -> io::Result<Vec<Merged>> {
    progress.enter(Phase::Merging);
    let mut merged = Vec::with_capacity(PARTITIONS);
    let work = |index, admit: &mut dyn FnMut(u64) -> io::Result<()>| {
        let mut partition = chunks.read(index, Some(hashers), admit)?;
        let stats = partition.merge_duplicates(hashers);
        let had_duplicates = stats.keys < chunks.keys(index);
        Ok(Merged { stats, digest: KeyDigest::of_keys(partition.keys()), had_duplicates })
    };
    each_partition(memory, progress, work, |partition| {
        merged.push(partition);
        Ok(())
    })?;
    Ok(merged)
}

/// Places every partition into a table. Returns `None` if `hashers` do not separate the keys.
fn place(
    chunks: &Chunks,
    hashers: &Hashers,
    merged: &[Merged],
    memory: &mut Reservation,
    progress: &Progress,
) -> io::Result<Option<Table>> {
    let total: KeyStats = merged.iter().map(|partition| partition.stats).sum();
    if total.collision {
        return Ok(None);
    }
    progress.enter(Phase::Placing);
    let plan = Plan::new(*hashers, total, PARTITIONS);
    let mut assembly = Some(plan.assembly(total, chunks.directory.file()?));
    let work = |index: usize, admit: &mut dyn FnMut(u64) -> io::Result<()>| {
        let Merged { stats, had_duplicates, .. } = merged[index];
        let mut partition = chunks.read(index, had_duplicates.then_some(hashers), admit)?;
        if had_duplicates {
            partition.merge_duplicates(hashers);
        }
        Ok(plan.piece(partition, stats))
    };
    each_partition(memory, progress, work, |piece| {
        match (&mut assembly, piece) {
            (Some(assembly), Some(piece)) => assembly.append(piece)?,
            _ => assembly = None,
        }
        Ok(())
    })?;
    // The table's index takes a twentieth of a byte for each key.
    memory.require(total.keys as u64 / 20)?;
    assembly.map(|assembly| assembly.finish()).transpose()
}

/// Partitions all keys again, under new hash functions. The last keys stay in `builder`.
fn redraw(
    old: &Chunks,
    builder: &mut Builder,
    memory: &mut Reservation,
    progress: &Progress,
) -> io::Result<Chunks> {
    progress.enter(Phase::Merging);
    let hashers = builder.hashers();
    builder.draw_again();
    let mut new = Chunks::new(&old.directory, memory)?;
    for index in 0..PARTITIONS {
        progress.reach(index as f64 / PARTITIONS as f64);
        let admit = |bytes| Ok(memory.require(memory.bytes().max(new.staging_bytes() + bytes))?);
        let partition = old.read(index, Some(&hashers), admit)?;
        partition.keys().try_for_each(|key| builder.insert(key)).map_err(ListError::from)?;
        new.drain_if_full(builder)?;
    }
    Ok(new)
}
