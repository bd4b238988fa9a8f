//! From a source or an upload to a snapshot, within a memory budget and off the request threads.

mod background;
mod digest;
mod error;
mod loader;
mod memory;
mod staging;

pub(crate) use background::in_background;
pub(crate) use digest::file_digest;
pub(crate) use error::LoadError;
pub(crate) use loader::{Candidate, ListLimits, Loader, read_snapshot_file};
pub(crate) use memory::{Budget, Reservation};

/// A time as reports give it, to the microsecond.
pub(crate) fn seconds(time: std::time::Duration) -> f64 {
    time.as_micros() as f64 / 1e6
}
