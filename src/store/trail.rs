//! A walk forward through the files of format 2, and what must be confirmed at its end. No I/O.
//!
//! A whole entry counts if its parent is the file below it. A step counts only if that file counts too.

use std::sync::Arc;

use super::entry_file::EntryFile;
use super::{Head, Mark, StoreError};

pub(super) struct Trail {
    pub(super) head: Head,
    /// Those before `head`, from the one at which the walk began.
    files: Vec<File>,
    /// How many entries the writer of `head` passed unconfirmed.
    passed: u64,
    has_void: bool,
}

#[derive(Clone)]
pub(super) struct File {
    pub(super) mark: Mark,
    pub(super) etag: Option<String>,
}

impl From<&Head> for File {
    fn from(head: &Head) -> Self {
        Self { mark: head.entry.mark(), etag: head.etag.clone() }
    }
}

impl Trail {
    pub(super) fn new(head: Head) -> Self {
        Self { head, files: Vec::new(), passed: 0, has_void: false }
    }

    pub(super) fn generation(&self) -> u64 {
        self.head.entry.generation
    }

    pub(super) fn len(&self) -> u64 {
        self.files.len() as u64
    }

    /// Moves to the next file.
    pub(super) fn advance(&mut self, file: EntryFile) -> Result<(), StoreError> {
        let header = file.header()?;
        let has_parent = file.follows(header.parent, self.head.entry.nonce)?;
        self.files.push(File::from(&self.head));
        self.passed = header.passed;
        self.head.etag = file.etag.clone();
        let entry = &mut self.head.entry;
        if has_parent && header.is_whole() {
            *entry = Arc::new(file.entry()?);
        } else if has_parent && entry.base.is_some() {
            file.apply_to(Arc::make_mut(entry))?;
        } else {
            let generation = file.number;
            tracing::warn!(generation, "this log entry does not follow from the one before it, and is void");
            Arc::make_mut(entry).pass(&header);
            self.has_void = true;
        }
        Ok(())
    }

    /// What must still be in the log for a reader to believe `head`. The first file shows that nothing was
    /// trimmed. The last ones show that `head` was not written across a restore, on entries that it dropped.
    pub(super) fn to_confirm_by_reader(&self) -> Vec<File> {
        // A restore in the middle of the walk makes good entries look void, and leaves the dropped state.
        if self.has_void {
            return self.to_confirm_by_writer();
        }
        let Some((first, later)) = self.files.split_first() else { return vec![File::from(&self.head)] };
        let last = later.iter().rev().take((self.passed as usize).saturating_add(1));
        last.chain([first]).cloned().collect()
    }

    /// The same for a writer that has just created the entry after `head`.
    pub(super) fn to_confirm_by_writer(&self) -> Vec<File> {
        self.files.iter().cloned().chain([File::from(&self.head)]).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::{Batches, Entry, Step};

    #[test]
    fn a_walk_across_a_restore_must_confirm_the_dropped_entry() {
        let bridge = Some(Mark { generation: 1, nonce: 1 });
        let mut backup = Entry::default().successor(1);
        backup.base = Some(1);
        backup.bridge = bridge;
        let history = |nonces: [u32; 4]| {
            let mut entry = backup.clone();
            nonces.map(|nonce| {
                let step = Step::after(&entry, 0, nonce, &Batches::new());
                entry.take_step(&step).unwrap();
                EntryFile {
                    path: "step".into(),
                    number: step.generation,
                    bytes: step.to_bytes(),
                    etag: None,
                    memory: crate::testing::unlimited(),
                }
            })
        };
        let [dropped, ..] = history([20, 30, 40, 50]);
        let [_, restored @ ..] = history([121, 131, 141, 151]);
        let mut trail = Trail::new(Arc::new(backup).into());
        [dropped].into_iter().chain(restored).for_each(|file| trail.advance(file).unwrap());
        assert!(trail.to_confirm_by_reader().iter().any(|file| file.mark.nonce == 20));
    }
}
