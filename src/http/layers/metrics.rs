//! Times each request, from its headers to its reply, and counts each error by its code.

use std::convert::Infallible;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use axum::extract::Request;
use axum::response::Response;
use futures_util::FutureExt;
use tower::{Layer, Service};

use super::Endpoint;
use crate::http::label::Label;
use crate::http::problem::Problem;
use crate::server::{self, RequestKind};

#[derive(Clone)]
pub(in crate::http) struct MetricsLayer {
    service: Arc<server::Service>,
    label: &'static Label,
}

impl MetricsLayer {
    pub(in crate::http) fn new(service: Arc<server::Service>, label: &'static Label) -> Self {
        Self { service, label }
    }
}

impl<S> Layer<S> for MetricsLayer {
    type Service = Measured<S>;

    fn layer(&self, inner: S) -> Measured<S> {
        Measured { inner, layer: self.clone() }
    }
}

#[derive(Clone)]
pub(in crate::http) struct Measured<S> {
    inner: S,
    layer: MetricsLayer,
}

impl<S: Endpoint> Service<Request> for Measured<S> {
    type Response = Response;
    type Error = Infallible;
    type Future = MeasuredFuture<S::Future>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        self.inner.poll_ready(context)
    }

    #[inline]
    fn call(&mut self, request: Request) -> Self::Future {
        let started = Instant::now();
        let kind = self.layer.label.kind(request.method());
        MeasuredFuture { inner: self.inner.call(request), service: self.layer.service.clone(), kind, started }
    }
}

pub(in crate::http) struct MeasuredFuture<F> {
    inner: F,
    service: Arc<server::Service>,
    kind: RequestKind,
    started: Instant,
}

impl<F: Future<Output = Result<Response, Infallible>> + Unpin> Future for MeasuredFuture<F> {
    type Output = F::Output;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<F::Output> {
        let Ok(response) = ready!(self.inner.poll_unpin(context));
        if let Some(code) = Problem::code_of(&response) {
            self.service.metrics.count_error(code);
        }
        self.service.metrics.observe(self.kind, self.started.elapsed());
        Poll::Ready(Ok(response))
    }
}
