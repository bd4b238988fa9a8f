//! The names of stored snapshots: `SET/VERSION-CHECKSUM-NONCE.snapshot`.

use super::SetName;
use crate::snapshot::Version;

/// With a random `nonce`, a name that no other upload has, even of the same file.
pub(crate) fn object_name(set: &SetName, version: Version, checksum: u64, nonce: u32) -> String {
    format!("{set}/{version}-{checksum:016x}-{nonce:08x}.snapshot")
}

/// Whether memberd could have made this name. Nothing else is ever deleted.
pub(super) fn is_object_name(name: &str) -> bool {
    let Some((set, stem)) = name.strip_suffix(".snapshot").and_then(|name| name.split_once('/')) else {
        return false;
    };
    SetName::check(set).is_ok()
        && stem.split('-').map(str::len).eq([16, 16, 8])
        && stem.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f' | b'-'))
}
