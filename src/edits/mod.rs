//! The layer of edits above a list: apply, look up and expire. No I/O, and no clock.
//!
//! A layer is an immutable hash table in leaves of 100 to 200 edits. A change copies only the leaves
//! that it touches, so readers keep the version that they started with and take no lock. Its hash is
//! seeded at random, so a lookup takes constant time in expectation, whatever the keys.

mod attribution;
mod batch;
mod layer;
mod leaf;
mod record;
mod rewrite;
#[cfg(test)]
mod tests;
mod time;

pub(crate) use attribution::Attribution;
pub(crate) use layer::Edits;
pub(crate) use record::{Action, Edit, MAX_RECORD_BYTES, Records, RecordsBuilder};
pub(crate) use rewrite::Cutoff;
pub(crate) use time::Time;
