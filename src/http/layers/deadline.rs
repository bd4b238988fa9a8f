//! Gives a request's body `--body-timeout` to arrive.
//!
//! The deadline is on the body and not on the handler, because a rebuild or an edit may wait for the
//! store. The deadlines for headers and for replies belong to the connection: see `server::activity`.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::body::Body;
use axum::extract::Request;
use bytes::Bytes;
use hyper::body::{Frame, SizeHint};
use tokio::time::Sleep;
use tower::{Layer, Service};

pub(in crate::http) struct DeadlineLayer {
    timeout: Duration,
}

impl DeadlineLayer {
    pub(in crate::http) fn new(timeout: Duration) -> Self {
        Self { timeout }
    }
}

impl<S> Layer<S> for DeadlineLayer {
    type Service = Deadline<S>;

    fn layer(&self, inner: S) -> Deadline<S> {
        Deadline { inner, timeout: self.timeout }
    }
}

#[derive(Clone)]
pub(in crate::http) struct Deadline<S> {
    inner: S,
    timeout: Duration,
}

impl<S: Service<Request<TimedBody>>> Service<Request> for Deadline<S> {
    type Response = S::Response;
    type Error = S::Error;
    type Future = S::Future;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(context)
    }

    #[inline]
    fn call(&mut self, request: Request) -> S::Future {
        self.inner.call(request.map(|body| TimedBody { body, timeout: self.timeout, timer: None }))
    }
}

/// A body that fails unless all of it arrives in time.
pub(in crate::http) struct TimedBody {
    body: Body,
    timeout: Duration,
    /// Starts when the handler first has to wait for the body, so most requests set no timer.
    timer: Option<Pin<Box<Sleep>>>,
}

#[derive(Debug, thiserror::Error)]
pub(in crate::http) enum BodyError {
    #[error("the body did not arrive in time")]
    Late,
    #[error("the body was cut short")]
    CutShort(#[source] axum::Error),
}

impl TimedBody {
    /// Lifts the deadline for an upload, which may be long. The caller must give up if the upload stalls.
    pub(in crate::http) fn without_deadline(self) -> Body {
        self.body
    }
}

impl hyper::body::Body for TimedBody {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BodyError>>> {
        let Self { body, timeout, timer } = self.get_mut();
        if let Poll::Ready(frame) = Pin::new(body).poll_frame(context) {
            return Poll::Ready(frame.map(|frame| frame.map_err(BodyError::CutShort)));
        }
        let timer = timer.get_or_insert_with(|| Box::pin(tokio::time::sleep(*timeout)));
        ready!(timer.as_mut().poll(context));
        Poll::Ready(Some(Err(BodyError::Late)))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
