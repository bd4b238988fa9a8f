//! How a replica is configured, and what it uses of the world.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use crate::budget::Budget;
use crate::log::{Compaction, Retention};
use crate::message::Edge;
use crate::set::SetName;
use crate::store::Store;
use crate::sys::Platform;

#[derive(Clone, Default)]
pub(crate) struct Settings {
    pub(crate) poll: Duration,
    pub(crate) mmap: bool,
    pub(crate) max_stale: Option<Duration>,
    /// False for a replica that only follows, and may have no right to write.
    pub(crate) writes_to_store: bool,
    pub(crate) compaction: Compaction,
    pub(crate) retention: Retention,
}

/// Which sets a replica serves, and how. Unlike [`Settings`], this can change while the replica runs.
#[derive(Clone, Default)]
pub(crate) struct Selection {
    pub(crate) sets: BTreeMap<SetName, SetOptions>,
    /// The options of the sets that are not in `sets`.
    pub(crate) other_sets: SetOptions,
    /// The only sets that this replica loads or changes. `None` means all sets.
    pub(crate) only_sets: Option<BTreeSet<SetName>>,
    /// The sets that have left the configuration since the start.
    pub(crate) dropped: BTreeSet<SetName>,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct SetOptions {
    /// Where the set was described, which decides how its messages spell a setting.
    pub(crate) edge: Edge,
    pub(crate) approximate_only: bool,
    /// The exceptions are protected here, even before the log says so.
    pub(crate) protects_exceptions: bool,
}

impl Selection {
    pub(crate) fn serves(&self, name: &str) -> bool {
        self.only_sets.as_ref().is_none_or(|only| only.contains(name)) && !self.dropped.contains(name)
    }

    pub(crate) fn options(&self, name: &SetName) -> SetOptions {
        *self.sets.get(name).unwrap_or(&self.other_sets)
    }
}

pub(crate) struct Dependencies {
    pub(crate) store: Store,
    pub(crate) platform: Arc<dyn Platform>,
    pub(crate) memory: Arc<Budget>,
}
