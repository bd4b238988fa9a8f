//! Pools of background threads, which last only as long as one piece of work.

use std::io;

use rayon::{ThreadBuilder, ThreadPoolBuildError, ThreadPoolBuilder};

use super::background::{enter_background, has_lookups_to_protect};

/// Starts `work` in its own pool of background threads, so that no set's build queues behind another's. The
/// pool ends with `work`. Once there are lookups to protect, the pool leaves them a core.
pub(super) fn spawn_background(work: impl FnOnce() + Send + 'static) -> Result<(), ThreadPoolBuildError> {
    let threads = (rayon::current_num_threads() - usize::from(has_lookups_to_protect())).max(1);
    let pool = ThreadPoolBuilder::new()
        .num_threads(threads)
        .thread_name(|_| "memberd-build".into())
        .start_handler(|_| enter_background())
        // Without a handler, a panic would end the process. The panic has already been printed.
        .panic_handler(drop)
        .build()?;
    pool.spawn(work);
    Ok(())
}

/// Runs `work` with at most `threads` threads for its parallel passes, and then gives their memory back.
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

/// Gives freed memory back to the system. The allocator does so only while it is being called, so an idle
/// process would otherwise stay at its peak.
pub(super) fn release_free_memory() {
    super::Pages::release_spare();
    // SAFETY: the call takes no pointer, and any thread may make it at any time.
    unsafe { libmimalloc_sys::mi_collect(true) }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc::channel;
    use std::time::Duration;

    use super::*;
    use crate::sys::protect_lookups;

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
