//! Requests to a replica, with every reply checked against the model.

use std::time::Duration;

use tokio::time::{Instant, timeout};

use super::edit_model::{EditMap, KEYS, draw_lasting_edit};
use super::lists::{self, List};
use super::model::{Action, Served};
use super::node::Node;
use super::world::World;
use crate::catalog::{self, Claim, EditOutcome, Error, Input, Precondition, Rebuild, SetEdits};
use crate::edits::{Records, Time};
use crate::key::KeyType;
use crate::set::SetName;
use crate::set::{Live, Method, Query};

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
    let claim = Claim::new(&node.catalog, set).ok()?;
    let began = world.model().moment();
    let clear_edits = match write {
        Write::Upload { clears_edits: true, .. } => {
            Some(catalog::newest_generation(&node.catalog).await.ok()?)
        }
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
    let live = |outcome: catalog::outcome::Outcome| (Some(outcome.version), outcome.generation);
    let result = match write {
        Write::Upload { list, force, .. } => catalog::rebuild(
            claim,
            Input::Upload(list.open()),
            Rebuild { force, clear_edits, ..Rebuild::default() },
        )
        .await
        .map(live),
        Write::Rebuild => catalog::rebuild(claim, Input::Source, Rebuild::default()).await.map(live),
        Write::RollBack => catalog::roll_back(claim, None, Precondition::default()).await.map(live),
        Write::Delete => {
            catalog::delete(claim, Precondition::default()).await.map(|generation| (None, generation))
        }
    };
    if let Some(intent) = intent.filter(|_| !matches!(result, Err(Error::Store(_)))) {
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
    let Node { catalog, host, process, .. } = node;
    let world = &host.world;
    let began = world.model().moment();
    let intent = world.model().intend(*process, set, records.clone().map_or(Action::ForgetAll, Action::Edit));
    let describe = |records: &Records| EditMap::of(records.iter());
    world.note("edit", || format!("process {process} on {set}: {:?}", records.as_ref().map(describe)));
    let result = match records.clone() {
        Some(records) => match catalog::editable(catalog, set).await {
            Ok(key_type) => catalog::edit(catalog, set, key_type, records).await,
            Err(error) => Err(error),
        },
        None => catalog::forget_all(catalog, set).await,
    };
    if !matches!(result, Err(Error::Store(_))) {
        world.model().close(intent);
    }
    let details = |what: String| format!("process {process} on {set}: {what}");
    let outcome =
        result.inspect_err(|error| world.note(error.code().name(), || details(error.message().to_string())));
    let EditOutcome { generation, changed, .. } = outcome.ok()?;
    let event = if records.is_some() { "acknowledged edit" } else { "acknowledged forgetting" };
    world.note(event, || details(format!("generation {generation}")));
    let verdict = world.model().acknowledged_edits(began, node.replica, set, records.as_ref(), generation);
    let is_right = verdict.is_ok() && !world.model().was_restored_since(began);
    world.check(verdict);
    if let Some(records) = records.filter(|_| is_right) {
        let horizon = host.horizon();
        let verdict = world.model().counted(set, &records, generation, changed, horizon);
        world.check(verdict);
    }
    Some(generation)
}

/// Reads and then edits each of two sets, in one commit.
pub(super) async fn transact(node: &Node, sets: &[SetName; 2]) {
    let Node { catalog, host, process, .. } = node;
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
        steps: vec![records],
    });
    let result = catalog::edit_sets(catalog, parts.into()).await;
    if !matches!(result, Err(Error::Store(_))) {
        intents.into_iter().for_each(|intent| world.model().close(intent));
    }
    let Ok((generation, replays)) = result else { return };
    world.note("acknowledged transaction", || format!("process {process}: generation {generation}"));
    for ((set, records), mut replay) in edits.into_iter().zip(replays) {
        let verdict = world.model().acknowledged_edits(began, node.replica, &set, Some(&records), generation);
        let is_right = verdict.is_ok() && !world.model().was_restored_since(began);
        world.check(verdict);
        if is_right && let Ok(live) = replay.live() {
            let served = served(node, &live);
            let read = world.model().read_in_transaction(&set, &records, generation, &served);
            let counted = world.model().counted(&set, &records, generation, replay.step(), served.horizon);
            world.check(read.and(counted));
        }
    }
}

/// Reads two sets at one point of the log.
pub(super) async fn read_together(node: &Node, sets: &[SetName; 2]) {
    let world = &node.host.world;
    let began = world.model().moment();
    let lives = catalog::at_one_moment(&node.catalog, &sets.each_ref().map(SetName::as_str)).await;
    if let Ok([Some(one), Some(other)]) = lives.as_deref()
        && !world.model().was_restored_since(began)
        && [one, other].iter().all(|live| live.edits_generation > 0)
    {
        world.note("checked read of two sets", || format!("on {}", node.process));
        let generations = [one, other].map(|live| live.edits_generation);
        let verdict = world.model().read_together(sets, generations);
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

pub(super) fn served<'a>(node: &Node, live: &'a Live) -> Served<'a> {
    Served {
        list: &live.list.record,
        edits: EditMap::of(live.edits.in_force(Time(0))),
        answers: live.query(Method::Exact, 100, || node.catalog.now()).many(&KEYS).unwrap(),
        horizon: node.host.horizon(),
    }
}

/// Looks keys up. After a restore under running replicas, at `restored`, a replica's answers count
/// from its next successful poll.
pub(super) async fn read(node: &Node, set: &SetName, min_generation: u64, restored: Option<Instant>) {
    let Node { catalog, host, .. } = node;
    let world = &host.world;
    let began = world.model().moment();
    let contact = node.last_contact();
    let counts = restored.is_none() || contact.map(|(_, began)| began) > restored;
    if let Some((generation, began)) = contact {
        let verdict = world.model().calls_itself_current(generation, began);
        world.check(verdict);
    }
    if catalog::catch_up(catalog, set.as_str(), min_generation).await.is_err() {
        return;
    }
    let live = match catalog.with_live(set.as_str(), |_, live| live.clone()) {
        Ok(live) => Some(live),
        Err(Error::UnknownSet(_)) => None,
        Err(Error::TooStale) => return world.note("refused stale read", String::new),
        Err(_) => return,
    };
    if let Some(live) = &live {
        let query = Query::of_list(&live.list.snapshot, Method::Exact, 100);
        let has = |key: &str| query.one(key).unwrap().found;
        if !lists::with_version(live.list.record.live.version).is_some_and(|list| has(&list.name))
            || has(lists::POISON)
        {
            world.check(Err(format!("replica {} serves keys for {set} that it should not", node.replica)));
        }
    }
    if counts && !world.model().was_restored_since(began) {
        if let (Some(max_stale), None) = (node.profile.max_stale, restored) {
            world.model().demand_all_before(Instant::now() - max_stale, node.replica, set);
        }
        let served = live.as_ref().map(|live| served(node, live));
        let verdict =
            world.model().answered(node.replica, set, served.as_ref(), min_generation, restored.is_some());
        world.check(verdict);
        if live.is_some_and(|live| !live.edits.is_empty()) {
            world.note("checked edits", || format!("of {set} on {}", node.process));
        }
        if min_generation > 0 {
            world.note("checked read under min_generation", || {
                format!("{min_generation} of {set} on {}", node.process)
            });
        }
    }
}
