//! One server with no store. Nothing is written, so the model is only what the replies have acknowledged.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::sleep;

use super::client;
use super::edit_model::{EditMap, KEYS, draw_edits};
use super::lists::{GOOD, List};
use super::node::{Node, Profile};
use super::world::World;
use crate::feeds::{self, Input, Precondition, Rebuild, WritePermit};
use crate::key::KeyType;
use crate::replica::{self, Error};
use crate::set::SetName;

const STEPS: usize = 60;
const PRESSURE_MS: u64 = 3000;

struct Set {
    name: SetName,
    list: Option<&'static List>,
    edits: EditMap,
}

pub(super) async fn run(world: &Arc<World>) {
    world.note("no store", String::new);
    world.set_fault_rate(5);
    let profile = Profile { max_memory: Some(1 << 30), ..Profile::default() };
    let node = Node::start(world, profile, 0, 0).await;
    let mut sets = ["default", "other"].map(|name| Set {
        name: name.to_owned().try_into().unwrap(),
        list: None,
        edits: EditMap::default(),
    });
    for _ in 0..STEPS {
        let set = &mut sets[usize::from(world.chance(40))];
        let is_squeezed = world.chance(15);
        if is_squeezed {
            // The pressure begins before the request, or in the middle of it.
            let (node, delay) = (node.clone(), world.millis(0..3));
            tokio::spawn(async move {
                sleep(delay).await;
                node.squeeze_memory(node.host.world.millis(0..PRESSURE_MS));
            });
        }
        match world.draw(0..100) {
            0..20 => upload(&node, set).await,
            20..24 => delete(&node, set).await,
            24..28 => forget_all(&node, set).await,
            _ => edit_together(&node, set).await,
        }
        if is_squeezed {
            sleep(Duration::from_millis(PRESSURE_MS + 10)).await;
        }
        sets.iter().for_each(|set| world.check(is_served(&node, set)));
        sleep(world.millis(0..2000)).await;
    }
    node.host.crash();
}

async fn upload(node: &Node, set: &mut Set) {
    let world = &node.host.world;
    let list = world.pick(&GOOD[..3]);
    let newest = node.replica.sync().await.unwrap().generation;
    let clear_edits = world.chance(20).then_some(newest);
    let request = Rebuild { clear_edits, ..Rebuild::default() };
    let permit = WritePermit::new(&node.feeds, &set.name).unwrap();
    if feeds::rebuild(permit, Input::Upload(list.open()), request).await.is_ok() {
        set.list = Some(list);
        set.edits.clear_through(clear_edits.unwrap_or_default().0);
    }
}

async fn delete(node: &Node, set: &mut Set) {
    if feeds::delete(WritePermit::new(&node.feeds, &set.name).unwrap(), Precondition::default()).await.is_ok()
    {
        (set.list, set.edits) = Default::default();
    }
}

async fn forget_all(node: &Node, set: &mut Set) {
    if replica::forget_all(&node.replica, &set.name).await.is_ok() {
        set.edits = EditMap::default();
    }
}

/// Each request has a key of its own, so their order does not matter.
async fn edit_together(node: &Node, set: &mut Set) {
    let world = &node.host.world;
    let keys = KEYS.iter().filter(|_| world.chance(40));
    let requests: Vec<_> = keys.map(|key| draw_edits(world, &[key], node.replica.now())).collect();
    let send = async |records: crate::edits::Records| {
        replica::edit(&node.replica, &set.name, KeyType::default(), records.into())
            .await
            .map(|(outcome, _)| outcome)
    };
    for (records, reply) in requests.iter().zip(join_all(requests.iter().cloned().map(send)).await) {
        world.check(match (reply, set.list) {
            (Ok(outcome), Some(list)) => {
                world.note("acknowledged edit with no store", String::new);
                let possible = set.edits.count(records, outcome.generation.0, list, node.host.horizon());
                let is_right = possible.contains(&outcome.changed);
                is_right.then_some(()).ok_or(format!("an edit changed {possible:?} answers: {outcome:?}"))
            }
            (Err(Error::NoSetToEdit(_)), None) | (Err(Error::NoMemoryForEdits | Error::EditsBehind), _) => {
                Ok(())
            }
            (reply, _) => Err(format!("an edit of {} gave {reply:?}", set.name)),
        });
    }
}

fn is_served(node: &Node, set: &Set) -> Result<(), String> {
    let (live, list) =
        match (node.replica.with_served(set.name.as_str(), |_, served| served.live.clone()), set.list) {
            (Ok(live), Some(list)) => (live, list),
            (Err(_), None) => return Ok(()),
            (live, _) => return Err(format!("{} gives {:?}", set.name, live.map(drop))),
        };
    let served = client::served(node, &live);
    let is_wrong =
        |(key, &answer): (&&str, &bool)| set.edits.answer(key, list, served.horizon) == Some(!answer);
    if !served.edits.agrees_with(&set.edits, served.horizon) || KEYS.iter().zip(&served.answers).any(is_wrong)
    {
        return Err(format!(
            "{} serves {:?}, and not {:?} on {}",
            set.name, served.edits, set.edits, list.name
        ));
    }
    Ok(())
}
