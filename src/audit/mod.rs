//! The audit log: a JSON line for each write that this replica takes or refuses.
//!
//! A line is written after its write has been decided, and before the client has the reply. So a failing disk
//! loses lines, and never stops a write.

mod file;
mod line;
mod trail;

pub(crate) use file::AuditLog;
pub(crate) use line::{Line, ListChanges, Requester};
pub(crate) use trail::Trail;
