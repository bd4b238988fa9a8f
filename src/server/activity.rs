//! What a connection is waiting for.
//!
//! Slow headers, idle keep-alive and a client that stops reading each need a deadline of their own. So
//! a connection only notes its state, and one sweep applies the deadlines to all connections. No
//! request has to set a timer for these deadlines.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::task::Context;

use futures_util::task::AtomicWaker;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum ConnectionState {
    /// The connection is new, or is part of the way through a request's headers.
    Headers,
    /// A handler is running, and keeps its own deadlines.
    Handling,
    /// The client is not taking the reply.
    Blocked,
    Idle,
}

#[derive(Default)]
pub(crate) struct Activity {
    /// The low two bits are the state, and the bits above count its changes. Only the connection's own
    /// task writes this word.
    word: AtomicU64,
    is_asked_to_leave: AtomicBool,
    /// The connection's task, if its protocol can tell a client that the connection ends.
    listener: AtomicWaker,
}

impl Activity {
    /// The state, and a number that stays the same for as long as nothing happens.
    #[inline]
    pub(super) fn get(&self) -> (ConnectionState, u64) {
        let word = self.word.load(Relaxed);
        (
            [
                ConnectionState::Headers,
                ConnectionState::Handling,
                ConnectionState::Blocked,
                ConnectionState::Idle,
            ][word as usize & 3],
            word,
        )
    }

    #[inline]
    pub(crate) fn state(&self) -> ConnectionState {
        self.get().0
    }

    #[inline]
    pub(crate) fn enter(&self, state: ConnectionState) {
        let word = (self.word.load(Relaxed) | 3) + 1 + state as u64;
        self.word.store(word, Relaxed);
    }

    #[inline]
    pub(super) fn shift(&self, from: ConnectionState, to: ConnectionState) {
        if self.state() == from {
            self.enter(to);
        }
    }

    /// Whether the connection is about to be closed. Registers the task, so that `ask_to_leave` wakes
    /// it.
    pub(crate) fn is_asked_to_leave(&self, context: &Context<'_>) -> bool {
        self.listener.register(context.waker());
        self.is_asked_to_leave.load(Relaxed)
    }

    /// Tells the connection that it is about to be closed. Returns false if its protocol cannot tell
    /// the client.
    pub(super) fn ask_to_leave(&self) -> bool {
        self.is_asked_to_leave.store(true, Relaxed);
        self.listener.take().map(|listener| listener.wake()).is_some()
    }
}
