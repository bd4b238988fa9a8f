//! The objects that checkpoints and segments are made of: a magic number, and then records.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::TryStreamExt;
use tokio::io::AsyncReadExt;
use xxhash_rust::xxh3::xxh3_64;

use super::object_name::{checksum_in, edits_name};
use super::{Download, DownloadBody, Pin, Store, StoreError};
use crate::budget::Budget;
use crate::edits::Records;
use crate::set::SetName;
use crate::snapshot::Encoded;

const MAGIC: &[u8] = b"\x89MBRE\r\n\x02";
/// An object is ended once it has this much, so that neither writer nor reader needs all at once.
pub(crate) const OBJECT_BYTES: usize = 8 << 20;

/// Returns the object's name, and what keeps it in the cache until an entry names it.
pub(crate) async fn write_edits(
    store: &Store,
    set: &SetName,
    generation: u64,
    records: &Records,
    nonce: u32,
) -> Result<(String, Pin), StoreError> {
    let checksum = xxh3_64(records.bytes());
    let object = edits_name(set, generation, checksum, nonce);
    let file = Encoded::new(vec![MAGIC.into(), records.bytes().clone()], checksum);
    let pin = store.pin(&object).await;
    store.upload(&object, &file).await?;
    Ok((object, pin))
}

pub(crate) async fn read_edits(
    store: &Store,
    object: &str,
    memory: &Arc<Budget>,
) -> Result<Records, StoreError> {
    match read_once(store, object, memory).await {
        Err(StoreError::BadSnapshot(..)) if store.forget(object).await => {
            read_once(store, object, memory).await
        }
        outcome => outcome,
    }
}

async fn read_once(store: &Store, object: &str, memory: &Arc<Budget>) -> Result<Records, StoreError> {
    let damaged =
        || StoreError::BadSnapshot(object.into(), "its edits are damaged: restore it from a backup".into());
    let Download { size, body } = store.download(object).await?;
    if size > 2 * OBJECT_BYTES as u64 {
        return Err(damaged());
    }
    let room = memory.reserve_essential(size).await.ok_or(StoreError::NoMemory(size))?;
    let mut bytes = Vec::with_capacity(size as usize);
    match body {
        DownloadBody::File(file) => {
            let mut file = tokio::fs::File::from_std(file);
            file.read_to_end(&mut bytes).await.map_err(|error| StoreError::Unavailable(error.to_string()))?;
        }
        DownloadBody::Stream(mut chunks) => {
            while let Some(chunk) = chunks.try_next().await? {
                bytes.extend_from_slice(&chunk);
            }
        }
    }
    let bytes = Bytes::from(bytes);
    let records = bytes.strip_prefix(MAGIC).filter(|records| Some(xxh3_64(records)) == checksum_in(object));
    let mut records =
        records.and_then(|records| Records::parse(bytes.slice_ref(records))).ok_or_else(damaged)?;
    records.count_in(&room);
    Ok(records)
}
