//! Accepting connections, holding them to their deadlines, and letting them go at shutdown.

use std::collections::HashMap;
use std::marker::PhantomData;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tokio::net::{TcpListener, TcpStream};
use tokio::task::{AbortHandle, Id, JoinSet};

use super::{Activity, ConnectionState, Service};

const SWEEP_EVERY: Duration = Duration::from_millis(100);
/// A connection this quiet is not about to be used, and can be closed to drain or to make room.
const QUIET: Duration = Duration::from_millis(500);

/// A way of talking over a connection.
pub(crate) trait Protocol {
    /// Serves until the client is done, and keeps `activity` up to date.
    fn serve(
        stream: TcpStream,
        service: &Arc<Service>,
        activity: &Activity,
    ) -> impl Future<Output = ()> + Send;
}

pub(crate) struct Connections<P> {
    service: Arc<Service>,
    protocol: PhantomData<P>,
    tasks: JoinSet<()>,
    open: HashMap<Id, Open>,
}

struct Open {
    task: AbortHandle,
    activity: Arc<Activity>,
    /// The activity at the last sweep, and when a sweep first saw it so.
    seen: u64,
    since: Instant,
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
}

impl<P: Protocol> Connections<P> {
    pub(crate) fn new(service: Arc<Service>) -> Self {
        Self { service, tasks: JoinSet::new(), open: HashMap::new(), protocol: PhantomData }
    }

    /// Serves until the future is dropped. Open connections carry on after that.
    pub(crate) async fn accept(&mut self, listener: &TcpListener) -> std::convert::Infallible {
        let mut sweeps = tokio::time::interval(SWEEP_EVERY);
        sweeps.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        let mut crowded = false;
        loop {
            // At the cap, newcomers wait in the kernel's queue while a sweep makes room.
            crowded |= self.open.len() >= self.service.limits.connections;
            tokio::select! {
                accepted = listener.accept(), if !crowded => match accepted {
                    Ok((stream, _)) => self.admit(stream),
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

    /// Closes the listener, and returns when every request and every change has finished.
    pub(crate) async fn drain(&mut self, listener: TcpListener) {
        // The kernel has already told these clients that they are connected.
        if let Ok(listener) = listener.into_std() {
            for (stream, _) in std::iter::from_fn(|| listener.accept().ok()).take(4096) {
                if let Ok(stream) = stream.set_nonblocking(true).and_then(|()| TcpStream::from_std(stream)) {
                    self.admit(stream);
                }
            }
        }
        while !self.tasks.is_empty() || self.service.catalog.is_changing() {
            tokio::time::sleep(SWEEP_EVERY / 5).await;
            self.sweep(true);
            while self.tasks.try_join_next().is_some() {}
        }
    }

    fn admit(&mut self, stream: TcpStream) {
        let service = self.service.clone();
        let activity = Arc::new(Activity::default());
        let noted = activity.clone();
        let task = self.tasks.spawn(async move { P::serve(stream, &service, &noted).await });
        self.open.insert(task.id(), Open { task, activity, seen: 0, since: Instant::now() });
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
                ConnectionState::Idle => limits.idle_timeout,
            };
            if lasted > limit {
                open.task.abort();
                metrics.connections_cut.fetch_add(u64::from(state != ConnectionState::Idle), Relaxed);
            }
            lasted <= limit
        });
    }

    /// Closes the tenth of the connections that have been quiet longest, stalled ones before idle.
    fn make_room(&mut self) {
        let now = Instant::now();
        let observed = self.open.iter_mut().map(|(&id, open)| (id, open.observe(now)));
        let mut quiet: Vec<_> = observed
            .filter(|&(_, (state, lasted))| state != ConnectionState::Handling && lasted > QUIET)
            .collect();
        quiet
            .sort_by_key(|&(_, (state, lasted))| (state == ConnectionState::Idle, std::cmp::Reverse(lasted)));
        quiet.truncate(self.open.len().div_ceil(10));
        for open in quiet.into_iter().filter_map(|(id, _)| self.open.remove(&id)) {
            open.task.abort();
            self.service.metrics.connections_cut.fetch_add(1, Relaxed);
        }
    }
}
