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
    pub(super) is_configured: bool,
    /// The server does not wait for the set, as it is optional or came after the start.
    pub(super) may_be_late: bool,
    status: Mutex<Status>,
    /// The set is configured, and has not been deleted.
    is_awaited: AtomicBool,
    /// Someone holds the set's write permit, perhaps under an earlier configuration.
    is_changing: Arc<AtomicBool>,
}

impl Feed {
    pub(super) fn new(name: SetName, config: SetConfig, is_configured: bool) -> Self {
        let (status, is_awaited) = (Status::new(name.clone(), config.edge).into(), is_configured.into());
        let (progress, is_changing, may_be_late) = (Arc::default(), Arc::default(), config.is_optional);
        Self { name, config, progress, is_configured, may_be_late, status, is_awaited, is_changing }
    }

    /// The same set under another configuration. What is known of its sources goes by their positions, so that
    /// is left behind.
    pub(super) fn reconfigured(&self, config: SetConfig, is_configured: bool) -> Self {
        let fresh = Self::new(self.name.clone(), config, is_configured);
        fresh.status().continue_from(&self.status());
        let (progress, is_changing) = (self.progress.clone(), self.is_changing.clone());
        Self {
            progress,
            is_changing,
            may_be_late: fresh.may_be_late || self.may_be_late || !self.config.is_declared,
            ..fresh
        }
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
