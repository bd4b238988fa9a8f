//! The checksum that ends each JSON file of the log and the cache. No I/O.
//!
//! The checksum is the object's last field, and covers every byte before it. Earlier releases ignore
//! the field, and do not write it.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::Serialize;
use serde::de::IgnoredAny;
use xxhash_rust::xxh3::xxh3_64;

const TRAILER_BYTES: usize = r#","checksum":"0123456789abcdef"}"#.len();
/// Every top-level field that a release without checksums wrote.
const EARLIER_FIELDS: [&str; 15] = [
    "after",
    "base",
    "batches",
    "behind",
    "bridge",
    "edits",
    "format",
    "generation",
    "last_delete",
    "mark",
    "nonce",
    "parent",
    "passed",
    "root",
    "sets",
];

/// `value` is an object with at least one field. Its batches have `edit_bytes` of records.
pub(super) fn to_json(value: &impl Serialize, edit_bytes: u64) -> Bytes {
    // A buffer that grows is copied, and records may be megabytes of hex.
    let mut bytes = Vec::with_capacity((2 * edit_bytes + edit_bytes / 8 + 256) as usize);
    serde_json::to_writer(&mut bytes, value).expect("a file of the store is plain data");
    bytes.pop();
    bytes.extend_from_slice(trailer(&bytes).as_bytes());
    bytes.into()
}

/// The error says what is wrong. A file with no checksum passes if an earlier release could have written it.
pub(super) fn verify(bytes: &[u8]) -> Result<(), String> {
    let bytes = bytes.trim_ascii_end();
    let (covered, end) = bytes.split_at(bytes.len().saturating_sub(TRAILER_BYTES));
    if end == trailer(covered).as_bytes() {
        return Ok(());
    }
    let fields: BTreeMap<String, IgnoredAny> =
        serde_json::from_slice(bytes).map_err(|error| error.to_string())?;
    if fields.contains_key("checksum") {
        return Err("it does not match its checksum".into());
    }
    match fields.keys().find(|name| !EARLIER_FIELDS.contains(&name.as_str())) {
        Some(name) => Err(format!("it has no checksum, and the unknown field {name:?}")),
        None => Ok(()),
    }
}

fn trailer(covered: &[u8]) -> String {
    format!(r#","checksum":"{:016x}"}}"#, xxh3_64(covered))
}
