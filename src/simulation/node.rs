//! One process of one replica: the real code, on a platform that can crash.

use std::io;
use std::panic::AssertUnwindSafe;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::task::Poll;
use std::time::{Duration, SystemTime};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use object_store::ObjectStore;
use tokio::task::AbortHandle;
use tokio::time::{Instant, Sleep, sleep, sleep_until};

use super::bucket::Bucket;
use super::keeping::{self, TwoSources};
use super::lists::POISON;
use super::model::Process;
use super::sources::{Published, Sources};
use super::world::World;
use crate::budget::{Budget, OVERDRAFT_BYTES};
use crate::build::ListLimits;
use crate::edits::Time;
use crate::feeds::{self, Feeds, Guards, SetConfig, SetConfigs, Settings};
use crate::log::{Compaction, Retention};
use crate::replica::{self, Dependencies, Replica};
use crate::set::SetName;
use crate::source::{Fetch, Origin, ReadOptions};
use crate::store::Store;
use crate::sys::{Platform, lock};

/// These are small, so that a short run meets log entries that have been emptied or trimmed.
pub(super) const RETENTION: Retention =
    Retention { readable_entries: 6, lease: Duration::from_secs(3), trim_lag: Duration::from_secs(4) };

/// How one process is configured. The default may write, and has no limits.
#[derive(Clone, Default)]
pub(super) struct Profile {
    /// `None` for a server with no store.
    pub(super) bucket: Option<Arc<Bucket>>,
    pub(super) cache: Option<Arc<dyn ObjectStore>>,
    /// What the source of the set `default` serves, if the set has a source.
    pub(super) published: Option<Published>,
    /// In place of `published`, two sources of which one is to be kept.
    pub(super) two_sources: Option<Arc<TwoSources>>,
    pub(super) is_read_only: bool,
    pub(super) max_stale: Option<Duration>,
    pub(super) max_memory: Option<u64>,
    pub(super) skew_ms: i64,
}

#[derive(Clone)]
pub(super) struct Node {
    /// Which replica of the fleet this is.
    pub(super) index: usize,
    pub(super) process: Process,
    pub(super) profile: Profile,
    pub(super) replica: Arc<Replica>,
    pub(super) feeds: Arc<Feeds>,
    pub(super) host: Arc<Host>,
}

impl Node {
    pub(super) async fn start(world: &Arc<World>, profile: Profile, index: usize, process: Process) -> Self {
        let thaw = Arc::new(Mutex::new(Instant::now() - WAKING_TIME));
        let memory = Budget::new(profile.max_memory, 0);
        let store = profile.bucket.as_ref().map(|bucket| {
            let connection = bucket.connect(process, profile.is_read_only, thaw.clone());
            Store::new(connection, profile.cache.clone())
        });
        let host = Arc::new(Host {
            world: world.clone(),
            tasks: Some(Vec::new()).into(),
            thaw,
            skew_ms: profile.skew_ms.into(),
            latest_shown: Arc::default(),
        });
        let dependencies =
            Dependencies { store: store.unwrap_or_else(Store::none), platform: host.clone(), memory };
        let replica =
            replica::start(replica_settings(world, &profile), Default::default(), dependencies).await;
        let sources: Arc<dyn Fetch> = match &profile.two_sources {
            Some(sources) => Arc::new(sources.seen_by(process)),
            None => Arc::new(Sources { world: world.clone(), process, published: profile.published.clone() }),
        };
        let (settings, sets) = settings(world, &profile);
        let feeds = Feeds::new(settings, sets, replica.clone(), sources);
        let node = Self { index, process, profile, replica, feeds, host };
        let starting = node.clone();
        node.host.spawn(Box::pin(async move {
            if let Err(error) = feeds::start(&starting.feeds).await {
                starting.host.world.note("failed start", || format!("process {process}: {error}"));
                starting.host.crash();
            }
        }));
        node
    }

    /// Takes nearly all of the spare memory for `time`, as another request could.
    pub(super) fn squeeze_memory(&self, time: Duration) {
        let (world, memory) = (&self.host.world, self.replica.memory());
        if memory.limit().is_none() {
            return;
        }
        let overdraft = if world.chance(30) { OVERDRAFT_BYTES } else { 0 };
        let left = *world.pick(&[0, 500, 5000, 50_000]);
        let taken = memory.reserve().take((memory.spare() + overdraft).saturating_sub(left));
        world.note("memory pressure", || format!("process {} for {time:?}", self.process));
        tokio::spawn(async move {
            sleep(time).await;
            drop(taken);
        });
    }

    pub(super) fn has_failed_load(&self) -> bool {
        self.replica.view().sets().any(|(_, set)| set.load_error().is_some())
    }

    /// The replica's newest generation, and when its last successful poll began.
    pub(super) fn last_contact(&self) -> Option<(u64, Instant)> {
        let view = self.replica.view();
        Some((view.log.generation.0, view.last_contact?))
    }
}

fn settings(world: &World, profile: &Profile) -> (Settings, SetConfigs) {
    let guards = Guards { must_not_contain: vec![POISON.into()], ..Guards::default() };
    let read = ReadOptions { value: Some("2".into()), ..ReadOptions::default() };
    let other_sets = SetConfig { guards, read, ..SetConfig::default() };
    let source = Origin::parse("http://source.invalid/".into(), Default::default()).unwrap().into();
    let mut default = SetConfig {
        sources: if profile.published.is_some() { vec![source] } else { Vec::new() },
        watch: world.chance(60).then(|| world.millis(1000..8000)),
        ..other_sets.clone()
    };
    if profile.two_sources.is_some() {
        default.sources = keeping::sources();
        default.configured.track_sources = Some(true);
    }
    let settings = Settings {
        other_sets,
        limits: ListLimits { key_bytes: 100, list_bytes: 1 << 20 },
        max_sets: 10,
        keep: world.draw(1..5) as usize,
        spill_dir: None,
        audit_log: None,
    };
    (settings, [(SetName::default(), default)].into())
}

fn replica_settings(world: &World, profile: &Profile) -> replica::Settings {
    let lease = if world.stops_clocks { Duration::from_secs(1 << 20) } else { RETENTION.lease };
    replica::Settings {
        retention: Retention { lease, ..RETENTION },
        poll: world.millis(1000..4000),
        max_stale: profile.max_stale,
        writes_to_store: !profile.is_read_only,
        compaction: Compaction {
            deltas: world.draw(2..8),
            bytes: 4096,
            least_segment: *world.pick(&[0, 400]),
            segments: 3,
            settle: world.millis(0..2000),
            tidy: Duration::from_secs(6),
        },
        ..replica::Settings::default()
    }
}

/// After a thaw the requests go first, so that a task can find its reply there before its timeout.
const WAKING_TIME: Duration = Duration::from_millis(70);

pub(super) struct Host {
    pub(super) world: Arc<World>,
    /// `None` once the process has crashed.
    tasks: Mutex<Option<Vec<AbortHandle>>>,
    /// Until then none of its tasks runs, and none of its requests arrives.
    thaw: Arc<Mutex<Instant>>,
    skew_ms: AtomicI64,
    latest_shown: Arc<AtomicU64>,
}

impl Host {
    /// Stops every task at whichever await it has reached.
    pub(super) fn crash(&self) {
        let tasks = lock(&self.tasks).take();
        tasks.into_iter().flatten().for_each(|task| task.abort());
    }

    pub(super) fn freeze(&self, time: Duration) {
        let mut thaw = lock(&self.thaw);
        if *thaw + WAKING_TIME <= Instant::now() {
            *thaw = Instant::now() + time;
        }
    }

    pub(super) fn skew(&self, milliseconds: i64) {
        self.skew_ms.store(milliseconds, Relaxed);
    }

    /// This process may lack the edits that expire by then.
    pub(super) fn horizon(&self) -> Time {
        self.world.horizon().max(Time(self.latest_shown.load(Relaxed)))
    }

    /// The latest time that this process's clock has shown, which goes on being updated.
    pub(super) fn latest_shown(&self) -> Arc<AtomicU64> {
        self.latest_shown.clone()
    }

    pub(super) fn is_up(&self) -> bool {
        lock(&self.tasks).is_some()
    }
}

impl Platform for Host {
    fn now(&self) -> SystemTime {
        let now = Time(Time::from(self.world.now()).0.saturating_add_signed(self.skew_ms.load(Relaxed)));
        self.latest_shown.fetch_max(now.0, Relaxed);
        self.world.show(now);
        SystemTime::UNIX_EPOCH + Duration::from_millis(now.0)
    }

    fn random(&self) -> u64 {
        self.world.draw(0..u64::MAX)
    }

    fn spawn(&self, mut task: BoxFuture<'static, ()>) {
        let world = self.world.clone();
        let thaw = self.thaw.clone();
        let mut frozen: Option<std::pin::Pin<Box<Sleep>>> = None;
        let task = std::future::poll_fn(move |context| {
            let end = *lock(&thaw) + WAKING_TIME;
            if Instant::now() < end
                && frozen.insert(Box::pin(sleep_until(end))).poll_unpin(context).is_pending()
            {
                return Poll::Pending;
            }
            task.poll_unpin(context)
        });
        let task = async move {
            world.check(AssertUnwindSafe(task).catch_unwind().await.map_err(|_| "a task panicked".into()));
        };
        if let Some(tasks) = &mut *lock(&self.tasks) {
            tasks.push(tokio::spawn(task).abort_handle());
        }
    }

    fn start_work(&self, work: Box<dyn FnOnce() + Send>) -> BoxFuture<'static, io::Result<()>> {
        let time = if self.world.is_faulty() { self.world.latency() } else { Duration::ZERO };
        Box::pin(async move {
            sleep(time).await;
            work();
            Ok(())
        })
    }

    fn discard(&self, _: Box<dyn Send>) {}

    fn release_memory(&self) {}
}
