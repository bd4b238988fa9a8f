//! From staged entries to the snapshot of their list, in either layout, in memory or on disk.

use std::io;

use super::spill;
use super::staging::{Staged, Stager};
use crate::budget::Reservation;
use crate::key::KeyType;
use crate::labels::{Conflicts, Labelled, Numbering};
use crate::output::Spool;
use crate::snapshot::{BuildOptions, KeyDigest, Snapshot};
use crate::source::{ListError, Progress};
use crate::sys::Buffer;

pub(super) struct Built {
    /// It has no exceptions.
    pub(super) snapshot: Snapshot,
    pub(super) digest: KeyDigest,
    pub(super) conflicts: Conflicts,
    pub(super) memory: Reservation,
}

impl Stager {
    pub(super) fn build(
        self,
        numbering: &Numbering,
        options: BuildOptions,
        progress: &Progress,
    ) -> io::Result<Built> {
        let Self { staged, mut memory, spill_dir, pattern_bytes, .. } = self;
        let (Some(directory), true) = (spill_dir, staged.is_on_disk()) else {
            return build_in_memory(staged, numbering, options, memory);
        };
        let (list, digest, conflicts) = match staged {
            Staged::Table { builder, spilled } => {
                let chunks = spilled.expect("the keys are on disk");
                spill::build_table(chunks, builder, numbering, &mut memory, progress)?
            }
            Staged::Sorted(sorter) => {
                spill::build_sorted(sorter, numbering, &directory, &mut memory, progress)?
            }
        };
        let pattern_bytes =
            if matches!(options.key_type, KeyType::Ip | KeyType::Url) { pattern_bytes } else { 0 };
        let snapshot =
            spill::complete(list, digest, options, pattern_bytes, &directory, &mut memory, progress)?;
        Ok(Built { snapshot, digest, conflicts, memory })
    }
}

fn build_in_memory(
    staged: Staged,
    numbering: &Numbering,
    options: BuildOptions,
    memory: Reservation,
) -> io::Result<Built> {
    let complete = |list: Labelled| {
        let digest = KeyDigest::of(&list.index);
        Snapshot::build(list, digest, options).map(|snapshot| (snapshot, digest))
    };
    let ((snapshot, digest), conflicts) = match staged {
        Staged::Table { builder, .. } => {
            let built = Labelled::build_beside(builder, numbering, |table| complete(table.into()));
            let (list, conflicts, unlabelled) = built.map_err(ListError::from)?;
            (unlabelled.map(|(snapshot, digest)| (snapshot.with_labels_of(list), digest))?, conflicts)
        }
        Staged::Sorted(sorter) => {
            let (list, conflicts) =
                Labelled::of_sorted(sorter.build(drop)?, numbering, Spool::new(None), Buffer::zeroed)?;
            (complete(list)?, conflicts)
        }
    };
    Ok(Built { snapshot, digest, conflicts, memory })
}
