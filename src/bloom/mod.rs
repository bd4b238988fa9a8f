//! The approximate set: a classic Bloom filter that keeps its promised false-positive rate.
//!
//! A filter is a function of its keys, rate and seed alone, so separate builds agree bit for bit.
//!
//! ```
//! use memberd::bloom::{Delta, Filter};
//!
//! let mut builder = memberd::fks::Builder::new();
//! builder.insert(b"spam.example")?;
//! let filter = Filter::of_table(&builder.build()?, Delta::new(0.001)?, 7)?;
//! assert!(filter.may_contain(b"spam.example"));
//! assert!(filter.expected_rate() <= 0.001);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod batch;
mod filter;
mod probe;
mod sizing;
#[cfg(test)]
mod tests;

pub use filter::Filter;
pub(crate) use filter::build_copies;
pub(crate) use sizing::Shape;
pub use sizing::{Delta, DeltaError};
