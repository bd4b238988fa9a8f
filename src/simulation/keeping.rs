//! A fleet whose set has two sources: the operator's own list, and a feed that is kept when it fails.
//!
//! The model lets a replica publish only what it has read, with the log's own copy of a feed that failed. So
//! a replica that takes the feed from an outdated version breaks an invariant.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock, Mutex};
use std::time::{Duration, SystemTime};

use serde_json::json;
use tokio::task;
use tokio::time::sleep;

use super::bucket::{Bucket, DRAIN_TIME};
use super::client;
use super::lists::List;
use super::model::{Action, Process};
use super::node::{Node, Profile};
use super::world::World;
use crate::code::Code;
use crate::feeds::{self, Input, Rebuild, WritePermit};
use crate::set::SetName;
use crate::source::{Body, Fetch, Opened, Opening, Origin, Source, SourceError, Stamp};
use crate::sys::{Platform, lock};

const NAMES: [&str; 2] = ["own", "feed"];
const STATES: usize = 3;
const MAX_AGE: Duration = Duration::from_secs(600);
const STEPS: usize = 60;

/// The states of each source.
static LISTS: LazyLock<[[List; STATES]; 2]> = LazyLock::new(|| {
    NAMES.map(|name| {
        std::array::from_fn(|state| List::with_value(&format!("{name}{state}"), 2 + state, Some(name)))
    })
});
/// The set for each pair of states, by `own * STATES + feed`.
pub(super) static UNIONS: LazyLock<Vec<List>> = LazyLock::new(|| {
    let pairs = LISTS[0].iter().flat_map(|own| LISTS[1].iter().map(move |feed| [own, feed]));
    pairs.map(|pair| List::union(&NAMES, &pair)).collect()
});

pub(super) fn sources() -> Vec<Source> {
    let source =
        |name| Origin::parse(format!("http://source.invalid/{name}").into(), Default::default()).unwrap();
    vec![source(NAMES[0]).into(), Source { kept_for: Some(MAX_AGE), ..source(NAMES[1]).into() }]
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Reply {
    List(usize),
    NotFound,
    /// A guard refuses it.
    Empty,
    /// It fails after its first keys.
    Broken,
}

/// The web server of both sources.
pub(super) struct TwoSources {
    world: Arc<World>,
    replies: Mutex<[Reply; 2]>,
    /// When any replica last got the feed's list.
    last_good: Mutex<SystemTime>,
}

/// One process's view of the server.
pub(super) struct Connection {
    server: Arc<TwoSources>,
    process: Process,
    /// By task, since a watcher may poll one source while a rebuild of the same process reads both.
    last_replies: Mutex<HashMap<Option<task::Id>, [Reply; 2]>>,
}

impl TwoSources {
    pub(super) fn seen_by(self: &Arc<Self>, process: Process) -> Connection {
        Connection { server: self.clone(), process, last_replies: Mutex::default() }
    }

    fn serve(&self, source: usize, reply: Reply) {
        self.world.note("source change", || format!("{} gives {reply:?}", NAMES[source]));
        lock(&self.replies)[source] = reply;
    }

    /// The states of the sources in the log's live version.
    fn live(&self) -> Option<[usize; 2]> {
        let version = self.world.model().head().entry.sets.get(SetName::DEFAULT)?.live.version;
        UNIONS.iter().position(|union| union.version == version).map(|at| [at / STATES, at % STATES])
    }
}

impl Connection {
    /// Returns what this task last got from each source.
    fn remember(&self, source: usize, reply: Reply) -> [Reply; 2] {
        let mut by_task = lock(&self.last_replies);
        let replies = by_task.entry(task::try_id()).or_insert([Reply::NotFound; 2]);
        replies[source] = reply;
        *replies
    }
}

impl Fetch for Connection {
    fn open_if_changed<'a>(&'a self, origin: &'a Origin, known: Option<&'a Stamp>) -> Opening<'a> {
        Box::pin(async move {
            let (server, world) = (&self.server, &self.server.world);
            let source = usize::from(origin.to_string().ends_with(NAMES[1]));
            let reply = if world.fault() { Reply::NotFound } else { lock(&server.replies)[source] };
            let stamp = Some(Stamp::Remote { etag: Some(format!("{reply:?}")), modified: None });
            if known == stamp.as_ref() {
                return Ok(None);
            }
            if let (1, Reply::List(_)) = (source, reply) {
                *lock(&server.last_good) = world.now();
            }
            world.note("source read", || {
                format!("process {} gets {reply:?} of {}", self.process, NAMES[source])
            });
            let state = |reply| if let Reply::List(state) = reply { Some(state) } else { None };
            let [own, feed] = self.remember(source, reply).map(state);
            if let Some((own, feed)) = own.zip(feed.or(server.live().map(|live| live[1]))) {
                let read = Action::Read(UNIONS[own * STATES + feed].version);
                world.model().intend(self.process, &SetName::default(), read);
            }
            sleep(world.millis(if world.is_faulty() && world.chance(20) { 0..5000 } else { 0..50 })).await;
            let body =
                |bytes: &'static [u8]| Opened { body: Body::Stream(Box::new(bytes)), ..LISTS[0][0].open() };
            let opened = match reply {
                Reply::List(state) => LISTS[source][state].open(),
                Reply::NotFound => return Err(SourceError::permanent("it answered 404".into())),
                Reply::Empty => body(b""),
                Reply::Broken => body(b"first\nsecond\n\xff\n"),
            };
            Ok(Some(Opened { stamp, ..opened }))
        })
    }
}

pub(super) async fn run(world: &Arc<World>) {
    let replies = [Reply::List(0); 2].into();
    let server = Arc::new(TwoSources { world: world.clone(), replies, last_good: world.now().into() });
    let profile =
        Profile { bucket: Some(Bucket::new(world)), two_sources: Some(server.clone()), ..Profile::default() };
    let mut processes = 0..;
    let mut launch = async |replica: usize| {
        world.model().forget(replica);
        Node::start(world, profile.clone(), replica, processes.next().unwrap()).await
    };
    let mut nodes = [launch(0).await, launch(1).await, launch(2).await];
    world.set_fault_rate(*world.pick(&[2, 20, 60]));
    for _ in 0..STEPS {
        let (replica, state) = (world.draw(0..3) as usize, world.draw(0..STATES as u64) as usize);
        match world.draw(0..100) {
            0..20 => server.serve(0, Reply::List(state)),
            20..35 => server.serve(1, Reply::List(state)),
            35..50 => server.serve(1, *world.pick(&[Reply::NotFound, Reply::Empty, Reply::Broken])),
            50..85 => {
                let (node, server) = (nodes[replica].clone(), server.clone());
                nodes[replica].host.spawn(Box::pin(async move { _ = rebuild(&node, &server).await }));
            }
            85..88 => {
                world.note("clock skip", || format!("{:?}", MAX_AGE / 2));
                world.skip(MAX_AGE / 2);
            }
            _ => {
                nodes[replica].host.crash();
                nodes[replica] = launch(replica).await;
            }
        }
        sleep(world.millis(0..2000)).await;
        for node in nodes.clone() {
            node.host
                .clone()
                .spawn(Box::pin(async move { client::read(&node, &SetName::default(), 0, None).await }));
        }
    }

    // With no more faults, a replica that has never read the feed keeps it, but only for its `max_age`.
    world.set_fault_rate(0);
    nodes.iter().for_each(|node| node.host.crash());
    sleep(DRAIN_TIME).await;
    let mut expect = async |replies: [Reply; 2], outcome: Result<(), Code>, live: [usize; 2]| {
        *lock(&server.replies) = replies;
        let node = launch(0).await;
        sleep(Duration::from_secs(5)).await;
        let found = (rebuild(&node, &server).await, server.live());
        world.check(if found == (outcome, Some(live)) {
            Ok(())
        } else {
            Err(format!("{replies:?} give {found:?}"))
        });
        node.host.crash();
    };
    expect([Reply::List(0), Reply::List(2)], Ok(()), [0, 2]).await;
    expect([Reply::List(1), Reply::NotFound], Ok(()), [1, 2]).await;
    world.skip(MAX_AGE);
    expect([Reply::List(2), Reply::NotFound], Err(Code::SourceFailed), [1, 2]).await;
}

async fn rebuild(node: &Node, server: &TwoSources) -> Result<(), Code> {
    let (world, set) = (&server.world, SetName::default());
    let mut permit = WritePermit::new(&node.feeds, &set);
    while permit.is_err() && !world.is_faulty() {
        sleep(Duration::from_millis(7)).await;
        permit = WritePermit::new(&node.feeds, &set);
    }
    let permit = permit.map_err(|error| error.code())?;
    let (began, moment) = (world.now(), world.model().moment());
    let outcome =
        feeds::rebuild(permit, Input::Source, Rebuild::default()).await.map_err(|error| error.code())?;
    if json!(outcome).get("kept").is_some() {
        world.note("kept source", || format!("process {}", node.process));
        if *lock(&server.last_good) + MAX_AGE < began {
            world.check(Err("a source was kept for longer than its max_age".into()));
        }
    }
    let verdict = world.model().acknowledged(moment, &set, Some(outcome.version), outcome.generation.0, None);
    world.check(verdict);
    Ok(())
}

/// With this seed, the clock skips between a watcher's poll of the feed and the rebuild that applies it.
#[test]
fn max_age_counts_from_the_poll_that_opened_a_source() {
    assert_eq!(super::on_one_thread(|| super::simulate(67_018, false)).violation, None);
}
