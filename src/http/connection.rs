//! One HTTP connection: the fast path while it lasts, and then hyper.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::dispatch::respond;
use super::fast_path::FastPath;
use crate::server::{Activity, ConnectionState, Protocol, Service, Watched};

/// Room for the longest key, percent-encoded, and its headers.
const BUFFER_BYTES: usize = 128 << 10;
const FAST_PATH_BYTES: usize = 2048;
const LINGER: Duration = Duration::from_secs(2);

pub(crate) struct Http;

impl Protocol for Http {
    async fn serve(mut stream: TcpStream, service: &Arc<Service>, activity: &Activity) {
        let _ = stream.set_nodelay(true);
        let first_serial: u64 = rand::random();
        let begin_request = || first_serial.wrapping_add(activity.enter(ConnectionState::Handling));
        let mut watched = Watched { stream: &mut stream, activity, unread: Bytes::new() };

        let mut fast_path = FastPath::new();
        let mut input = Vec::with_capacity(FAST_PATH_BYTES);
        loop {
            if !matches!(watched.read_buf(&mut input).await, Ok(1..)) {
                return;
            }
            let Some(reply) = fast_path.answer(service, &input, begin_request) else { break };
            activity.enter(ConnectionState::Idle);
            if watched.write_all(reply).await.is_err() {
                return;
            }
            input.clear();
        }
        drop(fast_path);
        watched.unread = input.into();

        let handler = service_fn(|request| async move {
            let response = respond(service, request, begin_request()).await;
            activity.enter(ConnectionState::Idle);
            Ok::<_, Infallible>(response)
        });
        let mut builder = http1::Builder::new();
        // Replies are small, so one copy and one plain write beat a vectored write.
        builder.header_read_timeout(None).max_buf_size(BUFFER_BYTES).writev(false).half_close(true);
        let _ = builder.serve_connection(TokioIo::new(watched), handler).await;

        // Closing with unread input resets the connection, which would discard a refusal that the client,
        // still uploading, has yet to read.
        activity.enter(ConnectionState::Idle);
        let _ = stream.shutdown().await;
        let _ = tokio::time::timeout(LINGER, tokio::io::copy(&mut stream, &mut tokio::io::sink())).await;
    }
}
