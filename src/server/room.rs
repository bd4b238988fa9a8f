//! The memory for the work on a batch, and for its reply.
//!
//! The memory comes from a pool that is set aside for batches, so that lookups go on when sets fill the
//! memory. When the pool runs out, a batch borrows what sets and edits leave spare, and then borrows
//! from the budget for bytes in flight.

use std::sync::Arc;
use std::time::Duration;

use super::{OverLimit, Service};
use crate::budget::{Budget, Reservation, patiently};

const PATIENCE: Duration = Duration::from_secs(2);
/// Borrowing leaves this much for the edits themselves, beside the copy that they cause.
const LEFT_FOR_EDITS: u64 = 1 << 20;

#[derive(Default)]
pub(crate) struct Room(Vec<Reservation>);

impl Room {
    /// Reserves `bytes` in all. If memory is short, waits a moment for other batches to end.
    pub(crate) async fn grow_to(&mut self, service: &Service, bytes: u64) -> Result<(), OverLimit> {
        patiently(PATIENCE, || self.try_grow_to(service, bytes)).await.ok_or_else(OverLimit::memory)
    }

    /// Reserves `bytes` more, without waiting.
    pub(crate) fn add(&mut self, service: &Service, bytes: u64) -> Result<(), OverLimit> {
        let held: u64 = self.0.iter().map(Reservation::bytes).sum();
        self.try_grow_to(service, held + bytes).ok_or_else(OverLimit::memory)
    }

    /// Counts memory that has been taken already, even past the limit.
    pub(crate) fn set(&mut self, service: &Service, bytes: u64) {
        let mut left = bytes;
        self.0.retain_mut(|share| {
            share.shrink_to(left);
            left -= share.bytes();
            share.bytes() > 0
        });
        if left > 0 {
            self.0.push(service.replica.memory().reserve().take(left));
        }
    }

    fn try_grow_to(&mut self, service: &Service, bytes: u64) -> Option<()> {
        let mut lacking = bytes.saturating_sub(self.0.iter().map(Reservation::bytes).sum());
        let mut shares = Vec::new();
        let mut borrow = |budget: &Arc<Budget>, kept: &dyn Fn() -> u64| {
            if lacking > 0 {
                let share = budget.try_reserve(lacking.min(budget.spare().saturating_sub(kept())));
                lacking -= share.as_ref().map_or(0, Reservation::bytes);
                shares.extend(share.filter(|share| share.bytes() > 0));
            }
        };
        borrow(&service.work, &|| 0);
        borrow(service.replica.memory(), &|| service.replica.view().room_for_edits + LEFT_FOR_EDITS);
        borrow(&service.in_flight, &|| 0);
        (lacking == 0).then(|| self.0.append(&mut shares))
    }
}
