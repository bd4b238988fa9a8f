//! From a sorter on disk to sorted keys on disk.

use std::io;

use super::workers::within_budget;
use super::{SpillDir, SpillFile};
use crate::budget::Reservation;
use crate::labels::{Conflicts, Labelled, Numbering, census_bytes};
use crate::output::Spool;
use crate::snapshot::KeyDigest;
use crate::sorted::Sorter;
use crate::source::{Phase, Progress};

/// `memory` must already count the sorter's peak.
pub(crate) fn build_sorted(
    sorter: Sorter<SpillFile>,
    numbering: &Numbering,
    directory: &SpillDir,
    memory: &mut Reservation,
    progress: &Progress,
) -> io::Result<(Labelled, KeyDigest, Conflicts)> {
    progress.enter(Phase::Merging);
    let sorted = sorter.build(|share| progress.reach(share))?;
    progress.enter(Phase::Placing);
    let label_bytes = sorted.labels.iter().map(|piece| piece.len() as u64).sum();
    memory.require(sorted.sequence.derived_bytes() + census_bytes(sorted.sequence.len(), label_bytes))?;
    within_budget(memory, 0, || {
        let scratch = Spool::new(Some(directory.file()?));
        let (list, conflicts) = Labelled::of_sorted(sorted, numbering, scratch, |_| directory.file())?;
        let digest = KeyDigest::of(&list.index);
        Ok((list, digest, conflicts))
    })
}
