//! Every way in which a set gets a list: sources and their watching, uploads, allowlists, guards, rollbacks
//! and deletes.
//!
//! This is a client of the replica. It decides against the log's newest state, asks the replica to commit, and
//! decides again if another writer has changed the set meanwhile. `review` and `guards` do the deciding, with
//! no I/O. Whatever fails before the commit, the old list keeps serving.

mod allowlists;
mod audit;
mod compare;
mod config;
mod delete;
mod error;
mod feed;
mod guards;
mod keep;
mod outcome;
mod parts;
mod permit;
mod precondition;
mod propose;
mod protection;
mod publish;
mod ranges;
mod rebuild;
mod reconfigure;
mod registry;
mod request;
mod review;
mod rollback;
mod start;
mod start_empty;
mod stats;
mod status;
#[cfg(test)]
mod tests;
mod watch;

pub(crate) use config::{SetConfig, SetConfigs, Settings};
pub(crate) use delete::delete;
pub(crate) use error::Error;
use feed::Feed;
pub(crate) use guards::Guards;
#[cfg(test)]
pub(crate) use outcome::Outcome;
pub(crate) use outcome::Timestamp;
pub(crate) use permit::WritePermit;
pub(crate) use precondition::{Precondition, Versions};
pub(crate) use rebuild::{Input, rebuild};
pub(crate) use reconfigure::{add_and_change, drop_others};
pub(crate) use registry::Feeds;
pub(crate) use request::Rebuild;
pub(crate) use rollback::{Rollback, roll_back};
pub(crate) use start::{rebuild_all, start};
pub(crate) use stats::{FeedStats, TrackedStats, feed_stats};
