//! Requests to a replica, with every reply checked against the model.

use tokio::time::Instant;

use super::lists::{self, List};
use super::model::Action;
use super::node::Node;
use crate::catalog::{self, Claim, Error, Input, Precondition, Rebuild, lock};
use crate::set::{Method, Query};
use crate::store::SetName;

#[derive(Clone, Copy)]
pub(super) enum Write {
    Upload { list: &'static List, force: bool },
    Rebuild,
    RollBack,
    Delete,
}

/// Returns the generation, if the write was acknowledged.
pub(super) async fn write(node: &Node, set: &SetName, write: Write) -> Option<u64> {
    let world = &node.host.world;
    let claim = Claim::new(&node.catalog, set).ok()?;
    let began = world.model().moment();
    let (action, event) = match write {
        Write::Upload { list, force } => {
            (Some(Action::Upload { version: list.version, force }), "acknowledged upload")
        }
        Write::Rebuild => (None, "acknowledged rebuild"),
        Write::RollBack => (Some(Action::RollBack), "acknowledged rollback"),
        Write::Delete => (Some(Action::Delete), "acknowledged delete"),
    };
    let intent = action.map(|action| world.model().intend(node.process, set, action));
    world.note("write", || format!("process {} on {set}: {action:?}", node.process));
    let live = |outcome: catalog::outcome::Outcome| (Some(outcome.version), outcome.generation);
    let result = match write {
        Write::Upload { list, force } => {
            catalog::rebuild(claim, Input::Upload(list.open()), Rebuild { force, ..Rebuild::default() })
                .await
                .map(live)
        }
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
    let verdict = verdict.and(world.model().acknowledged(began, set, version, generation));
    world.check(verdict);
    Some(generation)
}

/// Looks a key up. After a restore under running replicas, at `restored`, a replica's answers count
/// from its next successful poll.
pub(super) async fn read(node: &Node, set: &SetName, min_generation: u64, restored: Option<Instant>) {
    let Node { catalog, host, .. } = node;
    let world = &host.world;
    let began = world.model().moment();
    let counts = restored.is_none() || lock(&catalog.contact).confirmed > restored;
    if catalog::catch_up(catalog, set.as_str(), min_generation).await.is_err() {
        return;
    }
    let live = match catalog.with_live(set.as_str(), |_, live| live.clone()) {
        Ok(live) => Some(live),
        Err(Error::UnknownSet(_)) => None,
        Err(_) => return,
    };
    if let Some(live) = &live {
        let query = Query { snapshot: &live.snapshot, method: Method::Exact, max_key_bytes: 100 };
        let has = |key: &str| query.one(key).unwrap().found;
        if !lists::with_version(live.record.live.version).is_some_and(|list| has(&list.name))
            || has(lists::POISON)
        {
            world.check(Err(format!("replica {} serves keys for {set} that it should not", node.replica)));
        }
    }
    if counts && !world.model().was_restored_since(began) {
        let record = live.as_ref().map(|live| &live.record);
        let verdict = world.model().answered(node.replica, set, record, min_generation, restored.is_some());
        world.check(verdict);
        if min_generation > 0 {
            world.note("checked read under min_generation", || {
                format!("{min_generation} of {set} on {}", node.process)
            });
        }
    }
}
