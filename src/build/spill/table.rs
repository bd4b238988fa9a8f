//! From partitions on disk to a table on disk.

use std::io;

use bytes::Bytes;

use super::Chunks;
use super::workers::{each_partition, within_budget};
use crate::budget::Reservation;
use crate::fks::{BuildError, Builder, Hashers, KeyStats, MAX_DRAWS, PARTITIONS, Plan, Table};
use crate::labels::{Conflicts, Labelled, Numbering, census_bytes};
use crate::output::Output;
use crate::snapshot::KeyDigest;
use crate::source::{ListError, Phase, Progress};

/// What merging showed of one partition.
struct Merged {
    stats: KeyStats,
    digest: KeyDigest,
    had_duplicates: bool,
}

/// A table on disk, with its settled labels in pieces of a file.
struct Placed {
    table: Table,
    labels: Vec<Bytes>,
    conflicts: Conflicts,
}

/// The table of the keys in `chunks`, and of those that `builder` still has.
pub(crate) fn build_table(
    mut chunks: Chunks,
    mut builder: Builder,
    numbering: &Numbering,
    memory: &mut Reservation,
    progress: &Progress,
) -> io::Result<(Labelled, KeyDigest, Conflicts)> {
    for _ in 0..MAX_DRAWS {
        chunks.drain(&mut builder)?;
        memory.shrink_to(0);
        let hashers = builder.hashers();
        let merged = merge(&chunks, &hashers, memory, progress)?;
        if let Some(placed) = place(&chunks, &hashers, &merged, numbering, memory, progress)? {
            let (Placed { table, labels, conflicts }, directory) = (placed, chunks.directory.clone());
            drop(chunks);
            let digest = merged.iter().map(|partition| partition.digest).sum();
            if labels.is_empty() {
                return Ok((table.into(), digest, conflicts));
            }
            let bytes = labels.iter().map(|piece| piece.len() as u64).sum::<u64>();
            let largest = labels.iter().map(Bytes::len).max().unwrap_or(0) as u64;
            memory.require(memory.bytes() + census_bytes(table.len(), bytes) + 3 * largest)?;
            let write =
                || Labelled::write(table.into(), labels, numbering.names().clone(), |_| directory.file());
            return Ok((within_budget(memory, 0, write)?, digest, conflicts));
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
        let stats = partition.merge_duplicates(hashers)?;
        let had_duplicates = stats.keys < chunks.keys(index);
        Ok(Merged {
            stats,
            digest: KeyDigest::of_keys(partition.entries().map(|(key, _)| key)),
            had_duplicates,
        })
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
    numbering: &Numbering,
    memory: &mut Reservation,
    progress: &Progress,
) -> io::Result<Option<Placed>> {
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
            partition.merge_duplicates(hashers)?;
        }
        Ok(plan.piece(partition, stats).map(|(piece, labels)| (piece, numbering.settle(labels))))
    };
    let mut label_file = chunks.join.map(|_| chunks.directory.file()).transpose()?;
    let (mut label_ends, mut conflicts) = (vec![0], Vec::new());
    each_partition(memory, progress, work, |piece| {
        match (&mut assembly, piece) {
            (Some(assembly), Some((piece, (labels, of_piece)))) => {
                assembly.append(piece)?;
                if let (Some(file), Some(&end)) = (&mut label_file, label_ends.last()) {
                    file.write_at(end, &labels)?;
                    label_ends.push(end + labels.len());
                    conflicts.push(of_piece);
                }
            }
            _ => assembly = None,
        }
        Ok(())
    })?;
    // The table's index takes a twentieth of a byte for each key.
    memory.require(total.keys as u64 / 20)?;
    let Some(table) = assembly.map(|assembly| assembly.finish()).transpose()? else { return Ok(None) };
    let all =
        label_file.map(|file| file.finish(label_ends[label_ends.len() - 1])).transpose()?.unwrap_or_default();
    let labels = label_ends.windows(2).map(|ends| all.slice(ends[0]..ends[1])).collect();
    Ok(Some(Placed { table, labels, conflicts: conflicts.into_iter().sum() }))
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
        partition
            .entries()
            .try_for_each(|(key, label)| builder.insert_labelled(key, label))
            .map_err(ListError::from)?;
        new.drain_if_full(builder)?;
    }
    Ok(new)
}
