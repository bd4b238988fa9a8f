//! One HTTP/2 connection.
//!
//! The streams run in the connection's own task. So they end with the connection, and only one task
//! notes the connection's activity.

mod paced;

use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::Poll;

use axum::Router;
use axum::body::Body;
use axum::http::{HeaderValue, Method, Request, header};
use axum::response::Response;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use hyper::body::{Body as _, Incoming};
use hyper::rt::Executor;
use hyper::server::conn::http2::Builder;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};

use super::connection::HEAD_BYTES;
use super::layers::audit::Peer;
use super::router;
use crate::server::{Activity, ConnectionState, Service, Stream};

/// The first bytes of every HTTP/2 connection, with TLS or without.
pub(super) const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
const MAX_STREAMS: u32 = 128;
/// A stream's window is smaller than the connection's, so that an upload which waits for its build
/// holds up no other stream.
const STREAM_WINDOW_BYTES: u32 = 256 << 10;
const CONNECTION_WINDOW_BYTES: u32 = 1 << 20;
/// A connection is closed once the server has reset this many streams for the client's mistakes.
const MAX_RESETS: usize = 1024;

/// Hands work to the connection's task.
#[derive(Clone)]
struct Spawner(UnboundedSender<BoxFuture<'static, ()>>);

impl<F: Future<Output = ()> + Send + 'static> Executor<F> for Spawner {
    fn execute(&self, work: F) {
        let _ = self.0.send(work.boxed());
    }
}

/// The connection holds two references to this state. Any further reference belongs to a handler or a
/// paced reply, which keeps its own deadlines.
struct Shared {
    service: Arc<Service>,
    router: Router,
    peer: Option<Peer>,
    spawner: Spawner,
    requests: AtomicU64,
}

pub(super) async fn serve(
    service: &Arc<Service>,
    router: &Router,
    stream: &mut Stream,
    activity: &Activity,
    peer: Option<Peer>,
) {
    let (sender, mut spawned) = unbounded_channel();
    let shared = Arc::new(Shared {
        service: service.clone(),
        router: router.clone(),
        peer,
        spawner: Spawner(sender),
        requests: AtomicU64::new(0),
    });
    let for_handler = shared.clone();
    let handler = service_fn(move |request| answer(for_handler.clone(), request));
    let mut builder = Builder::new(shared.spawner.clone());
    builder
        .max_concurrent_streams(MAX_STREAMS)
        .max_pending_accept_reset_streams(MAX_STREAMS as usize)
        .max_local_error_reset_streams(MAX_RESETS)
        .max_header_list_size(HEAD_BYTES as u32)
        .initial_stream_window_size(STREAM_WINDOW_BYTES)
        .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
        .max_send_buf_size(paced::PIECE_BYTES);
    let mut connection = pin!(builder.serve_connection(TokioIo::new(stream), handler));
    let mut running = FuturesUnordered::new();
    let mut requests_seen = 0;
    let mut is_leaving = false;
    activity.enter(ConnectionState::Idle);
    poll_fn(|context| {
        if connection.as_mut().poll(context).is_ready() {
            return Poll::Ready(());
        }
        while let Poll::Ready(Some(work)) = spawned.poll_recv(context) {
            running.push(work);
        }
        while running.poll_next_unpin(context) == Poll::Ready(Some(())) {}
        let requests = shared.requests.load(Relaxed);
        let has_had_request = std::mem::replace(&mut requests_seen, requests) != requests;
        if Arc::strong_count(&shared) > 2 {
            activity.enter(ConnectionState::Handling);
        } else if has_had_request || activity.state() == ConnectionState::Handling {
            activity.enter(ConnectionState::Idle);
        }
        // As in HTTP/1.1, a client moves off a draining server with its next reply.
        let is_drained = has_had_request && service.is_draining();
        if !is_leaving && (is_drained || activity.is_asked_to_leave(context)) {
            is_leaving = true;
            connection.as_mut().graceful_shutdown();
            context.waker().wake_by_ref();
        }
        Poll::Pending
    })
    .await
}

async fn answer(shared: Arc<Shared>, mut request: Request<Incoming>) -> Result<Response, Infallible> {
    if let Some(Ok(host)) = request.uri().authority().map(|name| HeaderValue::from_str(name.as_str())) {
        request.headers_mut().insert(header::HOST, host);
    }
    let is_head = request.method() == Method::HEAD;
    shared.requests.fetch_add(1, Relaxed);
    let response = router::call(&shared.router, request, shared.peer).await;
    let (mut head, body) = response.into_parts();
    let length = body.size_hint().exact();
    if !is_head && length.is_some_and(|length| length <= paced::PIECE_BYTES as u64) {
        return Ok(Response::from_parts(head, body));
    }
    if let Some(length) = length.filter(|&length| length > 0) {
        head.headers.insert(header::CONTENT_LENGTH, length.into());
    }
    if is_head {
        return Ok(Response::from_parts(head, Body::empty()));
    }
    let (paced, feeder) = paced::pace(&shared.service, body);
    shared.spawner.clone().execute(feeder.map(move |()| drop(shared)));
    Ok(Response::from_parts(head, paced))
}
