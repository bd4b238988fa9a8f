//! Putting the edits of a segment or a checkpoint in objects.

use futures_util::future::try_join_all;
use tokio::sync::Semaphore;

use crate::edits::{Edit, MAX_RECORD_BYTES, RecordsBuilder};
use crate::log::{EntryId, Stored};
use crate::replica::handle::{REQUESTS_AT_ONCE, Replica};
use crate::set::SetName;
use crate::store::{OBJECT_BYTES, Pin, StoreError, write_edits};

/// Objects that no entry names yet.
pub(super) struct Upload {
    pub(super) stored: Stored,
    _pins: Vec<Pin>,
}

/// Runs `jobs` side by side, and stops at the first error. Each job comes with the bytes that it uploads. The
/// jobs that run at one time need no more memory than one large job needs.
pub(super) async fn side_by_side<T, E>(
    jobs: Vec<(u64, impl Future<Output = Result<T, E>>)>,
) -> Result<Vec<T>, E> {
    let places = &Semaphore::new(REQUESTS_AT_ONCE);
    let mut turns = Vec::new();
    for (bytes, job) in jobs {
        let share =
            bytes.div_ceil((OBJECT_BYTES / REQUESTS_AT_ONCE) as u64).clamp(1, REQUESTS_AT_ONCE as u64);
        turns.push(async move {
            let _place = places.acquire_many(share as u32).await;
            job.await
        });
    }
    try_join_all(turns).await
}

/// `edits` have `bytes` in all, and go up to the entry `last`. The sweep takes what a failure leaves behind.
pub(super) async fn upload(
    replica: &Replica,
    set: &SetName,
    last: EntryId,
    bytes: u64,
    mut edits: Box<dyn Iterator<Item = Edit<'_>> + Send + '_>,
) -> Result<Upload, StoreError> {
    let (mut stored, mut pins) = (Stored { last, ..Stored::default() }, Vec::new());
    loop {
        let size = bytes.saturating_sub(stored.bytes).min((OBJECT_BYTES + MAX_RECORD_BYTES) as u64);
        let _memory = replica.memory().reserve_essential(size).await.ok_or(StoreError::NoMemory(size))?;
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
            return Ok(Upload { stored, _pins: pins });
        }
        let records = builder.finish();
        let (object, pin) =
            write_edits(replica.store(), set, last.generation.0, &records, replica.nonce()).await?;
        stored.objects.push(object);
        stored.bytes += records.bytes().len() as u64;
        pins.push(pin);
    }
}
