//! Giving a group of requests one log entry.

use std::collections::BTreeMap;
use std::sync::Arc;

use tokio::sync::oneshot::Sender;
use tokio::time::Instant;

use super::expire::release_applied;
use super::queue::{Pending, Verdict};
use super::submit::key_type_for_edits;
use crate::build::in_background;
use crate::catalog::commit::check_store;
use crate::catalog::{Catalog, Error, follow, load, lock};
use crate::edits::{Action, Records, RecordsBuilder, Time};
use crate::set::{Live, Overlay};
use crate::store::{Batches, Entry, Lineage, SetName, StoreError};

/// Counting the effect of more edits than this would hold up the lookups on its thread.
const INLINE_EDITS: usize = 2048;

type Replies = Vec<(Sender<Verdict>, Verdict)>;

/// A group's requests to one set, in their order.
struct Part {
    /// The set as it was at the entry that they were judged against.
    before: Arc<Live>,
    requests: Vec<Pending>,
}

pub(super) async fn commit(catalog: &Arc<Catalog>, mut requests: Vec<Pending>) -> Replies {
    let mut replies = Vec::new();
    let mut parts = BTreeMap::new();
    match append(catalog, &mut requests, &mut parts, &mut replies).await {
        Ok(entry) => {
            for (set, part) in parts {
                replies.extend(count_changes(catalog, &entry, &set, part).await);
            }
        }
        Err(error) => {
            let failed = requests.into_iter().chain(parts.into_values().flat_map(|part| part.requests));
            replies.extend(failed.map(|pending| (pending.reply, Verdict::Refused(error.clone().into()))));
        }
    }
    replies
}

/// Moves each of `requests` to `replies` or to `parts`, and returns the entry that holds `parts`.
async fn append(
    catalog: &Arc<Catalog>,
    requests: &mut Vec<Pending>,
    parts: &mut BTreeMap<SetName, Part>,
    replies: &mut Replies,
) -> Result<Arc<Entry>, StoreError> {
    check_store(catalog, &requests[0].set).await?;
    let mut head = catalog.head.lock().await;
    // A step needs no poll, since its create fails if there is news. A refusal does.
    let mut needs_poll = head.entry.base.is_none()
        || lock(&catalog.contact).failure.is_some()
        || requests.iter().any(|pending| verdict_without_commit(&head.entry, pending).is_some());
    loop {
        if needs_poll {
            follow::poll(catalog, &mut head).await?;
        }
        for pending in std::mem::take(requests) {
            let slot = catalog.replica.slots.get(pending.set.as_str());
            let live = slot
                .filter(|slot| slot.edits_synced() >= head.entry.generation)
                .and_then(|slot| slot.live.load_full());
            match (verdict_without_commit(&head.entry, &pending), live) {
                (None, Some(before)) => {
                    let part =
                        parts.entry(pending.set.clone()).or_insert(Part { before, requests: Vec::new() });
                    part.requests.push(pending);
                }
                (verdict, _) => replies.push((pending.reply, verdict.unwrap_or(Verdict::NotCurrent))),
            }
        }
        if parts.is_empty() {
            return Ok(head.entry.clone());
        }
        let batches: Batches = parts.iter().map(|(set, part)| (set.clone(), join(&part.requests))).collect();
        let nonce = catalog.platform.random() as u32;
        let began = Instant::now();
        let appended = match &catalog.store {
            Some(store) => store.log.append_edits(&head, nonce, &batches).await?,
            None => Some(Arc::new(release_applied(catalog, &head.entry).with_edits(nonce, &batches)).into()),
        };
        if let Some(appended) = appended {
            *head = appended;
            // From here on the layer answers for that memory.
            parts
                .values_mut()
                .flat_map(|part| &mut part.requests)
                .for_each(|pending| pending.memory.shrink_to(0));
            catalog.replica.adopt(&head.entry, Lineage::Continued, None).await;
            follow::note_contact(catalog, began, &head.entry);
            load::start_loads(catalog).await;
            return Ok(head.entry.clone());
        }
        requests.extend(std::mem::take(parts).into_values().flat_map(|part| part.requests));
        needs_poll = true;
    }
}

fn verdict_without_commit(head: &Entry, pending: &Pending) -> Option<Verdict> {
    let only_forgets = || pending.records.iter().all(|edit| edit.action() == Action::Forget);
    match key_type_for_edits(&pending.set, head.sets.get(&pending.set)) {
        Err(error) => Some(Verdict::Refused(error)),
        Ok(key_type) if key_type != pending.key_type => Some(Verdict::Refused(Error::KeyTypeChanged)),
        // So that only a real edit changes the store's format.
        Ok(_) if pending.records.len() == 0 || !head.edits.contains_key(&pending.set) && only_forgets() => {
            Some(Verdict::Committed { generation: head.generation, changed: 0 })
        }
        Ok(_) => None,
    }
}

fn join(requests: &[Pending]) -> Records {
    if let [only] = requests {
        return only.records.clone();
    }
    let mut builder = RecordsBuilder::default();
    requests.iter().flat_map(|pending| pending.records.iter()).for_each(|edit| builder.copy(edit));
    builder.finish()
}

/// Each request is counted against all that came before it in the log, other replicas' edits included.
async fn count_changes(catalog: &Catalog, entry: &Entry, set: &SetName, part: Part) -> Replies {
    let Part { before, requests } = part;
    let generation = entry.generation;
    let batches = entry.edits[set].batches_after(before.edits_generation).iter();
    let others: Vec<_> = batches
        .filter(|batch| batch.mark.generation < generation)
        .map(|batch| batch.records.clone())
        .collect();
    let own: Vec<_> = requests.iter().map(|pending| pending.records.clone()).collect();
    let is_short = others.iter().chain(&own).map(Records::len).sum::<usize>() <= INLINE_EDITS;
    let now = Time::from(catalog.platform.now());
    let count = move || -> Vec<u64> {
        let mut overlay = Overlay::new(&before, now);
        others.iter().for_each(|records| overlay.add(records));
        own.iter().map(|records| overlay.add_and_count(records)).collect()
    };
    let counts = match is_short {
        true => count(),
        false => {
            let job = count.clone();
            in_background(&*catalog.platform, move || Ok(job())).await.unwrap_or_else(|_| count())
        }
    };
    let replies = requests.into_iter().zip(counts);
    replies.map(|(pending, changed)| (pending.reply, Verdict::Committed { generation, changed })).collect()
}
