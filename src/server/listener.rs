//! A port, and what is spoken on it.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio_rustls::TlsAcceptor;

use super::stream::Transport;
use super::{Activity, Certificate, Stream};

/// The first byte that a TLS client sends.
pub(crate) const TLS_HANDSHAKE: u8 = 0x16;

/// A way of talking over a connection.
pub(crate) trait Protocol: Send + Sync {
    /// Serves until the client is done, and keeps `activity` up to date.
    fn serve(self: Arc<Self>, stream: Stream, activity: &Activity) -> BoxFuture<'_, ()>;

    /// The protocol's names for ALPN, with the preferred name first.
    fn alpn(&self) -> &'static [&'static str];

    /// The reply to a client that speaks in clear text to a port with TLS.
    fn clear_text_refusal(&self) -> Vec<u8>;
}

pub(crate) struct Listener {
    pub(super) socket: TcpListener,
    pub(super) handler: Handler,
}

/// How a listener's connections are served.
#[derive(Clone)]
pub(super) struct Handler {
    protocol: Arc<dyn Protocol>,
    tls: Option<TlsAcceptor>,
    pub(super) idle_timeout: Duration,
}

impl Listener {
    pub(crate) fn bind(
        address: SocketAddr,
        protocol: Arc<dyn Protocol>,
        certificate: Option<Arc<Certificate>>,
        idle_timeout: Duration,
    ) -> io::Result<Self> {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        let tls = certificate.map(|certificate| certificate.acceptor(protocol.alpn()));
        Ok(Self { socket: socket.listen(4096)?, handler: Handler { protocol, tls, idle_timeout } })
    }

    pub(crate) fn address(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }
}

impl Handler {
    /// A handshake has the deadline of a request's headers, since `activity` starts in that state.
    pub(super) async fn serve(self, socket: TcpStream, activity: &Activity) {
        let _ = socket.set_nodelay(true);
        let transport = match &self.tls {
            None => Some(Transport::Plain(socket)),
            Some(tls) => Box::pin(self.shake_hands(tls, socket)).await,
        };
        if let Some(transport) = transport {
            self.protocol.serve(Stream::new(transport), activity).await;
        }
    }

    async fn shake_hands(&self, tls: &TlsAcceptor, mut socket: TcpStream) -> Option<Transport> {
        let mut first = [0];
        if socket.peek(&mut first).await.ok()? == 1 && first[0] != TLS_HANDSHAKE {
            socket.write_all(&self.protocol.clear_text_refusal()).await.ok()?;
            Stream::new(Transport::Plain(socket)).close().await;
            return None;
        }
        let stream =
            tls.accept(socket).await.inspect_err(|error| tracing::debug!(%error, "a handshake failed"));
        Some(Transport::Tls(stream.ok()?.into()))
    }
}
