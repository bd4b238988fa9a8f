//! One connection, and the note of what it is waiting for.
//!
//! hyper has a single timer, for both slow headers and idle keep-alive, and none for a client that
//! stops reading. So each connection only notes its phase, and the server's sweep applies a
//! separate deadline to each. That also spares every request the setting of a timer.

use std::convert::Infallible;
use std::io;
use std::pin::Pin;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::TcpStream;

use super::express::Express;
use super::front::Front;

/// Room for the longest key, percent-encoded, and its headers.
const BUFFER_BYTES: usize = 128 << 10;
const EXPRESS_BYTES: usize = 2048;
const LINGER: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum ConnectionState {
    /// Newly accepted, or part of the way through a request's headers.
    Headers,
    /// A handler is running, and keeps its own deadlines.
    Handling,
    /// The client is not taking the reply.
    Blocked,
    Idle,
}

/// A phase in the low two bits, and a count of changes above them. Only its connection writes it.
#[derive(Default)]
pub(super) struct Activity(AtomicU64);

impl Activity {
    /// The phase, and a number that stays the same for as long as nothing happens.
    #[inline]
    pub(super) fn get(&self) -> (ConnectionState, u64) {
        let state = self.0.load(Relaxed);
        (
            [
                ConnectionState::Headers,
                ConnectionState::Handling,
                ConnectionState::Blocked,
                ConnectionState::Idle,
            ][state as usize & 3],
            state,
        )
    }

    #[inline]
    fn enter(&self, phase: ConnectionState) -> u64 {
        let state = (self.0.load(Relaxed) | 3) + 1 + phase as u64;
        self.0.store(state, Relaxed);
        state
    }

    #[inline]
    fn shift(&self, from: ConnectionState, to: ConnectionState) {
        if self.get().0 == from {
            self.enter(to);
        }
    }
}

pub(super) async fn serve(mut stream: TcpStream, front: &Front, activity: &Activity) {
    let _ = stream.set_nodelay(true);
    let first_serial: u64 = rand::random();
    let begin_request = || first_serial.wrapping_add(activity.enter(ConnectionState::Handling));
    let mut watched = Watched { stream: &mut stream, activity, unread: Bytes::new() };

    let (mut express, mut input) = (Express::new(), Vec::with_capacity(EXPRESS_BYTES));
    loop {
        if !matches!(watched.read_buf(&mut input).await, Ok(1..)) {
            return;
        }
        let Some(reply) = express.answer(&front.app, &input, begin_request) else { break };
        activity.enter(ConnectionState::Idle);
        if watched.write_all(reply).await.is_err() {
            return;
        }
        input.clear();
    }
    drop(express);
    watched.unread = input.into();

    let service = service_fn(|request| async move {
        let response = front.respond(request, begin_request()).await;
        activity.enter(ConnectionState::Idle);
        Ok::<_, Infallible>(response)
    });
    let mut builder = http1::Builder::new();
    // Replies are small, so one copy and one plain write beat a vectored write.
    builder.header_read_timeout(None).max_buf_size(BUFFER_BYTES).writev(false).half_close(true);
    let _ = builder.serve_connection(TokioIo::new(watched), service).await;

    // Closing with unread input resets the connection, which would discard a refusal that the client,
    // still uploading, has yet to read.
    activity.enter(ConnectionState::Idle);
    let _ = stream.shutdown().await;
    let _ = tokio::time::timeout(LINGER, tokio::io::copy(&mut stream, &mut tokio::io::sink())).await;
}

struct Watched<'a> {
    stream: &'a mut TcpStream,
    activity: &'a Activity,
    /// What the express lane read and passed up.
    unread: Bytes,
}

impl AsyncRead for Watched<'_> {
    #[inline]
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if !self.unread.is_empty() {
            let count = self.unread.len().min(buffer.remaining());
            buffer.put_slice(&self.unread.split_to(count));
            return Poll::Ready(Ok(()));
        }
        let poll = Pin::new(&mut *self.stream).poll_read(context, buffer);
        if poll.is_ready() {
            self.activity.shift(ConnectionState::Idle, ConnectionState::Headers);
        }
        poll
    }
}

impl AsyncWrite for Watched<'_> {
    #[inline]
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let poll = Pin::new(&mut *self.stream).poll_write(context, bytes);
        match (poll.is_ready(), self.activity.get().0) {
            (true, ConnectionState::Blocked) => drop(self.activity.enter(ConnectionState::Idle)),
            (false, ConnectionState::Idle) => drop(self.activity.enter(ConnectionState::Blocked)),
            _ => {}
        }
        poll
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.stream).poll_shutdown(context)
    }
}
