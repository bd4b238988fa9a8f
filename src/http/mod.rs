//! The HTTP edge: parse, call, render.
//!
//! A request takes one of two paths. While a connection sends only plain single lookups, `fast_path`
//! answers them. Everything else is read by hyper, as HTTP/1.1 or by way of `http2`. It goes
//! through the axum `router` and the tower `layers` to the handler that `routes` names.

mod access;
mod answer;
mod batch;
mod batch_answer;
mod batch_lookup;
mod body;
mod call;
mod change;
mod confirm;
mod connection;
mod console;
mod edit;
mod edit_batch;
mod edit_list;
mod effective;
mod expiry;
mod export;
mod fast_path;
mod form;
mod gate;
mod generation;
mod http2;
mod key_header;
mod keys;
mod label;
mod layers;
mod lookup;
mod misread;
mod params;
mod pieces;
mod problem;
mod range;
mod range_rows;
mod router;
mod routes;
mod self_wake;
mod status;
mod string_ends;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::sync::Arc;

use arc_swap::ArcSwap;
pub(crate) use connection::HttpProtocol;
pub(crate) use key_header::KeyHeader;
pub(crate) use range::RangeApi;

use crate::server::Service;
use crate::set::SetName;

/// What the requests to one listener share.
pub(crate) struct Http {
    pub(crate) service: Arc<Service>,
    pub(crate) is_on_loopback: bool,
    pub(crate) has_tls: bool,
    /// Deleting a set, or all its edits, needs `?confirm=NAME`.
    pub(crate) confirms_deletes: bool,
    /// The header that holds the key, for each set whose gateway cannot send the key alone in
    /// `Memberd-Key`.
    pub(crate) key_headers: ArcSwap<BTreeMap<SetName, KeyHeader>>,
    pub(crate) range_apis: ArcSwap<BTreeMap<SetName, RangeApi>>,
}
