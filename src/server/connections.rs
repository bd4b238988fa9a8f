//! Accepting connections, holding them to their deadlines, and letting them go at shutdown.

use std::collections::HashMap;
use std::future::poll_fn;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use tokio::net::TcpStream;
use tokio::task::{AbortHandle, Id, JoinSet};

use super::listener::Handler;
use super::{Activity, ConnectionState, Listener, Service};

const SWEEP_EVERY: Duration = Duration::from_millis(100);
/// A connection this quiet is not about to be used, and can be closed to drain or to make room.
const QUIET: Duration = Duration::from_millis(500);

/// The connections of all listeners, under one cap.
pub(crate) struct Connections {
    service: Arc<Service>,
    listeners: Vec<Listener>,
    tasks: JoinSet<()>,
    open: HashMap<Id, Open>,
}

struct Open {
    task: AbortHandle,
    activity: Arc<Activity>,
    idle_timeout: Duration,
    /// `seen` is the activity's number at the last sweep, and `since` is when a sweep first saw that
    /// number.
    seen: u64,
    since: Instant,
    asked_to_leave: Option<Instant>,
}

impl Open {
    /// The state, and how long it is known to have lasted.
    fn observe(&mut self, now: Instant) -> (ConnectionState, Duration) {
        let (state, changes) = self.activity.get();
        if std::mem::replace(&mut self.seen, changes) != changes {
            self.since = now;
        }
        (state, now - self.since)
    }

    /// Closes the connection, and returns true. If the connection is idle and can tell its client
    /// first, it gets the time `notice` to do so, and this returns false until the time is up.
    fn close(&mut self, state: ConnectionState, now: Instant, notice: Duration) -> bool {
        let is_idle = state == ConnectionState::Idle;
        if is_idle && self.asked_to_leave.is_none() && self.activity.ask_to_leave() {
            self.asked_to_leave = Some(now);
        }
        let has_notice = is_idle && self.asked_to_leave.is_some_and(|asked| now - asked < notice);
        if !has_notice {
            self.task.abort();
        }
        !has_notice
    }
}

impl Connections {
    pub(crate) fn new(service: Arc<Service>, listeners: Vec<Listener>) -> Self {
        Self { service, listeners, tasks: JoinSet::new(), open: HashMap::new() }
    }

    /// Serves until the future is dropped. Open connections carry on after that.
    pub(crate) async fn accept(&mut self) -> std::convert::Infallible {
        let mut sweeps = tokio::time::interval(SWEEP_EVERY);
        sweeps.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        let mut crowded = false;
        loop {
            // At the cap, newcomers wait in the kernel's queue while a sweep makes room.
            crowded |= self.open.len() >= self.service.limits.connections;
            tokio::select! {
                accepted = poll_fn(|context| poll_accept(&mut self.listeners, context)), if !crowded => match accepted {
                    Ok((stream, handler)) => self.admit(stream, handler),
                    Err(error) => {
                        tracing::warn!(%error, "a connection could not be accepted");
                        crowded = true;
                    }
                },
                Some(ended) = self.tasks.join_next_with_id() => {
                    self.open.remove(&ended.map_or_else(|error| error.id(), |(id, ())| id));
                    crowded = false;
                }
                _ = sweeps.tick() => {
                    self.sweep(false);
                    if std::mem::take(&mut crowded) {
                        self.make_room();
                    }
                }
            }
            self.service.metrics.connections.store(self.open.len() as u64, Relaxed);
        }
    }

    /// Closes the listeners, and returns when every request and every change has finished.
    pub(crate) async fn drain(&mut self) {
        self.service.begin_closing();
        // The clients in the kernel's queue have been told that they are connected, so they are served
        // too.
        for Listener { socket, handler } in std::mem::take(&mut self.listeners) {
            let Ok(socket) = socket.into_std() else { continue };
            for (stream, _) in std::iter::from_fn(|| socket.accept().ok()).take(4096) {
                if let Ok(stream) = stream.set_nonblocking(true).and_then(|()| TcpStream::from_std(stream)) {
                    self.admit(stream, handler.clone());
                }
            }
        }
        while !self.tasks.is_empty() || self.service.feeds.is_changing() {
            tokio::time::sleep(SWEEP_EVERY / 5).await;
            self.sweep(true);
            while self.tasks.try_join_next().is_some() {}
        }
    }

    fn admit(&mut self, stream: TcpStream, handler: Handler) {
        let idle_timeout = handler.idle_timeout;
        let activity = Arc::new(Activity::default());
        let noted = activity.clone();
        let task = self.tasks.spawn(async move { handler.serve(stream, &noted).await });
        let open =
            Open { task, activity, idle_timeout, seen: 0, since: Instant::now(), asked_to_leave: None };
        self.open.insert(open.task.id(), open);
    }

    fn sweep(&mut self, draining: bool) {
        let now = Instant::now();
        let Service { limits, metrics, .. } = &*self.service;
        self.open.retain(|_, open| {
            let (state, lasted) = open.observe(now);
            let limit = match state {
                ConnectionState::Headers => limits.header_timeout,
                ConnectionState::Handling => Duration::MAX,
                ConnectionState::Blocked => limits.body_timeout,
                ConnectionState::Idle if draining => QUIET,
                ConnectionState::Idle => open.idle_timeout,
            };
            let is_closed = lasted > limit && open.close(state, now, QUIET);
            if is_closed {
                metrics.connections_cut.fetch_add(u64::from(state != ConnectionState::Idle), Relaxed);
            }
            !is_closed
        });
    }

    /// Closes up to a tenth of the connections. Stalled connections go before idle ones, and within
    /// each group the longest quiet goes first.
    fn make_room(&mut self) {
        let now = Instant::now();
        let observed = self.open.iter_mut().map(|(&id, open)| (id, open.observe(now)));
        let mut quiet: Vec<_> = observed
            .filter(|&(_, (state, lasted))| state != ConnectionState::Handling && lasted > QUIET)
            .collect();
        quiet
            .sort_by_key(|&(_, (state, lasted))| (state == ConnectionState::Idle, std::cmp::Reverse(lasted)));
        quiet.truncate(self.open.len().div_ceil(10));
        for (id, (state, _)) in quiet {
            let Some(open) = self.open.get_mut(&id) else { continue };
            self.service.metrics.connections_cut.fetch_add(open.asked_to_leave.is_none().into(), Relaxed);
            // Newcomers are waiting, so the notice lasts only until the next sweep.
            if open.close(state, now, SWEEP_EVERY / 2) {
                self.open.remove(&id);
            }
        }
    }
}

/// Rotates the listeners, so that a busy listener cannot starve another.
fn poll_accept(
    listeners: &mut [Listener],
    context: &mut Context<'_>,
) -> Poll<io::Result<(TcpStream, Handler)>> {
    listeners.rotate_left(1);
    for listener in listeners {
        if let Poll::Ready(accepted) = listener.socket.poll_accept(context) {
            return Poll::Ready(accepted.map(|(stream, _)| (stream, listener.handler.clone())));
        }
    }
    Poll::Pending
}
