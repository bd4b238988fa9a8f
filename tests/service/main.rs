//! The real binary, over real sockets. Tests that need more than this repository are `#[ignore]`d
//! with what they need, and `.ci/run` runs them.

mod access;
mod batches;
mod commands;
mod compression;
mod edit_store;
mod edits;
mod exceptions;
mod exchange;
mod feeds;
mod fleet;
mod gateways;
mod golden;
mod guards;
mod layout;
mod library;
mod limits;
mod list_behind;
mod lookups;
mod matching;
mod only_sets;
mod operations;
mod readiness;
mod real_lists;
mod rebuilds;
mod redis;
mod redis_limits;
mod restores;
mod routing;
mod sets;
mod soak;
mod sources;
mod spill;
mod support;
mod unions;
