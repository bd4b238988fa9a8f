//! The memory budget as a build meets it, with the errors that a build gives.

use std::sync::Arc;

use bytesize::ByteSize;

use crate::budget::{Budget, Reservation};
use crate::message::{Setting, message};
use crate::source::{ListError, Scratch};

impl Reservation {
    /// Resizes the reservation for a new version of a set, or fails if the budget has no room.
    pub(crate) fn require(&mut self, bytes: u64) -> Result<(), ListError> {
        if self.try_resize(bytes) {
            return Ok(());
        }
        let taken = ByteSize(self.budget().used().saturating_sub(self.bytes()));
        let bytes = ByteSize(bytes);
        Err(ListError::Memory(message!(
            "the new version needs at least {bytes} beside the {taken} that memberd takes already, which would pass {}: raise it, or shorten the list",
            Setting::MAX_MEMORY
        )))
    }
}

impl Scratch for Arc<Budget> {
    fn spare_bytes(&self) -> u64 {
        self.spare()
    }

    fn hold(&self, bytes: u64) -> Result<Box<dyn Send + Sync>, ListError> {
        if let Some(share) = self.try_reserve(bytes) {
            return Ok(Box::new(share));
        }
        Err(ListError::Memory(message!(
            "reading this file needs more memory than {} leaves: raise it, or give the list as text",
            Setting::MAX_MEMORY
        )))
    }
}
