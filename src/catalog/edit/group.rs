//! Giving a group of requests one log entry.

use std::collections::BTreeMap;
use std::sync::Arc;

use tokio::sync::oneshot::Sender;
use tokio::time::Instant;

use super::expire::release_applied;
use super::queue::{Pending, Verdict};
use super::submit::{counting_bytes, key_type_for_edits};
use super::transaction::{History, Replay, SetEdits};
use crate::build::in_background;
use crate::catalog::commit::check_store;
use crate::catalog::{Catalog, Error, follow, load, lock};
use crate::edits::{Action, Records, RecordsBuilder};
use crate::log::{Batches, Head, Lineage, State};
use crate::planted::{Fault, is_planted};
use crate::set::SetName;
use crate::set::{Live, Overlay};
use crate::store::StoreError;

/// Counting the effect of more edits than this would hold up the lookups on its thread.
const INLINE_EDITS: usize = 2048;

type Replies = Vec<(Sender<Verdict>, Verdict)>;

/// What a group does to one set.
struct Share {
    /// The set as it was at the entry that the requests were judged against.
    before: Arc<Live>,
    /// Those of all the requests, in their order.
    steps: Vec<Records>,
}

type Shares = BTreeMap<SetName, Share>;

pub(super) async fn commit(catalog: &Arc<Catalog>, mut requests: Vec<Pending>) -> Replies {
    let mut replies = Vec::new();
    let (entry, shares) = match append(catalog, &mut requests, &mut replies).await {
        Ok(appended) => appended,
        Err(error) => {
            let refuse = |pending: Pending| (pending.reply, Verdict::Refused(error.clone().into()));
            replies.extend(requests.into_iter().map(refuse));
            return replies;
        }
    };
    let mut sets = BTreeMap::new();
    for (set, share) in shares {
        let history = count_changes(catalog, &entry, &set, &share).await;
        let first = history.steps.len() - share.steps.len();
        sets.insert(set, (share.before, history, first));
    }
    for Pending { parts, reply, .. } in requests {
        let replay = |part: &SetEdits| {
            let (before, history, first) = sets.get_mut(&part.set).expect("each set has a share");
            let replay = Replay::new(before.clone(), history.clone(), *first, catalog.memory.clone());
            *first += part.steps.len();
            replay
        };
        let replays = parts.iter().map(replay).collect();
        replies.push((reply, Verdict::Committed { generation: entry.generation, replays }));
    }
    replies
}

/// Moves to `replies` those of `requests` that need no commit, and returns the entry that holds the rest.
async fn append(
    catalog: &Arc<Catalog>,
    requests: &mut Vec<Pending>,
    replies: &mut Replies,
) -> Result<(State, Shares), StoreError> {
    check_store(catalog, &requests[0].parts[0].set).await?;
    let mut head = catalog.head.lock().await;
    // A step needs no poll, since its create fails if there is news. A refusal does.
    let mut needs_poll = head.state.manifest.is_none()
        || head.is_cached()
        || lock(&catalog.contact).failure.is_some()
        || requests.iter().any(|pending| verdict_without_commit(&head.state, pending).is_some());
    loop {
        if needs_poll {
            follow::poll(catalog, &mut head).await?;
        }
        let mut shares = Shares::new();
        for pending in std::mem::take(requests) {
            match verdict_without_commit(&head.state, &pending) {
                None if share_out(catalog, &head.state, &pending, &mut shares) => requests.push(pending),
                verdict => replies.push((pending.reply, verdict.unwrap_or(Verdict::NotCurrent))),
            }
        }
        if shares.is_empty() {
            return Ok((head.state.clone(), shares));
        }
        let edited = shares.iter().filter(|(_, share)| !share.steps.is_empty());
        let batches: Batches = edited.map(|(set, share)| (set.clone(), join(&share.steps))).collect();
        let nonce = catalog.platform.random() as u32;
        let began = Instant::now();
        let appended = match &catalog.store {
            Some(store) => store.log.append_edits(&head, nonce, &batches).await?,
            None => Some(Head::in_memory(release_applied(catalog, &head.state).with_edits(
                nonce,
                &batches,
                &catalog.memory.reserve(),
            ))),
        };
        if let Some(appended) = appended {
            *head = appended;
            drop(batches);
            // From here on the entry and the layer answer for all but the counting of changes.
            requests.iter_mut().for_each(|pending| pending.memory.shrink_to(counting_bytes(&pending.parts)));
            catalog.replica.adopt(&head.state, Lineage::Continued, None).await;
            follow::note_contact(catalog, began, &head.state);
            load::start_loads(catalog).await;
            return Ok((head.state.clone(), shares));
        }
        needs_poll = true;
    }
}

fn verdict_without_commit(head: &State, pending: &Pending) -> Option<Verdict> {
    for part in pending.parts.iter() {
        match key_type_for_edits(&part.set, head.set(part.set.as_str())) {
            Err(Error::CannotEditFilter) if part.steps.is_empty() => {}
            Err(error) => return Some(Verdict::Refused(error)),
            Ok(key_type) if key_type != part.key_type && !part.steps.is_empty() => {
                return Some(Verdict::Refused(Error::KeyTypeChanged));
            }
            Ok(_) => {}
        }
    }
    // So that only a real edit changes the store's format.
    let has_no_effect = |part: &SetEdits| {
        let has_edits = head.edits.contains_key(&part.set);
        part.steps.iter().flat_map(Records::iter).all(|edit| edit.action() == Action::Forget && !has_edits)
    };
    let nothing = Verdict::Committed { generation: head.generation, replays: Vec::new() };
    pending.parts.iter().all(has_no_effect).then_some(nothing)
}

/// False, and no change, if one of the request's sets is behind `head` on this replica.
fn share_out(catalog: &Catalog, head: &State, pending: &Pending, shares: &mut Shares) -> bool {
    let current = |part: &SetEdits| {
        let slot = catalog.replica.slots.get(part.set.as_str());
        slot.filter(|slot| slot.edits_synced() >= head.generation)?.live.load_full()
    };
    let Some(lives) = pending.parts.iter().map(current).collect::<Option<Vec<_>>>() else { return false };
    for (part, before) in pending.parts.iter().zip(lives) {
        let share = shares.entry(part.set.clone()).or_insert(Share { before, steps: Vec::new() });
        share.steps.extend_from_slice(&part.steps);
    }
    true
}

fn join(steps: &[Records]) -> Records {
    if let [only] = steps {
        return only.clone();
    }
    let mut builder = RecordsBuilder::with_capacity(steps.iter().map(|step| step.bytes().len()).sum());
    steps.iter().flat_map(Records::iter).for_each(|edit| builder.copy(edit));
    builder.finish()
}

/// Each step is counted against all that came before it in the log, other replicas' edits included.
async fn count_changes(catalog: &Catalog, entry: &State, set: &SetName, share: &Share) -> Arc<History> {
    let before = share.before.clone();
    let generation = entry.generation;
    let batches =
        entry.edits.get(set).map_or(&[][..], |record| record.batches_after(before.edits_generation));
    let earlier = batches.iter().filter(|batch| batch.entry.generation < generation);
    let mut steps: Vec<_> = earlier.map(|batch| batch.records.clone()).collect();
    let others = steps.len();
    steps.extend_from_slice(&share.steps);
    let is_short = steps.iter().map(Records::len).sum::<usize>() <= INLINE_EDITS;
    let now = catalog.now();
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
    in_background(&*catalog.platform, move || Ok(job())).await.unwrap_or_else(|_| count())
}
