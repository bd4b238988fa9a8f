//! One server's copy of the sets that the log describes.
//!
//! `machine` decides what is served, and does no I/O. `driver` is the one task that owns the machine and the
//! log. Everyone else holds a [`Replica`], reads its [`View`] with no lock, and sends the driver messages.
//!
//! Time, randomness, threads and the store are all handed in, so that the simulator can run this code.

mod driver;
mod edit;
mod error;
mod group;
mod handle;
mod load_edits;
mod load_list;
mod machine;
mod message;
mod pacer;
mod polls;
mod queue;
mod settings;
mod transaction;
mod upkeep;

pub(crate) use driver::start;
pub(crate) use edit::{EditOutcome, edit, edit_sets, editable, forget_all, is_cause_of};
pub(crate) use error::{Error, ErrorReport};
pub(crate) use handle::{CATCH_UP_TIMEOUT, MAX_PUBLISH_TIME, Replica, VISIBLE_TIMEOUT};
pub(crate) use load_list::{Loaded, download};
#[cfg(test)]
pub(crate) use machine::Served;
pub(crate) use machine::{Filter, FilterCache, SetState, Usage, View};
pub(crate) use message::Observer;
pub(crate) use pacer::Pacer;
pub(crate) use settings::{Dependencies, Selection, SetOptions, Settings};
pub(crate) use transaction::{Replay, SetEdits};
