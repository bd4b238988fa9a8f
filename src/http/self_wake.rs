//! Keeps a connection's wake-ups of itself away from the scheduler.
//!
//! hyper passes a request's body through a channel whose two ends are in one task. So the task wakes itself for
//! every body. tokio takes that for a yield, and wakes a second thread, which finds nothing to do.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::AcqRel;
use std::task::{Context, Poll, Wake, Waker};

use futures_util::task::AtomicWaker;

const POLLING: u8 = 1;
const WOKEN: u8 = 2;
/// After this many polls in a row, other tasks get their turn.
const MOST_POLLS: usize = 3;

#[derive(Default)]
struct Relay {
    state: AtomicU8,
    task: AtomicWaker,
}

impl Wake for Relay {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if self.state.fetch_or(WOKEN, AcqRel) & POLLING == 0 {
            self.task.wake();
        }
    }
}

/// Runs `future`, and polls it again at once if it is woken while it is being polled.
pub(super) async fn without_self_wakes<F: Future>(future: F) -> F::Output {
    let relay = Arc::new(Relay::default());
    let (waker, mut future) = (Waker::from(relay.clone()), pin!(future));
    poll_fn(|task| {
        relay.task.register(task.waker());
        for _ in 0..MOST_POLLS {
            relay.state.swap(POLLING, AcqRel);
            let poll = future.as_mut().poll(&mut Context::from_waker(&waker));
            if relay.state.swap(0, AcqRel) & WOKEN == 0 || poll.is_ready() {
                return poll;
            }
        }
        task.waker().wake_by_ref();
        Poll::Pending
    })
    .await
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::AtomicUsize;
    use std::sync::atomic::Ordering::Relaxed;

    use super::*;

    #[derive(Default)]
    struct Count(AtomicUsize);

    impl Wake for Count {
        fn wake(self: Arc<Self>) {
            self.0.fetch_add(1, Relaxed);
        }
    }

    #[test]
    fn the_task_hears_of_a_wake_from_outside_and_of_too_many_from_inside() {
        for (self_wakes, heard) in [(0, 0), (MOST_POLLS - 1, 0), (usize::MAX, 1)] {
            let (count, mut polls, (sender, wakers)) =
                (Arc::new(Count::default()), 0, std::sync::mpsc::channel());
            let future = pin!(without_self_wakes(poll_fn(|context| {
                sender.send(context.waker().clone()).unwrap();
                polls += 1;
                if polls <= self_wakes {
                    context.waker().wake_by_ref();
                }
                Poll::<()>::Pending
            })));
            assert!(future.poll(&mut Context::from_waker(&count.clone().into())).is_pending());
            assert_eq!(count.0.load(Relaxed), heard);
            let wakers: Vec<Waker> = wakers.try_iter().collect();
            assert_eq!(wakers.len(), self_wakes.min(MOST_POLLS - 1) + 1);
            wakers[0].wake_by_ref();
            assert_eq!(count.0.load(Relaxed), heard + 1);
        }
    }
}
