//! The background work that keeps the memory and the store in proportion to what is in force. None of it
//! changes an answer, so a failure is only a warning.

mod compact;
mod sweep;
mod tasks;
mod upload;

pub(super) use compact::Compactor;
pub(super) use tasks::start;
