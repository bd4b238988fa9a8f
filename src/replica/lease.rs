//! What a download holds until its client has taken the last byte.
//!
//! The version that a download began with goes on counting against the budget. So slow downloads, with edits
//! between them, could fill the memory. A download is refused before it would keep out an edit.

use std::sync::Arc;

use tokio::time::Instant;

use super::error::Error;
use super::handle::Replica;
use crate::budget::Reservation;
use crate::edits::Edits;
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

impl Lease {
    /// For a download that keeps `live`, which is a version of `set`, with its edits.
    pub(crate) fn of_version(replica: &Replica, set: &str, live: &Live) -> Result<Self, Error> {
        check_room_to_keep(replica, live.edits.size_bytes())?;
        let lease = Self::new(replica, BUFFER_BYTES + live.edits.index_bytes())?;
        let edits = Arc::new(live.edits.clone());
        if let Some(set) = replica.view().set(set) {
            set.usage().spared.offer(&edits, Instant::now());
        }
        Ok(Self { _edits: Some(edits), ..lease })
    }

    /// For a download that keeps only what has a reservation of its own.
    pub(crate) fn of_buffers(replica: &Replica) -> Result<Self, Error> {
        Self::new(replica, BUFFER_BYTES)
    }

    fn new(replica: &Replica, bytes: u64) -> Result<Self, Error> {
        let buffers = match Arc::strong_count(replica.downloads()) {
            ..=ASSURED_LEASES => replica.memory().reserve().take(bytes),
            _ => replica.memory().try_reserve(bytes).ok_or(Error::NoMemoryForDownload)?,
        };
        Ok(Self { _buffers: buffers, _one_of: replica.downloads().clone(), _edits: None })
    }
}

/// Fails unless a download may come to be the only holder of `bytes`. The first download always may, since a
/// backup must work when the memory is full.
pub(super) fn check_room_to_keep(replica: &Replica, bytes: u64) -> Result<(), Error> {
    let is_first = Arc::strong_count(replica.downloads()) == 1;
    let fits = is_first || bytes == 0 || replica.memory().spare() >= bytes + replica.view().room_for_edits;
    fits.then_some(()).ok_or(Error::NoMemoryForDownload)
}
