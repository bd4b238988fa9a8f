//! Bringing in edits that are in objects, or are too many to apply at once. Each set has a task of its
//! own, apart from the one that loads its list, so that a large list does not hold up its edits.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::{StreamExt, stream};
use tokio::time::Instant;

use crate::build::{Reservation, in_background};
use crate::catalog::layer::{Backlog, Layer};
use crate::catalog::outcome::ErrorReport;
use crate::catalog::status::EditsFailure;
use crate::catalog::{Catalog, Error, Slot, follow};
use crate::edits::{Cutoff, Edits, Records};
use crate::store::{StoreError, read_edits};

const DOWNLOADS_AT_ONCE: usize = 2;
/// Each round rewrites much of the layer, so rounds are as large as memory allows, up to this.
const ROUND_BYTES: u64 = 512 << 20;

pub(crate) async fn start_loads(catalog: &Arc<Catalog>) {
    let is_due = |slot: &Slot| {
        slot.status().edits_failure.as_ref().is_none_or(|failure| Instant::now() >= failure.retry_at)
    };
    for slot in catalog.replica.begin_edit_loads(is_due).await {
        catalog.platform.spawn(loader(catalog.clone(), slot));
    }
}

/// Boxed here, since a loader may poll the log, and a poll starts loaders.
fn loader(catalog: Arc<Catalog>, slot: Arc<Slot>) -> BoxFuture<'static, ()> {
    Box::pin(async move { load_newest(&catalog, &slot).await })
}

/// Ends when the set's edits are up to date, or have failed to load.
async fn load_newest(catalog: &Arc<Catalog>, slot: &Slot) {
    let mut has_failed = false;
    while let Some((backlog, epoch)) = catalog.replica.next_backlog(slot, has_failed).await {
        let started = Instant::now();
        let mut memory = catalog.memory.reserve();
        let objects = backlog.objects.clone();
        match load(catalog, backlog, &mut memory).await {
            Ok(layer) => {
                drop(memory);
                catalog.replica.install_layer(slot, layer, epoch).await;
                follow::note_progress(catalog);
            }
            Err(error) => {
                // A checkpoint deletes the objects that it replaces, which is no failure.
                let head = follow::sync(catalog).await.unwrap_or_else(|_| catalog.replica.head());
                has_failed = objects.iter().all(|object| head.edit_objects().any(|named| named == object));
                if has_failed {
                    note_failure(slot, &error, started.elapsed());
                }
            }
        }
    }
}

/// `memory` grows with the new layer, which is not being served yet.
async fn load(catalog: &Catalog, backlog: Backlog, memory: &mut Reservation) -> Result<Layer, Error> {
    let cutoff = backlog.cutoff(catalog.now());
    let read = async |object: String| match &catalog.store {
        Some(store) => Ok(read_edits(&store.snapshots, &object).await?),
        None => Err(Error::NoStore),
    };
    let objects = stream::iter(backlog.objects.clone()).map(read).buffered(DOWNLOADS_AT_ONCE);
    let mut pieces = objects.chain(stream::iter(backlog.batches.clone()).map(Ok)).boxed();
    let mut edits = backlog.start.edits.clone();
    let count =
        if backlog.objects.is_empty() { backlog.batches.iter().map(Records::len).sum() } else { usize::MAX };
    let mut require_room_for = |edits: &Edits| {
        let grown = edits.size_bytes().saturating_sub(backlog.start.edits.size_bytes());
        memory.try_resize(backlog.copied_bytes(count) + grown).then_some(()).ok_or(Error::NoMemoryForEdits)
    };
    require_room_for(&edits)?;
    let mut round = Vec::new();
    // For a round's records, the index that sorts them, and all that they could add.
    let mut scratch = catalog.memory.reserve();
    loop {
        let next = pieces.next().await.transpose()?;
        let joins_round = next.as_ref().is_some_and(|records| {
            let own = records.bytes().len() as u64 + 36 * records.len() as u64 + Edits::growth_bytes(records);
            scratch.bytes() < ROUND_BYTES && scratch.try_resize(scratch.bytes() + own)
        });
        let is_last = next.is_none();
        round.extend(next);
        if joins_round {
            continue;
        }
        // One piece goes uncounted, as it may add nothing: it is the result that must fit.
        edits = apply(catalog, edits, std::mem::take(&mut round), cutoff).await?;
        scratch.shrink_to(0);
        require_room_for(&edits)?;
        if is_last {
            return Ok(backlog.finish(edits));
        }
    }
}

async fn apply(catalog: &Catalog, edits: Edits, round: Vec<Records>, cutoff: Cutoff) -> Result<Edits, Error> {
    Ok(in_background(&*catalog.platform, move || Ok(edits.apply(&round, cutoff))).await?)
}

fn note_failure(slot: &Slot, error: &Error, spent: Duration) {
    let pause =
        if matches!(error, Error::Store(StoreError::Unavailable(_))) { Duration::ZERO } else { spent * 10 };
    let error = ErrorReport::new(error, slot.config.edge);
    let mut status = slot.status();
    if status.edits_failure.is_none() {
        let set = slot.name.as_str();
        tracing::error!(set, error = error.detail, "the store's edits would not load; the set is as it was");
    }
    status.edits_failure = Some(EditsFailure { error, retry_at: Instant::now() + pause });
}
