//! What a download holds until its client has taken the last byte.
//!
//! The version that it began with goes on counting by itself. So slow downloads, with edits between them,
//! could fill the memory. They are refused before that would keep out an edit.

use std::ops::Range;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use tokio::time::Instant;

use super::{Catalog, Error, lock};
use crate::budget::Reservation;
use crate::edits::{Edits, Time};
use crate::set::Live;

/// For the pieces that are on their way to the client.
const BUFFER_BYTES: u64 = 256 << 10;
/// So many downloads get their buffers however full the memory is.
const ASSURED_LEASES: usize = 8;
/// Tidying gets this long after it has waited for a download. Otherwise downloads that follow each other
/// would stop it for ever.
const TIME_TO_TIDY: Duration = Duration::from_secs(30);

/// The versions of one set's edits that tidying waits for. A copy of what a download keeps would free nothing.
#[derive(Default)]
pub(super) struct Spared(Mutex<Versions>);

#[derive(Default)]
struct Versions {
    kept: Vec<Weak<Edits>>,
    last_waited: Option<Instant>,
}

impl Spared {
    fn offer(&self, edits: &Arc<Edits>) {
        let mut versions = lock(&self.0);
        versions.kept.retain(|edits| edits.strong_count() > 0);
        if versions.last_waited.is_none_or(|at| at.elapsed() >= TIME_TO_TIDY) {
            versions.kept.push(Arc::downgrade(edits));
        }
    }

    /// Whether those `runs` of `edits` need sweeping or packing, which must wait for a download.
    pub(super) fn puts_off_tidying(&self, edits: &Edits, runs: Range<usize>, now: Time) -> bool {
        let mut versions = lock(&self.0);
        let mut kept = versions.kept.iter().filter_map(Weak::upgrade);
        let is_shared = edits.is_large() && kept.any(|kept| kept.shares_any(edits, runs.clone()));
        let waits = is_shared && edits.is_untidy(runs, now);
        if waits {
            versions.last_waited = Some(Instant::now());
        }
        waits
    }
}

pub(crate) struct Lease {
    _buffers: Reservation,
    _one_of: Arc<()>,
    _edits: Option<Arc<Edits>>,
}

impl Catalog {
    /// For a download that keeps `live`, which is a version of `set`, edits and all.
    pub(crate) fn lease(&self, set: &str, live: &Live) -> Result<Lease, Error> {
        self.check_room_to_keep(live.edits.size_bytes())?;
        let lease = self.lease_of(BUFFER_BYTES + live.edits.index_bytes())?;
        let edits = Arc::new(live.edits.clone());
        self.set(set)?.spared.offer(&edits);
        Ok(Lease { _edits: Some(edits), ..lease })
    }

    /// For a download that keeps only what has a reservation of its own.
    pub(crate) fn lease_buffers(&self) -> Result<Lease, Error> {
        self.lease_of(BUFFER_BYTES)
    }

    /// Whether a download may come to be the only holder of `bytes`. The first always may, since a backup
    /// must work when the memory is full.
    pub(super) fn check_room_to_keep(&self, bytes: u64) -> Result<(), Error> {
        let is_first = Arc::strong_count(&self.leases) == 1;
        let fits = is_first || bytes == 0 || self.memory.spare() >= bytes + self.room_for_edits();
        fits.then_some(()).ok_or(Error::NoMemoryForDownload)
    }

    fn lease_of(&self, bytes: u64) -> Result<Lease, Error> {
        let buffers = match Arc::strong_count(&self.leases) {
            ..=ASSURED_LEASES => Some(self.memory.reserve().take(bytes)),
            _ => self.memory.try_reserve(bytes),
        };
        let buffers = buffers.ok_or(Error::NoMemoryForDownload)?;
        Ok(Lease { _buffers: buffers, _one_of: self.leases.clone(), _edits: None })
    }
}
