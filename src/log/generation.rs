//! The numbers and IDs of the log's entries.

use std::fmt;
use std::ops::{Add, Sub};

use serde::{Deserialize, Serialize};

/// The number of a log entry. Its arithmetic saturates, since a damaged file can hold any number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Generation(pub(crate) u64);

/// Names one log entry. A restore can reuse a generation, but not together with its nonce.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct EntryId {
    pub(crate) generation: Generation,
    pub(crate) nonce: u32,
}

impl Generation {
    /// The generation of the empty log, which comes before every entry.
    pub(crate) const EMPTY: Self = Self(0);
}

impl Add<u64> for Generation {
    type Output = Self;

    fn add(self, entries: u64) -> Self {
        Self(self.0.saturating_add(entries))
    }
}

impl Sub<u64> for Generation {
    type Output = Self;

    fn sub(self, entries: u64) -> Self {
        Self(self.0.saturating_sub(entries))
    }
}

/// The number of entries between two generations.
impl Sub for Generation {
    type Output = u64;

    fn sub(self, earlier: Self) -> u64 {
        self.0.saturating_sub(earlier.0)
    }
}

impl fmt::Display for Generation {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}
