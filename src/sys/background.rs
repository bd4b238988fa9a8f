//! Threads whose work must not delay lookups.
//!
//! A low priority alone does not do it: a thread that has the processor keeps it until the next
//! timer tick, up to 4 ms, and that was the whole of the lookups' 99th percentile during rebuilds.
//! The idle scheduling class has the same tail, and starves a rebuild on a saturated machine. So
//! builders offer the processor back between small pieces of work.

use std::cell::Cell;
use std::time::{Duration, Instant};

const TURN: Duration = Duration::from_micros(200);

thread_local! {
    /// When this thread's turn ends, if it is a background thread.
    static TURN_ENDS: Cell<Option<Instant>> = const { Cell::new(None) };
}

/// Makes the calling thread a background one, for good.
pub(crate) fn enter_background() {
    TURN_ENDS.set(Some(Instant::now()));
    #[cfg(target_os = "linux")]
    // SAFETY: the call takes no pointer, and on Linux changes this thread alone. If it fails, the
    // thread keeps its priority.
    unsafe {
        libc::setpriority(libc::PRIO_PROCESS, 0, 10);
    }
}

/// Lets a waiting thread run, if this is a background thread that has had its turn.
pub(crate) fn give_way() {
    if TURN_ENDS.get().is_some_and(|end| Instant::now() > end) {
        let ended = Instant::now();
        std::thread::yield_now();
        // A long absence means a saturated machine, where short turns would starve the build.
        let away = ended.elapsed();
        TURN_ENDS.set(Some(ended + away + TURN.max(away / 2)));
    }
}
