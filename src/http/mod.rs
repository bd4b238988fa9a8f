//! The HTTP edge: parse, call the catalog, render.
//!
//! A request passes `server` (accept, drain) and `connection` (deadlines). If it is a plain single
//! lookup, `express` answers it. Otherwise hyper reads it, and it goes on to `front` (request ID,
//! metrics) and `routes` (access, handlers).

mod access;
mod batch;
mod call;
mod change;
mod connection;
mod express;
mod front;
mod inform;
mod lookup;
mod metrics;
mod params;
mod problem;
mod routes;
mod server;
mod string_ends;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

pub(crate) use access::Access;
pub(crate) use server::Server;

use crate::build::Budget;
use crate::catalog::Catalog;

#[derive(Clone, Copy)]
pub(crate) struct ServerLimits {
    pub(crate) batch_keys: usize,
    pub(crate) batch_bytes: u64,
    pub(crate) in_flight_bytes: u64,
    pub(crate) connections: usize,
    pub(crate) header_timeout: Duration,
    pub(crate) body_timeout: Duration,
    pub(crate) idle_timeout: Duration,
}

/// What every request can reach.
struct App {
    catalog: Arc<Catalog>,
    access: Access,
    limits: ServerLimits,
    in_flight: Arc<Budget>,
    metrics: metrics::Metrics,
    draining: AtomicBool,
}

impl App {
    fn is_draining(&self) -> bool {
        self.draining.load(Ordering::Relaxed)
    }

    fn is_ready(&self) -> bool {
        self.catalog.is_ready() && !self.is_draining()
    }
}
