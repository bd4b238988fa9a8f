//! The Redis edge: parse, call, render.
//!
//! A connection works in rounds, each of which takes the commands that have arrived. `input` frames them.
//! `session` checks them and turns them into steps. `commit` makes all of the round's edits as one. Then
//! `execute` answers the steps in their order, each from the sets as the edits before it left them.

mod about;
mod audit;
mod command;
mod commit;
mod connection;
mod execute;
mod expiry;
mod failure;
mod handshake;
mod inline;
mod input;
mod names;
mod output;
mod saddex;
mod session;
mod step;
mod strings;
#[cfg(test)]
mod tests;
mod write;

use std::sync::Arc;

use arc_swap::ArcSwap;

use crate::server::Service;
pub(crate) use names::Names;

/// One listener. Its connections take up another [`Redis`] between two rounds.
pub(crate) struct RedisPort(ArcSwap<Redis>);

impl RedisPort {
    pub(crate) fn new(redis: Redis) -> Self {
        Self(ArcSwap::from_pointee(redis))
    }

    pub(crate) fn rename(&self, names: Names) {
        let Redis { ref service, is_on_loopback, has_strict_errors, .. } = **self.0.load();
        self.0.store(Redis { service: service.clone(), is_on_loopback, has_strict_errors, names }.into());
    }
}

/// What the connections to one listener share.
pub(crate) struct Redis {
    pub(crate) service: Arc<Service>,
    pub(crate) is_on_loopback: bool,
    /// A failed lookup or edit says `FAILED` in place of `ERR`.
    pub(crate) has_strict_errors: bool,
    pub(crate) names: Names,
}
