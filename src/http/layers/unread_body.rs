//! Lets hyper notice that a request's body will not be read, before the reply is written.
//!
//! hyper closes a connection whose body is left unread. It sends `Connection: close` only if it learns
//! of the unread body before the reply, so this layer yields to it once.

use std::convert::Infallible;
use std::task::{Context, Poll};

use axum::extract::Request;
use axum::response::Response;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Either};
use hyper::body::Body as _;
use tower::{Layer, Service};

use super::Endpoint;
use crate::http::label::Label;
use crate::http::problem::Problem;
use crate::server::RequestKind;

pub(in crate::http) struct UnreadBodyLayer {
    label: &'static Label,
}

impl UnreadBodyLayer {
    pub(in crate::http) fn new(label: &'static Label) -> Self {
        Self { label }
    }
}

impl<S> Layer<S> for UnreadBodyLayer {
    type Service = UnreadBody<S>;

    fn layer(&self, inner: S) -> UnreadBody<S> {
        UnreadBody { inner, label: self.label }
    }
}

#[derive(Clone)]
pub(in crate::http) struct UnreadBody<S> {
    inner: S,
    label: &'static Label,
}

impl<S: Endpoint> Service<Request> for UnreadBody<S> {
    type Response = Response;
    type Error = Infallible;
    type Future = Either<S::Future, BoxFuture<'static, Result<Response, Infallible>>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        self.inner.poll_ready(context)
    }

    #[inline]
    fn call(&mut self, request: Request) -> Self::Future {
        if request.body().is_end_stream() {
            return Either::Left(self.inner.call(request));
        }
        let ignores_body = matches!(self.label.kind(request.method()), RequestKind::Lookup);
        let reply = self.inner.call(request);
        let after_yielding = async move {
            let Ok(response) = reply.await;
            if ignores_body || Problem::code_of(&response).is_some() {
                tokio::task::yield_now().await;
            }
            Ok(response)
        };
        Either::Right(after_yielding.boxed())
    }
}
