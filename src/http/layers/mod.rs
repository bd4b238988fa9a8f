//! The tower layers around the handlers. `router` stacks them.
//!
//! axum clones a route's stack for each request, so a layer holds at most one `Arc`. No layer boxes its
//! future for a request without a body.

pub(super) mod access;
pub(super) mod audit;
pub(super) mod deadline;
pub(super) mod metrics;
pub(super) mod no_store;
pub(super) mod request_id;
pub(super) mod unread_body;

use std::convert::Infallible;

use axum::extract::Request;
use axum::response::Response;
use tower::Service;

/// A service that axum can route to. Its future is `Unpin`, so a layer can poll it with no projection.
pub(super) trait Endpoint:
    Service<Request, Response = Response, Error = Infallible, Future: Send + Unpin + 'static>
    + Clone
    + Send
    + Sync
    + 'static
{
}

impl<S> Endpoint for S where
    S: Service<Request, Response = Response, Error = Infallible, Future: Send + Unpin + 'static>
        + Clone
        + Send
        + Sync
        + 'static
{
}
