//! The Redis edge: parse, call, render.
//!
//! A connection works in rounds, each of which takes the commands that have arrived. `input` frames them.
//! `session` checks them and turns them into steps. `commit` makes all of the round's edits as one. Then
//! `execute` answers the steps in their order, each from the sets as the edits before it left them.

mod about;
mod command;
mod commit;
mod connection;
mod execute;
mod failure;
mod handshake;
mod inline;
mod input;
mod output;
mod saddex;
mod session;
mod step;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::code::Code;
use crate::server::Service;
use crate::set::SetName;
use failure::Failure;

/// What the connections to one listener share.
pub(crate) struct Redis {
    pub(crate) service: Arc<Service>,
    pub(crate) is_on_loopback: bool,
    /// A failed lookup or edit says `FAILED` in place of `ERR`.
    pub(crate) has_strict_errors: bool,
    /// The sets that have a Redis key beside their name.
    pub(crate) keys: BTreeMap<String, SetName>,
}

impl Redis {
    /// The name of the set that a Redis key stands for, which need not exist.
    #[inline]
    fn set_name<'a>(&'a self, key: &'a [u8]) -> Result<&'a str, Failure> {
        let name = str::from_utf8(key).map(|key| self.keys.get(key).map_or(key, SetName::as_str));
        name.ok().filter(|name| SetName::check(name).is_ok()).ok_or_else(|| {
            let key = failure::quote(key);
            let remedy = "give a set's name, or give the set this `redis_key` in the config file";
            Failure::new(Code::UnknownSet, format!("no set has the Redis key '{key}': {remedy}"))
        })
    }
}
