//! What requests cost. The clock is paused, and each request to the store takes the same time. So a time here
//! counts requests, and no machine's speed changes it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::TryStreamExt;
use futures_util::future::join_all;
use object_store::ObjectStore;
use object_store::memory::InMemory;
use object_store::throttle::{ThrottleConfig, ThrottledStore};
use tokio::time::{Instant, sleep, timeout};

use super::on_one_thread;
use super::plain::{self, run, upload};
use crate::edits::{Action, RecordsBuilder, Time};
use crate::feeds::{self, Feeds};
use crate::key::KeyType;
use crate::log::Compaction;
use crate::replica;
use crate::server::{self, Downloads};
use crate::set::SetName;
use crate::store::Store;

const REQUEST: Duration = Duration::from_millis(30);
const SETS: usize = 150;

async fn server_with_sets(files: Arc<InMemory>) -> (Arc<Feeds>, Vec<SetName>) {
    let delays = ThrottleConfig {
        wait_delete_per_call: REQUEST,
        wait_get_per_call: REQUEST,
        wait_list_per_call: REQUEST,
        wait_put_per_call: REQUEST,
        ..Default::default()
    };
    let store = Store::new(Arc::new(ThrottledStore::new(files, delays)), None);
    let feeds = plain::server(store, Compaction::default(), Arc::default()).await;
    feeds::start(&feeds).await.unwrap();
    let sets: Vec<SetName> = (0..SETS).map(|number| format!("s{number}").try_into().unwrap()).collect();
    for set in &sets {
        upload(&feeds, set, "listed").await.unwrap();
    }
    (feeds, sets)
}

/// Adds the first `keys` keys, each of which takes 100 bytes.
async fn add(feeds: &Feeds, set: &SetName, keys: u64) {
    let mut records = RecordsBuilder::default();
    (0..keys).for_each(|key| records.push(format!("{key:084}").as_bytes(), Action::Add, Time::NEVER));
    replica::edit(feeds.replica(), set, KeyType::default(), records.finish().into()).await.unwrap();
}

#[test]
fn an_edit_waits_for_a_few_requests_however_many_sets_are_sealed() {
    on_one_thread(|| {
        run(async {
            let (feeds, sets) = server_with_sets(Arc::default()).await;
            let (mut longest, mut most_segments) = (Duration::ZERO, 0);
            for set in sets.iter().cycle().take(4 * SETS) {
                let began = Instant::now();
                add(&feeds, set, 100).await;
                longest = longest.max(began.elapsed());
                let log = feeds.replica().log();
                most_segments = most_segments.max(log.edits.values().map(|set| set.segments.len()).sum());
            }
            assert!(most_segments >= SETS);
            assert!(longest <= 10 * REQUEST, "{longest:?}");
        })
    });
}

#[test]
fn the_store_holds_about_twice_the_edits_in_force_however_many_sets_there_are() {
    on_one_thread(|| {
        run(async {
            let files = Arc::new(InMemory::new());
            let (feeds, sets) = server_with_sets(files.clone()).await;
            let stored_bytes = async || {
                let files: Vec<_> = files.list(None).try_collect().await.unwrap();
                let objects = files.iter().filter(|file| file.location.extension() == Some("edits"));
                objects.map(|file| file.size).sum::<u64>() + feeds.replica().log().unsealed().bytes
            };
            let (in_force, full_log) = (SETS as u64 * 100 * 100, Compaction::default().bytes);
            // Each round replaces every edit. While edits arrive, the store also has the log and its last seal.
            for _ in 0..20 {
                join_all(sets.iter().map(|set| add(&feeds, set, 100))).await;
                sleep(Duration::from_secs(5)).await;
                assert!(stored_bytes().await <= 2 * in_force + 2 * full_log);
            }
            sleep(Duration::from_secs(180)).await;
            assert!((in_force..=2 * in_force + 16 * SETS as u64).contains(&stored_bytes().await));
        })
    });
}

#[test]
fn cancelled_requests_for_a_filter_share_one_build() {
    on_one_thread(|| {
        run(async {
            let machine =
                Arc::new(plain::Machine { work_time: Duration::from_secs(1), ..Default::default() });
            let feeds = plain::server(Store::none(), Compaction::default(), machine.clone()).await;
            upload(&feeds, &SetName::default(), "listed").await.unwrap();
            add(&feeds, &SetName::default(), 1).await;
            let downloads = Downloads::new(feeds.replica().clone());
            let before = machine.jobs.load(Relaxed);
            let mut answered = 0;
            for _ in 0..100 {
                let request = server::filter(&downloads, SetName::DEFAULT, |_| false);
                answered += usize::from(timeout(REQUEST, request).await.is_ok_and(|reply| reply.is_ok()));
            }
            assert_eq!(machine.jobs.load(Relaxed) - before, 2, "one job plans the filter, and one builds it");
            assert!(answered > 0);
        })
    });
}
