//! Counting memory before it is taken, so that work is refused and the process is not killed.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytesize::ByteSize;

use crate::message::{Setting, message};
use crate::source::{ListError, Scratch};

pub(crate) struct Budget {
    limit: Option<u64>,
    used: AtomicU64,
}

/// A share of a budget, given back on drop.
pub(crate) struct Reservation {
    budget: Arc<Budget>,
    bytes: u64,
}

impl Budget {
    /// `overhead` is spoken for from the start.
    pub(crate) fn new(limit: Option<u64>, overhead: u64) -> Arc<Self> {
        Arc::new(Self { limit, used: overhead.into() })
    }

    pub(crate) fn limit(&self) -> Option<u64> {
        self.limit
    }

    pub(crate) fn used(&self) -> u64 {
        self.used.load(Ordering::Relaxed)
    }

    pub(crate) fn reserve(self: &Arc<Self>) -> Reservation {
        Reservation { budget: self.clone(), bytes: 0 }
    }
}

impl Reservation {
    pub(crate) fn bytes(&self) -> u64 {
        self.bytes
    }

    pub(crate) fn budget(&self) -> &Arc<Budget> {
        &self.budget
    }

    /// The most that it could be resized to now.
    pub(crate) fn available(&self) -> u64 {
        self.bytes.saturating_add(self.budget.spare_bytes())
    }

    /// False, and no change, if growing to `bytes` would pass the limit.
    #[must_use]
    pub(crate) fn try_resize(&mut self, bytes: u64) -> bool {
        let limit = if bytes > self.bytes { self.budget.limit } else { None };
        let resized = |used: u64| {
            (used - self.bytes).checked_add(bytes).filter(|&total| total <= limit.unwrap_or(u64::MAX))
        };
        let granted = self.budget.used.fetch_update(Ordering::Relaxed, Ordering::Relaxed, resized).is_ok();
        if granted {
            self.bytes = bytes;
        }
        granted
    }

    /// Resizes for a new version of a set.
    pub(crate) fn require(&mut self, bytes: u64) -> Result<(), ListError> {
        if self.try_resize(bytes) {
            return Ok(());
        }
        let taken = ByteSize(self.budget.used().saturating_sub(self.bytes));
        let bytes = ByteSize(bytes);
        Err(ListError::Memory(message!(
            "the new version needs at least {bytes} beside the {taken} that memberd takes already, which would pass {}: raise it, or shorten the list",
            Setting::MAX_MEMORY
        )))
    }

    /// Counts memory that has been taken already, even past the limit.
    pub(crate) fn set(&mut self, bytes: u64) {
        self.budget.used.fetch_add(bytes.saturating_sub(self.bytes), Ordering::Relaxed);
        self.bytes = self.bytes.max(bytes);
        self.shrink_to(bytes);
    }

    pub(crate) fn shrink_to(&mut self, bytes: u64) {
        let freed = self.bytes.saturating_sub(bytes);
        self.budget.used.fetch_sub(freed, Ordering::Relaxed);
        self.bytes -= freed;
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.shrink_to(0);
    }
}

impl Scratch for Arc<Budget> {
    fn spare_bytes(&self) -> u64 {
        self.limit.map_or(u64::MAX, |limit| limit.saturating_sub(self.used()))
    }

    fn hold(&self, bytes: u64) -> Result<Box<dyn Send + Sync>, ListError> {
        let mut share = self.reserve();
        if share.try_resize(bytes) {
            return Ok(Box::new(share));
        }
        Err(ListError::Memory(message!(
            "reading this file needs more memory than {} leaves: raise it, or give the list as text",
            Setting::MAX_MEMORY
        )))
    }
}
