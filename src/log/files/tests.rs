//! One suite for every back end.

use std::io::Read;
use std::sync::Arc;
use std::time::Duration;

use futures_util::TryStreamExt;
use object_store::memory::InMemory;
use object_store::path::Path;
use object_store::prefix::PrefixStore;
use object_store::{ObjectStore, ObjectStoreExt, PutPayload};

use super::format::{DeltaEntry, Manifest};
use super::*;
use crate::budget::Budget;
use crate::edits::{Action, RecordsBuilder, Time};
use crate::log::{Batches, Generation, SetRecord, State};
use crate::set::SetName;
use crate::snapshot::Encoded;
use crate::source::Network;
use crate::store::{Directory, DownloadBody, StoreError};
use crate::testing::{kept, unlimited};

struct Store {
    log: Log,
    snapshots: crate::store::Store,
}

impl Store {
    fn new(objects: Arc<dyn ObjectStore>) -> Self {
        let snapshots = crate::store::Store::new(objects, None);
        Self { log: Log::new(&snapshots, Retention::default(), Budget::new(None, 0)), snapshots }
    }
}

/// The entry after `entry`, in which the only set has `keys` keys.
fn publishing(entry: &State, keys: u64) -> State {
    let mut next = entry.successor(rand::random());
    let record = serde_json::json!({
        "generation": next.generation, "live": kept(keys), "versions": [kept(keys)], "configured": {},
    });
    next.sets.insert(SetName::default(), serde_json::from_value::<SetRecord>(record).unwrap().into());
    next
}

fn path(number: u64) -> Path {
    format!("log/{number:020}.json").into()
}

fn file(size: usize) -> Encoded {
    let bytes: Vec<u8> = (0..size).map(|at| (at % 251) as u8).collect();
    Encoded::new(bytes.chunks(size / 3 + 1).map(bytes::Bytes::copy_from_slice).collect(), 0)
}

async fn fetch(store: &Store, object: &str) -> Result<Vec<u8>, StoreError> {
    match store.snapshots.download(object).await?.body {
        DownloadBody::Stream(chunks) => Ok(chunks.try_collect::<Vec<_>>().await?.concat()),
        DownloadBody::File(mut file) => {
            let mut bytes = Vec::new();
            file.read_to_end(&mut bytes).unwrap();
            Ok(bytes)
        }
    }
}

/// What a replica that has just started finds.
async fn newest(store: &Store) -> Result<State, StoreError> {
    let mut head = Head::default();
    store.log.poll(&mut head).await.map(|_| head.state.clone())
}

async fn append(store: &Store, entry: &State, keys: u64) -> Head {
    store.log.append(&Head::default(), publishing(entry, keys)).await.unwrap().unwrap()
}

/// How a store answers several creates of one name that arrive together.
#[derive(Clone, Copy, PartialEq)]
enum Races {
    Prompt,
    /// SeaweedFS makes each wait two seconds more than the one before, and a request has five.
    Queued,
}

async fn conforms(objects: Arc<dyn ObjectStore>, races: Races) {
    let open = |name: &str| {
        let objects: Arc<dyn ObjectStore> = Arc::new(PrefixStore::new(objects.clone(), name));
        (Store::new(objects.clone()), objects)
    };
    one_writer_wins_each_number(open("race").0, races).await;
    objects_come_back_whole_until_deleted(open("objects").0).await;
    numbers_are_never_reused(open("numbers")).await;
    a_bad_log_is_an_error(open("bad")).await;
    a_replaced_log_is_told_by_more_than_its_numbers(open("fork")).await;
    an_entry_written_across_a_restore_is_orphaned(open("orphan")).await;
    racing_edits_each_get_a_number(open("deltas").0, races).await;
    a_writer_that_stalls_across_a_trim_is_not_acknowledged(open("trim")).await;
    a_first_entry_counts_only_with_its_redirect(open("redirect")).await;
}

async fn one_writer_wins_each_number(store: Store, races: Races) {
    assert_eq!(newest(&store).await.unwrap(), State::default());
    let mut head = Head::default();
    for _ in 0..5 {
        let rivals: Vec<State> = (0..6).map(|keys| publishing(&head.state, keys)).collect();
        let appends = rivals.iter().map(|entry| store.log.append(&head, entry.clone()));
        let outcomes = futures_util::future::join_all(appends).await;
        let answered: Vec<_> = (rivals.iter().zip(outcomes))
            .filter(|(_, outcome)| !matches!(outcome, Err(StoreError::Unconfirmed(_))))
            .map(|(rival, outcome)| outcome.unwrap().map(|_| rival))
            .collect();
        assert!(answered.len() >= if races == Races::Queued { 3 } else { rivals.len() });
        let winners: Vec<&State> = answered.into_iter().flatten().collect();
        assert_eq!(store.log.poll(&mut head).await.unwrap(), Lineage::Continued);
        assert_eq!(winners, [&head.state]);
        let retried = store.log.append(&Head::default(), head.state.clone()).await.unwrap();
        assert!(retried.is_some(), "a retry finds its own write");
    }
    assert_eq!(newest(&store).await.unwrap(), head.state);
}

async fn objects_come_back_whole_until_deleted(store: Store) {
    store.snapshots.require_atomic_create(1).await.unwrap();
    let [small, multipart] = [1, 2].map(|number| kept(number).object);
    for (object, size) in [(&small, 100), (&multipart, 33 << 20)] {
        store.snapshots.upload(object, &file(size)).await.unwrap();
        assert!(fetch(&store, object).await.unwrap() == file(size).pieces.concat());
    }
    store.snapshots.delete(&multipart).await.unwrap();
    assert!(fetch(&store, &multipart).await.is_err());
    assert!(store.snapshots.require(&[small.clone(), multipart]).await.is_err());
    store.snapshots.require(std::slice::from_ref(&small)).await.unwrap();
    let [(listed, written)] = &store.snapshots.list().await.unwrap()[..] else {
        panic!("one object is left")
    };
    let now = store.snapshots.clock(2).await.unwrap();
    let hour = Duration::from_secs(3600);
    assert!(*listed == small && (now - hour..now + hour).contains(written));
}

async fn numbers_are_never_reused((store, objects): (Store, Arc<dyn ObjectStore>)) {
    let mut sleeper = append(&store, &State::default(), 1).await;
    let mut head = sleeper.clone();
    for _ in 0..=Retention::default().readable_entries {
        head = append(&store, &head.state, 1).await;
        store.log.prune(&head.state).await.unwrap();
    }
    let size = async |number| objects.head(&path(number)).await.unwrap().size;
    assert!(size(2).await == 0 && size(3).await > 0);
    assert!(store.log.append(&Head::default(), publishing(&sleeper.state, 2)).await.is_err());
    assert_eq!(store.log.poll(&mut sleeper).await.unwrap(), Lineage::Unknown);
    assert_eq!((sleeper.state, size(2).await), (head.state, 0));
}

async fn a_bad_log_is_an_error((store, objects): (Store, Arc<dyn ObjectStore>)) {
    let mut head = append(&store, &State::default(), 1).await;
    let misnumbered = Manifest::of(&head.state).to_bytes();
    for (bytes, words) in
        [("{\"format\":5}".into(), "upgrade"), ("{\"form".into(), "damaged"), (misnumbered, "contradicts")]
    {
        objects.put(&path(2), PutPayload::from(bytes)).await.unwrap();
        assert!(newest(&store).await.unwrap_err().to_string().contains(words));
        assert!(store.log.poll(&mut head).await.unwrap_err().to_string().contains(words));
    }
    for number in [1, 2] {
        objects.delete(&path(number)).await.unwrap();
    }
    assert!(store.log.poll(&mut head).await.unwrap_err().to_string().contains("vanished"));
}

async fn a_replaced_log_is_told_by_more_than_its_numbers((store, objects): (Store, Arc<dyn ObjectStore>)) {
    let backup = append(&store, &State::default(), 1).await;
    let abandoned = append(&store, &backup.state, 2).await;
    objects.delete(&path(2)).await.unwrap();
    let mut restored = backup;
    for keys in 3..6 {
        let mut head = abandoned.clone();
        assert_eq!(store.log.poll(&mut head).await.unwrap(), Lineage::Forked);
        assert_eq!(head.state, restored.state);
        restored = append(&store, &restored.state, keys).await;
    }
    let mut from_an_earlier_release = publishing(&restored.state, 9);
    from_an_earlier_release.parent = None;
    objects.put(&path(5), Manifest::of(&from_an_earlier_release).to_bytes().into()).await.unwrap();
    assert_eq!(store.log.poll(&mut restored).await.unwrap(), Lineage::Continued);
    assert_eq!(restored.state, from_an_earlier_release);
}

async fn an_entry_written_across_a_restore_is_orphaned((store, objects): (Store, Arc<dyn ObjectStore>)) {
    let backup = append(&store, &State::default(), 1).await;
    let abandoned = append(&store, &backup.state, 2).await;
    objects.delete(&path(2)).await.unwrap();
    let late = store.log.append(&Head::default(), publishing(&abandoned.state, 3)).await;
    assert!(matches!(late, Err(StoreError::Unconfirmed(_))));
    let refusal = newest(&store).await.unwrap_err().to_string();
    assert!(refusal.contains("entry 3 follows a gap after entry 1"), "it could as well be a lost file");

    let mut head = append(&store, &backup.state, 4).await;
    assert_eq!(store.log.poll(&mut head).await.unwrap(), Lineage::Continued);
    assert_eq!((head.state.generation.0, head.state.sets["default"].live.keys), (3, 4));
    assert_eq!(newest(&store).await.unwrap(), head.state);
    assert_eq!(append(&store, &head.state, 5).await.state, newest(&store).await.unwrap());
}

#[tokio::test]
async fn damage_to_the_entry_below_does_not_make_an_orphaned_entry_count() {
    let objects = Arc::new(InMemory::new());
    let store = Store::new(objects.clone());
    let backup = append(&store, &State::default(), 1).await;
    let dropped = append(&store, &backup.state, 2).await;
    objects.delete(&path(2)).await.unwrap();
    let below = append(&store, &backup.state, 3).await;
    let bytes = objects.get(&path(2)).await.unwrap().bytes().await.unwrap();
    objects.put(&path(2), bytes.slice(1..).into()).await.unwrap();

    assert!(store.log.append(&dropped, publishing(&dropped.state, 4)).await.is_err());
    let refusal = newest(&store).await.unwrap_err().to_string();
    assert!(refusal.contains("entry 2 is damaged"), "{refusal}");

    objects.delete(&path(3)).await.unwrap();
    let valid = append(&store, &below.state, 5).await;
    assert_eq!(newest(&store).await.unwrap(), valid.state, "the nonce is whole, and vouches for its child");
}

fn adding(key: &str) -> Batches {
    let mut builder = RecordsBuilder::default();
    builder.push(key.as_bytes(), Action::Add, Time::NEVER);
    [(SetName::default(), builder.finish())].into()
}

fn edited_keys(entry: &State) -> Vec<String> {
    let edits = entry.edits["default"].batches.iter().flat_map(|batch| batch.records.iter());
    edits.map(|edit| String::from_utf8_lossy(edit.entry()).into()).collect()
}

async fn edit(store: &Store, head: &Head, key: &str) -> Result<Option<Head>, StoreError> {
    store.log.append_edits(head, rand::random(), &adding(key), |_| true).await
}

async fn racing_edits_each_get_a_number(store: Store, races: Races) {
    let editors = if races == Races::Queued { 2 } else { 4 };
    let first_format = append(&store, &State::default(), 1).await;
    let mut head = edit(&store, &first_format, "first").await.unwrap().unwrap();
    assert!(edit(&store, &first_format, "lost").await.unwrap().is_none(), "there is one redirect");
    let racing = &["a", "b", "c", "d"][..editors];
    let rivals = racing.iter().map(|key| edit(&store, &head, key));
    assert!(futures_util::future::try_join_all(rivals).await.unwrap().iter().all(Option::is_some));
    assert_eq!(store.log.poll(&mut head).await.unwrap(), Lineage::Continued);
    let mut keys = edited_keys(&head.state);
    keys.sort();
    assert_eq!(keys, [racing, &["first"]].concat());
    assert_eq!(head.state.generation.0, 2 + editors as u64);
    assert_eq!(newest(&store).await.unwrap(), head.state);
}

async fn a_writer_that_stalls_across_a_trim_is_not_acknowledged(
    (store, objects): (Store, Arc<dyn ObjectStore>),
) {
    let head = append(&store, &State::default(), 1).await;
    let mut stalled = edit(&store, &head, "a").await.unwrap().unwrap();
    let mut head = edit(&store, &stalled, "b").await.unwrap().unwrap();
    head = edit(&store, &head, "c").await.unwrap().unwrap();
    head = store.log.append(&head, publishing(&head.state, 2)).await.unwrap().unwrap();
    assert!(store.log.trim(TrimPoint::of(&head.state).unwrap()).await.unwrap());
    let left = objects.list(Some(&"log2".into())).try_collect::<Vec<_>>().await.unwrap();
    let start = left.iter().find(|file| file.location.filename() == Some("start.json")).unwrap();
    assert_eq!(left.len(), 3, "two entries, and the note of where they start");

    assert!(matches!(edit(&store, &stalled, "late").await, Err(StoreError::Unconfirmed(_))));
    assert_eq!(store.log.poll(&mut stalled).await.unwrap(), Lineage::Unknown);
    assert_eq!(edited_keys(&stalled.state), ["a", "b", "c"]);
    assert_eq!(newest(&store).await.unwrap(), head.state);
    for first in (0..9).chain([u64::MAX]) {
        let note = checksum::to_json(&serde_json::json!({ "first": first }), 0);
        objects.put(&start.location, note.into()).await.unwrap();
        assert_eq!(newest(&store).await.unwrap(), head.state, "no note of the start can mislead");
    }
}

#[tokio::test(start_paused = true)]
async fn a_trim_gives_way_to_one_that_began_before_it() {
    let store = Store::new(Arc::new(InMemory::new()));
    let mut head = append(&store, &State::default(), 1).await;
    for key in ["a", "b", "c"] {
        head = edit(&store, &head, key).await.unwrap().unwrap();
    }
    head = store.log.append(&head, publishing(&head.state, 2)).await.unwrap().unwrap();
    let trim = async |delay| {
        tokio::time::sleep(Duration::from_millis(delay)).await;
        store.log.trim(TrimPoint::of(&head.state).unwrap()).await.unwrap()
    };
    assert_eq!(tokio::join!(trim(0), trim(100)), (true, false));
}

/// As after the restore of a backup that was made between the two.
async fn a_first_entry_counts_only_with_its_redirect((store, objects): (Store, Arc<dyn ObjectStore>)) {
    let backup = append(&store, &State::default(), 1).await;
    let mut head = edit(&store, &backup, "dropped").await.unwrap().unwrap();
    objects.delete(&path(2)).await.unwrap();
    assert!(matches!(edit(&store, &head, "late").await, Err(StoreError::Unconfirmed(_))));
    assert_eq!(store.log.poll(&mut head).await.unwrap(), Lineage::Forked);
    assert_eq!(head.state, backup.state);
}

#[tokio::test]
async fn a_first_read_fails_if_a_restore_drops_the_redirect_entry_during_it() {
    let objects = Arc::new(InMemory::new());
    let store = Store::new(objects.clone());
    let first = edit(&store, &append(&store, &State::default(), 1).await, "dropped").await.unwrap().unwrap();
    let later = store.log.append(&first, publishing(&first.state, 2)).await.unwrap().unwrap();
    let reader = store.log.edit_log(first.state.id());
    assert_eq!(reader.newest().await.unwrap().state.id(), later.state.id());
    objects.delete(&path(2)).await.unwrap();
    assert!(reader.newest().await.is_err());
}

#[tokio::test]
async fn memory_conforms() {
    conforms(Arc::new(InMemory::new()), Races::Prompt).await;
}

#[tokio::test]
async fn a_directory_conforms() {
    let directory = tempfile::tempdir().unwrap();
    conforms(Arc::new(Directory::new(directory.path()).unwrap()), Races::Prompt).await;
}

/// A root that is missing at the start may turn out to be on any file system.
#[tokio::test]
async fn a_directory_that_others_may_write_to_conforms() {
    let directory = tempfile::tempdir().unwrap();
    conforms(Arc::new(Directory::new(&directory.path().join("later")).unwrap()), Races::Prompt).await;
}

#[tokio::test]
#[ignore = "needs an S3 mock on loopback, which .ci/run starts"]
async fn s3_conforms() {
    assert!(std::env::var("AWS_ENDPOINT").unwrap().starts_with("http://127.0.0.1:"));
    let bucket = Network::new(crate::source::Pace { timeout: Duration::from_secs(5), min_rate: 0 }, false)
        .s3("memberd")
        .unwrap();
    let races =
        if std::env::var_os("MEMBERD_QUEUED_RACES").is_some() { Races::Queued } else { Races::Prompt };
    conforms(Arc::new(PrefixStore::new(bucket, format!("suite-{}", rand::random::<u32>()))), races).await;
}

#[tokio::test]
async fn the_end_of_the_log_is_found_at_any_length() {
    let objects = Arc::new(InMemory::new());
    let files =
        folder::Folder::new(&crate::store::Store::new(objects.clone(), None), "log", Budget::new(None, 0));
    for length in 1..=3100 {
        objects.put(&path(length), PutPayload::new()).await.unwrap();
        if length % 512 < 2 || length % 512 == 511 {
            assert_eq!(
                (files.last(Generation(0)).await.unwrap().0, files.last(Generation(1)).await.unwrap().0),
                (length, length)
            );
        }
    }
}

#[test]
fn a_walk_across_a_restore_must_confirm_the_dropped_entry() {
    let mut backup = State::default().successor(1);
    (backup.manifest, backup.redirect) = (Some(backup.generation), Some(backup.id()));
    let history = |nonces: [u32; 4]| {
        let mut state = backup.clone();
        nonces.map(|nonce| {
            let delta = DeltaEntry::after(&state, 0, nonce, &Batches::new());
            delta.apply(&mut state, &unlimited()).unwrap();
            let (number, bytes) = (delta.generation, delta.to_bytes());
            entry_file::EntryFile { path: "delta".into(), number, bytes, etag: None, memory: unlimited() }
        })
    };
    let [dropped, ..] = history([20, 30, 40, 50]);
    let [_, restored @ ..] = history([121, 131, 141, 151]);
    let mut trail = trail::Trail::new(Head::new(backup, None, None));
    [dropped].into_iter().chain(restored).for_each(|file| trail.advance(file).unwrap());
    assert!(trail.to_confirm_by_reader().iter().any(|file| file.id.nonce == 20));
}

/// The writer would otherwise take the number for lost, and delete the upload that its own entry names.
#[tokio::test]
async fn a_retried_create_does_not_take_its_own_damaged_entry_for_a_rivals() {
    let objects = Arc::new(InMemory::new());
    let entry = publishing(&State::default(), 1);
    let mut damaged = Manifest::of(&entry).to_bytes().to_vec();
    damaged[40] ^= 1;
    objects.put(&path(1), damaged.into()).await.unwrap();
    let outcome = Store::new(objects).log.append(&Head::default(), entry).await;
    assert!(matches!(outcome, Err(StoreError::Unconfirmed(_))));
}
