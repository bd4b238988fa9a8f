//! Long replies, handed to the connection piece by piece.
//!
//! The connection copies what it is given, and no memory budget counts the copy. So the connection is
//! given little at a time, and the rest of the reply stays under its reservation.

use std::convert::Infallible;

use axum::body::Body;
use axum::http::header;
use axum::response::Response;
use bytes::Bytes;
use futures_util::{StreamExt, stream};

use crate::budget::attach;
use crate::server::{Room, Service};

const PIECE_BYTES: usize = 32 << 10;

/// Gives `response` the body of a batch's reply. A long body keeps its own size of `room` until it has
/// been sent.
pub(super) fn batch_reply(
    mut response: Response,
    body: Vec<u8>,
    mut room: Room,
    service: &Service,
) -> Response {
    *response.body_mut() = if body.len() <= PIECE_BYTES {
        body.into()
    } else {
        room.set(service, body.capacity() as u64);
        response.headers_mut().insert(header::CONTENT_LENGTH, body.len().into());
        from_memory(vec![attach(room, body)], ())
    };
    response
}

/// `guard` is kept until the last piece has been taken.
pub(super) fn from_memory(parts: Vec<Bytes>, guard: impl Send + 'static) -> Body {
    let pieces = parts.into_iter().flat_map(|mut part| {
        std::iter::from_fn(move || (!part.is_empty()).then(|| part.split_to(part.len().min(PIECE_BYTES))))
    });
    Body::from_stream(stream::iter(pieces).map(move |piece| {
        let _kept = &guard;
        Ok::<_, Infallible>(piece)
    }))
}

/// A body whose pieces are made as the client takes them. A piece is made off the request threads,
/// since making it may wait for the disk. `guard` is kept until the last piece.
pub(super) fn on_demand(
    pieces: impl Iterator<Item = Vec<u8>> + Send + 'static,
    guard: impl Send + 'static,
) -> Body {
    Body::from_stream(stream::try_unfold((pieces, guard), |(mut pieces, guard)| {
        tokio::task::spawn_blocking(move || Some((pieces.find(|piece| !piece.is_empty())?, (pieces, guard))))
    }))
}
