//! From partitions on disk to a snapshot on disk.

use std::io;

use super::Chunks;
use super::table::build_table;
use super::workers::within_budget;
use crate::bloom::{Filter, Shape};
use crate::budget::Reservation;
use crate::build::staging::IPV6_NETWORK_BYTES;
use crate::fks::Builder;
use crate::labels::{Conflicts, Numbering};
use crate::matching::Entries;
use crate::sample::Sample;
use crate::snapshot::{BuildOptions, KeyDigest, Meta, Snapshot};
use crate::source::{Phase, Progress};

/// Builds the snapshot of the keys in `chunks` and `builder`. The index of its networks will take
/// up to `index_bytes`.
pub(crate) fn build(
    chunks: Chunks,
    builder: Builder,
    numbering: &Numbering,
    options: BuildOptions,
    index_bytes: u64,
    memory: &mut Reservation,
    progress: &Progress,
) -> io::Result<(Snapshot, KeyDigest, Conflicts)> {
    let directory = chunks.directory.clone();
    let (list, digest, conflicts) = build_table(chunks, builder, numbering, memory, progress)?;
    progress.enter(Phase::Filtering);
    // `index_bytes` counts duplicates, so the number of distinct keys caps it.
    memory.require(list.table.index_bytes() + index_bytes.min(list.table.len() * IPV6_NETWORK_BYTES))?;
    let list = within_budget(memory, 0, || Ok(Entries::new(list, options.key_type)))?;
    memory.set(list.index_bytes());
    let meta = Meta::of(&list, digest, options);
    // Each thread fills its own copy of the filter.
    let filter = within_budget(memory, Shape::for_rate(meta.keys, meta.probe_rate()).bits / 8, || {
        let filter = meta.filter(&list.table)?;
        Filter::from_bytes(directory.keep(&filter.bytes()[..])?).ok_or(io::ErrorKind::InvalidData.into())
    })?;
    progress.enter(Phase::Sampling);
    let sample = within_budget(memory, 0, || {
        Sample::write(&list.table, options.sample_seed, directory.file()?, directory.file()?)
    })?;
    Ok((Snapshot::of_list(meta, list, filter, sample), digest, conflicts))
}
