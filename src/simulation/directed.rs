//! Fixed scenarios for the rules that a random run seldom tests alone. Each must pass as the code is, and
//! must fail with its rule broken.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{sleep, timeout};

use super::bucket::Bucket;
use super::client::{self, Write};
use super::lists::GOOD;
use super::node::{Node, Profile};
use super::world::{Report, World};
use super::{on_one_thread, simulate_with};
use crate::edits::{Action, RecordsBuilder, Time};
use crate::planted::{Fault, with_planted};
use crate::replica::{self, Error};
use crate::set::{Method, SetName};

/// In an odd seed, a frozen process's monotonic clock goes on, so its lease ends.
const SEED: u64 = 1;

/// A fleet with no faults, whose store has one set with one edit.
async fn fleet<const REPLICAS: usize>(world: &Arc<World>) -> (Arc<Bucket>, [Node; REPLICAS]) {
    let bucket = Bucket::new(world);
    let profile = Profile { bucket: Some(bucket.clone()), ..Profile::default() };
    let mut nodes = Vec::new();
    for replica in 0..REPLICAS {
        nodes.push(Node::start(world, profile.clone(), replica, replica as u64).await);
        sleep(Duration::from_secs(1)).await;
    }
    let upload = Write::Upload { list: &GOOD[1], force: true, clears_edits: false };
    client::write(&nodes[0], &SetName::default(), upload).await.unwrap();
    make_edits(&nodes[0], 1).await;
    (bucket, nodes.try_into().ok().unwrap())
}

async fn make_edits(node: &Node, count: u64) {
    for _ in 0..count {
        edit(node, "a", Action::Add).await.unwrap();
    }
}

async fn edit(node: &Node, key: &str, action: Action) -> Option<u64> {
    edit_until(node, key, action, Time(node.host.world.draw(1 << 50..1 << 51))).await
}

async fn edit_until(node: &Node, key: &str, action: Action, expires: Time) -> Option<u64> {
    let mut records = RecordsBuilder::default();
    records.push(key.as_bytes(), action, expires);
    client::edit(node, &SetName::default(), Some(records.finish())).await
}

fn passes(scenario: impl AsyncFn(&Arc<World>) + Send) {
    assert_eq!(run(scenario, None).violation, None);
}

async fn trimmed_log(world: &Arc<World>) {
    let (_, [writer]) = fleet(world).await;
    make_edits(&writer, 20).await;
    sleep(Duration::from_secs(20)).await;
}

/// A replica sleeps while its newest entry is trimmed, and a delayed request brings that entry back.
pub(super) async fn echo_of_a_sleepers_head(world: &Arc<World>) {
    let (bucket, [writer, sleeper]) = fleet(world).await;
    // An entry in the middle of the log, with no entry above or below it once it has come back.
    make_edits(&writer, 3).await;
    sleep(Duration::from_secs(5)).await;
    let (known, _) = sleeper.last_contact().unwrap();
    sleeper.host.freeze(Duration::from_secs(30));
    make_edits(&writer, 20).await;
    sleep(Duration::from_secs(20)).await;
    bucket.echo(known);
    for _ in 0..200 {
        sleep(Duration::from_millis(100)).await;
        client::read(&sleeper, &SetName::default(), 0, None).await;
    }
}

/// The list gains `list0` and loses `list1`, and the follower cannot get the new list.
async fn leave_behind(bucket: &Bucket, writer: &Node, follower: &Node) {
    follower.replica.sync().await.unwrap();
    sleep(Duration::from_secs(1)).await;
    bucket.hold_lists(follower.process, Duration::from_secs(3600));
    let upload = Write::Upload { list: &GOOD[0], force: true, clears_edits: false };
    client::write(writer, &SetName::default(), upload).await.unwrap();
    follower.replica.sync().await.unwrap();
}

async fn has(node: &Node, key: &str) -> bool {
    node.replica.sync().await.unwrap();
    sleep(Duration::from_millis(500)).await;
    client::read(node, &SetName::default(), 0, None).await;
    let live = node.replica.with_served(SetName::DEFAULT, |_, served| served.live.clone()).unwrap();
    live.query(Method::Exact, 100, || node.replica.now()).one(key).unwrap().found
}

/// `list0` is a member from its add on: first by the edit, and then by the list.
pub(super) async fn ends_of_edits_ahead_of_a_list(world: &Arc<World>) {
    let expect = |holds: bool, fault: &str| world.check(holds.then_some(()).ok_or(fault.into()));
    let (bucket, [writer, follower]) = fleet(world).await;
    edit(&writer, "list0", Action::Add).await.unwrap();
    leave_behind(&bucket, &writer, &follower).await;
    edit_until(&writer, "list0", Action::Add, Time(5)).await.unwrap();
    expect(has(&follower, "list0").await, "an expired edit gives an answer that was never right");
    edit(&writer, "list0", Action::Forget).await.unwrap();
    expect(has(&follower, "list0").await, "a forget gives an answer that was never right");

    expect(edit(&follower, "b", Action::Forget).await.is_some(), "a forget of nothing waits for the list");
    edit(&writer, "key0", Action::Remove).await.unwrap();
    expect(!has(&follower, "key0").await, "a revocation is held back");
    // So many edits that some reach the follower only in a segment or a checkpoint.
    follower.host.freeze(Duration::from_secs(3));
    make_edits(&writer, 20).await;
    sleep(Duration::from_secs(4)).await;
    expect(edit(&follower, "c", Action::Add).await.is_some(), "an edit is held up by the list");
    expect(has(&follower, "c").await && has(&follower, "list0").await, "an edit is lost");

    bucket.hold_lists(follower.process, Duration::ZERO);
    sleep(Duration::from_secs(10)).await;
    expect(!has(&follower, "list1").await && !has(&follower, "key0").await, "the follower has not caught up");
    let live = follower.replica.with_served(SetName::DEFAULT, |_, served| served.live.clone()).unwrap();
    expect(live.edits.get(b"list0").is_none(), "the forget was never applied");
}

pub(super) fn run(scenario: impl AsyncFn(&Arc<World>) + Send, fault: Option<Fault>) -> Report {
    on_one_thread(move || match fault {
        Some(fault) => with_planted(fault, || simulate_with(SEED, false, scenario)),
        None => simulate_with(SEED, false, scenario),
    })
}

#[test]
fn a_trim_deletes_in_ascending_order_and_only_after_the_leases() {
    let report = run(trimmed_log, None);
    assert_eq!(report.violation, None);
    assert!(report.counts["trimmed entry"] >= 10);
    assert!(
        run(trimmed_log, Some(Fault::TrimDescending)).violation.unwrap().contains("deleted before entry")
    );
    assert!(run(trimmed_log, Some(Fault::TrimAtOnce)).violation.unwrap().contains("after it became old"));
}

#[test]
fn a_replica_whose_newest_entry_was_trimmed_and_came_back_does_not_call_itself_current() {
    let report = run(echo_of_a_sleepers_head, None);
    assert_eq!(report.violation, None);
    assert_eq!(report.counts["echo below the trim"], 1);
    assert!(run(echo_of_a_sleepers_head, Some(Fault::NoLease)).violation.unwrap().contains("is current at"));
}

#[test]
fn a_cancelled_request_does_not_interrupt_its_poll() {
    passes(async |world| {
        let (_, [writer, reader]) = fleet(world).await;
        reader.replica.sync().await.unwrap();
        let generation = edit(&writer, "b", Action::Add).await.unwrap();
        assert!(timeout(Duration::from_millis(1), reader.replica.sync()).await.is_err());
        // The next regular poll is at least 800 ms after the last poll.
        sleep(Duration::from_millis(400)).await;
        assert!(reader.last_contact().unwrap().0 >= generation);
    });
}

#[test]
fn edits_of_unknown_sets_share_their_polls() {
    passes(async |world| {
        let (_, [node]) = fleet(world).await;
        let unknown = "unknown".to_owned().try_into().unwrap();
        let before = world.counted("request");
        let replies = join_all((0..500).map(|_| replica::editable(&node.replica, &unknown))).await;
        assert!(replies.iter().all(|reply| matches!(reply, Err(Error::NoSetToEdit(_)))));
        assert!((1..20).contains(&(world.counted("request") - before)));
    });
}

#[test]
fn the_log_stops_growing_while_it_cannot_be_sealed() {
    passes(async |world| {
        let (bucket, [node]) = fleet(world).await;
        bucket.refuse_edit_objects(Duration::from_secs(3600));
        for _ in 0..60 {
            edit(&node, "a", Action::Add).await;
        }
        let most = node.replica.settings().compaction.bytes * 3 / 2;
        assert!(world.counted("store_unavailable") > 0 && node.replica.log().unsealed().weight() < most);
        bucket.refuse_edit_objects(Duration::ZERO);
        make_edits(&node, 60).await;
    });
}

#[test]
fn a_list_that_is_behind_holds_back_only_the_ends_of_edits() {
    passes(ends_of_edits_ahead_of_a_list);
}
