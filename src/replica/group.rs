//! The requests that share one log entry: which of them go in, and what each is told.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::error::Error;
use super::handle::Replica;
use super::machine::{Served, View};
use super::message::{Pending, Verdict};
use super::transaction::{History, Replay, SetEdits, StepReport};
use crate::build::in_background;
use crate::edits::{Action, Edit, Records, RecordsBuilder, Time};
use crate::log::{Batches, Generation, State};
use crate::planted::{Fault, is_planted};
use crate::set::{Draft, Overlay, Ruling, SetName, could_sway, judge, searches_list};
use crate::store::StoreError;

/// Judging or counting more edits than this would hold up the lookups on the driver's thread.
pub(super) const INLINE_EDITS: usize = 2048;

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
    drafts: Vec<Draft>,
    /// What each of `drafts` comes to, once they have been judged.
    rulings: Vec<Ruling>,
}

impl Group {
    pub(super) fn new(requests: Vec<Pending>) -> Self {
        Self { requests, shares: BTreeMap::new() }
    }

    /// Whether `log` would answer any request with no commit.
    pub(super) fn has_verdict(&self, log: &State) -> bool {
        self.requests.iter().any(|pending| verdict_without_commit(log, &pending.parts).is_some())
    }

    /// Answers the requests that cannot be committed after the view's log, or need not be. False if no request
    /// is left.
    pub(super) fn screen(&mut self, view: &View) -> bool {
        self.shares.clear();
        for pending in std::mem::take(&mut self.requests) {
            let is_current = pending.parts.iter().all(|part| part.can_commit(view));
            let dropped = pending.parts.iter().find(|part| !view.selection.serves(part.set.as_str()));
            let refusal = dropped.map(|part| Verdict::Refused(Error::Dropped(part.set.to_string())));
            match refusal.or_else(|| verdict_without_commit(&view.log, &pending.parts)) {
                None if is_current => self.admit(pending, view),
                verdict => drop(pending.reply.send(verdict.unwrap_or(Verdict::NotCurrent))),
            }
        }
        !self.requests.is_empty()
    }

    fn admit(&mut self, pending: Pending, view: &View) {
        for part in pending.parts.iter() {
            let before = || view.served(part.set.as_str()).expect("a current set is served").clone();
            let new_share = || Share { before: before(), drafts: Vec::new(), rulings: Vec::new() };
            self.shares
                .entry(part.set.clone())
                .or_insert_with(new_share)
                .drafts
                .extend_from_slice(&part.steps);
        }
        self.requests.push(pending);
    }

    /// The edits to write, for the requests that have been screened. There are none if every condition fails.
    pub(super) async fn judge(&mut self, replica: &Replica) -> Batches {
        let (mut batches, now) = (Batches::new(), replica.now());
        for (set, share) in &mut self.shares {
            share.rulings = share.judge(replica, now).await;
            if share.rulings.iter().any(|ruling| ruling.records.len() > 0) {
                batches.insert(set.clone(), join(&share.rulings, now));
            }
        }
        batches
    }

    /// Whether the rulings still hold at `log`, which has only other writers' edits beyond the entry that the
    /// requests were judged against.
    pub(super) fn may_follow(&self, log: &State) -> bool {
        let is_swayed = |(set, share): (&SetName, &Share)| {
            let rivals = share.later_batches(log, set).flat_map(|(_, records)| records.iter());
            share.has_terms() && could_sway(rivals, &share.drafts, share.before.live.edits.key_type())
        };
        !self.shares.iter().any(is_swayed) || is_planted(Fault::ConditionIgnoresRivals)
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

    /// Tells each request what it did. `log` is the entry that holds the group's edits, or if there were none,
    /// the entry that the requests were judged against.
    pub(super) async fn acknowledge(self, replica: &Replica, log: State) {
        let mut sets = BTreeMap::new();
        for (set, share) in self.shares {
            let (before, own_steps) = (share.before.live.clone(), share.drafts.len());
            let history = share.count_changes(replica, &log, &set).await;
            let first = history.steps.len() - own_steps;
            sets.insert(set, (before, history, first));
        }
        for Pending { parts, reply, .. } in self.requests {
            let replay = |part: &SetEdits| {
                let (before, history, first) = sets.get_mut(&part.set).expect("each set has a share");
                let own = *first..*first + part.steps.len();
                *first = own.end;
                Replay::new(before.clone(), history.clone(), own, replica.memory().clone())
            };
            let replays = parts.iter().map(replay).collect();
            let _ = reply.send(Verdict::Committed { generation: log.generation, replays });
        }
    }
}

impl Share {
    fn has_terms(&self) -> bool {
        self.drafts.iter().any(|draft| draft.terms.is_some())
    }

    /// The batches that `log` has beyond `before`, each with its generation.
    fn later_batches<'a>(
        &self,
        log: &'a State,
        set: &SetName,
    ) -> impl Iterator<Item = (Generation, &'a Records)> + use<'a> {
        let batches =
            log.edits.get(set).map_or(&[][..], |record| record.batches_after(self.before.last_edit));
        batches.iter().map(|batch| (batch.entry.generation, &batch.records))
    }

    async fn judge(&self, replica: &Replica, now: Time) -> Vec<Ruling> {
        if !self.has_terms() {
            return self.drafts.iter().map(|draft| draft.records.clone().into()).collect();
        }
        let (live, drafts) = (self.before.live.clone(), self.drafts.clone());
        let edits: usize = drafts.iter().map(|draft| draft.records.len()).sum();
        let is_long = edits > INLINE_EDITS || searches_list(&live, &drafts);
        off_thread_if(is_long, replica, move || judge(&live, &drafts, now)).await
    }

    /// Each step is counted against all that came before it in the log, other replicas' edits included.
    async fn count_changes(self, replica: &Replica, log: &State, set: &SetName) -> Arc<History> {
        let (generation, now) = (log.generation, replica.now());
        let earlier = self.later_batches(log, set).filter(|&(own, _)| own < generation);
        let mut steps: Vec<StepReport> =
            earlier.map(|(_, records)| Ruling::from(records.clone()).into()).collect();
        let others = steps.len();
        steps.extend(self.rulings.into_iter().map(StepReport::from));
        let is_long = steps.iter().map(|step| step.ruling.records.len()).sum::<usize>() > INLINE_EDITS;
        let (live, drafts) = (self.before.live, self.drafts);
        let count = move || {
            let mut overlay = Overlay::new(&live, now);
            if !is_planted(Fault::CountIgnoresRivals) {
                steps[..others].iter().for_each(|step| overlay.add(&step.ruling.records));
            }
            let mut counts = Vec::with_capacity(drafts.len());
            for (StepReport { ruling: Ruling { records, .. }, .. }, draft) in
                steps[others..].iter().zip(&drafts)
            {
                let replaced =
                    || records.iter().find_map(|edit| overlay.edit_of(edit.entry())).map(Edit::to_records);
                counts.push((draft.shows_replaced.then(replaced).flatten(), overlay.add_and_count(records)));
            }
            for (step, count) in steps[others..].iter_mut().zip(counts) {
                (step.replaced, step.changed) = count;
            }
            Arc::new(History { steps, generation, key_type: live.edits.key_type(), now })
        };
        off_thread_if(is_long, replica, count).await
    }
}

/// If the platform has no thread for long work, the work is done here all the same.
async fn off_thread_if<T: Send + 'static>(
    is_long: bool,
    replica: &Replica,
    work: impl FnOnce() -> T + Clone + Send + 'static,
) -> T {
    if !is_long {
        return work();
    }
    let job = work.clone();
    in_background(&**replica.platform(), move || Ok(job())).await.unwrap_or_else(|_| work())
}

fn verdict_without_commit(log: &State, parts: &[SetEdits]) -> Option<Verdict> {
    if let Some(error) = parts.iter().find_map(|part| part.refusal(log)) {
        return Some(Verdict::Refused(error));
    }
    // Forgetting in a set that was never edited commits nothing, so that only a real edit changes the format.
    let has_no_effect = |part: &SetEdits| {
        let was_edited = log.edits.contains_key(&part.set);
        let mut edits = part.steps.iter().flat_map(|step| step.records.iter());
        !part.has_terms() && edits.all(|edit| edit.action() == Action::Forget && !was_edited)
    };
    parts
        .iter()
        .all(has_no_effect)
        .then(|| Verdict::Committed { generation: log.generation, replays: Vec::new() })
}

/// An edit that has already expired ends the key's earlier edit, as a forget does. But the log knows no time,
/// and notes only a forget as needing the present list. So such a batch begins with a forget of that key. The
/// expired edit stays too, since this replica's clock may be fast.
fn join(rulings: &[Ruling], now: Time) -> Records {
    let edits = || rulings.iter().flat_map(|ruling| ruling.records.iter());
    let expired = edits().find(|edit| edit.expires() <= now && !is_planted(Fault::ExpiryIsNoForget));
    if let ([only], None) = (rulings, expired) {
        return only.records.clone();
    }
    let sizes = rulings.iter().map(|ruling| ruling.records.bytes().len());
    let mut builder =
        RecordsBuilder::with_capacity(sizes.chain(expired.map(|edit| edit.bytes().len())).sum());
    if let Some(edit) = expired {
        builder.push(edit.entry(), Action::Forget, Time(0));
    }
    edits().for_each(|edit| builder.copy(edit));
    builder.finish()
}
