//! Threads whose work must not delay lookups.
//!
//! A low priority is not enough. A thread that has the processor keeps it until the next timer
//! tick, up to 4 ms, and that wait sets the 99th percentile of lookups during a rebuild. The idle
//! scheduling class has the same tail, and starves a rebuild on a saturated machine. So builders
//! yield the processor between small pieces of work.
//!
//! Builders also leave one core unused. A container's quota or a busy hypervisor stops a process
//! that uses all of its share, whatever its threads' priorities.

use std::cell::Cell;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

const TURN: Duration = Duration::from_micros(50);
const SATURATED: Duration = Duration::from_millis(3);

static SERVING: AtomicBool = AtomicBool::new(false);

#[derive(Clone, Copy)]
enum Role {
    Foreground,
    /// A background thread that has had no lookups to give way to yet.
    Unhindered,
    TurnEnds(Instant),
}

thread_local! {
    static ROLE: Cell<Role> = const { Cell::new(Role::Foreground) };
}

/// Makes background threads give way from now on. Before this call, as in a first load or an
/// offline command, they run freely.
pub(crate) fn protect_lookups() {
    SERVING.store(true, Relaxed);
}

pub(super) fn has_lookups_to_protect() -> bool {
    SERVING.load(Relaxed)
}

/// Makes the calling thread a background thread for the rest of its life.
pub(crate) fn enter_background() {
    ROLE.set(Role::Unhindered);
}

/// Runs `work` as on a background thread, but at this thread's own priority.
pub(super) fn in_turns<T>(work: impl FnOnce() -> T) -> T {
    let role = ROLE.replace(Role::TurnEnds(Instant::now() + TURN));
    let outcome = work();
    ROLE.set(role);
    outcome
}

/// Lets a waiting thread run, if this is a background thread that has had its turn.
pub(crate) fn give_way() {
    match ROLE.get() {
        Role::Unhindered if has_lookups_to_protect() => lower_priority(),
        Role::TurnEnds(end) if Instant::now() > end => {}
        _ => return,
    }
    let left = Instant::now();
    std::thread::yield_now();
    // A long wait for the processor means a saturated machine, where short turns would starve the build.
    let away = left.elapsed();
    ROLE.set(Role::TurnEnds(left + away + if away > SATURATED { 10 * away } else { TURN }));
}

fn lower_priority() {
    #[cfg(target_os = "linux")]
    // SAFETY: the call takes no pointer, and on Linux changes this thread alone. If it fails, the
    // thread keeps its priority.
    unsafe {
        libc::setpriority(libc::PRIO_PROCESS, 0, 10);
    }
}
