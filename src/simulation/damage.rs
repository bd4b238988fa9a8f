//! A bit is flipped in each byte of a small store and its cache, in turn. A replica then gives the
//! right answers, or none.

use std::sync::Arc;
use std::time::Duration;

use futures_util::TryStreamExt;
use object_store::memory::InMemory;
use object_store::path::Path;
use object_store::throttle::{ThrottleConfig, ThrottledStore};
use object_store::{ObjectStore, ObjectStoreExt};
use tokio::time::sleep;

use super::on_one_thread;
use super::plain::{self, run, upload};
use crate::edits::{Action, RecordsBuilder, Time};
use crate::feeds::{self, Feeds};
use crate::log::Compaction;
use crate::replica;
use crate::set::{Method, SetName};
use crate::store::Store;

const LIST: &str = "listed\nremoved";
const EDITS: [(&str, Action); 6] = [
    ("a", Action::Add),
    ("removed", Action::Remove),
    ("b", Action::Add),
    ("c", Action::Add),
    ("d", Action::Add),
    ("e", Action::Add),
];
const MEMBERS: [&str; 6] = ["listed", "a", "b", "c", "d", "e"];
const OTHERS: [&str; 2] = ["removed", "absent"];

/// `None` if it refuses to start.
async fn replica(store: Arc<dyn ObjectStore>, cache: Option<Arc<InMemory>>) -> Option<Arc<Feeds>> {
    let (settle, tidy) = (Duration::from_secs(60), Duration::from_secs(600));
    let compaction = Compaction { deltas: 4, bytes: 4096, least_segment: 0, segments: 3, settle, tidy };
    let feeds =
        plain::server(Store::new(store, cache.map(|cache| cache as _)), compaction, Arc::default()).await;
    feeds::start(&feeds).await.ok()?;
    sleep(Duration::from_secs(1)).await;
    Some(feeds)
}

/// A store and a cache that hold the list and the edits, some in a segment and some in the log.
fn written() -> [Arc<InMemory>; 2] {
    let [store, cache] = [(); 2].map(|()| Arc::new(InMemory::new()));
    run(async {
        let set = SetName::default();
        let feeds = replica(store.clone(), Some(cache.clone())).await.unwrap();
        upload(&feeds, &set, LIST).await.unwrap();
        for (key, action) in EDITS {
            let mut records = RecordsBuilder::with_capacity(100);
            records.push(key.as_bytes(), action, Time::NEVER);
            let key_type = replica::editable(feeds.replica(), &set).await.unwrap();
            replica::edit(feeds.replica(), &set, key_type, records.finish().into()).await.unwrap();
            sleep(Duration::from_millis(500)).await;
        }
        assert!(answers(Some(feeds), "no damage"));
    });
    [store, cache]
}

/// False for a refusal. A wrong answer fails the test.
fn answers(feeds: Option<Arc<Feeds>>, case: &str) -> bool {
    let Some(feeds) = feeds else { return false };
    let members = feeds.replica().with_served(SetName::default().as_str(), |_, served| {
        let query = served.live.query(Method::Exact, 100, || feeds.replica().now());
        MEMBERS.into_iter().chain(OTHERS).filter(|key| query.one(key).unwrap().found).collect::<Vec<_>>()
    });
    match members {
        Ok(members) => assert_eq!(members, MEMBERS, "{case}"),
        Err(replica::Error::NotLoaded(_)) => return false,
        Err(error) => panic!("{case}: {}", error.message()),
    }
    true
}

/// Hands `case` a copy of `files` for each of their bytes. Counts its refusals, and its answers.
fn with_each_flip(files: &InMemory, case: impl AsyncFn(Arc<InMemory>, &str) -> bool) -> [usize; 2] {
    let paths: Vec<Path> = run(files.list(None).map_ok(|file| file.location).try_collect()).unwrap();
    let mut counts = [0; 2];
    for path in paths {
        let bytes = run(async { files.get(&path).await?.bytes().await }).unwrap();
        for at in 0..bytes.len() {
            let mut flipped = bytes.to_vec();
            flipped[at] ^= 1 << (at % 8);
            let copy = Arc::new(files.fork());
            let answered = run(async {
                copy.put(&path, flipped.into()).await.unwrap();
                case(copy, &format!("byte {at} of {path}")).await
            });
            counts[usize::from(answered)] += 1;
        }
    }
    counts
}

#[test]
fn a_damaged_store_gives_no_wrong_answer() {
    on_one_thread(|| {
        let [store, _] = written();
        let [refused, answered] =
            with_each_flip(&store, async |store, case| answers(replica(store, None).await, case));
        // A start reads neither the oldest entries, nor the objects that only they name.
        assert!(refused > 1000 && answered > 100, "{refused} refused, and {answered} answered");
    });
}

#[test]
fn a_damaged_cache_gives_no_wrong_answer_while_the_store_is_down() {
    on_one_thread(|| {
        let [store, cache] = written();
        let forever = Duration::from_secs(1 << 20);
        let hung = ThrottleConfig {
            wait_get_per_call: forever,
            wait_list_per_call: forever,
            wait_list_with_delimiter_per_call: forever,
            wait_put_per_call: forever,
            ..ThrottleConfig::default()
        };
        let store = Arc::new(ThrottledStore::new(store.fork(), hung));
        let case = async |cache, case: &str| answers(replica(store.clone(), Some(cache)).await, case);
        assert!(run(case(Arc::new(cache.fork()), "no damage")));
        let [refused, _] = with_each_flip(&cache, case);
        assert!(refused > 1000, "{refused} refused");
    });
}

#[test]
fn a_damaged_cache_reaches_neither_its_replica_nor_the_store() {
    on_one_thread(|| {
        let [store, cache] = written();
        let [refused, answered] = with_each_flip(&cache, async |cache, case| {
            let store = Arc::new(store.fork());
            let damaged = replica(store.clone(), Some(cache)).await.expect(case);
            upload(&damaged, &"other".to_owned().try_into().unwrap(), "key").await.expect(case);
            answers(Some(damaged), case) && answers(replica(store, None).await, case)
        });
        assert!(refused == 0 && answered > 1000, "{refused} refused, and {answered} answered");
    });
}
