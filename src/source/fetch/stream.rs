//! A blocking reader over a body that arrives asynchronously.

use std::error::Error;
use std::io::{self, Read};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::{Stream, StreamExt};
use tokio_util::io::{StreamReader, SyncIoBridge};

use crate::source::{ListError, SourceError};

/// A body that trickles on for longer than this is given up, however steady it is.
const MAX_TRANSFER: Duration = Duration::from_secs(6 * 3600);

pub(super) fn stalled(timeout: Duration) -> SourceError {
    SourceError::permanent(format!(
        "it stalled, and timed out after {}: check the sender and the network",
        humantime::format_duration(timeout)
    ))
}

pub(super) fn causes(error: &(dyn Error + 'static)) -> String {
    let mut messages: Vec<String> =
        std::iter::successors(Some(error), |&error| error.source()).map(ToString::to_string).collect();
    messages.dedup();
    messages.join(": ")
}

/// Lets a thread outside the runtime read `body`. A silence of `timeout` is an error.
pub(crate) fn blocking_reader<E: Error + 'static>(
    body: impl Stream<Item = Result<Bytes, E>> + Send + 'static,
    timeout: Duration,
) -> Box<dyn Read + Send> {
    let deadline = Instant::now() + MAX_TRANSFER;
    let chunks = futures_util::stream::unfold(body.boxed(), move |mut body| async move {
        let chunk = match tokio::time::timeout(timeout, body.next()).await {
            _ if Instant::now() > deadline => Err(stalled(MAX_TRANSFER)),
            Err(_) => Err(stalled(timeout)),
            Ok(chunk) => chunk?.map_err(|error| {
                SourceError::transient(format!("the body was cut short ({}): send it again", causes(&error)))
            }),
        };
        Some((chunk.map_err(|error| io::Error::from(ListError::from(error))), body))
    });
    Box::new(SyncIoBridge::new(StreamReader::new(chunks.fuse().boxed())))
}
