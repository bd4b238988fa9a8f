//! What every protocol shares: connections, TLS, deadlines, tokens, budgets, metrics and counted lookups.

mod access;
mod activity;
mod certificate;
mod connections;
mod listener;
mod metrics;
mod scrape;
mod service;
mod stream;
mod watched;

use std::time::Duration;

pub(crate) use access::{Access, Denied, Right};
pub(crate) use activity::{Activity, ConnectionState};
pub(crate) use certificate::Certificate;
pub(crate) use connections::Connections;
pub(crate) use listener::{Listener, Protocol};
pub(crate) use metrics::RequestKind;
pub(crate) use scrape::metrics_text;
pub(crate) use service::Service;
pub(crate) use stream::Stream;
pub(crate) use watched::Watched;

#[derive(Clone, Copy)]
pub(crate) struct ServerLimits {
    pub(crate) batch_keys: usize,
    pub(crate) batch_bytes: u64,
    pub(crate) in_flight_bytes: u64,
    pub(crate) connections: usize,
    pub(crate) header_timeout: Duration,
    pub(crate) body_timeout: Duration,
}
