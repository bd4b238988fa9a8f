//! The names of stored snapshots: `SET/VERSION-CHECKSUM-NONCE.snapshot`.

use super::SetName;
use crate::snapshot::Version;

/// With a random `nonce`, a name that no other upload has, even of the same file.
pub(crate) fn object_name(set: &SetName, version: Version, checksum: u64, nonce: u32) -> String {
    format!("{set}/{version}-{checksum:016x}-{nonce:08x}.snapshot")
}

/// Whether memberd could have made this name. Nothing else is ever deleted.
pub(super) fn is_object_name(name: &str) -> bool {
    name.ends_with(".snapshot")
}
