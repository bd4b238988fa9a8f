//! The memory of rules or keys that wait for more of their list.

use crate::source::{ListError, Scratch};

const STEP_BYTES: usize = 1 << 20;

pub(super) struct HeldMemory<'a> {
    scratch: &'a dyn Scratch,
    bytes: usize,
    shares: Vec<Box<dyn Send + Sync>>,
}

impl<'a> HeldMemory<'a> {
    pub(super) fn new(scratch: &'a dyn Scratch) -> Self {
        Self { scratch, bytes: 0, shares: Vec::new() }
    }

    pub(super) fn add(&mut self, bytes: usize) -> Result<(), ListError> {
        self.bytes += bytes;
        while self.bytes / STEP_BYTES > self.shares.len() {
            self.shares.push(self.scratch.hold(STEP_BYTES as u64)?);
        }
        Ok(())
    }
}
