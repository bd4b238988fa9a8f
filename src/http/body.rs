//! Reading a batch's body, within its limits.

use std::io::Read;
use std::sync::Arc;

use axum::http::{HeaderMap, header};
use bytes::Bytes;
use flate2::bufread::MultiGzDecoder;
use futures_util::StreamExt;
use http_body_util::BodyExt;
use hyper::body::Body as _;

use super::layers::deadline::{BodyError, TimedBody};
use super::problem::Problem;
use crate::budget::{Reservation, attach};
use crate::server::{OverLimit, Room, Service};

/// No UTF-8 text starts with these bytes, so they identify gzip even without a header.
const GZIP_START: &[u8] = b"\x1f\x8b";

/// Reads the body, and unpacks it if it is gzip. The reservation counts its bytes as in flight.
pub(super) async fn read_batch(
    service: &Arc<Service>,
    headers: &HeaderMap,
    body: TimedBody,
) -> Result<(Bytes, Reservation), Problem> {
    let is_labelled = is_labelled_as_gzip(headers)?;
    let (bytes, in_flight) = read(service, body).await?;
    if bytes.is_empty() || (!is_labelled && !bytes.starts_with(GZIP_START)) {
        return Ok((bytes, in_flight));
    }
    let mut room = Room::default();
    room.grow_to(service, bytes.len() as u64).await?;
    let packed = attach(room, bytes);
    let service = service.clone();
    tokio::task::spawn_blocking(move || unpack(&service, &packed, in_flight)).await.expect("a batch panicked")
}

/// Some clients put a character set in `Content-Encoding`, so any value but a known compression is
/// ignored.
fn is_labelled_as_gzip(headers: &HeaderMap) -> Result<bool, Problem> {
    let has = |names: &[&str]| {
        let lists =
            headers.get_all(header::CONTENT_ENCODING).into_iter().filter_map(|list| list.to_str().ok());
        let mut codings = lists.flat_map(|list| list.split(','));
        codings.any(|coding| names.iter().any(|name| coding.trim().eq_ignore_ascii_case(name)))
    };
    if has(&["br", "compress", "deflate", "zstd"]) {
        return Err(Problem::invalid("a batch cannot have this Content-Encoding: use gzip, or none"));
    }
    Ok(has(&["gzip", "x-gzip"]))
}

/// Counts bytes as they arrive, so that a client cannot fill the budget with a large `Content-Length`
/// alone.
async fn read(service: &Service, body: TimedBody) -> Result<(Bytes, Reservation), Problem> {
    let promised = body.size_hint().exact();
    service.limits.check_batch_bytes(promised.unwrap_or(0))?;
    let mut bytes = Vec::new();
    let mut in_flight = service.in_flight.reserve();
    let mut chunks = body.into_data_stream();
    while let Some(chunk) = chunks.next().await {
        let chunk = chunk.map_err(|error| match error {
            BodyError::Late => OverLimit::late().into(),
            BodyError::CutShort(_) => Problem::invalid("the body was cut short: send it again"),
        })?;
        let size = (bytes.len() + chunk.len()) as u64;
        service.limits.hold_batch(&mut in_flight, size)?;
        // Most batches arrive in one piece, which needs no copy.
        if bytes.is_empty() && promised == Some(size) {
            return Ok((chunk, in_flight));
        }
        bytes.extend_from_slice(&chunk);
    }
    Ok((bytes.into(), in_flight))
}

fn unpack(
    service: &Service,
    packed: &[u8],
    mut in_flight: Reservation,
) -> Result<(Bytes, Reservation), Problem> {
    const STEP_BYTES: u64 = 64 << 10;
    let mut decoder = MultiGzDecoder::new(packed);
    let mut bytes = Vec::new();
    loop {
        let count = decoder.by_ref().take(STEP_BYTES).read_to_end(&mut bytes).map_err(|error| {
            Problem::invalid(format!(
                "the batch is not whole gzip ({error}): with curl use --data-binary and not -d, or send it plain with no Content-Encoding"
            ))
        })?;
        if count == 0 {
            return Ok((bytes.into(), in_flight));
        }
        service.limits.hold_batch(&mut in_flight, bytes.len().max(packed.len()) as u64)?;
    }
}
