//! Gives each request an ID, which its reply and its log lines carry.

use std::cell::Cell;
use std::convert::Infallible;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use axum::extract::Request;
use axum::http::{HeaderName, HeaderValue};
use axum::response::Response;
use futures_util::FutureExt;
use tower::{Layer, Service};
use tracing::Instrument;
use tracing::instrument::Instrumented;

use super::Endpoint;
use crate::code::Code;
use crate::http::label::Label;
use crate::http::problem::Problem;
use crate::le::hex_digits;
use crate::server::RequestKind;

pub(super) const HEADER: HeaderName = HeaderName::from_static("x-request-id");

pub(in crate::http) enum RequestId<'a> {
    Given(&'a [u8]),
    Fresh([u8; 16]),
}

impl<'a> RequestId<'a> {
    /// Keeps the client's ID, if it has no character that could forge a field of the log.
    #[inline]
    pub(in crate::http) fn choose(given: Option<&'a [u8]>) -> Self {
        thread_local! {
            /// Each thread counts from a random start, so threads need not share a counter.
            static SERIAL: Cell<u64> = Cell::new(rand::random());
        }
        let is_safe = |byte: &u8| byte.is_ascii_alphanumeric() || b"-_.:".contains(byte);
        match given {
            Some(id) if (1..=128).contains(&id.len()) && id.iter().all(is_safe) => Self::Given(id),
            _ => Self::Fresh(hex_digits(SERIAL.with(|serial| serial.replace(serial.get().wrapping_add(1))))),
        }
    }

    #[inline]
    pub(in crate::http) fn as_bytes(&self) -> &[u8] {
        match self {
            Self::Given(id) => id,
            Self::Fresh(digits) => digits,
        }
    }
}

pub(in crate::http) struct RequestIdLayer {
    label: &'static Label,
}

impl RequestIdLayer {
    pub(in crate::http) fn new(label: &'static Label) -> Self {
        Self { label }
    }
}

impl<S> Layer<S> for RequestIdLayer {
    type Service = Identified<S>;

    fn layer(&self, inner: S) -> Identified<S> {
        Identified { inner, label: self.label }
    }
}

#[derive(Clone)]
pub(in crate::http) struct Identified<S> {
    inner: S,
    label: &'static Label,
}

impl<S: Endpoint> Service<Request> for Identified<S> {
    type Response = Response;
    type Error = Infallible;
    type Future = IdentifiedFuture<S::Future>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        self.inner.poll_ready(context)
    }

    #[inline]
    fn call(&mut self, mut request: Request) -> Self::Future {
        let id = RequestId::choose(request.headers().get(HEADER).map(HeaderValue::as_bytes));
        let id = HeaderValue::from_bytes(id.as_bytes()).expect("an ID is printable ASCII");
        let kind = self.label.kind(request.method());
        if matches!(kind, RequestKind::Edit | RequestKind::Other) {
            request.headers_mut().insert(HEADER, id.clone());
        }
        // Neither the path nor the query is logged, since either may hold a key.
        let span = match kind {
            RequestKind::Other => tracing::error_span!("request", id = id.to_str().unwrap_or_default()),
            RequestKind::Edit => tracing::debug_span!("edit", id = id.to_str().unwrap_or_default()),
            RequestKind::Lookup | RequestKind::Batch => {
                tracing::debug_span!("lookup", id = id.to_str().unwrap_or_default())
            }
        };
        IdentifiedFuture { inner: self.inner.call(request).instrument(span), id: Some(id), kind }
    }
}

pub(in crate::http) struct IdentifiedFuture<F> {
    inner: Instrumented<F>,
    /// The reply takes the ID.
    id: Option<HeaderValue>,
    kind: RequestKind,
}

impl<F: Future<Output = Result<Response, Infallible>> + Unpin> Future for IdentifiedFuture<F> {
    type Output = F::Output;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<F::Output> {
        let Ok(mut response) = ready!(self.inner.poll_unpin(context));
        let code = Problem::code_of(&response);
        if code.is_some() || !matches!(self.kind, RequestKind::Lookup) {
            let status = response.status().as_u16();
            tracing::debug!(parent: self.inner.span(), status, code = code.map(Code::name), "answered");
        }
        if let Some(id) = self.id.take() {
            response.headers_mut().insert(HEADER, id);
        }
        Poll::Ready(Ok(response))
    }
}
