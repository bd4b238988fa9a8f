//! One suite for every back end.

use std::time::SystemTime;

use super::objects::ORPHAN_AGE;
use super::*;
use crate::snapshot::ExplicitOptions;
use crate::snapshot::{Encoded, Version};

fn version(number: u64) -> Version {
    format!("{number:016x}").parse().unwrap()
}

fn kept(number: u64, previous: Option<u64>) -> VersionRecord {
    let object = object_name(&SetName::default(), version(number), 0);
    VersionRecord {
        version: version(number),
        keys: number,
        delta: Default::default(),
        key_type: Default::default(),
        exact: true,
        created: 0,
        object,
        previous: previous.map(version),
    }
}

fn publishing(entry: &Entry, live: &VersionRecord) -> Entry {
    let record = SetRecord {
        generation: entry.generation + 1,
        live: live.clone(),
        versions: vec![live.clone()],
        configured: ExplicitOptions::default(),
        source: None,
    };
    entry.followed_by(&SetName::default(), Some(record))
}

fn file(size: usize) -> Encoded {
    let bytes: Vec<u8> = (0..size).map(|at| (at % 251) as u8).collect();
    Encoded {
        pieces: bytes.chunks(size / 3 + 1).map(bytes::Bytes::copy_from_slice).collect(),
        size_bytes: size as u64,
        checksum: 0,
    }
}

async fn fetch(store: &Store, object: &str) -> Result<Vec<u8>, StoreError> {
    let (mut reader, mut bytes) = (store.download(object).await?.0.into_reader(), Vec::new());
    Ok(tokio::task::spawn_blocking(move || reader.read_to_end(&mut bytes).map(|_| bytes).unwrap())
        .await
        .unwrap())
}

async fn conforms(location: &str) {
    let open = |name: &str| {
        Store::open(&format!("{location}/{name}"), None, &Network::new(Duration::from_secs(5), false))
            .unwrap()
    };
    one_writer_wins_each_number(open("race")).await;
    objects_come_back_whole_until_dropped(open("objects")).await;
    numbers_are_never_reused(open("numbers")).await;
    a_bad_log_is_an_error(open("bad")).await;
}

async fn one_writer_wins_each_number(store: Store) {
    assert_eq!(store.newer_than(0).await.unwrap(), None);
    let mut head = Entry::default();
    for _ in 0..5 {
        let rivals: Vec<Entry> = (0..6).map(|number| publishing(&head, &kept(number, None))).collect();
        let won =
            futures_util::future::try_join_all(rivals.iter().map(|entry| store.append(entry))).await.unwrap();
        assert_eq!(won.iter().filter(|&&won| won).count(), 1);
        head = store.newer_than(head.generation).await.unwrap().unwrap();
        assert_eq!(head, rivals[won.iter().position(|&won| won).unwrap()]);
        assert!(store.append(&head).await.unwrap(), "a retry finds its own write");
    }
    assert_eq!(store.newer_than(1).await.unwrap(), Some(head));
    assert_eq!(store.newer_than(5).await.unwrap(), None);
}

async fn objects_come_back_whole_until_dropped(store: Store) {
    let [small, multipart, pending] = [1, 2, 3].map(|number| kept(number, None));
    for (kept, size) in [(&small, 100), (&multipart, 33 << 20), (&pending, 10)] {
        store.upload(&kept.object, &file(size)).await.unwrap();
        assert!(fetch(&store, &kept.object).await.unwrap() == file(size).pieces.concat());
    }
    let first = publishing(&Entry::default(), &multipart);
    let second = publishing(&first, &small);
    store.prune(&first, &second).await.unwrap();
    store.sweep(&second, SystemTime::now()).await.unwrap();
    assert!(fetch(&store, &multipart.object).await.is_err());
    assert!(fetch(&store, &pending.object).await.is_ok(), "its writer may be about to publish it");
    store.sweep(&second, SystemTime::now() + 2 * ORPHAN_AGE).await.unwrap();
    assert!(fetch(&store, &pending.object).await.is_err() && fetch(&store, &small.object).await.is_ok());
}

async fn numbers_are_never_reused(store: Store) {
    let mut head = Entry::default();
    for _ in 0..READABLE_ENTRIES + 2 {
        let next = head.followed_by(&SetName::default(), None);
        assert!(store.append(&next).await.unwrap());
        store.prune(&head, &next).await.unwrap();
        head = next;
    }
    assert!(store.read_entry(2).await.unwrap().is_empty() && !store.read_entry(3).await.unwrap().is_empty());
    assert!(!store.append(&publishing(&Entry::default(), &kept(1, None))).await.unwrap());
    assert_eq!(store.newer_than(1).await.unwrap(), Some(head));
}

async fn a_bad_log_is_an_error(store: Store) {
    let misnumbered = Entry::default().followed_by(&SetName::default(), None).to_bytes();
    for (bytes, words) in
        [("{\"format\":2}".into(), "upgrade"), ("{\"form".into(), "damaged"), (misnumbered, "contradicts")]
    {
        store.objects.put(&entry_path(2), PutPayload::from(bytes)).await.unwrap();
        assert!(store.newer_than(0).await.unwrap_err().to_string().contains(words));
    }
    assert!(store.newer_than(7).await.unwrap_err().to_string().contains("vanished"));
}

#[tokio::test]
async fn a_directory_conforms() {
    conforms(tempfile::tempdir().unwrap().path().to_str().unwrap()).await;
}

#[tokio::test]
#[ignore = "needs an S3 mock on loopback, which .ci/run starts"]
async fn s3_conforms() {
    assert!(std::env::var("AWS_ENDPOINT").unwrap().starts_with("http://127.0.0.1:"));
    conforms(&format!("s3://memberd/suite-{}", rand::random::<u32>())).await;
}

#[test]
fn history_keeps_the_newest_and_the_rollback_target() {
    let older = [5, 4, 3].map(|number| kept(number, None));
    let after = |number, previous, keep| {
        SetRecord::history(&kept(number, Some(previous)), &older, keep)
            .iter()
            .map(|kept| kept.keys)
            .collect::<Vec<_>>()
    };
    assert_eq!(after(6, 5, 3), [6, 5, 4]);
    assert_eq!(after(6, 3, 3), [6, 5, 3]);
    assert_eq!(after(4, 5, 3), [4, 5, 3]);
    assert_eq!(after(6, 5, 1), [6]);
}
