//! The numbers and IDs of the log's entries.

use serde::{Deserialize, Serialize};

/// The number of a log entry. The empty log has the default generation, 0.
pub(crate) type Generation = u64;

/// Names one log entry. A restore can reuse a generation, but not together with its nonce.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct EntryId {
    pub(crate) generation: Generation,
    pub(crate) nonce: u32,
}
