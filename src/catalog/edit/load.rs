//! Bringing in edits that are in objects, or are too many to apply at once. Each set has a task of its
//! own, apart from the one that loads its list, so that a large list does not hold up its edits.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::{StreamExt, stream};
use tokio::time::Instant;

use super::expire::make_room;
use super::submit::MEMORY_PATIENCE;
use crate::budget::{Budget, Reservation, patiently};
use crate::build::in_background;
use crate::catalog::layer::{Backlog, Layer};
use crate::catalog::outcome::ErrorReport;
use crate::catalog::status::EditsFailure;
use crate::catalog::{Catalog, Error, Slot, follow};
use crate::edits::{Edits, Records};
use crate::store::{StoreError, read_edits};

const DOWNLOADS_AT_ONCE: usize = 2;
/// Each round rewrites much of the layer, so rounds are as large as memory allows, up to this.
const ROUND_BYTES: u64 = 512 << 20;
/// The least that a round takes, which must fit in the overdraft beside its object.
const PART_BYTES: usize = 512 << 10;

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
    let mut has_made_room = false;
    while let Some((backlog, epoch)) = catalog.replica.next_backlog(slot, has_failed).await {
        let started = Instant::now();
        let objects = backlog.objects.clone();
        match load(catalog, backlog).await {
            Ok(layer) => {
                catalog.replica.install_layer(slot, layer, epoch).await;
                follow::note_progress(catalog);
                has_made_room = false;
            }
            Err(Error::NoMemoryForEdits | Error::Store(StoreError::NoMemory(_)))
                if catalog.replica.drop_distrusted_edits(slot).await => {}
            Err(Error::NoMemoryForEdits | Error::Store(StoreError::NoMemory(_))) if !has_made_room => {
                make_room(catalog, slot).await;
                has_made_room = true;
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

/// The new layer counts as it is made, although it is not being served yet.
async fn load(catalog: &Catalog, backlog: Backlog) -> Result<Layer, Error> {
    let memory = &catalog.memory;
    let cutoff = backlog.cutoff(catalog.now());
    let count =
        if backlog.objects.is_empty() { backlog.batches.iter().map(Records::len).sum() } else { usize::MAX };
    let copies = patiently(MEMORY_PATIENCE, || memory.try_reserve(backlog.copied_bytes(count))).await;
    let copies = Arc::new(copies.ok_or(Error::NoMemoryForEdits)?);
    let may_copy_all = copies.bytes() >= backlog.start.edits.size_bytes();
    let apply = async |edits: Edits, Round { parts, scratch }| {
        let copies = copies.clone();
        // Leaves that are copied singly keep their slabs alive. A rewrite of all frees them as it goes.
        let singly = edits.run_bytes(parts.iter().map(Records::len).sum());
        let room = memory.try_reserve(singly.saturating_sub(copies.bytes()));
        let rewrites_all = room.is_none() && may_copy_all;
        let work = move || {
            let _counted_until_here = (scratch, room);
            let apply = if rewrites_all { Edits::apply_to_all } else { Edits::apply };
            Ok(apply(edits, &parts, cutoff, &copies))
        };
        in_background(&*catalog.platform, work).await
    };
    let read = async |object: String| match &catalog.store {
        Some(store) => Ok(read_edits(&store.snapshots, &object, memory).await?),
        None => Err(Error::NoStore),
    };
    let objects = stream::iter(backlog.objects.clone()).map(read).buffered(DOWNLOADS_AT_ONCE);
    let mut pieces = objects.chain(stream::iter(backlog.batches.clone()).map(Ok)).boxed();
    let mut edits = backlog.start.edits.clone();
    let mut round = Round::default();
    while let Some(piece) = pieces.next().await {
        for part in piece?.parts(PART_BYTES) {
            if round.is_full(memory) {
                edits = apply(edits, std::mem::take(&mut round)).await?;
            }
            let scratch = Edits::sorting_bytes(&part) + Edits::growth_bytes(&part);
            round.scratch.push(memory.reserve_essential(scratch).await.ok_or(Error::NoMemoryForEdits)?);
            round.parts.push(part);
        }
    }
    edits = apply(edits, round).await?;
    drop((pieces, copies));
    // The overdraft was for edits that may add nothing. The result must fit without it.
    if edits.size_bytes() > backlog.start.edits.size_bytes() {
        let fits = patiently(MEMORY_PATIENCE, || (!memory.is_overdrawn()).then_some(()));
        fits.await.ok_or(Error::NoMemoryForEdits)?;
    }
    Ok(backlog.finish(edits))
}

/// The edits that are applied in one pass over the layer.
#[derive(Default)]
struct Round {
    parts: Vec<Records>,
    /// For the index that sorts them, and all that they could add.
    scratch: Vec<Reservation>,
}

impl Round {
    /// It leaves most of the spare memory to the objects that are arriving, and to other work.
    fn is_full(&self, memory: &Budget) -> bool {
        let bytes: u64 = self.scratch.iter().map(Reservation::bytes).sum();
        bytes > ROUND_BYTES.min(memory.spare() / 2)
    }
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
