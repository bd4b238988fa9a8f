//! Counting memory before it is taken, so that work is refused and the process is not killed.
//!
//! A reservation travels with the bytes that it counts, and so lasts for as long as anyone holds them.

#[cfg(feature = "service")]
mod waiting;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;

use crate::sys::Pages;

#[cfg(feature = "service")]
pub(crate) use waiting::patiently;

/// How far essential work may pass the limit. The process's overhead includes this overdraft.
pub(crate) const OVERDRAFT_BYTES: u64 = 12 << 20;

pub(crate) struct Budget {
    limit: Option<u64>,
    used: AtomicU64,
    /// Dropped [`Pages`] may stay in a quarter of what is spare. They are freed as reservations grow.
    lends_to_pages: bool,
}

/// A share of a budget, given back on drop.
pub(crate) struct Reservation {
    budget: Arc<Budget>,
    bytes: AtomicU64,
}

impl Budget {
    /// A budget in which `overhead` bytes count as used from the start.
    pub(crate) fn new(limit: Option<u64>, overhead: u64) -> Arc<Self> {
        Arc::new(Self { limit, used: overhead.into(), lends_to_pages: false })
    }

    /// The one budget that covers all of a server's sets.
    pub(crate) fn of_server(limit: Option<u64>, overhead: u64) -> Arc<Self> {
        Arc::new(Self { limit, used: overhead.into(), lends_to_pages: true })
    }

    pub(crate) fn limit(&self) -> Option<u64> {
        self.limit
    }

    pub(crate) fn used(&self) -> u64 {
        self.used.load(Relaxed)
    }

    pub(crate) fn spare(&self) -> u64 {
        self.limit.map_or(u64::MAX, |limit| limit.saturating_sub(self.used()))
    }

    pub(crate) fn is_overdrawn(&self) -> bool {
        self.limit.is_some_and(|limit| self.used() > limit)
    }

    pub(crate) fn reserve(self: &Arc<Self>) -> Reservation {
        Reservation { budget: self.clone(), bytes: 0.into() }
    }

    /// Reserves `bytes`, or returns `None` if that would pass the limit.
    pub(crate) fn try_reserve(self: &Arc<Self>, bytes: u64) -> Option<Reservation> {
        let mut share = self.reserve();
        share.try_resize(bytes).then_some(share)
    }

    /// Reserves `bytes` for essential work, which may use the overdraft. Work is essential if it
    /// keeps a full replica current, or frees the replica's memory.
    pub(crate) fn try_reserve_essential(self: &Arc<Self>, bytes: u64) -> Option<Reservation> {
        let mut share = self.reserve();
        let limit = self.limit.map(|limit| limit.saturating_add(OVERDRAFT_BYTES));
        share.resize_within(bytes, limit).then_some(share)
    }
}

impl Reservation {
    pub(crate) fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    pub(crate) fn budget(&self) -> &Arc<Budget> {
        &self.budget
    }

    /// The largest size that the reservation could have now.
    pub(crate) fn available(&self) -> u64 {
        self.bytes().saturating_add(self.budget.spare())
    }

    /// Resizes the reservation to `bytes`. Returns false, and changes nothing, if growing would
    /// pass the limit.
    #[must_use]
    pub(crate) fn try_resize(&mut self, bytes: u64) -> bool {
        self.resize_within(bytes, self.budget.limit)
    }

    /// Counts memory that has been taken already, even past the limit.
    pub(crate) fn set(&mut self, bytes: u64) {
        self.resize_within(bytes, None);
    }

    pub(crate) fn shrink_to(&mut self, bytes: u64) {
        self.set(bytes.min(self.bytes()));
    }

    /// Moves `bytes` to a new reservation. If `self` holds too few, the rest is counted even past the limit.
    pub(crate) fn take(&self, bytes: u64) -> Reservation {
        let less = |held: u64| Some(held.saturating_sub(bytes));
        let moved = self.bytes.fetch_update(Relaxed, Relaxed, less).unwrap_or(0).min(bytes);
        let mut share = Self { budget: self.budget.clone(), bytes: moved.into() };
        share.set(bytes);
        share
    }

    /// Counts `bytes` in a share taken from `self`. The share lasts as long as any slice of the result.
    pub(crate) fn count(&self, bytes: impl AsRef<[u8]> + Send + 'static) -> Bytes {
        let share = self.take(bytes.as_ref().len() as u64);
        attach(share, bytes)
    }

    fn resize_within(&mut self, bytes: u64, limit: Option<u64>) -> bool {
        let held = self.bytes();
        let most = if bytes > held { limit.unwrap_or(u64::MAX) } else { u64::MAX };
        let resized = |used: u64| (used - held).checked_add(bytes).filter(|&total| total <= most);
        let granted = bytes == held || self.budget.used.fetch_update(Relaxed, Relaxed, resized).is_ok();
        if granted && bytes != held {
            *self.bytes.get_mut() = bytes;
            if self.budget.lends_to_pages {
                Pages::allow_spare((self.budget.spare() / 4) as usize);
            }
        }
        granted
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.set(0);
    }
}

/// Keeps `guard` alive for as long as any slice of the result exists.
pub(crate) fn attach(guard: impl Send + 'static, bytes: impl AsRef<[u8]> + Send + 'static) -> Bytes {
    struct Guarded<B, G> {
        bytes: B,
        _guard: G,
    }
    impl<B: AsRef<[u8]>, G> AsRef<[u8]> for Guarded<B, G> {
        fn as_ref(&self) -> &[u8] {
            self.bytes.as_ref()
        }
    }
    Bytes::from_owner(Guarded { bytes, _guard: guard })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_share_lasts_as_long_as_its_bytes() {
        let budget = Budget::new(Some(100), 10);
        let room = budget.try_reserve(60).unwrap();
        assert!(budget.try_reserve(31).is_none());
        let first = room.count(vec![0; 50]);
        assert_eq!((room.bytes(), budget.used()), (10, 70));
        let second = room.count(vec![0; 45]).slice(..1);
        assert_eq!((room.bytes(), budget.used(), budget.is_overdrawn()), (0, 105, true));
        assert!(budget.try_reserve_essential(OVERDRAFT_BYTES - 5).is_some());
        assert!(budget.try_reserve_essential(OVERDRAFT_BYTES - 4).is_none());
        drop((room, first));
        assert_eq!(budget.used(), 55);
        drop(second);
        assert_eq!(budget.used(), 10);
    }
}
