//! The right to change a set, which one task on a replica has at a time.
//!
//! A claim is no lock: a second request is refused at once, and lookups and the follower ignore it.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::{Catalog, Error, Slot};
use crate::set::SetName;

const RETRY_PAUSE: Duration = Duration::from_millis(50);

pub(crate) struct Claim {
    pub(super) catalog: Arc<Catalog>,
    pub(super) slot: Arc<Slot>,
    /// Nobody awaits the outcome, so even a set that never came to be must stay to show it.
    pub(crate) unattended: bool,
}

impl Claim {
    /// The set need not exist yet.
    pub(crate) fn new(catalog: &Arc<Catalog>, name: &SetName) -> Result<Self, Error> {
        let slot = catalog.replica.slots.claim(name)?;
        slot.progress.start(None);
        Ok(Self { catalog: catalog.clone(), slot, unattended: false })
    }

    /// For changes that memberd starts itself, which have nobody to try again.
    pub(super) async fn when_free(catalog: &Arc<Catalog>, name: &SetName) -> Result<Self, Error> {
        loop {
            match Self::new(catalog, name) {
                Err(Error::Busy) => tokio::time::sleep(RETRY_PAUSE).await,
                claimed => return claimed,
            }
        }
    }

    /// Refuses a set whose source cannot be read on request.
    pub(crate) fn check_source(&self) -> Result<(), Error> {
        self.slot.config.can_be_read_again().then_some(()).ok_or(Error::NoSource)
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.slot.claimed.store(false, Ordering::Release);
        if !self.unattended {
            self.catalog.replica.slots.remove_if_unused(&self.slot);
        }
    }
}
