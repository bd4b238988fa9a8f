//! A server on a paused clock, with no faults and no model.

use std::io::{self, Cursor};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use futures_util::future::BoxFuture;

use crate::budget::Budget;
use crate::build::ListLimits;
use crate::feeds::{self, Error, Feeds, Input, Rebuild, SetConfig, Settings, WritePermit};
use crate::log::Compaction;
use crate::replica::{self, Dependencies};
use crate::set::SetName;
use crate::source::{Body, Fetch, Hints, Opened, Opening, Origin, Stamp};
use crate::store::Store;
use crate::sys::Platform;

/// Does all work on the runtime's thread. As on a real thread, work goes on if its caller is cancelled.
#[derive(Default)]
pub(super) struct Machine {
    pub(super) work_time: Duration,
    pub(super) jobs: AtomicU64,
}

impl Platform for Machine {
    fn now(&self) -> SystemTime {
        SystemTime::now()
    }

    fn random(&self) -> u64 {
        rand::random()
    }

    fn spawn(&self, task: BoxFuture<'static, ()>) {
        tokio::spawn(task);
    }

    fn start_work(&self, work: Box<dyn FnOnce() + Send>) -> BoxFuture<'static, io::Result<()>> {
        self.jobs.fetch_add(1, Relaxed);
        let done = tokio::time::sleep(self.work_time);
        tokio::spawn(async {
            done.await;
            work();
        });
        Box::pin(async { Ok(()) })
    }

    fn discard(&self, _: Box<dyn Send>) {}

    fn release_memory(&self) {}
}

struct NoSources;

impl Fetch for NoSources {
    fn open_if_changed<'a>(&'a self, _: &'a Origin, _: Option<&'a Stamp>) -> Opening<'a> {
        unreachable!("no set has a source")
    }
}

/// The servers that `case` starts end with it.
pub(super) fn run<T>(case: impl Future<Output = T>) -> T {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    runtime.unwrap().block_on(case)
}

/// The caller starts it.
pub(super) async fn server(store: Store, compaction: Compaction, platform: Arc<Machine>) -> Arc<Feeds> {
    let settings = Settings {
        other_sets: SetConfig::default(),
        limits: ListLimits { key_bytes: 100, list_bytes: 1 << 20 },
        max_sets: 1000,
        keep: 2,
        spill_dir: None,
        audit_log: None,
    };
    let poll = Duration::from_secs(2);
    let replica = replica::Settings { poll, writes_to_store: true, compaction, ..Default::default() };
    let replica = replica::start(
        replica,
        Default::default(),
        Dependencies { store, platform, memory: Budget::new(None, 0) },
    )
    .await;
    Feeds::new(settings, [(SetName::default(), SetConfig::default())].into(), replica, Arc::new(NoSources))
}

pub(super) async fn upload(feeds: &Arc<Feeds>, set: &SetName, list: &'static str) -> Result<(), Error> {
    let body = Body::Stream(Box::new(Cursor::new(list)));
    let opened = Opened { body, hints: Hints::default(), size: None, stamp: None };
    feeds::rebuild(WritePermit::new(feeds, set)?, Input::Upload(opened), Rebuild::default()).await.map(drop)
}
