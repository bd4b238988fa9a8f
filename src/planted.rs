//! Faults that the simulator plants on purpose, to show that its checks can fail.
//!
//! Each fault breaks one safety rule, at the line that keeps the rule. Outside tests [`is_planted`] is the
//! constant `false`, so no fault is compiled into the product.

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Fault {
    /// A replica trusts its newest log entry, however long it has been out of touch.
    NoLease,
    /// A trim deletes the newest of the old log entries first.
    TrimDescending,
    /// A trim does not wait for the leases to end.
    TrimAtOnce,
    /// The sweep takes the age of an object from the replica's clock.
    SweepByLocalClock,
    /// A writer acknowledges its log entry without confirming that the entry counts.
    NoConfirmation,
    /// A write lands although the set has changed since the write was decided.
    BlindWrite,
    /// A new list is served before the cache knows of it.
    CacheNotTold,
    /// A replica whose clock is days ahead writes a checkpoint.
    CheckpointByLocalClock,
    /// Any list is served with any edits.
    AnyListFits,
    /// A replica whose list is behind applies forgets as well as the edits in force.
    ForgetsAheadOfList,
    /// An edit that has already expired does not tell followers to wait for the list.
    ExpiryIsNoForget,
    /// `changed` ignores the edits that other replicas committed just before.
    CountIgnoresRivals,
    /// A transaction is committed while a list that it reads is behind.
    TransactionReadsOldList,
    /// A read of several sets does not wait for them to reach one point of the log.
    SetsApart,
    /// A replica counts as fresh after a poll, before its sets have caught up.
    FreshBeforeLoaded,
    /// An edit whose condition held is written after other replicas' edits of its key.
    ConditionIgnoresRivals,
    /// A condition is judged while the set's list is behind.
    ConditionOnOldList,
    /// A condition fails by what the replica knew before the request.
    ConditionFailsWithoutPoll,
    /// The latest generation is taken to be the newest that the replica knows of.
    LatestWithoutPoll,
}

#[cfg(not(test))]
#[inline(always)]
pub(crate) const fn is_planted(_: Fault) -> bool {
    false
}

#[cfg(test)]
pub(crate) use planting::{is_planted, with_planted};

#[cfg(test)]
mod planting {
    use std::cell::Cell;

    use super::Fault;

    thread_local! {
        static PLANTED: Cell<Option<Fault>> = const { Cell::new(None) };
    }

    pub(crate) fn is_planted(fault: Fault) -> bool {
        PLANTED.get() == Some(fault)
    }

    /// Runs `work` with `fault` planted on this thread, which is the only one that a simulation uses.
    pub(crate) fn with_planted<T>(fault: Fault, work: impl FnOnce() -> T) -> T {
        PLANTED.set(Some(fault));
        let outcome = work();
        PLANTED.set(None);
        outcome
    }
}
