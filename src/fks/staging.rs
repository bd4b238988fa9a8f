//! Keys waiting to be placed.
//!
//! They are scattered by hash into partitions small enough to work on in cache. Equal keys meet in
//! one partition, so each can be merged, placed and freed without looking at the others.

use std::io;
use std::ops::Range;

use super::layout::Hashers;
use crate::sys::{Buffer, give_way, prefetch};

const LENGTH_BYTES: usize = 2;

/// Keys end to end, each after its length.
#[derive(Default)]
pub(super) struct Partition {
    bytes: Buffer,
    keys: usize,
}

/// What a partition holds once its duplicates are gone.
#[derive(Clone, Copy)]
pub(super) struct Census {
    pub(super) keys: usize,
    pub(super) key_bytes: usize,
    pub(super) shortest: usize,
    pub(super) longest: usize,
    /// Two distinct keys share a signature, so no second-level function can separate them.
    pub(super) collision: bool,
}

impl Census {
    pub(super) const EMPTY: Self =
        Self { keys: 0, key_bytes: 0, shortest: usize::MAX, longest: 0, collision: false };

    pub(super) fn plus(self, other: Self) -> Self {
        Self {
            keys: self.keys + other.keys,
            key_bytes: self.key_bytes + other.key_bytes,
            shortest: self.shortest.min(other.shortest),
            longest: self.longest.max(other.longest),
            collision: self.collision || other.collision,
        }
    }
}

impl Partition {
    #[inline]
    pub(super) fn push(&mut self, key: &[u8]) -> io::Result<()> {
        let (length, bytes) = self.bytes.append(LENGTH_BYTES + key.len())?.split_at_mut(LENGTH_BYTES);
        length.copy_from_slice(&(key.len() as u16).to_le_bytes());
        bytes.copy_from_slice(key);
        self.keys += 1;
        // By this partition's next turn, the line that it will spill into has arrived.
        prefetch(&self.bytes, self.bytes.len() + 48);
        Ok(())
    }

    pub(super) fn len(&self) -> usize {
        self.keys
    }

    #[inline]
    pub(super) fn size_bytes(&self) -> usize {
        self.bytes.len()
    }

    pub(super) fn keys(&self) -> impl Iterator<Item = &[u8]> {
        let (bytes, mut at): (&[u8], _) = (&self.bytes, 0);
        (0..self.keys).map(move |_| {
            let key = key_at(bytes, at);
            at = key.end;
            &bytes[key]
        })
    }

    /// Drops duplicates in place. Signatures find them; only equal bytes make one.
    pub(super) fn merge_duplicates(&mut self, hashers: &Hashers) -> Census {
        const FREE: usize = usize::MAX;
        give_way();
        let mask = (self.keys * 3).next_power_of_two() - 1;
        let mut seen = vec![(0, FREE); mask + 1];
        let mut census = Census::EMPTY;
        let bytes: &mut [u8] = &mut self.bytes;
        let (mut read, mut kept) = (0, 0);
        'keys: for _ in 0..self.keys {
            let (entry, key) = (read, key_at(bytes, read));
            read = key.end;
            let signature = hashers.signature(&bytes[key.clone()]);
            let mut slot = signature as usize & mask;
            while seen[slot].1 != FREE {
                if seen[slot].0 == signature {
                    if bytes[key_at(bytes, seen[slot].1)] == bytes[key.clone()] {
                        continue 'keys;
                    }
                    census.collision = true;
                }
                slot = (slot + 1) & mask;
            }
            seen[slot] = (signature, kept);
            if entry != kept {
                bytes.copy_within(entry..read, kept);
            }
            kept += read - entry;
            let len = key.len();
            census = census.plus(Census {
                keys: 1,
                key_bytes: len,
                shortest: len,
                longest: len,
                collision: false,
            });
        }
        self.bytes.truncate(kept);
        self.keys = census.keys;
        census
    }
}

#[inline]
fn key_at(bytes: &[u8], entry: usize) -> Range<usize> {
    let start = entry + LENGTH_BYTES;
    start..start + usize::from(u16::from_le_bytes([bytes[entry], bytes[entry + 1]]))
}
