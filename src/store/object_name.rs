//! The names of stored objects: `SET/VERSION-CHECKSUM-NONCE.snapshot`, and
//! `SET/GENERATION-CHECKSUM-NONCE.edits`.

use crate::set::SetName;
use crate::snapshot::Version;

/// With a random `nonce`, a name that no other upload has, even of the same file.
pub(crate) fn object_name(set: &SetName, version: Version, checksum: u64, nonce: u32) -> String {
    format!("{set}/{version}-{checksum:016x}-{nonce:08x}.snapshot")
}

pub(super) fn edits_name(set: &SetName, generation: u64, checksum: u64, nonce: u32) -> String {
    format!("{set}/{generation:016x}-{checksum:016x}-{nonce:08x}.edits")
}

pub(super) fn checksum_in(name: &str) -> Option<u64> {
    u64::from_str_radix(name.rsplit('-').nth(1)?, 16).ok()
}

/// Whether memberd could have made this name. Nothing else is ever deleted.
pub(super) fn is_object_name(name: &str) -> bool {
    let bare = name.strip_suffix(".snapshot").or(name.strip_suffix(".edits"));
    let Some((set, stem)) = bare.and_then(|name| name.split_once('/')) else { return false };
    SetName::check(set).is_ok()
        && stem.split('-').map(str::len).eq([16, 16, 8])
        && stem.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f' | b'-'))
}
