//! A blocking reader over a body that arrives asynchronously.

use std::error::Error;
use std::io::{self, Read};
use std::time::{Duration, Instant};

use bytes::Bytes;
use bytesize::ByteSize;
use futures_util::{Stream, StreamExt};
use tokio_util::io::{StreamReader, SyncIoBridge};

use crate::message::{Setting, message};
use crate::source::{ListError, SourceError};

/// A body that trickles on for longer than this is given up, however steady it is.
const MAX_TRANSFER: Duration = Duration::from_secs(6 * 3600);

/// How slow a sender may be.
#[derive(Clone, Copy)]
pub(crate) struct Pace {
    /// The longest silence, at any stage.
    pub(crate) timeout: Duration,
    /// The fewest bytes a second, or 0 for no limit. A body may fall behind this rate by `timeout`.
    pub(crate) min_rate: u64,
}

impl Pace {
    /// How much longer the sender may take, if it had `patience` left before it sent `bytes`.
    fn patience_after(self, patience: Duration, bytes: usize) -> Duration {
        let earned = Duration::try_from_secs_f64(bytes as f64 / self.min_rate as f64).unwrap_or(self.timeout);
        patience.saturating_add(earned).min(self.timeout)
    }

    fn too_slow(self) -> SourceError {
        let rate = ByteSize(self.min_rate);
        let setting = Setting::SOURCE_MIN_RATE;
        SourceError::permanent(
            message!(
                "it stalled, at under {rate} a second: check the sender and the network, or lower {}",
                setting
            )
            .to_string(),
        )
    }
}

pub(super) fn stalled(timeout: Duration) -> SourceError {
    SourceError::permanent(format!(
        "it stalled, and timed out after {}: check the sender and the network",
        humantime::format_duration(timeout)
    ))
}

pub(crate) fn causes(error: &(dyn Error + 'static)) -> String {
    let mut messages: Vec<String> =
        std::iter::successors(Some(error), |&error| error.source()).map(ToString::to_string).collect();
    messages.dedup();
    messages.join(": ")
}

/// Lets a thread outside the runtime read `body`. It is an error if the body falls behind `pace`. Only
/// the time spent waiting for the body counts, so a slow reader cannot fail it.
pub(crate) fn blocking_reader<E: Error + 'static>(
    body: impl Stream<Item = Result<Bytes, E>> + Send + 'static,
    pace: Pace,
) -> Box<dyn Read + Send> {
    let deadline = Instant::now() + MAX_TRANSFER;
    let chunks =
        futures_util::stream::unfold((body.boxed(), pace.timeout), move |(mut body, patience)| async move {
            let asked = Instant::now();
            let chunk = match tokio::time::timeout(patience, body.next()).await {
                _ if Instant::now() > deadline => Err(stalled(MAX_TRANSFER)),
                Err(_) if patience < pace.timeout => Err(pace.too_slow()),
                Err(_) => Err(stalled(pace.timeout)),
                Ok(chunk) => chunk?.map_err(|error| {
                    SourceError::transient(format!(
                        "the body was cut short ({}): send it again",
                        causes(&error)
                    ))
                }),
            };
            let patience = pace.patience_after(
                patience.saturating_sub(asked.elapsed()),
                chunk.as_ref().map_or(0, Bytes::len),
            );
            Some((chunk.map_err(|error| io::Error::from(ListError::from(error))), (body, patience)))
        });
    Box::new(SyncIoBridge::new(StreamReader::new(chunks.fuse().boxed())))
}
