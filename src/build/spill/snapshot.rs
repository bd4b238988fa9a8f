//! From a list on disk to a snapshot on disk.

use std::io;

use super::SpillDir;
use super::workers::within_budget;
use crate::bloom::{Filter, Shape};
use crate::budget::Reservation;
use crate::build::staging::IPV6_NETWORK_BYTES;
use crate::labels::Labelled;
use crate::matching::Entries;
use crate::sample::Sample;
use crate::snapshot::{BuildOptions, KeyDigest, Meta, Snapshot};
use crate::source::{Phase, Progress};

/// Builds the rest of the snapshot of `list`. The structures that match its patterns will take up to
/// `pattern_bytes`.
pub(crate) fn complete(
    list: Labelled,
    digest: KeyDigest,
    options: BuildOptions,
    pattern_bytes: u64,
    directory: &SpillDir,
    memory: &mut Reservation,
    progress: &Progress,
) -> io::Result<Snapshot> {
    progress.enter(Phase::Filtering);
    // `pattern_bytes` counts duplicates, so the number of distinct keys caps it.
    memory.require(list.index.derived_bytes() + pattern_bytes.min(list.index.len() * IPV6_NETWORK_BYTES))?;
    let list = within_budget(memory, 0, || Ok(Entries::new(list, options.key_type)))?;
    memory.set(list.derived_bytes());
    let meta = Meta::of(&list, digest, options);
    // Each thread fills its own copy of the filter.
    let filter_bytes = Shape::for_rate(meta.keys, meta.probe_rate()).bits / 8;
    let build_filter = || {
        let filter = meta.filter(&list.index)?;
        Filter::from_bytes(directory.keep(&filter.bytes()[..])?).ok_or(io::ErrorKind::InvalidData.into())
    };
    let filter =
        (!options.no_filter).then(|| within_budget(memory, filter_bytes, build_filter)).transpose()?;
    progress.enter(Phase::Sampling);
    let sample = within_budget(memory, 0, || {
        Sample::write(&list.index, options.sample_seed, directory.file()?, directory.file()?)
    })?;
    Ok(Snapshot::of_list(meta, list, filter, sample))
}
