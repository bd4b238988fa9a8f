//! memberd answers "is this key on the list?" over HTTP and the Redis protocol. Its README describes the service.
//!
//! As a library it offers [`Set`], which is built from keys or opened from a snapshot file, and answers as
//! the service does. The structures behind it are public too, and open no file:
//!
//! - [`fks`]: an exact, immutable set with worst-case constant lookups, in under 4 bytes a key
//!   beyond the keys.
//! - [`sorted`]: an exact, immutable set of keys of one width, within a few bits a key of the least space.
//! - [`bloom`]: a Bloom filter that keeps a stated false-positive rate.
//! - [`hash`]: the universal hash families that the table and the filter rest on, each with its guarantee.
//!
//! # Features
//!
//! The default feature, `service`, adds the `memberd` command and the function `run` behind it. Everything
//! above works with `default-features = false`, which leaves out tokio, clap, TLS, S3 and Parquet.

// The library's modules have items that only the service uses. The default build reports what nothing uses.
#![cfg_attr(not(feature = "service"), allow(dead_code, unused_imports))]

pub mod bloom;
mod budget;
mod code;
mod edits;
pub mod fks;
pub mod hash;
mod index;
mod key;
mod labels;
mod le;
mod library;
mod matching;
mod message;
mod output;
mod runs;
mod sample;
mod set;
mod snapshot;
pub mod sorted;
mod sys;
#[cfg(test)]
mod testing;
mod window;

#[cfg(feature = "service")]
mod audit;
#[cfg(feature = "service")]
mod build;
#[cfg(feature = "service")]
mod cli;
#[cfg(feature = "service")]
mod feeds;
#[cfg(feature = "service")]
mod http;
#[cfg(feature = "service")]
mod log;
#[cfg(feature = "service")]
mod planted;
#[cfg(feature = "service")]
mod redis;
#[cfg(feature = "service")]
mod replica;
#[cfg(feature = "service")]
mod scan;
#[cfg(feature = "service")]
mod schemes;
#[cfg(feature = "service")]
mod server;
#[cfg(all(test, feature = "service"))]
mod simulation;
#[cfg(feature = "service")]
mod source;
#[cfg(feature = "service")]
mod store;

#[cfg(feature = "service")]
pub use cli::run;
pub use index::Layout;
pub use key::KeyType;
pub use library::{Error, ErrorKind, Explanation, Listing, Options, Set};
