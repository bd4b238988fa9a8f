//! A long reply, handed over piece by piece.
//!
//! A client can stall one stream and keep the connection busy with others, so the connection's
//! deadlines would never free the reply. A client can also ask for many long replies at once, so each
//! reply counts as in flight.

use std::io;
use std::sync::Arc;

use axum::body::Body;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use hyper::body::Body as _;
use tokio::sync::mpsc;

use crate::server::Service;

pub(super) const PIECE_BYTES: usize = 16 << 10;

/// Returns a body with the same bytes as `body`, and the future that feeds it. If the future gives up
/// on a stalled client, the new body fails.
pub(super) fn pace(service: &Arc<Service>, body: Body) -> (Body, impl Future<Output = ()> + use<>) {
    // `None` marks the end of the body, so a channel that closes without it means a timeout.
    let (sender, mut receiver) = mpsc::channel::<Option<Bytes>>(1);
    let pieces = stream::poll_fn(move |context| {
        receiver
            .poll_recv(context)
            .map(|piece| piece.ok_or(io::Error::from(io::ErrorKind::TimedOut)).transpose())
    });
    let timeout = service.limits.body_timeout;
    let mut in_flight = service.in_flight.reserve();
    in_flight.set(body.size_hint().exact().unwrap_or(0));
    let feed = async move {
        let _counted_until_here = in_flight;
        let mut chunks = body.into_data_stream();
        while let Some(chunk) = chunks.next().await {
            // Copies, since a slice would keep the whole chunk alive.
            for piece in chunk.ok()?.chunks(PIECE_BYTES) {
                sender.send_timeout(Some(Bytes::copy_from_slice(piece)), timeout).await.ok()?;
            }
        }
        sender.send_timeout(None, timeout).await.ok()
    };
    (Body::from_stream(pieces), async { feed.await.unwrap_or_default() })
}
