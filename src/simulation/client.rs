//! Requests to a replica, with every reply checked against the model.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, timeout};

use super::edit_model::{EditMap, KEYS, LONG_AGO, draw_conditional_edit, draw_lasting_edit};
use super::lists::{self, List};
use super::model::{Action, Served};
use super::node::Node;
use super::world::World;
use crate::edits::{Records, Time};
use crate::feeds::{self, Input, Outcome, Precondition, Rebuild, WritePermit};
use crate::key::KeyType;
use crate::log::{Generation, SetRecord};
use crate::replica::{self, EditOutcome, Error, SetEdits};
use crate::set::SetName;
use crate::set::{Condition, Live, Method, Query};

#[derive(Clone, Copy)]
pub(super) enum Write {
    Upload { list: &'static List, force: bool, clears_edits: bool },
    Rebuild,
    RollBack,
    Delete,
}

/// Returns the generation, if the write was acknowledged.
pub(super) async fn write(node: &Node, set: &SetName, write: Write) -> Option<u64> {
    let world = &node.host.world;
    let permit = WritePermit::new(&node.feeds, set).ok()?;
    let began = world.model().moment();
    let clear_edits = match write {
        Write::Upload { clears_edits: true, .. } => Some(node.replica.sync().await.ok()?.generation.0),
        _ => None,
    };
    let (action, event) = match write {
        Write::Upload { list, force, .. } => {
            (Some(Action::Upload { version: list.version, force, clear_edits }), "acknowledged upload")
        }
        Write::Rebuild => (None, "acknowledged rebuild"),
        Write::RollBack => (Some(Action::RollBack), "acknowledged rollback"),
        Write::Delete => (Some(Action::Delete), "acknowledged delete"),
    };
    let intent = action.clone().map(|action| world.model().intend(node.process, set, action));
    world.note("write", || format!("process {} on {set}: {action:?}", node.process));
    let live = |outcome: Outcome| (Some(outcome.version), outcome.generation.0);
    let result = match write {
        Write::Upload { list, force, .. } => feeds::rebuild(
            permit,
            Input::Upload(list.open()),
            Rebuild { force, clear_edits: clear_edits.map(Generation), ..Rebuild::default() },
        )
        .await
        .map(live),
        Write::Rebuild => feeds::rebuild(permit, Input::Source, Rebuild::default()).await.map(live),
        Write::RollBack => feeds::roll_back(permit, feeds::Rollback::default()).await.map(live),
        Write::Delete => {
            feeds::delete(permit, Precondition::default()).await.map(|generation| (None, generation.0))
        }
    };
    if !result.as_ref().is_err_and(feeds::Error::is_store_failure)
        && let Some(intent) = intent
    {
        world.model().close(intent);
    }
    let details = |what: String| format!("process {} on {set}: {what}", node.process);
    let (version, generation) = result
        .inspect_err(|error| world.note(error.code().name(), || details(error.message().to_string())))
        .ok()?;
    world.note(event, || details(format!("generation {generation}")));
    let verdict = match (write, version) {
        (Write::Upload { list, .. }, _) if version != Some(list.version) => {
            Err("an upload gave another version".into())
        }
        (Write::Rebuild, Some(version)) => world.model().rebuilt(began, set, version),
        _ => Ok(()),
    };
    let verdict = verdict.and(world.model().acknowledged(began, set, version, generation, clear_edits));
    world.check(verdict);
    Some(generation)
}

/// Makes edits, or with `None` forgets all. Returns the generation, if that was acknowledged.
pub(super) async fn edit(node: &Node, set: &SetName, records: Option<Records>) -> Option<u64> {
    let Node { replica, host, process, .. } = node;
    let world = &host.world;
    let began = world.model().moment();
    let list = current_list(node, set);
    let intent = world.model().intend(*process, set, records.clone().map_or(Action::ForgetAll, Action::Edit));
    let describe = |records: &Records| EditMap::of(records.iter());
    world.note("edit", || format!("process {process} on {set}: {:?}", records.as_ref().map(describe)));
    let result = match records.clone() {
        Some(records) => match replica::editable(replica, set).await {
            Ok(key_type) => {
                replica::edit(replica, set, key_type, records.into()).await.map(|(outcome, _)| outcome)
            }
            Err(error) => Err(error),
        },
        None => replica::forget_all(replica, set).await,
    };
    if !matches!(result, Err(Error::Store(_))) {
        world.model().close(intent);
    }
    let details = |what: String| format!("process {process} on {set}: {what}");
    let outcome =
        result.inspect_err(|error| world.note(error.code().name(), || details(error.message().to_string())));
    let EditOutcome { generation: Generation(generation), changed, .. } = outcome.ok()?;
    let event = if records.is_some() { "acknowledged edit" } else { "acknowledged forgetting" };
    world.note(event, || details(format!("generation {generation}")));
    let verdict = world.model().acknowledged_edits(began, node.index, set, records.as_ref(), generation);
    let is_right = verdict.is_ok() && !world.model().was_restored_since(began);
    world.check(verdict);
    if !is_right {
        return Some(generation);
    }
    let ended: Vec<_> = match &records {
        Some(records) => {
            let ends = records.iter().filter(|edit| !edit.is_in_force(LONG_AGO));
            ends.map(|edit| str::from_utf8(edit.entry()).unwrap()).collect()
        }
        None => KEYS.into(),
    };
    // A later request in the same entry may have edited the key again.
    let keeps_ended = |served: Served| served.edits.keeps_any(&ended, generation - 1, served.horizon);
    if replica.view().served(set.as_str()).is_some_and(|set| keeps_ended(served(node, &set.live))) {
        world.check(Err(format!("process {process} serves an edit that entry {generation} has ended")));
    }
    // A replica whose list is behind counts against what it serves.
    if let Some(records) = &records
        && list.is_some_and(|list| world.model().has_list_at(set, &list, generation))
    {
        world.note("checked count", String::new);
        let verdict = world.model().counted(set, records, generation, changed, host.horizon());
        world.check(verdict);
    }
    Some(generation)
}

/// Edits `key` under a condition. The model judges the condition when the edit lands, and a failure here.
pub(super) async fn edit_if(node: &Node, set: &SetName, key: &str, condition: Condition) {
    let Node { replica, host, process, .. } = node;
    let world = &host.world;
    let began = world.model().moment();
    let draft = draw_conditional_edit(world, key, condition);
    let records = draft.records.clone();
    let intent = world.model().intend_if(*process, set, records.clone(), condition, host.latest_shown());
    world.note("conditional edit", || format!("process {process} on {set}: {key} if {condition:?}"));
    let result = replica::edit(replica, set, KeyType::default(), draft).await;
    let has_landed = world.model().is_spent(intent);
    if !matches!(result, Err(Error::Store(_))) {
        world.model().close(intent);
    }
    let Ok((EditOutcome { generation: Generation(generation), .. }, report)) = result else { return };
    let is_applied = report.ruling.applied == [true];
    let event = if is_applied { "condition that held" } else { "condition that failed" };
    world.note(event, || format!("process {process} on {set}: {key} at generation {generation}"));
    let verdict = if is_applied {
        world.model().acknowledged_edits(began, node.index, set, Some(&records), generation)
    } else if world.model().was_restored_since(began) {
        Ok(())
    } else if has_landed {
        Err(format!("process {process} has written an edit of {key} whose condition failed"))
    } else {
        world.model().refused(began, set, &records, condition, host.horizon())
    };
    world.check(verdict);
}

/// Asks for the latest generation, which must have every entry that the log had before the request.
pub(super) async fn read_latest(node: &Node, set: &SetName) {
    let world = &node.host.world;
    let (began, time) = (world.model().moment(), Instant::now());
    let Ok(Generation(generation)) = node.replica.latest().await else { return };
    if !world.model().was_restored_since(began) {
        world.note("checked latest generation", || format!("{generation} on {}", node.process));
        let verdict = world.model().calls_itself_current(generation, time);
        world.check(verdict);
        read(node, set, generation, None).await;
    }
}

/// The record of the set's list, if the replica has caught up with all that it knows of the set.
fn current_list(node: &Node, set: &SetName) -> Option<Arc<SetRecord>> {
    let view = node.replica.view();
    let served = view.served(set.as_str())?;
    view.has_reached(set.as_str(), view.log.generation).then(|| served.record.clone())
}

/// Reads and then edits each of two sets, in one commit.
pub(super) async fn transact(node: &Node, sets: &[SetName; 2]) {
    let Node { replica, host, process, .. } = node;
    let world = &host.world;
    let began = world.model().moment();
    let edits = sets.clone().map(|set| (set, draw_lasting_edit(world)));
    let intents =
        edits.clone().map(|(set, records)| world.model().intend(*process, &set, Action::Edit(records)));
    world.model().join(intents[0], intents[1]);
    world.note("transaction", || format!("process {process}"));
    let parts = edits.clone().map(|(set, records)| SetEdits {
        set,
        key_type: KeyType::default(),
        steps: vec![records.into()],
        is_read: true,
    });
    let result = replica::edit_sets(replica, parts.into()).await;
    if !matches!(result, Err(Error::Store(_))) {
        intents.into_iter().for_each(|intent| world.model().close(intent));
    }
    let Ok((Generation(generation), replays)) = result else { return };
    world.note("acknowledged transaction", || format!("process {process}: generation {generation}"));
    for ((set, records), mut replay) in edits.into_iter().zip(replays) {
        let verdict = world.model().acknowledged_edits(began, node.index, &set, Some(&records), generation);
        let is_right = verdict.is_ok() && !world.model().was_restored_since(began);
        world.check(verdict);
        if is_right && let Ok(live) = replay.live() {
            let served = served(node, &live);
            let read = world.model().read_in_transaction(&set, &records, generation, &served);
            let counted =
                world.model().counted(&set, &records, generation, replay.step().changed, served.horizon);
            world.check(read.and(counted));
        }
    }
}

/// Reads two sets at one point of the log.
pub(super) async fn read_together(node: &Node, sets: &[SetName; 2]) {
    let world = &node.host.world;
    let began = world.model().moment();
    let lives = node.replica.at_one_moment(&sets.each_ref().map(SetName::as_str)).await;
    if let Ok([Some(one), Some(other)]) = lives.as_deref()
        && !world.model().was_restored_since(began)
    {
        world.note("checked read of two sets", || format!("on {}", node.process));
        let served = [one, other].map(|live| served(node, live));
        let verdict = world.model().read_together(sets, &served);
        world.check(verdict);
    }
}

/// Runs a request whose client may go away at any await, while the process goes on.
pub(super) async fn impatiently(world: &World, request: impl Future<Output = ()>) {
    let patience = if world.chance(10) { world.millis(0..80) } else { Duration::from_secs(3600) };
    if timeout(patience, request).await.is_err() {
        world.note("cancelled request", String::new);
    }
}

/// What `live` answers. Its values must be those of its own list and edits, which the model then judges.
pub(super) fn served(node: &Node, live: &Live) -> Served {
    let (version, world) = (live.list.snapshot.meta.version, &node.host.world);
    let query = live.query(Method::Exact, 100, || node.replica.now());
    let edits = EditMap::of(live.edits.in_force(Time(0)));
    let (answers, horizon) = (query.many(&KEYS).unwrap(), node.host.horizon());
    let list = lists::with_version(version).expect("only lists that were sent are served");
    for (key, value) in KEYS.into_iter().zip(query.values(&KEYS).unwrap().values) {
        match edits.answer(key, list, horizon) {
            Some(true) if edits.gives_value(key, list, value) => {
                value.into_iter().for_each(|_| world.count("checked value"))
            }
            Some(false) if value.is_none() => {}
            Some(_) => world.check(Err(format!("process {} gives {key} the value {value:?}", node.process))),
            None => {}
        }
    }
    Served { version, edits, answers, horizon }
}

/// Looks keys up. After a restore under running replicas, at `restored`, a replica's answers count
/// from its next successful poll.
pub(super) async fn read(node: &Node, set: &SetName, min_generation: u64, restored: Option<Instant>) {
    let Node { replica, host, .. } = node;
    let world = &host.world;
    let began = world.model().moment();
    let contact = node.last_contact();
    let counts = restored.is_none() || contact.map(|(_, began)| began) > restored;
    // A restore in the middle of a poll can bring a trimmed entry back, which only the lease would notice.
    if let Some((generation, began)) = contact.filter(|_| counts || !world.stops_clocks) {
        let verdict = world.model().calls_itself_current(generation, began);
        world.check(verdict);
    }
    if replica.catch_up(set.as_str(), Generation(min_generation)).await.is_err() {
        return;
    }
    let live = match replica
        .with_served(set.as_str(), |_, served| served.clone())
        .map_err(|error| node.feeds.explain(error))
    {
        Ok(served) => Some(served),
        Err(Error::UnknownSet(_)) => None,
        Err(Error::TooStale) => return world.note("refused stale read", String::new),
        Err(_) => return,
    };
    if let Some(replica::Served { live, record, .. }) = &live {
        let query = Query::of_list(&live.list.snapshot, Method::Exact, 100);
        let has = |key: &str| query.one(key).unwrap().found;
        if !lists::with_version(record.live.version).is_some_and(|list| has(&list.name)) || has(lists::POISON)
        {
            world.check(Err(format!("replica {} serves keys for {set} that it should not", node.index)));
        }
    }
    if counts && !world.model().was_restored_since(began) {
        if let (Some(max_stale), None) = (node.profile.max_stale, restored) {
            world.model().demand_all_before(Instant::now() - max_stale, node.index, set);
        }
        let served = live.as_ref().map(|set| (&*set.record, served(node, &set.live)));
        let verdict =
            world.model().answered(node.index, set, served.as_ref(), min_generation, restored.is_some());
        world.check(verdict);
        if live.as_ref().is_some_and(|set| set.keeps_ended_edits) {
            world.note("checked edits ahead of their list", || format!("of {set} on {}", node.process));
        }
        if live.is_some_and(|set| !set.live.edits.is_empty()) {
            world.note("checked edits", || format!("of {set} on {}", node.process));
        }
        if min_generation > 0 {
            world.note("checked read under min_generation", || {
                format!("{min_generation} of {set} on {}", node.process)
            });
        }
    }
}
