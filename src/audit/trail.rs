//! The line of a write that is under way, which several tasks may add to.

use std::sync::{Arc, Mutex};

use super::{AuditLog, Line};
use crate::sys::lock;

/// The line is written when the last clone ends. With no audit log, a trail is empty and does nothing.
#[derive(Clone, Default)]
pub(crate) struct Trail(Option<Arc<Unwritten>>);

struct Unwritten {
    log: Arc<AuditLog>,
    /// `None` if the request has turned out to be no write.
    line: Mutex<Option<Line>>,
}

impl Trail {
    pub(crate) fn new(log: &Arc<AuditLog>, line: Line) -> Self {
        Self(Some(Arc::new(Unwritten { log: log.clone(), line: Some(line).into() })))
    }

    pub(crate) fn is_on(&self) -> bool {
        self.0.is_some()
    }

    /// `add` runs only if there is a line.
    pub(crate) fn note(&self, add: impl FnOnce(&mut Line)) {
        if let Some(unwritten) = &self.0
            && let Some(line) = &mut *lock(&unwritten.line)
        {
            add(line);
        }
    }

    pub(crate) fn discard(&self) {
        self.0.iter().for_each(|unwritten| *lock(&unwritten.line) = None);
    }

    /// Ends this clone. If it is the last, this waits until the line is written.
    pub(crate) async fn finish(self) {
        if let Some(unwritten) = self.0.and_then(Arc::into_inner) {
            let line = lock(&unwritten.line).take();
            unwritten.log.append(Vec::from_iter(line)).await;
        }
    }
}

/// A task that is cancelled, or that panics, still leaves its line.
impl Drop for Unwritten {
    fn drop(&mut self) {
        if let Some(line) = lock(&self.line).take() {
            self.log.append_now(vec![line]);
        }
    }
}
