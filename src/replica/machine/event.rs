//! What the machine is told, and what it asks its driver to do.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::layer::{Backlog, Layer};
use crate::budget::Reservation;
use crate::edits::Time;
use crate::log::{Lineage, SetRecord, State};
use crate::replica::error::ErrorReport;
use crate::replica::settings::Selection;
use crate::set::{List, Live, SetName};
use crate::store::StoreError;

#[derive(Clone, Copy)]
pub(crate) struct Now {
    pub(crate) monotonic: Instant,
    pub(crate) wall: Time,
}

pub(crate) enum Event {
    /// A poll or a commit has shown that at the time `began`, the log had nothing after `log`.
    /// `written` is the list that this replica has just committed.
    Advanced {
        log: State,
        lineage: Lineage,
        began: Instant,
        written: Option<(SetName, Arc<List>)>,
    },
    PollFailed(StoreError),
    Finished(Ticket, Outcome),
    Selected(Selection),
    /// It is time to free the memory of the expired edits of `sets`. `is_editing` says that commits are under way.
    Tick {
        sets: Vec<SetName>,
        round: usize,
        is_editing: bool,
    },
}

/// The driver carries these out in their order.
pub(crate) enum Effect {
    Start(Ticket, Task),
    Cancel(Ticket),
    /// Asks the requests that wait for their edits to let go of old versions.
    AskForRoom,
    /// Frees a version once its readers have finished, and not on a request's thread.
    Retire(Arc<Live>),
    Deleted(SetName),
    /// The log has been replaced, as by a restore.
    Replaced,
    /// Comes before `Serve`, so that a restart never serves anything older than was being served.
    SaveCache,
    /// Shows the machine's view to the readers.
    Serve,
}

/// Names one run of a task. The machine ignores the outcome of a run that it has cancelled.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Ticket {
    pub(crate) set: SetName,
    pub(super) number: u64,
}

pub(crate) enum Task {
    /// Loads the live version of `record`. If that fails, it loads the live version of `fallback`.
    List {
        record: Arc<SetRecord>,
        fallback: Option<Arc<SetRecord>>,
        is_first: bool,
    },
    Layer(Box<Backlog>),
    /// Waits for the memory with which those runs of the layer can be packed.
    Room {
        runs: Range<usize>,
        bytes: u64,
    },
}

pub(crate) enum Outcome {
    List(Arc<List>),
    ListFailed { failure: Failure, fallback: Option<(Arc<List>, Arc<SetRecord>)> },
    Layer(Layer),
    LayerFailed(Failure),
    Room { runs: Range<usize>, memory: Option<Reservation> },
}

pub(crate) struct Failure {
    pub(crate) error: ErrorReport,
    /// How long to wait before the same load is tried again.
    pub(crate) pause: Duration,
}
