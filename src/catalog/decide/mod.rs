//! Whether a list may be published. Nothing here does I/O, reads a clock or draws a random number.

mod guards;
mod precondition;
mod review;
#[cfg(test)]
mod tests;

pub(crate) use guards::Guards;
pub(crate) use precondition::{Precondition, Versions};
pub(super) use review::{AllowlistRead, Comparison, Plan, Proposal, Review, Screening, SourceRead};
