//! Waiting a moment for memory that other work holds.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::{Budget, Reservation};

const RETRY_PAUSE: Duration = Duration::from_millis(5);

impl Budget {
    /// Reserves `bytes` for essential work, and waits a moment for other work to end if the budget is full.
    pub(crate) async fn reserve_essential(self: &Arc<Self>, bytes: u64) -> Option<Reservation> {
        patiently(Duration::from_secs(2), || self.try_reserve_essential(bytes)).await
    }
}

/// Repeats `attempt` until it succeeds or `time` has passed. Most memory is held only for a moment.
pub(crate) async fn patiently<T>(time: Duration, mut attempt: impl FnMut() -> Option<T>) -> Option<T> {
    let mut deadline = None;
    loop {
        let outcome = attempt();
        if outcome.is_some() || Instant::now() >= *deadline.get_or_insert_with(|| Instant::now() + time) {
            return outcome;
        }
        sleep(RETRY_PAUSE).await;
    }
}
