//! One set as the feeds know it: its configuration, and how its changes have gone.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};

use super::config::SetConfig;
use super::status::Status;
use crate::set::SetName;
use crate::source::Progress;
use crate::sys::lock;

pub(super) struct Feed {
    pub(super) name: SetName,
    pub(super) config: SetConfig,
    pub(super) progress: Arc<Progress>,
    status: Mutex<Status>,
    /// The set is configured, and has not been deleted.
    is_awaited: AtomicBool,
    /// Someone holds the set's write permit.
    is_changing: AtomicBool,
}

impl Feed {
    pub(super) fn new(name: SetName, config: SetConfig, is_configured: bool) -> Self {
        let (status, is_awaited) = (Status::new(name.clone(), config.edge).into(), is_configured.into());
        Self { name, config, progress: Arc::default(), status, is_awaited, is_changing: false.into() }
    }

    pub(super) fn status(&self) -> MutexGuard<'_, Status> {
        lock(&self.status)
    }

    pub(super) fn is_changing(&self) -> bool {
        self.is_changing.load(Ordering::Acquire)
    }

    /// Returns the value from before.
    pub(super) fn set_changing(&self, is_changing: bool) -> bool {
        self.is_changing.swap(is_changing, Ordering::AcqRel)
    }

    /// Whether the set's absence from the log means "not yet", and not "no such set".
    pub(super) fn is_expected(&self) -> bool {
        self.is_awaited.load(Ordering::Acquire) || self.is_changing()
    }

    /// Whether the set is to be created empty, should the log lack it.
    pub(super) fn is_to_start_empty(&self) -> bool {
        self.config.start_empty && self.is_expected()
    }

    /// Whether there is a change, or a failed change, to tell of.
    pub(super) fn has_news(&self) -> bool {
        self.is_changing() || self.status().last_rebuild.is_some()
    }

    pub(super) fn note_deleted(&self) {
        self.is_awaited.store(false, Ordering::Release);
        self.status().clear();
    }
}
