//! Reading a batch's body, within its limits.

use bytes::Bytes;
use futures_util::StreamExt;
use http_body_util::BodyExt;
use hyper::body::{Body as _, Incoming};

use super::problem::Problem;
use crate::build::Reservation;
use crate::code::Code;
use crate::server::Service;

/// A larger batch would hold up the other connections on its thread for milliseconds.
pub(super) const INLINE_BATCH_BYTES: usize = 128 << 10;

/// The reservation counts it as in flight.
pub(super) async fn read_batch(service: &Service, body: Incoming) -> Result<(Bytes, Reservation), Problem> {
    tokio::time::timeout(service.limits.body_timeout, read(service, body)).await.map_err(|_| {
        Problem::new(
            Code::RequestTimeout,
            "the batch did not arrive within --body-timeout: send it faster, or in smaller parts",
        )
    })?
}

/// Counts bytes as they arrive and not as they are promised, so that promises cannot fill the budget.
async fn read(service: &Service, body: Incoming) -> Result<(Bytes, Reservation), Problem> {
    let check_size = |bytes: u64| {
        let limit = service.limits.batch_bytes.min(service.limits.in_flight_bytes);
        let flag =
            if limit == service.limits.batch_bytes { "--max-batch-bytes" } else { "--max-in-flight-bytes" };
        if bytes <= limit {
            Ok(())
        } else {
            Err(Problem::new(
                Code::TooLarge,
                format!("the batch is larger than {limit} bytes: split it, or raise {flag}"),
            ))
        }
    };
    let promised = body.size_hint().exact();
    check_size(promised.unwrap_or(0))?;
    let (mut bytes, mut in_flight, mut chunks) =
        (Vec::new(), service.in_flight.reserve(), body.into_data_stream());
    while let Some(chunk) = chunks.next().await {
        let chunk = chunk.map_err(|_| Problem::invalid("the body was cut short: send it again"))?;
        let size = (bytes.len() + chunk.len()) as u64;
        check_size(size)?;
        if !in_flight.try_resize(size) {
            return Err(Problem::new(
                Code::Overloaded,
                "too many batch bytes are in flight: try again shortly, or raise --max-in-flight-bytes",
            ));
        }
        // Most batches arrive in one piece, which needs no copy.
        if bytes.is_empty() && promised == Some(size) {
            return Ok((chunk, in_flight));
        }
        bytes.extend_from_slice(&chunk);
    }
    Ok((bytes.into(), in_flight))
}
