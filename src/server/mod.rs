//! What every protocol shares: connections, TLS, deadlines, tokens, budgets, metrics and counted lookups.

mod access;
mod activity;
mod certificate;
mod connections;
mod editor;
mod filter;
mod lease;
mod limits;
mod listener;
mod metrics;
mod reader;
mod room;
mod scrape;
mod service;
mod stats;
mod stream;
mod watched;

pub(crate) use access::{
    Access, Caller, Denied, Right, Rights, Role, RoleKind, Roles, Tokens, check_token, read_secret_file,
    read_token,
};
pub(crate) use activity::{Activity, ConnectionState};
pub(crate) use certificate::Certificate;
pub(crate) use connections::Connections;
pub(crate) use editor::Editor;
pub(crate) use filter::filter;
pub(crate) use lease::{Downloads, Lease};
pub(crate) use limits::{INLINE_BATCH_BYTES, OverLimit, ServerLimits};
pub(crate) use listener::{Listener, Protocol, TLS_HANDSHAKE};
pub(crate) use metrics::RequestKind;
pub(crate) use reader::Reader;
pub(crate) use room::Room;
pub(crate) use scrape::{as_prometheus_text, metrics_text};
pub(crate) use service::Service;
pub(crate) use stats::{Stats, all_stats, stats, versions};
pub(crate) use stream::Stream;
pub(crate) use watched::Watched;
