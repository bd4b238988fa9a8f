//! What a download holds until its client has taken the last byte.
//!
//! The version that a download began with goes on counting against the budget. So slow downloads, with edits
//! between them, could fill the memory. A download is refused before it would keep out an edit.

use std::sync::Arc;

use tokio::time::Instant;

use crate::budget::Reservation;
use crate::edits::Edits;
use crate::replica::{Error, Replica};
use crate::set::Live;

/// The memory for the pieces that are on their way to the client.
const BUFFER_BYTES: u64 = 256 << 10;
/// So many downloads get their buffers however full the memory is.
const ASSURED_LEASES: usize = 8;

pub(crate) struct Lease {
    _buffers: Reservation,
    _one_of: Arc<()>,
    _edits: Option<Arc<Edits>>,
}

/// The downloads that are under way.
pub(crate) struct Downloads {
    pub(super) replica: Arc<Replica>,
    /// Each lease holds a clone.
    count: Arc<()>,
}

impl Downloads {
    pub(crate) fn new(replica: Arc<Replica>) -> Self {
        Self { replica, count: Arc::default() }
    }

    /// For a download that keeps `live`, which is a version of `set`, with its edits.
    pub(crate) fn lease_version(&self, set: &str, live: &Live) -> Result<Lease, Error> {
        self.check_room_to_keep(live.edits.size_bytes())?;
        let lease = self.lease(BUFFER_BYTES + live.edits.index_bytes())?;
        let edits = Arc::new(live.edits.clone());
        if let Some(set) = self.replica.view().set(set) {
            set.usage().spared.offer(&edits, Instant::now());
        }
        Ok(Lease { _edits: Some(edits), ..lease })
    }

    /// For a download that keeps only what has a reservation of its own.
    pub(crate) fn lease_buffers(&self) -> Result<Lease, Error> {
        self.lease(BUFFER_BYTES)
    }

    fn lease(&self, bytes: u64) -> Result<Lease, Error> {
        let memory = self.replica.memory();
        let buffers = match Arc::strong_count(&self.count) {
            ..=ASSURED_LEASES => memory.reserve().take(bytes),
            _ => memory.try_reserve(bytes).ok_or(Error::NoMemoryForDownload)?,
        };
        Ok(Lease { _buffers: buffers, _one_of: self.count.clone(), _edits: None })
    }

    /// Fails unless a download may come to be the only holder of `bytes`. The first download always may, since
    /// a backup must work when the memory is full.
    pub(super) fn check_room_to_keep(&self, bytes: u64) -> Result<(), Error> {
        let is_first = Arc::strong_count(&self.count) == 1;
        let has_room = self.replica.memory().spare() >= bytes + self.replica.view().room_for_edits;
        if is_first || bytes == 0 || has_room { Ok(()) } else { Err(Error::NoMemoryForDownload) }
    }
}
