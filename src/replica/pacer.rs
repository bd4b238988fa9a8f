//! Starts jobs a few at a time, without letting a slow job hold up the rest.

use std::pin::pin;
use std::time::Duration;

use tokio::sync::Semaphore;

pub(crate) struct Pacer {
    turns: Semaphore,
    longest_turn: Duration,
}

impl Pacer {
    pub(crate) fn new(turns: usize, longest_turn: Duration) -> Self {
        Self { turns: Semaphore::new(turns), longest_turn }
    }

    /// Waits for a turn. A job that outlasts its turn goes on, beside the next.
    pub(crate) async fn run<T>(&self, job: impl Future<Output = T>) -> T {
        let mut job = pin!(job);
        let turn = self.turns.acquire().await;
        let in_time = tokio::time::timeout(self.longest_turn, &mut job).await;
        drop(turn);
        match in_time {
            Ok(outcome) => outcome,
            Err(_) => job.await,
        }
    }
}
