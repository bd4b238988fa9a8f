//! The limits that every protocol applies to its requests.

use std::time::Duration;

use crate::budget::Reservation;
use crate::code::Code;
use crate::message::{Message, Setting, message};

/// A larger batch would hold up the other connections on its thread for milliseconds.
pub(crate) const INLINE_BATCH_BYTES: usize = 128 << 10;

#[derive(Clone, Copy)]
pub(crate) struct ServerLimits {
    pub(crate) batch_keys: usize,
    pub(crate) batch_bytes: u64,
    pub(crate) in_flight_bytes: u64,
    pub(crate) connections: usize,
    pub(crate) header_timeout: Duration,
    pub(crate) body_timeout: Duration,
}

#[derive(Debug)]
pub(crate) struct OverLimit {
    pub(crate) code: Code,
    pub(crate) message: Message,
}

impl OverLimit {
    #[cold]
    pub(crate) fn keys(limit: usize) -> Self {
        let message =
            message!("the batch has more than {limit} keys: split it, or raise {}", Setting::MAX_BATCH_KEYS);
        Self { code: Code::TooLarge, message }
    }

    #[cold]
    pub(crate) fn late() -> Self {
        let message = message!(
            "the batch did not arrive within {}: send it faster, or in smaller parts",
            Setting::BODY_TIMEOUT
        );
        Self { code: Code::RequestTimeout, message }
    }

    #[cold]
    pub(crate) fn memory() -> Self {
        let message = message!(
            "answering this batch now would pass {}: split the batch, or raise the limit. If other large batches are under way, try again after them",
            Setting::MAX_MEMORY
        );
        Self { code: Code::Overloaded, message }
    }

    #[cold]
    pub(crate) fn in_flight() -> Self {
        let message = message!(
            "too many batch bytes are in flight: try again shortly, or raise {}",
            Setting::MAX_IN_FLIGHT_BYTES
        );
        Self { code: Code::Overloaded, message }
    }
}

impl ServerLimits {
    #[inline]
    pub(crate) fn largest_batch(&self) -> u64 {
        self.batch_bytes.min(self.in_flight_bytes)
    }

    #[inline]
    pub(crate) fn check_batch_bytes(&self, bytes: u64) -> Result<(), OverLimit> {
        let limit = self.largest_batch();
        if bytes <= limit {
            return Ok(());
        }
        let setting =
            if limit == self.batch_bytes { Setting::MAX_BATCH_BYTES } else { Setting::MAX_IN_FLIGHT_BYTES };
        let message = message!("the batch is larger than {limit} bytes: split it, or raise {}", setting);
        Err(OverLimit { code: Code::TooLarge, message })
    }

    /// Counts a batch, which has grown to `bytes`, as in flight.
    pub(crate) fn hold_batch(&self, in_flight: &mut Reservation, bytes: u64) -> Result<(), OverLimit> {
        self.check_batch_bytes(bytes)?;
        in_flight.try_resize(bytes).then_some(()).ok_or_else(OverLimit::in_flight)
    }
}
