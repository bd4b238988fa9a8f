//! The requests that share one log entry: which of them go in, and what each is told.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::handle::Replica;
use super::machine::{Served, View};
use super::message::{Pending, Verdict};
use super::transaction::{History, Replay, SetEdits};
use crate::build::in_background;
use crate::edits::{Action, Records, RecordsBuilder, Time};
use crate::log::{Batches, State};
use crate::planted::{Fault, is_planted};
use crate::set::{Overlay, SetName};
use crate::store::StoreError;

/// Counting the effect of more edits than this would hold up the lookups on the driver's thread.
const INLINE_EDITS: usize = 2048;

pub(super) struct Group {
    /// The requests that have had no reply yet.
    requests: Vec<Pending>,
    shares: BTreeMap<SetName, Share>,
}

/// What a group does to one set.
struct Share {
    /// The set as it was at the entry that the requests were judged against.
    before: Served,
    /// The steps of all the requests, in their order.
    steps: Vec<Records>,
}

impl Group {
    pub(super) fn new(requests: Vec<Pending>) -> Self {
        Self { requests, shares: BTreeMap::new() }
    }

    /// Whether `log` would answer any request with no commit.
    pub(super) fn has_verdict(&self, log: &State) -> bool {
        self.requests.iter().any(|pending| verdict_without_commit(log, &pending.parts).is_some())
    }

    /// Answers the requests that cannot be committed after the view's log, or need not be. Returns the edits
    /// of the other requests, or `None` if no request is left.
    pub(super) fn judge(&mut self, view: &View, now: Time) -> Option<Batches> {
        self.shares.clear();
        for pending in std::mem::take(&mut self.requests) {
            let is_current = pending.parts.iter().all(|part| part.can_commit(view));
            match verdict_without_commit(&view.log, &pending.parts) {
                None if is_current => self.admit(pending, view),
                verdict => drop(pending.reply.send(verdict.unwrap_or(Verdict::NotCurrent))),
            }
        }
        let edited = self.shares.iter().filter(|(_, share)| !share.steps.is_empty());
        (!self.requests.is_empty())
            .then(|| edited.map(|(set, share)| (set.clone(), join(&share.steps, now))).collect())
    }

    fn admit(&mut self, pending: Pending, view: &View) {
        for part in pending.parts.iter() {
            let before = || view.served(part.set.as_str()).expect("a current set is served").clone();
            let share = self
                .shares
                .entry(part.set.clone())
                .or_insert_with(|| Share { before: before(), steps: Vec::new() });
            share.steps.extend_from_slice(&part.steps);
        }
        self.requests.push(pending);
    }

    /// Once the edits are committed, the log and the layers answer for all memory but that for counting.
    pub(super) fn release_memory(&mut self) {
        for pending in &mut self.requests {
            pending.memory.shrink_to(SetEdits::counting_bytes(&pending.parts));
        }
    }

    pub(super) fn refuse(self, error: &StoreError) {
        for pending in self.requests {
            let _ = pending.reply.send(Verdict::Refused(error.clone().into()));
        }
    }

    /// Tells each request what it did. `log` is the entry that holds the group's edits.
    pub(super) async fn acknowledge(self, replica: &Replica, log: State) {
        let mut sets = BTreeMap::new();
        for (set, share) in self.shares {
            let history = count_changes(replica, &log, &set, &share).await;
            let first = history.steps.len() - share.steps.len();
            sets.insert(set, (share.before.live, history, first));
        }
        for Pending { parts, reply, .. } in self.requests {
            let replay = |part: &SetEdits| {
                let (before, history, first) = sets.get_mut(&part.set).expect("each set has a share");
                let replay = Replay::new(before.clone(), history.clone(), *first, replica.memory().clone());
                *first += part.steps.len();
                replay
            };
            let replays = parts.iter().map(replay).collect();
            let _ = reply.send(Verdict::Committed { generation: log.generation, replays });
        }
    }
}

fn verdict_without_commit(log: &State, parts: &[SetEdits]) -> Option<Verdict> {
    if let Some(error) = parts.iter().find_map(|part| part.refusal(log)) {
        return Some(Verdict::Refused(error));
    }
    // Forgetting in a set that was never edited commits nothing, so that only a real edit changes the format.
    let has_no_effect = |part: &SetEdits| {
        let was_edited = log.edits.contains_key(&part.set);
        part.steps.iter().flat_map(Records::iter).all(|edit| edit.action() == Action::Forget && !was_edited)
    };
    parts
        .iter()
        .all(has_no_effect)
        .then(|| Verdict::Committed { generation: log.generation, replays: Vec::new() })
}

/// An edit that has already expired ends the key's earlier edit, as a forget does. But the log knows no time,
/// and notes only a forget as needing the present list. So such a batch begins with a forget of that key. The
/// expired edit stays too, since this replica's clock may be fast.
fn join(steps: &[Records], now: Time) -> Records {
    let mut edits = steps.iter().flat_map(Records::iter);
    let expired = edits.find(|edit| edit.expires() <= now && !is_planted(Fault::ExpiryIsNoForget));
    if let ([only], None) = (steps, expired) {
        return only.clone();
    }
    let all = steps.iter().map(|step| step.bytes().len()).chain(expired.map(|edit| edit.bytes().len()));
    let mut builder = RecordsBuilder::with_capacity(all.sum());
    if let Some(edit) = expired {
        builder.push(edit.entry(), Action::Forget, Time(0));
    }
    steps.iter().flat_map(Records::iter).for_each(|edit| builder.copy(edit));
    builder.finish()
}

/// Each step is counted against all that came before it in the log, other replicas' edits included.
async fn count_changes(replica: &Replica, log: &State, set: &SetName, share: &Share) -> Arc<History> {
    let (before, generation) = (share.before.live.clone(), log.generation);
    let batches = log.edits.get(set).map_or(&[][..], |record| record.batches_after(share.before.last_edit));
    let earlier = batches.iter().filter(|batch| batch.entry.generation < generation);
    let mut steps: Vec<_> = earlier.map(|batch| batch.records.clone()).collect();
    let others = steps.len();
    steps.extend_from_slice(&share.steps);
    let is_short = steps.iter().map(Records::len).sum::<usize>() <= INLINE_EDITS;
    let now = replica.now();
    let count = move || {
        let mut overlay = Overlay::new(&before, now);
        if !is_planted(Fault::CountIgnoresRivals) {
            steps[..others].iter().for_each(|records| overlay.add(records));
        }
        let mut changed = vec![0; others];
        changed.extend(steps[others..].iter().map(|records| overlay.add_and_count(records)));
        Arc::new(History { steps, changed, generation, now })
    };
    if is_short {
        return count();
    }
    let job = count.clone();
    in_background(&**replica.platform(), move || Ok(job())).await.unwrap_or_else(|_| count())
}
