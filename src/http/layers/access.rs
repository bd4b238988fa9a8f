//! Refuses a request whose client lacks the route's right, before any of its body is read.

use std::convert::Infallible;
use std::future::{Ready, ready};
use std::sync::Arc;
use std::task::{Context, Poll};

use axum::extract::Request;
use axum::response::{IntoResponse, Response};
use futures_util::future::Either;
use tower::{Layer, Service};

use super::Endpoint;
use crate::http::call::split_set;
use crate::http::{Http, access};
use crate::server::Right;

/// What a route asks of a client.
#[derive(Clone, Copy)]
pub(in crate::http) enum Guard {
    /// A right over the set that the path names.
    Set(Right),
    /// A route of the whole server. Its handler leaves out, or refuses, the sets that the client may not read.
    Server(Right),
    /// The right to read, with the token in either of the headers that a gateway may use.
    Gateway,
}

#[derive(Clone)]
pub(in crate::http) struct AccessLayer {
    http: Arc<Http>,
    guard: Guard,
}

impl AccessLayer {
    pub(in crate::http) fn new(http: Arc<Http>, guard: Guard) -> Self {
        Self { http, guard }
    }
}

impl<S> Layer<S> for AccessLayer {
    type Service = Guarded<S>;

    fn layer(&self, inner: S) -> Guarded<S> {
        Guarded { inner, layer: self.clone() }
    }
}

#[derive(Clone)]
pub(in crate::http) struct Guarded<S> {
    inner: S,
    layer: AccessLayer,
}

impl<S: Endpoint> Service<Request> for Guarded<S> {
    type Response = Response;
    type Error = Infallible;
    type Future = Either<S::Future, Ready<Result<Response, Infallible>>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        self.inner.poll_ready(context)
    }

    #[inline]
    fn call(&mut self, request: Request) -> Self::Future {
        let AccessLayer { http, guard } = &self.layer;
        let (set, headers) = (split_set(request.uri().path()).0, request.headers());
        let verdict = match *guard {
            Guard::Set(right) => access::check(http, right, Some(set), headers),
            Guard::Server(right) => access::check(http, right, None, headers),
            Guard::Gateway => access::check_gateway(http, set, headers),
        };
        match verdict {
            Ok(()) => Either::Left(self.inner.call(request)),
            Err(problem) => Either::Right(ready(Ok(problem.into_response()))),
        }
    }
}
