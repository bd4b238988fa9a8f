//! Threads whose work must not delay lookups.
//!
//! A low priority alone does not do it: a thread that has the processor keeps it until the next
//! timer tick, up to 4 ms, and that was the whole of the lookups' 99th percentile during rebuilds.
//! The idle scheduling class has the same tail, and starves a rebuild on a saturated machine. So
//! builders offer the processor back between small pieces of work. They also leave one core alone,
//! since a container's quota or a busy hypervisor stops a process that uses all of its share, whatever
//! its threads' priorities.

use std::cell::Cell;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use rayon::{ThreadBuilder, ThreadPoolBuildError, ThreadPoolBuilder};

use super::memory::release_free_memory;

const TURN: Duration = Duration::from_micros(50);
const SATURATED: Duration = Duration::from_millis(3);

static SERVING: AtomicBool = AtomicBool::new(false);

#[derive(Clone, Copy)]
enum Role {
    Foreground,
    /// A background thread that has had nothing to give way to yet.
    Unhindered,
    TurnEnds(Instant),
}

thread_local! {
    static ROLE: Cell<Role> = const { Cell::new(Role::Foreground) };
}

/// Until this is called, as in a first load or an offline command, background threads run freely.
pub(crate) fn protect_lookups() {
    SERVING.store(true, Relaxed);
}

/// Starts `work` in a pool of background threads that ends with it, so that no set's build queues
/// behind another's. Once there are lookups to protect, the pool leaves them a core.
pub(super) fn spawn_background(work: impl FnOnce() + Send + 'static) -> Result<(), ThreadPoolBuildError> {
    let threads = (rayon::current_num_threads() - usize::from(SERVING.load(Relaxed))).max(1);
    let pool = ThreadPoolBuilder::new()
        .num_threads(threads)
        .thread_name(|_| "memberd-build".into())
        .start_handler(|_| enter_background())
        // The panic has been printed, and without a handler it would end the process.
        .panic_handler(drop)
        .build()?;
    pool.spawn(work);
    Ok(())
}

/// Runs `work` with at most that many threads for its parallel passes, and then gives their memory back.
pub(crate) fn with_threads<T: Send>(threads: usize, work: impl FnOnce() -> T + Send) -> io::Result<T> {
    let pool = ThreadPoolBuilder::new().num_threads(threads).thread_name(|_| "memberd-build".into());
    let run = |thread: ThreadBuilder| {
        enter_background();
        thread.run();
        release_free_memory();
    };
    release_free_memory();
    let outcome = pool.build_scoped(run, |pool| pool.install(work)).map_err(io::Error::other);
    release_free_memory();
    outcome
}

/// Makes the calling thread a background one, for good.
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
        Role::Unhindered if SERVING.load(Relaxed) => lower_priority(),
        Role::TurnEnds(end) if Instant::now() > end => {}
        _ => return,
    }
    let left = Instant::now();
    std::thread::yield_now();
    // A long absence means a saturated machine, where short turns would starve the build.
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

#[cfg(test)]
mod tests {
    use std::sync::mpsc::channel;

    use super::*;

    #[test]
    fn work_leaves_lookups_a_core_and_waits_for_no_other_work() {
        protect_lookups();
        let ((release, released), (report, reported)) = (channel::<()>(), channel());
        spawn_background(move || released.into_iter().for_each(drop)).unwrap();
        spawn_background(move || report.send(rayon::current_num_threads()).unwrap()).unwrap();
        let threads = reported.recv_timeout(Duration::from_secs(60)).unwrap();
        assert_eq!(threads, rayon::current_num_threads().max(2) - 1);
        drop(release);
    }

    #[test]
    fn a_panic_ends_only_its_own_work() {
        let (sender, receiver) = channel::<()>();
        spawn_background(move || panic!("{sender:?} is dropped unused")).unwrap();
        assert!(receiver.recv().is_err());
    }
}
