//! The exact set for keys of one width, in little more space than any exact set must take.
//!
//! The keys are kept in order, and cut into blocks. A block stores only the bits of each key that its
//! place does not imply: by Elias-Fano coding, as a bitmap, or as runs of consecutive keys. A small
//! directory in memory finds the one block that could hold a key.
//!
//! A lookup reads that block's head and, as a rule, one or two keys. In the worst case it makes a binary
//! search of the blocks, and then of at most 256 items in one block. It is never wrong.
//!
//! ```
//! let mut builder = memberd::sorted::Builder::new();
//! for id in (0..1_000_000u64).filter(|id| id % 5 != 0) {
//!     builder.insert(&id.to_be_bytes())?;
//! }
//! let ids = builder.build()?;
//! assert_eq!(ids.contains_batch(&[7u64, 10].map(u64::to_be_bytes)), [true, false]);
//! assert!(ids.size_bytes() < 140_000);
//! # Ok::<(), memberd::sorted::BuildError>(())
//! ```

mod bits;
mod block;
mod bucket;
mod builder;
mod directory;
mod encode;
mod merge;
mod passes;
mod sequence;
#[cfg(test)]
mod tests;
mod writer;

pub use builder::{BuildError, Builder};
pub(crate) use builder::{MAX_BATCH_BYTES, Sorter};
pub use sequence::Sequence;
pub(crate) use writer::Sorted;

/// The longest key that a sequence can hold.
pub const MAX_KEY_BYTES: usize = 128;
