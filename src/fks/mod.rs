//! The exact set: a compact two-level FKS perfect hash table.
//!
//! A key is hashed once to a signature. The signature picks a bucket of about six keys, and the
//! bucket names a hash function that sends its keys to distinct slots out of 64. The slots are only
//! a bitmap: a clear bit means "no", and the rank of a set bit picks the one stored key to compare.
//! So a lookup reads one bucket and compares at most one key, whatever the keys are, and is never
//! wrong.
//!
//! ```
//! let mut builder = memberd::fks::Builder::new();
//! for key in ["spam.example", "junk.example", "spam.example"] {
//!     builder.insert(key.as_bytes())?;
//! }
//! let table = builder.build()?;
//! assert_eq!(table.len(), 2);
//! assert!(table.contains(b"junk.example"));
//! assert_eq!(table.contains_batch(&["ham.example", "spam.example"]), [false, true]);
//! # Ok::<(), memberd::fks::BuildError>(())
//! ```

mod assembly;
mod batch;
mod builder;
mod fsst;
mod labelled;
mod layout;
mod place;
mod ranks;
mod recoding;
mod run;
mod sparse_index;
mod staging;
mod table;
#[cfg(test)]
mod tests;

pub use builder::{BuildError, Builder};
pub(crate) use builder::{MAX_DRAWS, PARTITIONS};
pub(crate) use labelled::Join;
pub(crate) use layout::Hashers;
pub(crate) use place::Plan;
pub(crate) use recoding::Recoding;
pub(crate) use staging::{KeyStats, Partition};
pub use table::Table;

/// The longest key that a table can hold.
pub const MAX_KEY_BYTES: usize = u16::MAX as usize;
