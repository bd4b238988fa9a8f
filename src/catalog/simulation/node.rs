//! One process of one replica: a real catalog, on a platform that can crash.

use std::io;
use std::panic::AssertUnwindSafe;
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use object_store::ObjectStore;
use tokio::task::AbortHandle;

use super::bucket::Bucket;
use super::lists::POISON;
use super::model::Process;
use super::sources::{Published, Sources};
use super::world::World;
use crate::build::{Budget, ListLimits};
use crate::catalog::{self, Catalog, Dependencies, Guards, SetConfig, Settings, lock};
use crate::source::Origin;
use crate::store::{SetName, Store};
use crate::sys::Platform;

#[derive(Clone)]
pub(super) struct Node {
    pub(super) replica: usize,
    pub(super) process: Process,
    pub(super) has_cache: bool,
    pub(super) catalog: Arc<Catalog>,
    pub(super) host: Arc<Host>,
}

impl Node {
    pub(super) async fn start(
        world: &Arc<World>,
        bucket: &Arc<Bucket>,
        published: &Published,
        cache: Option<Arc<dyn ObjectStore>>,
        replica: usize,
        process: Process,
    ) -> Self {
        let has_cache = cache.is_some();
        let mut store = Store::new(bucket.connect(process), cache);
        // So that a short run meets entries that have been emptied.
        store.log.readable_entries = 6;
        let host = Arc::new(Host { world: world.clone(), tasks: Some(Vec::new()).into() });
        let dependencies = Dependencies {
            store: Some(store),
            sources: Arc::new(Sources { world: world.clone(), process, published: published.clone() }),
            platform: host.clone(),
            memory: Budget::new(None, 0),
        };
        let node = Self {
            replica,
            process,
            has_cache,
            catalog: Catalog::new(settings(world), dependencies).await,
            host,
        };
        let starting = node.clone();
        node.host.spawn(Box::pin(async move {
            if let Err(error) = catalog::start(&starting.catalog).await {
                starting.host.world.note("failed start", || format!("process {process}: {error}"));
                starting.host.crash();
            }
        }));
        node
    }
}

fn settings(world: &World) -> Settings {
    let guards = Guards { must_not_contain: vec![POISON.into()], ..Guards::default() };
    let other_sets = SetConfig { guards, ..SetConfig::default() };
    let default = SetConfig {
        sources: vec![Origin::parse("http://source.invalid/".into(), None).unwrap().into()],
        watch: world.chance(60).then(|| world.millis(1000..8000)),
        ..other_sets.clone()
    };
    Settings {
        sets: [(SetName::default(), default)].into(),
        other_sets,
        limits: ListLimits { key_bytes: 100, list_bytes: 1 << 20 },
        max_sets: 10,
        keep: world.draw(1..5) as usize,
        poll: world.millis(1000..4000),
        mmap: false,
    }
}

pub(super) struct Host {
    pub(super) world: Arc<World>,
    /// `None` once the process has crashed.
    tasks: Mutex<Option<Vec<AbortHandle>>>,
}

impl Host {
    /// Stops every task at whichever await it has reached.
    pub(super) fn crash(&self) {
        let tasks = lock(&self.tasks).take();
        tasks.into_iter().flatten().for_each(|task| task.abort());
    }

    pub(super) fn is_up(&self) -> bool {
        lock(&self.tasks).is_some()
    }
}

impl Platform for Host {
    fn now(&self) -> SystemTime {
        self.world.now()
    }

    fn random(&self) -> u64 {
        self.world.draw(0..u64::MAX)
    }

    fn spawn(&self, task: BoxFuture<'static, ()>) {
        let world = self.world.clone();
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
            tokio::time::sleep(time).await;
            work();
            Ok(())
        })
    }

    fn discard(&self, _: Box<dyn Send>) {}
}
