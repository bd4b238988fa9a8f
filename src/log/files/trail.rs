//! A walk forward through the files of format 2, and what must be confirmed at its end. No I/O.
//!
//! A manifest counts if its parent is the file below it. A delta entry counts only if that file counts too.

use super::entry_file::EntryFile;
use super::head::Head;
use crate::log::generation::{EntryId, Generation};
use crate::store::StoreError;

pub(super) struct Trail {
    pub(super) head: Head,
    /// The files before `head`, from the file at which the walk began.
    files: Vec<File>,
    /// How many entries the writer of `head` passed unconfirmed.
    passed: u64,
    has_orphan: bool,
}

#[derive(Clone)]
pub(super) struct File {
    pub(super) id: EntryId,
    pub(super) etag: Option<String>,
}

impl From<&Head> for File {
    fn from(head: &Head) -> Self {
        Self { id: head.state.id(), etag: head.etag.clone() }
    }
}

impl Trail {
    pub(super) fn new(head: Head) -> Self {
        Self { head, files: Vec::new(), passed: 0, has_orphan: false }
    }

    pub(super) fn generation(&self) -> Generation {
        self.head.state.generation
    }

    pub(super) fn len(&self) -> u64 {
        self.files.len() as u64
    }

    /// Moves to the next file.
    pub(super) fn advance(&mut self, file: EntryFile) -> Result<(), StoreError> {
        let header = file.header()?;
        let has_parent = file.follows(header.parent, self.head.state.nonce)?;
        self.files.push(File::from(&self.head));
        self.passed = header.passed;
        self.head.etag = file.etag.clone();
        let state = &mut self.head.state;
        if has_parent && header.is_manifest() {
            *state = file.state()?;
        } else if has_parent && state.manifest.is_some() {
            file.apply_to(state)?;
        } else {
            warn_of_orphan(file.number);
            (state.generation, state.nonce, state.parent) = (header.generation, header.nonce, header.parent);
            state.manifest = None;
            self.has_orphan = true;
        }
        Ok(())
    }

    /// What must still be in the log for a reader to believe `head`. The first file shows that nothing was
    /// trimmed. The last files show that `head` was not written across a restore, on entries that it dropped.
    pub(super) fn to_confirm_by_reader(&self) -> Vec<File> {
        // A restore in the middle of the walk makes good entries look orphaned, and leaves the dropped state.
        if self.has_orphan {
            return self.to_confirm_by_writer();
        }
        let Some((first, later)) = self.files.split_first() else { return vec![File::from(&self.head)] };
        let last = later.iter().rev().take((self.passed as usize).saturating_add(1));
        last.chain([first]).cloned().collect()
    }

    /// What must still be in the log for a writer that has just created the entry after `head`.
    pub(super) fn to_confirm_by_writer(&self) -> Vec<File> {
        self.files.iter().cloned().chain([File::from(&self.head)]).collect()
    }
}

pub(super) fn warn_of_orphan(generation: Generation) {
    let generation = generation.0;
    tracing::warn!(generation, "this log entry does not follow from the one before it, and is orphaned");
}
