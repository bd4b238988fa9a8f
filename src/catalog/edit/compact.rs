//! Writing segments and checkpoints. Neither changes an answer, so a failure is only a warning.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use crate::catalog::Store;
use crate::catalog::commit::append_whole;
use crate::catalog::sweep::MAX_PUBLISH_TIME;
use crate::catalog::{Catalog, Error, Slot};
use crate::edits::{Edit, MAX_RECORD_BYTES, RecordsBuilder, Time};
use crate::log::{Change, Checkpoint, Segment};
use crate::log::{EntryId, State, Stored};
use crate::planted::{Fault, is_planted};
use crate::set::SetName;
use crate::store::{OBJECT_BYTES, Pin, StoreError, write_edits};

/// A replica whose clock is further ahead of the store's than this writes no checkpoint.
const CLOCK_TOLERANCE: Duration = Duration::from_secs(60);

/// Objects that no entry names yet.
struct Upload {
    stored: Stored,
    pins: Vec<Pin>,
}

pub(super) async fn seal_if_due(catalog: &Arc<Catalog>, is_idle: bool) {
    let head = catalog.replica.head();
    if let Some(store) = &catalog.store
        && catalog.settings.compaction.needs_seal(&head, is_idle)
        && let Err(error) = seal(catalog, store, &head).await
    {
        tracing::warn!(error = %error.redacted(), "edits could not be moved out of the log; that will be tried again");
    }
}

pub(super) async fn checkpoint_if_due(catalog: &Arc<Catalog>, slot: &Slot, is_idle: bool) {
    if let Some(store) = &catalog.store
        && let Err(error) = checkpoint(catalog, store, slot, is_idle).await
    {
        let set = slot.name.as_str();
        tracing::warn!(set, error = %error.redacted(), "no checkpoint of the edits was written; that will be tried again");
    }
}

async fn seal(catalog: &Arc<Catalog>, store: &Store, head: &State) -> Result<(), Error> {
    let began = catalog.platform.now();
    let mut uploads = BTreeMap::new();
    for (set, record) in &head.edits {
        if let Some(first) = record.batches.first() {
            let edits = record.batches.iter().flat_map(|batch| batch.records.iter());
            let upload =
                upload(catalog, store, set, record.last, record.batch_bytes(), Box::new(edits)).await?;
            uploads.insert(set, (first.entry, upload));
        }
    }
    let committed = append_whole(catalog, &SetName::default(), None, |newest, nonce| {
        check_age(catalog, began)?;
        let segments = uploads.iter().map(|(&set, (first, upload))| Segment {
            set: set.clone(),
            first: *first,
            stored: upload.stored.clone(),
        });
        Ok(Change::Seal { manifest: head.manifest, segments: segments.collect() }.apply(newest, nonce)?)
    })
    .await?;
    if committed.is_some() {
        catalog.edit_queue.sealed.notify_one();
    }
    for (_, upload) in uploads.into_values() {
        delete_unless_named(store, upload, committed.as_ref()).await;
    }
    Ok(())
}

async fn checkpoint(catalog: &Arc<Catalog>, store: &Store, slot: &Slot, is_idle: bool) -> Result<(), Error> {
    let policy = &catalog.settings.compaction;
    let set = &slot.name;
    let Some((layer, earlier, epoch)) = catalog.replica.layer_with_record(slot).await else { return Ok(()) };
    let is_behind = layer.mark.generation < earlier.segments.last().map_or(0, |last| last.last.generation);
    if is_behind || !policy.needs_checkpoint(&earlier, layer.edits.totals().bytes, is_idle) {
        return Ok(());
    }
    let began = catalog.platform.now();
    let settled = Instant::now() + policy.settle;
    // What this replica has dropped as expired would be gone for all, and for good.
    let store_time = Time::from(store.snapshots.clock(set, catalog.platform.random() as u32).await?);
    if layer.edits.swept() > store_time.after(CLOCK_TOLERANCE) && !is_planted(Fault::CheckpointByLocalClock) {
        return Err(Error::ClockAhead);
    }
    let edits = Box::new(layer.edits.in_force(Time(0)));
    let upload = upload(catalog, store, set, layer.mark, layer.edits.totals().bytes, edits).await?;
    drop(layer);
    sleep_until(settled).await;
    let committed = append_whole(catalog, set, None, |newest, nonce| {
        check_age(catalog, began)?;
        let (replaces, stored) = (earlier.checkpoint.clone(), upload.stored.clone());
        let change =
            Change::Checkpoint(vec![Checkpoint { set: set.clone(), seed: earlier.seed, replaces, stored }]);
        if catalog.replica.epoch() == epoch { Ok(change.apply(newest, nonce)?) } else { Ok(None) }
    })
    .await?;
    delete_unless_named(store, upload, committed.as_ref()).await;
    Ok(())
}

/// `edits` have `bytes` in all. What a failure leaves behind is for the sweep.
async fn upload(
    catalog: &Catalog,
    store: &Store,
    set: &SetName,
    mark: EntryId,
    bytes: u64,
    mut edits: Box<dyn Iterator<Item = Edit<'_>> + Send + '_>,
) -> Result<Upload, StoreError> {
    let mut upload = Upload { stored: Stored { last: mark, ..Stored::default() }, pins: Vec::new() };
    loop {
        let size = bytes.saturating_sub(upload.stored.bytes).min((OBJECT_BYTES + MAX_RECORD_BYTES) as u64);
        let _memory = catalog.memory.reserve_essential(size).await.ok_or(StoreError::NoMemory(size))?;
        let mut builder = RecordsBuilder::with_capacity(size as usize);
        let mut count = 0;
        while builder.size_bytes() < OBJECT_BYTES
            && let Some(edit) = edits.next()
        {
            builder.copy(edit);
            count += 1;
            if count % 4096 == 0 {
                // Lookups share this thread.
                tokio::task::yield_now().await;
            }
        }
        if count == 0 {
            return Ok(upload);
        }
        let records = builder.finish();
        let nonce = catalog.platform.random() as u32;
        let (object, pin) = write_edits(&store.snapshots, set, mark.generation, &records, nonce).await?;
        upload.stored.objects.push(object);
        upload.stored.bytes += records.bytes().len() as u64;
        upload.pins.push(pin);
    }
}

fn check_age(catalog: &Catalog, began: std::time::SystemTime) -> Result<(), StoreError> {
    match catalog.platform.now().duration_since(began) {
        Ok(age) if age > MAX_PUBLISH_TIME => Err(StoreError::Unavailable("compacting took hours".into())),
        _ => Ok(()),
    }
}

async fn delete_unless_named(store: &Store, upload: Upload, entry: Option<&State>) {
    for object in &upload.stored.objects {
        if !entry.is_some_and(|entry| entry.edit_objects().any(|named| named == object)) {
            let _ = store.snapshots.delete(object).await;
        }
    }
}
