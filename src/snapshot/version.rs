//! Names for content: the same keys and options give the same version on any machine.

use std::fmt;
use std::str::FromStr;

use rayon::prelude::*;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{xxh3_64, xxh3_128};

use crate::bloom::Delta;
use crate::key::KeyType;
use crate::labels::Labels;
use crate::runs::KeyRuns;

/// The sum of the distinct keys' hashes, which does not depend on the keys' order.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct KeyDigest(pub(crate) u128);

impl KeyDigest {
    pub(crate) fn of(keys: &impl KeyRuns) -> Self {
        keys.par_runs().map(|run| Self::of_keys(run.iter())).sum()
    }

    /// The digest of `keys`, which must be distinct.
    pub(crate) fn of_keys<'a>(keys: impl Iterator<Item = &'a [u8]>) -> Self {
        keys.map(|key| Self(xxh3_128(key))).sum()
    }
}

impl std::iter::Sum for KeyDigest {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        Self(parts.map(|part| part.0).fold(0, u128::wrapping_add))
    }
}

/// Identifies content against accidents. It is not a signature: collisions can be crafted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub(crate) struct Version(pub(super) u64);

impl Version {
    pub(super) fn new(digest: KeyDigest, key_type: KeyType, delta: Delta) -> Self {
        let words = [digest.0 as u64, (digest.0 >> 64) as u64, key_type as u64, delta.get().to_bits()];
        Self(xxh3_64(words.map(u64::to_le_bytes).as_flattened()))
    }

    /// The version of a set that has this list and `exceptions`.
    pub(super) fn except(self, exceptions: KeyDigest) -> Self {
        let words = [self.0, exceptions.0 as u64, (exceptions.0 >> 64) as u64];
        Self(xxh3_64(words.map(u64::to_le_bytes).as_flattened()))
    }

    /// This version, with `labels` on the entries that it last took in.
    pub(super) fn labelled(self, labels: Option<&Labels>) -> Self {
        let Some(labels) = labels else { return self };
        Self(xxh3_64([self.0, labels.summary().digest()].map(u64::to_le_bytes).as_flattened()))
    }

    /// The version of a filter that holds this version's list and the further `keys`.
    pub(crate) fn adding(self, keys: KeyDigest) -> Self {
        Self(!self.0).except(keys)
    }

    /// The seed of a list's filter, so that every replica has the same false positives.
    pub(crate) fn seed(self) -> u64 {
        self.0
    }

    pub(crate) fn digits(self) -> [u8; 16] {
        crate::le::hex_digits(self.0)
    }
}

impl fmt::Display for Version {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{:016x}", self.0)
    }
}

impl FromStr for Version {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        // The length is checked here because the decoder would also accept 16 digits after a `0x`.
        let bytes = if text.len() == 16 { const_hex::decode_to_array(text).ok() } else { None };
        bytes.map(|bytes| Self(u64::from_be_bytes(bytes))).ok_or("a version is 16 hex digits")
    }
}

impl TryFrom<String> for Version {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<Version> for String {
    fn from(version: Version) -> Self {
        version.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_version_is_sixteen_digits_and_nothing_else() {
        assert_eq!("0123456789ABCdef".parse(), Ok(Version(0x0123_4567_89ab_cdef)));
        for text in ["", "0x0123456789abcdef", "0x23456789abcdef", "+123456789abcdef", "0123456789abcde"] {
            assert!(text.parse::<Version>().is_err(), "{text}");
        }
    }
}
