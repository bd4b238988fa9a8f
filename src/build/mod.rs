//! From a source or an upload to a snapshot, within a memory budget and off the request threads.

mod allowlists;
mod background;
mod candidate;
mod compress;
mod convert;
mod digest;
mod error;
mod fallback;
mod finish;
mod loader;
mod memory;
mod overruling;
mod roster;
mod sources;
mod spill;
mod staging;

pub(crate) use allowlists::{Allowlists, apply_allowlists};
pub(crate) use background::in_background;
pub(crate) use candidate::{Candidate, Part};
pub(crate) use digest::file_digest;
pub(crate) use error::LoadError;
pub(crate) use fallback::{Failure, Fallback};
pub(crate) use loader::{ListLimits, Loader, read_snapshot_file};
pub(crate) use sources::{OpenSource, load_or_keep, load_sources};
pub(crate) use spill::{SpillDir, difference, within_budget};

/// A time as reports give it, to the microsecond.
pub(crate) fn seconds(time: std::time::Duration) -> f64 {
    time.as_micros() as f64 / 1e6
}
