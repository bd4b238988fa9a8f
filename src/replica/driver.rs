//! The one task that owns the machine and the log.
//!
//! It makes one poll or commit at a time, so entries reach the machine in the log's order. While it waits for
//! the store it goes on taking messages, so a slow store does not hold up a load that has finished.

use std::collections::{BTreeMap, VecDeque};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc::{self, UnboundedReceiver};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, timeout_at};

use super::error::Error;
use super::group::Group;
use super::handle::{REQUESTS_AT_ONCE, Replica};
use super::machine::{Effect, Event, Machine, Now, Outcome, Task, Ticket};
use super::message::{Commit, Committed, Message, Observer};
use super::pacer::Pacer;
use super::polls::{Polls, Round};
use super::queue::Queue;
use super::settings::{Dependencies, Selection, Settings};
use super::upkeep::{self, Compactor};
use super::{load_edits, load_list};
use crate::log::{Cached, Change, Head, Lineage, Log, LogCache, State};
use crate::planted::{Fault, is_planted};
use crate::set::{List, Live, SetName};
use crate::store::{Pin, StoreError};

/// The pause before a seal that follows a failed seal.
const SEAL_PAUSE: Duration = Duration::from_secs(1);

type CommitReply = oneshot::Sender<Result<Committed, Error>>;

struct Driver {
    replica: Arc<Replica>,
    inbox: UnboundedReceiver<Message>,
    machine: Machine,
    log: Arc<Log>,
    head: Head,
    cache: Option<LogCache>,
    polls: Polls,
    commits: VecDeque<(Commit, CommitReply)>,
    edits: Queue,
    is_committing_edits: bool,
    compactor: Arc<Compactor>,
    seal: Seal,
    /// Dropping a task's sender cancels the task.
    tasks: BTreeMap<Ticket, oneshot::Sender<()>>,
    /// A start with a thousand sets must not open a thousand connections at once.
    first_loads: Arc<Pacer>,
    observers: Vec<Arc<dyn Observer>>,
}

#[derive(PartialEq)]
enum Seal {
    Idle,
    Running,
    Failed,
}

/// Reads the cache and starts the replica's tasks. The store is first read when a client asks for that.
pub(crate) async fn start(settings: Settings, selection: Selection, world: Dependencies) -> Arc<Replica> {
    let Dependencies { store, memory, platform } = &world;
    let cache = store.cache().map(|files| LogCache::new(files.clone(), memory.clone()));
    let cached = if let Some(cache) = &cache { cache.load().await } else { Cached::default() };
    let (head, log) = (cached.head(), Arc::new(Log::new(store, settings.retention, memory.clone())));
    let now = Now { monotonic: Instant::now(), wall: platform.now().into() };
    let machine = Machine::new(settings.clone(), selection, store.is_durable(), memory.clone(), cached, now);
    let (sender, inbox) = mpsc::unbounded_channel();
    let replica = Arc::new(Replica::new(settings, world, machine.view().clone(), sender));
    let driver = Driver {
        compactor: upkeep::start(&replica, &log),
        replica: replica.clone(),
        inbox,
        machine,
        log,
        head,
        cache,
        polls: Polls::default(),
        commits: VecDeque::new(),
        edits: Queue::default(),
        is_committing_edits: false,
        seal: Seal::Idle,
        tasks: BTreeMap::new(),
        first_loads: Arc::new(Pacer::new(4, Duration::from_millis(100))),
        observers: Vec::new(),
    };
    replica.platform().spawn(Box::pin(driver.run()));
    replica
}

impl Driver {
    async fn run(mut self) {
        let is_due = |due: Option<Instant>| due.is_some_and(|due| due <= Instant::now());
        loop {
            self.wait_for_work().await;
            if let Some((commit, reply)) = self.commits.pop_front() {
                let _ = reply.send(self.commit(commit).await);
            }
            if is_due(self.edits.due(Instant::now())) {
                self.commit_edits().await;
            }
            if is_due(self.polls.due(Instant::now())) {
                // The machine notes a failure, and the next poll is the retry.
                let _ = self.poll().await;
            }
        }
    }

    async fn wait_for_work(&mut self) {
        // With no store, nothing else would ever make a busy driver give way to the tasks on its thread.
        tokio::task::consume_budget().await;
        loop {
            while let Ok(message) = self.inbox.try_recv() {
                self.receive(message).await;
            }
            let now = Instant::now();
            let commit = self.commits.front().and(Some(now));
            let message = match [commit, self.edits.due(now), self.polls.due(now)].into_iter().flatten().min()
            {
                Some(due) if due <= now => return,
                Some(due) => timeout_at(due, self.inbox.recv()).await.unwrap_or(None),
                None => self.inbox.recv().await,
            };
            if let Some(message) = message {
                self.receive(message).await;
            }
        }
    }

    /// Awaits `work`, and takes messages meanwhile.
    async fn during<T>(&mut self, work: impl Future<Output = T>) -> T {
        let mut work = pin!(work);
        loop {
            tokio::select! {
                biased;
                outcome = &mut work => return outcome,
                Some(message) = self.inbox.recv() => self.receive(message).await,
            }
        }
    }

    /// Whatever needs the log is only queued here.
    async fn receive(&mut self, message: Message) {
        match message {
            Message::Poll(pace, reply) => self.polls.ask(pace, reply),
            Message::Commit(commit, reply) => self.commits.push_back((commit, reply)),
            Message::Edit(pending) => self.edits.push(pending),
            Message::Finished(ticket, outcome, _pin) => {
                self.tasks.remove(&ticket);
                self.step(Event::Finished(ticket, outcome)).await;
            }
            Message::Sealed(outcome) => {
                self.seal = if outcome.is_ok() { Seal::Idle } else { Seal::Failed };
                self.edits.unblock(outcome.err().map(|error| error.code()));
            }
            Message::Tick(sets, round, reply) => {
                let is_editing = self.is_committing_edits || self.edits.is_busy(Instant::now());
                self.step(Event::Tick { sets, round, is_editing }).await;
                let _ = reply.send(());
            }
            Message::Select(selection, reply) => {
                self.step(Event::Selected(selection)).await;
                let _ = reply.send(());
            }
            Message::Observe(observer) => self.observers.push(observer),
        }
    }

    async fn step(&mut self, event: Event) {
        for effect in self.machine.step(event, Now { monotonic: Instant::now(), wall: self.replica.now() }) {
            match effect {
                Effect::Start(ticket, task) => self.start_task(ticket, task),
                Effect::Cancel(ticket) => drop(self.tasks.remove(&ticket)),
                Effect::AskForRoom => self.replica.ask_for_room(),
                Effect::Retire(live) => self.retire(live),
                Effect::Deleted(set) => self.observers.iter().for_each(|observer| observer.deleted(&set)),
                Effect::Replaced => self.observers.iter().for_each(|observer| observer.replaced()),
                Effect::SaveCache => {
                    if let Some(cache) = &mut self.cache {
                        cache.save(self.machine.to_cache()).await;
                    }
                }
                Effect::Serve => self.replica.publish(self.machine.view().clone()),
            }
        }
        // With no store, the machine drops each batch from its log once the batch has been applied.
        if !self.replica.store().is_durable() {
            self.head.state = self.machine.view().log.clone();
        }
    }

    fn start_task(&mut self, ticket: Ticket, task: Task) {
        let (keep_going, cancelled) = oneshot::channel();
        self.tasks.insert(ticket.clone(), keep_going);
        let (replica, first_loads) = (self.replica.clone(), self.first_loads.clone());
        self.replica.platform().spawn(Box::pin(async move {
            let work = async {
                match task {
                    Task::List { record, fallback, is_first } => {
                        let load = load_list::load(&replica, &ticket.set, record, fallback);
                        if is_first { first_loads.run(load).await } else { load.await }
                    }
                    Task::Layer(backlog) => {
                        (load_edits::load(&replica, &ticket.set, *backlog).await, Pin::default())
                    }
                    Task::Room { runs, bytes } => (
                        Outcome::Room { runs, memory: replica.memory().reserve_essential(bytes).await },
                        Pin::default(),
                    ),
                }
            };
            tokio::select! {
                biased;
                _ = cancelled => {}
                (outcome, pin) = work => replica.send(Message::Finished(ticket.clone(), outcome, pin)),
            }
        }));
    }

    /// The last holder of a version frees it, which takes milliseconds. That holder must not be a request.
    fn retire(&self, live: Arc<Live>) {
        let platform = self.replica.platform().clone();
        self.replica.platform().spawn(Box::pin(async move {
            while Arc::strong_count(&live) > 1 {
                sleep(Duration::from_millis(1)).await;
            }
            platform.discard(Box::new(live));
        }));
    }

    async fn poll(&mut self) -> Result<(), StoreError> {
        let (round, log, mut head) = (self.polls.begin(), self.log.clone(), self.head.clone());
        match self.during(log.poll(&mut head)).await {
            Ok(lineage) => self.advance(head, lineage, round, None).await,
            Err(error) => {
                self.step(Event::PollFailed(error.clone())).await;
                self.end_round(round, Err(error.clone()));
                return Err(error);
            }
        }
        Ok(())
    }

    async fn advance(
        &mut self,
        head: Head,
        lineage: Lineage,
        round: Round,
        written: Option<(SetName, Arc<List>)>,
    ) {
        self.head = head;
        self.step(Event::Advanced { log: self.head.state.clone(), lineage, began: round.began, written })
            .await;
        self.end_round(round, Ok(()));
    }

    fn end_round(&mut self, round: Round, outcome: Result<(), StoreError>) {
        if self.replica.store().is_durable() {
            let jitter = 0.8 + (self.replica.platform().random() % 200) as f64 / 1000.0;
            self.polls.end(round, &outcome, self.replica.settings().poll.mul_f64(jitter));
        }
    }

    /// Comes before anything is written.
    async fn check_store(&mut self) -> Result<(), StoreError> {
        let replica = self.replica.clone();
        self.during(replica.store().require_atomic_create(replica.nonce())).await
    }

    /// Applies the change to the newest entry, and again whenever another writer gets in first.
    async fn commit(&mut self, Commit { change, written, epoch }: Commit) -> Result<Committed, Error> {
        self.check_store().await?;
        let (replica, log) = (self.replica.clone(), self.log.clone());
        let mut checked = Vec::new();
        loop {
            self.poll().await?;
            let head = self.head.clone();
            let is_in_epoch = epoch.is_none_or(|epoch| epoch == self.machine.view().epoch);
            let (true, Some(after)) = (is_in_epoch, change.apply(&head.state, replica.nonce())?) else {
                return Ok(Committed { before: head.state, after: None, cleared: None });
            };
            // A restore may have dropped an upload. Edits wait for this check, so it is one round of requests.
            // A change that has more uploads has checked them all itself.
            let mut uploads = after.objects_beyond(&head.state);
            uploads.truncate(REQUESTS_AT_ONCE);
            if uploads != checked {
                self.during(replica.require(&uploads)).await?;
                checked = uploads;
            }
            let round = self.polls.begin();
            let Some(appended) = self.during(log.append(&head, after.clone())).await? else { continue };
            let cleared = match &change {
                Change::ClearEdits(set) => {
                    self.machine.view().served(set.as_str()).map(|set| set.live.clone())
                }
                _ => None,
            };
            self.advance(appended, Lineage::Continued, round, written).await;
            if let Err(error) = self.during(log.prune(&after)).await {
                tracing::warn!(%error, "an old log entry could not be emptied");
            }
            return Ok(Committed { before: head.state, after: Some(after), cleared });
        }
    }

    async fn commit_edits(&mut self) {
        let (replica, began) = (self.replica.clone(), Instant::now());
        let (policy, is_durable) = (replica.settings().compaction, replica.store().is_durable());
        let is_full = is_durable && policy.is_full(&self.head.state);
        let requests = self.edits.take_group(is_full.then_some(policy.bytes / 3));
        let (size, mut group) = (requests.len(), Group::new(requests));
        self.is_committing_edits = true;
        let appended = if size == 0 { Ok(None) } else { self.append_edits(&mut group).await };
        match appended {
            Ok(Some(log)) => self.during(group.acknowledge(&replica, log)).await,
            Ok(None) => {}
            Err(error) => group.refuse(&error),
        }
        self.is_committing_edits = false;
        if is_durable {
            self.edits.linger(size, began.elapsed());
            if self.seal != Seal::Running && (is_full || policy.needs_seal(&self.head.state, false)) {
                self.start_seal();
            }
        }
    }

    /// Returns the entry at which the group's requests took effect, or `None` if all have had their replies.
    async fn append_edits(&mut self, group: &mut Group) -> Result<Option<State>, StoreError> {
        self.check_store().await?;
        // A delta entry needs no poll, since its create fails if there is news. A refusal does need one.
        let mut needs_poll = self.head.state.manifest.is_none()
            || self.head.is_cached()
            || self.machine.view().store_error.is_some()
            || group.has_verdict(&self.head.state);
        loop {
            if needs_poll {
                self.poll().await?;
            }
            if !group.screen(self.machine.view()) {
                return Ok(None);
            }
            let replica = self.replica.clone();
            let batches = self.during(group.judge(&replica)).await;
            // Every condition has failed, which is a refusal too.
            if batches.is_empty() {
                if std::mem::replace(&mut needs_poll, true) || is_planted(Fault::ConditionFailsWithoutPoll) {
                    return Ok(Some(self.head.state.clone()));
                }
                continue;
            }
            let (round, log, head) = (self.polls.begin(), self.log.clone(), self.head.clone());
            if let Some(appended) = self
                .during(log.append_edits(&head, replica.nonce(), &batches, |log| group.may_follow(log)))
                .await?
            {
                drop((head, batches));
                group.release_memory();
                let state = appended.state.clone();
                self.advance(appended, Lineage::Continued, round, None).await;
                return Ok(Some(state));
            }
            needs_poll = true;
        }
    }

    fn start_seal(&mut self) {
        let has_failed = std::mem::replace(&mut self.seal, Seal::Running) == Seal::Failed;
        let (replica, compactor) = (self.replica.clone(), self.compactor.clone());
        self.replica.platform().spawn(Box::pin(async move {
            if has_failed {
                sleep(SEAL_PAUSE).await;
            }
            replica.send(Message::Sealed(compactor.seal_if_due(false).await));
        }));
    }
}
