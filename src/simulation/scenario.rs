//! Draws what happens to a fleet, and then checks that it settles.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::TryStreamExt;
use object_store::memory::InMemory;
use object_store::throttle::{ThrottleConfig, ThrottledStore};
use object_store::{ObjectStore, ObjectStoreExt};
use tokio::time::{Instant, sleep};

use super::bucket::{Backup, Bucket, DRAIN_TIME};
use super::client::{self, Write};
use super::edit_model::{KEYS, draw_edits};
use super::history::State;
use super::lists::{GOOD, LARGE, List, NOTICE, POISONED};
use super::model::{Process, describe};
use super::node::{Node, Profile};
use super::sources::Published;
use super::world::World;
use crate::edits::Records;
use crate::set::{Condition, SetName};
use crate::sys::{Platform, lock};

const REPLICAS: usize = 3;
const STEPS: usize = 80;
const HOUR_MS: i64 = 3_600_000;
const SKEWS_MS: [i64; 8] = [0, 0, -2000, 2000, -HOUR_MS, HOUR_MS, -72 * HOUR_MS, 72 * HOUR_MS];

struct Fleet {
    world: Arc<World>,
    bucket: Arc<Bucket>,
    published: Published,
    sets: [SetName; 2],
    nodes: Vec<Node>,
    caches: Vec<Arc<dyn ObjectStore>>,
    processes: Process,
    /// The replicas from this one on are read-only.
    writers: usize,
    backup: Option<Backup>,
    /// When the store was last restored under running replicas, unless the procedure has been followed since.
    restored: Option<Instant>,
}

pub(super) async fn run(world: &Arc<World>) {
    let mut fleet = Fleet {
        world: world.clone(),
        bucket: Bucket::new(world),
        published: Arc::new(Mutex::new(&GOOD[0])),
        sets: ["default", "other"].map(|name| name.to_owned().try_into().unwrap()),
        nodes: Vec::new(),
        caches: (0..REPLICAS).map(|_| empty_cache()).collect(),
        processes: 0,
        writers: REPLICAS - usize::from(world.chance(30)),
        backup: None,
        restored: None,
    };
    world.set_fault_rate(*world.pick(&[2, 5, 10, 20, 60]));
    for replica in 0..REPLICAS {
        let node = fleet.launch(replica).await;
        fleet.nodes.push(node);
    }
    // Some stores keep format 1 to the end.
    let first_edit = if world.chance(25) { STEPS } else { world.draw(0..20) as usize };
    for step in 0..STEPS {
        if step < first_edit || world.chance(60) {
            fleet.step().await;
        }
        if step >= first_edit {
            fleet.edit_step().await;
        }
        let longest = *world.pick(&[20, 200, 1000, 3000]);
        sleep(world.millis(0..longest)).await;
        fleet.read_everywhere(0);
        fleet.read_sets_together();
    }
    fleet.settle().await;
    fleet.nodes.iter().for_each(|node| node.host.crash());
}

/// Its writes take a moment, so that a crash can come between any two.
fn empty_cache() -> Arc<dyn ObjectStore> {
    let moment = Duration::from_millis(10);
    let delays =
        ThrottleConfig { wait_put_per_call: moment, wait_delete_per_call: moment, ..Default::default() };
    Arc::new(ThrottledStore::new(InMemory::new(), delays))
}

async fn damage_a_file(world: &World, cache: &dyn ObjectStore) {
    let files: Vec<_> = cache.list(None).try_collect().await.unwrap();
    if !files.is_empty() {
        let path = &world.pick(&files).location;
        world.note("damaged cache", || path.to_string());
        let bytes = cache.get(path).await.unwrap().bytes().await.unwrap();
        cache.put(path, world.flip_a_bit(&bytes).into()).await.unwrap();
    }
}

impl Fleet {
    async fn step(&mut self) {
        let world = self.world.clone();
        let replica = world.draw(0..REPLICAS as u64) as usize;
        let set = world.pick(&self.sets).clone();
        if !self.nodes[replica].host.is_up() && world.chance(60) {
            return self.restart(replica).await;
        }
        if world.chance(8) {
            self.nodes[replica].squeeze_memory(world.millis(0..8000));
        }
        if world.chance(10) {
            self.bucket.hold_lists(self.nodes[replica].process, world.millis(0..20_000));
        }
        if world.chance(4) {
            self.bucket.damage(world.millis(0..8000));
        }
        let newest = world.model().head().entry.generation;
        match world.draw(0..100) {
            0..25 => self.write(
                replica,
                set,
                Write::Upload {
                    list: self.draw_list(&LARGE),
                    force: world.chance(25),
                    clears_edits: world.chance(15),
                },
            ),
            25..37 => self.write(replica, SetName::default(), Write::Rebuild),
            37..45 => self.write(replica, set, Write::RollBack),
            45..49 => self.write(replica, set, Write::Delete),
            49..63 => self.publish(self.draw_list(&NOTICE)),
            63..78 => self.read_everywhere(newest.saturating_sub(world.draw(0..3))),
            78..84 => self.crash(replica),
            84..88 => self.restart(replica).await,
            88..91 => self.bucket.go_down(world.millis(0..6000)),
            91..95 if newest > 0 => {
                world.note("backup", String::new);
                self.backup = Some(self.bucket.back_up());
            }
            95..98 => self.restore_under_running_replicas(),
            98.. => self.stop_the_fleet().await,
            _ => {}
        }
    }

    async fn edit_step(&self) {
        let world = &self.world;
        let node = self.draw_writer();
        let set = &self.sets[usize::from(world.chance(25))];
        match world.draw(0..100) {
            0..45 => self.edit(node, set, Some(self.draw_edits(node))),
            45..55 => {
                let (client, sets) = (node.clone(), self.sets.clone());
                node.host.spawn(Box::pin(async move {
                    client::impatiently(&client.host.world, client::transact(&client, &sets)).await;
                }));
            }
            // So that writers race, and commit in groups.
            55..70 => {
                for _ in 0..4 {
                    let node = self.draw_writer();
                    self.edit(node, world.pick(&self.sets), Some(self.draw_edits(node)));
                    sleep(world.millis(0..20)).await;
                }
            }
            70..73 => self.edit(node, set, None),
            73..80 => {
                // Most often in the middle of a write.
                self.edit(node, set, Some(self.draw_edits(node)));
                sleep(world.millis(0..10)).await;
                world.note("freeze", || format!("process {}", node.process));
                node.host.freeze(world.millis(0..20_000));
            }
            80..84 => {
                let skew = *world.pick(&SKEWS_MS);
                world.note("skewed clock", || format!("process {} by {skew} ms", node.process));
                node.host.skew(skew);
            }
            84..97 if world.has_values => {
                let key = *world.pick(&KEYS);
                let condition =
                    *world.pick(&[Condition::Absent, Condition::Absent, Condition::Longer, Condition::Own]);
                for _ in 0..3 {
                    let (client, set) = (self.draw_writer().clone(), set.clone());
                    client.host.clone().spawn(Box::pin(async move {
                        client::impatiently(
                            &client.host.world,
                            client::edit_if(&client, &set, key, condition),
                        )
                        .await;
                    }));
                    sleep(world.millis(0..20)).await;
                }
            }
            _ => {}
        }
    }

    fn draw_writer(&self) -> &Node {
        self.world.pick(&self.nodes[..self.writers])
    }

    fn draw_edits(&self, node: &Node) -> Records {
        draw_edits(&self.world, &KEYS, node.replica.now())
    }

    /// A client that edits, and then reads from the same replica, which needs no `min_generation`.
    fn edit(&self, node: &Node, set: &SetName, records: Option<Records>) {
        let client = node.clone();
        let set = set.clone();
        let restored = self.restored;
        let began = self.world.model().moment();
        node.host.spawn(Box::pin(async move {
            // The server sees a request to forget all edits through, even if its client has gone.
            let may_be_cancelled = records.is_some();
            let request = async {
                if client::edit(&client, &set, records).await.is_some()
                    && !client.host.world.model().was_restored_since(began)
                {
                    client::read(&client, &set, 0, restored).await;
                }
            };
            if may_be_cancelled {
                client::impatiently(&client.host.world, request).await
            } else {
                request.await
            }
        }));
    }

    fn draw_list(&self, unusual: &'static List) -> &'static List {
        match self.world.draw(0..14) {
            0 => &POISONED,
            1 => unusual,
            // So that a source often goes back to what it was.
            2..7 => self.world.pick(&GOOD[..2]),
            _ => self.world.pick(&GOOD),
        }
    }

    fn publish(&self, list: &'static List) {
        self.world.note("source change", || list.name.clone());
        *lock(&self.published) = list;
    }

    /// A client that writes, and then reads its write from the same replica.
    fn write(&self, replica: usize, set: SetName, write: Write) {
        let replica = replica % self.writers;
        let node = self.nodes[replica].clone();
        let restored = self.restored;
        let began = self.world.model().moment();
        self.nodes[replica].host.spawn(Box::pin(async move {
            if let Some(generation) = client::write(&node, &set, write).await
                && !node.host.world.model().was_restored_since(began)
            {
                client::read(&node, &set, generation, restored).await;
            }
        }));
    }

    fn read_everywhere(&self, min_generation: u64) {
        let now = self.world.model().moment();
        for (node, set) in self.nodes.iter().flat_map(|node| self.sets.clone().map(|set| (node, set))) {
            let reader = node.clone();
            let restored = self.restored;
            node.host.spawn(Box::pin(async move {
                if !reader.host.world.model().was_restored_since(now) {
                    let request = client::read(&reader, &set, min_generation, restored);
                    client::impatiently(&reader.host.world, request).await;
                }
            }));
        }
    }

    /// After a restore under running replicas, the sets may be of different histories for a while.
    fn read_sets_together(&self) {
        if self.restored.is_none() {
            let (reader, sets) = (self.world.pick(&self.nodes).clone(), self.sets.clone());
            let now = self.world.model().moment();
            reader.host.clone().spawn(Box::pin(async move {
                if !reader.host.world.model().was_restored_since(now) {
                    client::read_together(&reader, &sets).await;
                }
                if !reader.host.world.model().was_restored_since(now) && reader.host.world.chance(20) {
                    client::read_latest(&reader, &sets[0]).await;
                }
            }));
        }
    }

    fn crash(&self, replica: usize) {
        let node = &self.nodes[replica];
        if node.host.is_up() {
            self.world.note("crash", || format!("process {}", node.process));
            node.host.crash();
        }
    }

    async fn restart(&mut self, replica: usize) {
        self.crash(replica);
        self.nodes[replica] = self.launch(replica).await;
    }

    async fn launch(&mut self, replica: usize) -> Node {
        let has_cache = self.world.chance(80);
        let had_cache = self.nodes.get(replica).is_some_and(|node| node.profile.cache.is_some());
        if !(had_cache && has_cache) {
            self.caches[replica] = empty_cache();
            self.world.model().forget(replica);
        }
        let world = &self.world;
        if world.is_faulty() && world.chance(5) {
            damage_a_file(world, &*self.caches[replica]).await;
        }
        self.processes += 1;
        let process = self.processes;
        let is_read_only = replica >= self.writers;
        let profile = Profile {
            bucket: Some(self.bucket.clone()),
            cache: has_cache.then(|| self.caches[replica].clone()),
            published: (!is_read_only).then(|| self.published.clone()),
            two_sources: None,
            is_read_only,
            max_stale: world.chance(25).then(|| world.millis(5000..10_000)),
            max_memory: world.chance(50).then_some(1 << 30),
            skew_ms: if world.is_faulty() && world.chance(10) { *world.pick(&SKEWS_MS) } else { 0 },
        };
        world.note("start", || {
            let Profile { max_stale, skew_ms, .. } = profile;
            format!(
                "replica {replica} as process {process}, cache {has_cache}, {max_stale:?}, skew {skew_ms}"
            )
        });
        if is_read_only {
            world.note("read-only replica", String::new);
        }
        Node::start(world, profile, replica, process).await
    }

    fn restore_under_running_replicas(&mut self) {
        let is_recent = self.restored.is_some_and(|restored| restored.elapsed() < 2 * DRAIN_TIME);
        if let Some(backup) = self.backup.as_ref().filter(|_| !is_recent) {
            self.world.note("restore under running replicas", String::new);
            self.bucket.restore(backup, true);
            self.restored = Some(Instant::now());
        }
    }

    /// A day passes, so that the sweep has work. The store may be restored as the manual says.
    async fn stop_the_fleet(&mut self) {
        (0..REPLICAS).for_each(|replica| self.crash(replica));
        sleep(DRAIN_TIME).await;
        self.world.skip(Duration::from_secs(25 * 3600));
        if let Some(backup) = self.backup.as_ref().filter(|_| self.world.chance(60)) {
            self.world.note("documented restore", String::new);
            self.bucket.restore(backup, false);
            for cache in &self.caches {
                cache.delete(&"entry.json".into()).await.unwrap();
            }
            self.restored = None;
        }
        for replica in 0..REPLICAS {
            self.restart(replica).await;
        }
    }

    /// With no more faults, every replica must come to serve what the log says, and take a write.
    async fn settle(&mut self) {
        self.world.set_fault_rate(0);
        self.publish(&GOOD[0]);
        self.nodes.iter().for_each(|node| node.host.skew(0));
        sleep(DRAIN_TIME).await;
        self.bucket.delete_strays();
        for replica in 0..REPLICAS {
            if !self.nodes[replica].host.is_up() {
                self.restart(replica).await;
            }
        }
        sleep(Duration::from_secs(5)).await;
        // A load that met a damaged file is tried again only after ten times as long as it took.
        let retried_by = Instant::now() + Duration::from_secs(600);
        while self.nodes.iter().any(Node::has_failed_load) && Instant::now() < retried_by {
            sleep(Duration::from_secs(5)).await;
        }
        let upload = Write::Upload { list: &GOOD[1], force: true, clears_edits: false };
        if client::write(self.draw_writer(), &self.sets[1], upload).await.is_none() {
            self.world.check(Err("a write fails although the faults have stopped".into()));
        }
        let node = self.draw_writer();
        if self.world.model().head().entry.bridge.is_some()
            && client::edit(node, &self.sets[1], Some(self.draw_edits(node))).await.is_none()
        {
            self.world.check(Err("an edit fails although the faults have stopped".into()));
        }
        // One that knows nothing must get there too.
        self.caches[0] = empty_cache();
        self.world.model().forget(0);
        self.restart(0).await;
        sleep(Duration::from_secs(15)).await;
        let head = self.world.model().head();
        for (node, set) in self.nodes.iter().flat_map(|node| self.sets.iter().map(move |set| (node, set))) {
            let verdict = has_settled(node, set, &head);
            self.world.check(verdict.map_err(|fault| format!("process {} ends {fault}", node.process)));
        }
    }
}

fn has_settled(node: &Node, set: &SetName, head: &State) -> Result<(), String> {
    let served = node.replica.with_served(set.as_str(), |_, served| served.clone()).ok();
    let version = describe(served.as_ref().map(|served| &*served.record));
    let truth = describe(head.entry.sets.get(set));
    let edits = served.as_ref().map(|served| client::served(node, &served.live).edits).unwrap_or_default();
    let true_edits = head.edits.get(set).cloned().unwrap_or_default();
    match served.map(|_| crate::server::stats(&node.feeds, set.as_str()).unwrap()) {
        _ if version != truth => Err(format!("with {version} for {set}, and the log has {truth}")),
        _ if !edits.agrees_with(&true_edits, node.host.world.horizon()) => {
            Err(format!("with {edits:?} for {set}, and the log has {true_edits:?}"))
        }
        Some(stats) if stats.stale => Err(format!("stale: {}", serde_json::json!(stats))),
        _ if !node.feeds.is_ready() => Err("unready".into()),
        _ => Ok(()),
    }
}
