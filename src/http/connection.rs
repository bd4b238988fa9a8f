//! One HTTP connection: the fast path while it lasts, and then hyper.

use std::convert::Infallible;
use std::sync::Arc;

use axum::Router;
use axum::http::{HeaderValue, header};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::fast_path::FastPath;
use super::layers::audit::Peer;
use super::problem::Problem;
use super::self_wake::without_self_wakes;
use super::{Http, http2, router};
use crate::server::{Activity, ConnectionState, Protocol, Stream, Watched};

/// The limit on a request's head, which leaves room for the longest key, percent-encoded.
pub(super) const HEAD_BYTES: usize = 128 << 10;
const FAST_PATH_BYTES: usize = 2048;

/// HTTP/1.1 and HTTP/2 on one listener.
pub(crate) struct HttpProtocol {
    http: Arc<Http>,
    router: Router,
}

impl HttpProtocol {
    pub(crate) fn new(http: Arc<Http>) -> Self {
        Self { router: router::build(&http), http }
    }
}

impl Protocol for HttpProtocol {
    fn serve(self: Arc<Self>, stream: Stream, activity: &Activity) -> BoxFuture<'_, ()> {
        serve(self, stream, activity).boxed()
    }

    fn alpn(&self) -> &'static [&'static str] {
        &["h2", "http/1.1", "http/1.0"]
    }

    fn clear_text_refusal(&self) -> Vec<u8> {
        let body = Problem::invalid("this port speaks TLS: use https://").document();
        let headers =
            "content-type: application/problem+json\r\ncache-control: no-store\r\nconnection: close";
        format!("HTTP/1.1 400 Bad Request\r\n{headers}\r\ncontent-length: {}\r\n\r\n{body}", body.len())
            .into()
    }
}

async fn serve(protocol: Arc<HttpProtocol>, mut stream: Stream, activity: &Activity) {
    let HttpProtocol { http, router } = &*protocol;
    let service = &http.service;
    let peer = service.audit_log().and_then(|_| stream.peer()).map(Peer);
    let mut watched = Watched { stream: &mut stream, activity };

    let mut fast_path = FastPath::new();
    let mut input = Vec::with_capacity(FAST_PATH_BYTES);
    while input.len() < http2::PREFACE.len() && http2::PREFACE.starts_with(&input) {
        if !matches!(watched.read_buf(&mut input).await, Ok(1..)) {
            return;
        }
    }
    if input.starts_with(http2::PREFACE) {
        stream.rewind(input.into());
        Box::pin(http2::serve(service, router, &mut stream, activity, peer)).await;
        activity.enter(ConnectionState::Idle);
        return stream.close().await;
    }
    while let Some(reply) = fast_path.answer(http, &input) {
        activity.enter(ConnectionState::Idle);
        if watched.write_all(reply).await.is_err() || watched.flush().await.is_err() {
            return;
        }
        input.clear();
        if !matches!(watched.read_buf(&mut input).await, Ok(1..)) {
            return;
        }
    }
    drop(fast_path);
    watched.stream.rewind(input.into());

    let handler = service_fn(|request| async move {
        activity.enter(ConnectionState::Handling);
        let mut response = router::call(router, request, peer).await;
        // Clients move off a draining server one reply at a time, and lose no request in doing so.
        if service.is_draining() {
            response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
        }
        activity.enter(ConnectionState::Idle);
        Ok::<_, Infallible>(response)
    });
    let mut builder = http1::Builder::new();
    // Replies are small, so one copy and one plain write beat a vectored write.
    builder.header_read_timeout(None).max_buf_size(HEAD_BYTES).writev(false).half_close(true);
    let _ = without_self_wakes(builder.serve_connection(TokioIo::new(watched), handler)).await;
    activity.enter(ConnectionState::Idle);
    stream.close().await;
}
