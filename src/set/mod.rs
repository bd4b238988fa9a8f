//! What a reader sees: one version of a set, and the one lookup. Nothing here locks or awaits.

mod lookup;

use std::sync::Arc;

pub(crate) use lookup::{Answer, LookupError, Method, Query};

use crate::build::Reservation;
use crate::snapshot::Snapshot;
use crate::store::SetRecord;

/// A version in service.
pub(crate) struct Live {
    pub(crate) snapshot: Snapshot,
    /// The version and δ as replies spell them, made once.
    pub(crate) version_text: [u8; 16],
    pub(crate) delta_text: String,
    /// What the log said of the set when this version went live.
    pub(crate) record: SetRecord,
    pub(crate) memory: Arc<Reservation>,
}

impl Live {
    pub(crate) fn new(snapshot: Snapshot, memory: Arc<Reservation>, record: SetRecord) -> Self {
        Self {
            version_text: snapshot.meta.version.digits(),
            delta_text: snapshot.meta.delta.to_string(),
            snapshot,
            record,
            memory,
        }
    }
}
