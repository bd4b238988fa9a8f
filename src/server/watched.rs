//! A stream that notes its connection's activity.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

use super::{Activity, ConnectionState};

pub(crate) struct Watched<'a> {
    pub(crate) stream: &'a mut TcpStream,
    pub(crate) activity: &'a Activity,
    /// What was read from the stream, and is to be read again.
    pub(crate) unread: Bytes,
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
