//! A stream that notes its connection's activity.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::{Activity, ConnectionState, Stream};

pub(crate) struct Watched<'a> {
    pub(crate) stream: &'a mut Stream,
    pub(crate) activity: &'a Activity,
}

impl Watched<'_> {
    #[inline]
    fn note_output<T>(&self, poll: Poll<T>) -> Poll<T> {
        match poll.is_ready() {
            true => self.activity.shift(ConnectionState::Blocked, ConnectionState::Idle),
            false => self.activity.shift(ConnectionState::Idle, ConnectionState::Blocked),
        }
        poll
    }
}

impl AsyncRead for Watched<'_> {
    #[inline]
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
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
        self.note_output(poll)
    }

    #[inline]
    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let poll = Pin::new(&mut *self.stream).poll_flush(context);
        self.note_output(poll)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.stream).poll_shutdown(context)
    }
}
