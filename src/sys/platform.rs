//! The clock, random numbers and threads, behind a trait that a simulation can replace.
//!
//! Code that takes all three from a [`Platform`], and its timers from tokio, runs the same way
//! twice under a simulation.

use std::io;
use std::panic::AssertUnwindSafe;
use std::time::SystemTime;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use super::pools::{release_free_memory, spawn_background};

/// The exit status of a Rust program whose main thread panics.
const PANIC_STATUS: i32 = 101;

pub(crate) trait Platform: Send + Sync {
    fn now(&self) -> SystemTime;

    fn random(&self) -> u64;

    /// Starts a task that ends, at the latest, with the process. If the task panics, the process ends. A server
    /// that went on without one of these tasks would go on giving old answers.
    fn spawn(&self, task: BoxFuture<'static, ()>);

    /// Starts `work`, and any parallel pass within it, on threads that give way to lookups.
    fn start_work(&self, work: Box<dyn FnOnce() + Send>) -> BoxFuture<'static, io::Result<()>>;

    /// Frees something large, off the request threads.
    fn discard(&self, garbage: Box<dyn Send>);

    /// Gives the memory that has been freed back to the system, off the request threads.
    fn release_memory(&self);
}

/// The real clock, random numbers and threads of this machine.
pub(crate) struct System;

impl Platform for System {
    fn now(&self) -> SystemTime {
        SystemTime::now()
    }

    fn random(&self) -> u64 {
        rand::random()
    }

    fn spawn(&self, task: BoxFuture<'static, ()>) {
        tokio::spawn(async {
            if AssertUnwindSafe(task).catch_unwind().await.is_err() {
                tracing::error!("a background task has panicked, so the process ends");
                std::process::exit(PANIC_STATUS);
            }
        });
    }

    fn start_work(&self, work: Box<dyn FnOnce() + Send>) -> BoxFuture<'static, io::Result<()>> {
        // Starting a thread for each of many cores would itself hold up lookups.
        let started = tokio::task::spawn_blocking(move || spawn_background(work).map_err(io::Error::other));
        Box::pin(async { started.await? })
    }

    fn discard(&self, garbage: Box<dyn Send>) {
        tokio::task::spawn_blocking(move || drop(garbage));
    }

    fn release_memory(&self) {
        tokio::task::spawn_blocking(release_free_memory);
    }
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    const IN_CHILD: &str = "MEMBERD_TEST_PANICS";

    #[tokio::test]
    async fn a_panic_in_a_task_ends_the_process() {
        if std::env::var_os(IN_CHILD).is_some() {
            System.spawn(Box::pin(async { panic!("planted") }));
            return tokio::time::sleep(std::time::Duration::from_secs(5)).await;
        }
        let mut child = Command::new(std::env::current_exe().unwrap());
        let output = child.args(["a_panic_in_a_task", "--nocapture"]).env(IN_CHILD, "1").output().unwrap();
        assert_eq!(output.status.code(), Some(PANIC_STATUS));
        let stdout = String::from_utf8(output.stdout).unwrap();
        assert!(!stdout.contains("test result"), "the test went on to its end: {stdout}");
    }
}
