//! The log's entries as files in a store, and in the cache.
//!
//! There is no consensus code here, since create-if-absent decides every race. Two rules hold:
//!
//! - The highest entry is the truth. Entry N+1 is created only by a writer that has read entry N. It counts
//!   only if the log still holds that very entry N.
//! - In `log/`, old entries are emptied and never deleted, so no number can be created twice. From the first
//!   edit on, the log is in `log2/`, which is trimmed. `edit_log` says why that is safe.

mod cache;
mod cache_tail;
mod checksum;
mod edit_log;
mod entry_file;
mod fairness;
mod folder;
mod format;
mod head;
mod log;
mod start_note;
#[cfg(test)]
mod tests;
mod trail;

pub(crate) use cache::{Cached, LogCache};
pub(crate) use edit_log::Retention;
pub(crate) use head::{Head, Lineage};
pub(crate) use log::{Log, TrimPoint};
