//! One request to edit, from its arrival to its reply.

use std::mem::discriminant;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{Either, select};
use serde::Serialize;
use tokio::time::Instant;

use super::error::Error;
use super::group::INLINE_EDITS;
use super::handle::{CATCH_UP_TIMEOUT, Replica, VISIBLE_TIMEOUT};
use super::machine::{Served, View};
use super::message::{Committed, Message, Pace, Pending, Verdict};
use super::transaction::{Replay, SetEdits, StepReport};
use crate::budget::{Reservation, patiently};
use crate::build::in_background;
use crate::edits::{Action, Edits, Records};
use crate::key::KeyType;
use crate::log::{Change, Generation};
use crate::set::{Draft, Overlay, Ruling, SetName, judge, searches_list};

/// How long a request goes on waiting for this replica to catch up, before it is committed.
const SUBMIT_TIMEOUT: Duration = Duration::from_secs(15);
/// How long edits wait for the version before them to be freed.
pub(super) const MEMORY_PATIENCE: Duration = Duration::from_millis(500);

#[derive(Debug, Serialize)]
pub(crate) struct EditOutcome {
    pub(crate) set: SetName,
    pub(crate) generation: Generation,
    pub(crate) durable: bool,
    /// How many answers the edits changed.
    pub(crate) changed: u64,
}

/// The key type that edits of the set must have.
pub(crate) async fn editable(replica: &Replica, name: &SetName) -> Result<KeyType, Error> {
    replica.check_served(name.as_str())?;
    let describe = || replica.view().log.sets.get(name).map(|set| (set.live.exact, set.live.key_type));
    let mut list = describe();
    if !matches!(list, Some((true, _))) {
        replica.poll(Pace::Shared).await?;
        list = describe();
    }
    let (is_exact, key_type) = list.ok_or_else(|| Error::NoSetToEdit(name.to_string()))?;
    let has_keys = is_exact && !replica.selection().options(name).approximate_only;
    has_keys.then_some(key_type).ok_or(Error::CannotEditFilter)
}

/// Returns when what `draft` comes to is in the store, and visible on this replica.
pub(crate) async fn edit(
    replica: &Replica,
    name: &SetName,
    key_type: KeyType,
    draft: Draft,
) -> Result<(EditOutcome, StepReport), Error> {
    let as_drafted = StepReport::from(Ruling::from(draft.records.clone()));
    let part = SetEdits { set: name.clone(), key_type, steps: vec![draft], is_read: false };
    let (generation, mut replays) = edit_sets(replica, [part].into()).await?;
    let report = replays.first_mut().map_or(as_drafted, |replay| replay.step().clone());
    let (durable, changed) = (replica.store().is_durable(), report.changed);
    Ok((EditOutcome { set: name.clone(), generation, durable, changed }, report))
}

/// Edits several sets in one commit. Returns the generation, and a replay for each of `parts`. There are no
/// replays if the parts could change nothing.
pub(crate) async fn edit_sets(
    replica: &Replica,
    parts: Arc<[SetEdits]>,
) -> Result<(Generation, Vec<Replay>), Error> {
    let (began, mut patience) = (Instant::now(), CATCH_UP_TIMEOUT);
    loop {
        let is_current = |view: &View| parts.iter().all(|part| part.can_commit(view));
        if patience.is_zero() || !replica.wait(patience, is_current).await {
            let view = replica.view();
            let has_edits = |part: &SetEdits| view.has_edits_of(part.set.as_str(), view.log.generation);
            let lacks_only_lists = parts.iter().any(SetEdits::needs_list) && parts.iter().all(has_edits);
            return Err(if lacks_only_lists { Error::SetsApart } else { Error::EditsBehind });
        }
        let memory = reserve(replica, &parts).await?;
        // The load of these edits starts before their verdict is sent, and may ask for room before it too.
        let room_is_needed = pin!(replica.room_is_needed());
        match replica.ask(|reply| Message::Edit(Pending { parts: parts.clone(), memory, reply })).await {
            Verdict::NotCurrent => patience = patience.min(SUBMIT_TIMEOUT.saturating_sub(began.elapsed())),
            Verdict::Refused(error) => return Err(error),
            Verdict::Committed { generation, mut replays } => {
                let as_drafted =
                    |part: &SetEdits| part.steps.iter().map(|step| step.records.clone()).collect();
                let written: Vec<_> = if replays.is_empty() {
                    parts.iter().map(as_drafted).collect()
                } else {
                    replays.iter().map(Replay::written).collect()
                };
                count_edits(&replica.view(), &parts, &written);
                let now = replica.now();
                let is_visible = |view: &View| {
                    parts
                        .iter()
                        .zip(&written)
                        .all(|(part, written)| part.is_visible(written, view, generation, now))
                };
                let mut visible = pin!(until_visible(replica, generation, is_visible));
                match select(&mut visible, room_is_needed).await {
                    Either::Left((outcome, _)) => outcome?,
                    // Otherwise the request would wait for memory that only its own end could free.
                    Either::Right(_) => {
                        replays.iter_mut().for_each(Replay::release_version);
                        visible.await?;
                    }
                }
                return Ok((generation, replays));
            }
        }
    }
}

/// Whether `part` is why [`edit_sets`] gave `error`. If any part is, nothing was committed, and the other
/// parts may be submitted again without it.
pub(crate) fn is_cause_of(replica: &Replica, part: &SetEdits, error: &Error) -> bool {
    let view = replica.view();
    match error {
        Error::EditsBehind => !view.has_edits_of(part.set.as_str(), view.log.generation),
        Error::SetsApart => !part.can_commit(&view),
        Error::NoSetToEdit(name) | Error::Dropped(name) => name == part.set.as_str(),
        _ => part.refusal(&view.log).is_some_and(|own| discriminant(&own) == discriminant(error)),
    }
}

pub(crate) async fn forget_all(replica: &Replica, name: &SetName) -> Result<EditOutcome, Error> {
    replica.check_served(name.as_str())?;
    // This wait is only for the count. Forgetting is the remedy for edits that cannot be loaded, so it goes on.
    let _ = replica.catch_up(name.as_str(), replica.sync().await?.generation).await;
    let (generation, cleared) = match replica.commit(Change::ClearEdits(name.clone()).into()).await {
        Ok(Committed { before, after, cleared }) => (after.unwrap_or(before).generation, cleared),
        Err(Error::UnknownSet(name)) => return Err(Error::NoSetToEdit(name)),
        Err(error) => return Err(error),
    };
    let now = replica.now();
    let count = move || Ok(cleared.map_or(0, |live| Overlay::new(&live, now).count_overruling()));
    let changed = in_background(&**replica.platform(), count).await?;
    let is_visible = |view: &View| {
        let serves_ended_edits = |served: &Served| served.keeps_ended_edits && !served.live.edits.is_empty();
        view.has_edits_of(name.as_str(), generation)
            && !view.served(name.as_str()).is_some_and(serves_ended_edits)
    };
    until_visible(replica, generation, is_visible).await?;
    Ok(EditOutcome { set: name.clone(), generation, durable: replica.store().is_durable(), changed })
}

async fn until_visible(
    replica: &Replica,
    generation: Generation,
    is_visible: impl Fn(&View) -> bool,
) -> Result<(), Error> {
    if replica.wait(VISIBLE_TIMEOUT, is_visible).await { Ok(()) } else { Err(Error::NotVisible(generation)) }
}

fn count_edits(view: &View, parts: &[SetEdits], written: &[Vec<Records>]) {
    for (part, written) in parts.iter().zip(written) {
        if let Some(set) = view.set(part.set.as_str()) {
            written.iter().for_each(|records| set.usage().count_edits(records));
        }
    }
}

/// Edits are taken only while there is room for a second copy of any set's edits. So every replica with the
/// same limit can apply whatever comes, and can load it all after a restart.
async fn reserve(replica: &Replica, parts: &[SetEdits]) -> Result<Reservation, Error> {
    if SetEdits::records(parts).flat_map(Records::iter).all(|edit| edit.action() == Action::Forget) {
        return Ok(replica.memory().reserve());
    }
    // The records are joined with other requests' records, are written in hex, and are kept in the log's state.
    let way = |records: &Records| 4 * records.bytes().len() as u64 + Edits::growth_bytes(records);
    let own = SetEdits::records(parts).map(way).sum::<u64>() + SetEdits::counting_bytes(parts);
    let attempt = || replica.memory().try_reserve(own + replica.view().room_for_edits);
    let mut memory = match attempt() {
        Some(memory) => memory,
        None if let Some(memory) = reserve_for_forgets(replica, parts, own) => return Ok(memory),
        None => patiently(MEMORY_PATIENCE, attempt).await.ok_or(Error::NoMemoryForEdits)?,
    };
    memory.shrink_to(own);
    Ok(memory)
}

/// Removals that leave no tombstone free memory, so a full replica takes a few at a time. It has no room to copy
/// a whole layer, which is what happens once edits touch half of it. So each request holds four times what it would
/// copy until its commit, and the requests of one commit stay well under that half.
fn reserve_for_forgets(replica: &Replica, parts: &[SetEdits], own: u64) -> Option<Reservation> {
    let copied_by = |part: &SetEdits| {
        let live = replica.view().served(part.set.as_str())?.live.clone();
        let count = part.steps.iter().map(|step| step.records.len()).sum();
        let mut edits = part.steps.iter().flat_map(|step| step.records.iter());
        let is_quick = count <= INLINE_EDITS && !searches_list(&live, &part.steps);
        let only_forgets = |ruling: &Ruling| ruling.forgotten() == ruling.records.len();
        let frees_memory = is_quick
            && edits.all(|edit| edit.action() != Action::Add)
            && judge(&live, &part.steps, replica.now()).iter().all(only_forgets);
        frees_memory.then(|| live.edits.copied_bytes(count))
    };
    replica.memory().try_reserve(own + 4 * parts.iter().map(copied_by).sum::<Option<u64>>()?)
}
