//! memberd answers "is this key on the list?" over HTTP and the Redis protocol. Its README describes the service.
//!
//! As a library it offers [`Set`], which answers from a snapshot file as the service does. The
//! structures behind it are public too, and open no file:
//!
//! - [`fks`]: an exact, immutable set with worst-case constant lookups, in under 4 bytes a key
//!   beyond the keys.
//! - [`bloom`]: a Bloom filter that keeps a stated false-positive rate.
//! - [`hash`]: the universal hash families that both rest on, each with its guarantee.

pub mod bloom;
mod budget;
mod build;
mod catalog;
mod cli;
mod code;
mod edits;
pub mod fks;
pub mod hash;
mod http;
mod key;
mod le;
mod library;
mod log;
mod matching;
mod message;
mod planted;
mod redis;
mod runs;
mod sample;
mod schemes;
mod server;
mod set;
mod snapshot;
mod source;
mod store;
mod sys;
#[cfg(test)]
mod testing;

pub use cli::run;
pub use library::{Error, Set};
