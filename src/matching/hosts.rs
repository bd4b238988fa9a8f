//! Which hosts a table's URLs are on, and at which levels of path. This index is made at load, and is
//! not stored.
//!
//! A URL has a candidate for each of its parent names with each of its parent directories. The index
//! rules out nearly all of them with one read for each name. It has a 32-bit word for each entry. A
//! name's hash picks a word and a rotation, and an entry sets one bit of that word for its level. So
//! the index can let a needless candidate through, but never rules out an entry.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use rayon::prelude::*;
use wide::u8x32;

use crate::hash::{Polynomial, mix, scale};
use crate::key::{Candidates, Levels, PathLevel, Reach, UrlEntry};
use crate::runs::KeyRuns;
use crate::sys::prefetch_for_now;

/// Directories of this depth or more share a bit.
const SHARED_DEPTH: u32 = 29;
const WINDOW: usize = 32;

pub(super) struct Hosts {
    words: Vec<u32>,
    hasher: Polynomial,
    /// The table's levels for each [`Reach`], as bits of a word.
    paths: [u32; 3],
    /// Bit n is set if some entry matches the names below a name of n labels.
    depths: u128,
    levels: Levels,
}

/// One name that may have entries for a key.
#[derive(Clone, Copy)]
pub(super) struct Probe {
    /// The position of the key.
    owner: usize,
    /// Where the name starts and ends in the key.
    start: usize,
    end: usize,
    hash: u64,
}

impl Hosts {
    pub(super) fn of(entries: &impl KeyRuns, levels: &Levels) -> Self {
        let has_depth = |&labels: &usize| {
            levels.has_names(Reach::AndBelow, labels) || levels.has_names(Reach::OnlyBelow, labels)
        };
        let reaches = [Reach::Exact, Reach::AndBelow, Reach::OnlyBelow];
        let is_used = |reach| reach == Reach::Exact || (1..128).any(|labels| levels.has_names(reach, labels));
        let mut hosts = Self {
            words: Vec::new(),
            hasher: Polynomial::new(0x243f_6a88_85a3_08d3),
            paths: reaches.map(|reach| if is_used(reach) { narrowed(levels.paths(reach)) } else { 0 }),
            depths: (1..128).filter(has_depth).fold(0, |depths, labels| depths | 1 << labels),
            levels: *levels,
        };
        let words: Vec<_> = (0..entries.key_count().max(1)).map(|_| AtomicU32::new(0)).collect();
        entries.par_runs().for_each(|run| {
            for url in run.iter().map(UrlEntry::of) {
                let hash = hosts.hash(url.host);
                let bit = narrowed(url.level().map_or(0, PathLevel::bit));
                words[slot(hash, words.len())].fetch_or(bit.rotate_left(rotation(hash, url.reach)), Relaxed);
            }
        });
        hosts.words = words.into_iter().map(AtomicU32::into_inner).collect();
        hosts
    }

    pub(super) fn size_bytes(&self) -> usize {
        size_of_val(&self.words[..])
    }

    /// Replaces `candidates` with those of `keys` that may be entries, in no particular order.
    #[inline(always)]
    pub(super) fn fill(&self, keys: &[&[u8]], probes: &mut Vec<Probe>, candidates: &mut Candidates) {
        probes.clear();
        candidates.clear();
        for (owner, key) in keys.iter().enumerate() {
            self.add_probes(key, owner, probes);
        }
        for &probe in probes.iter() {
            let word = self.words[slot(probe.hash, self.words.len())];
            let found =
                |reach: Reach| word.rotate_right(rotation(probe.hash, reach)) & self.paths[reach as usize];
            let is_whole_host = u32::from(probe.start == 0).wrapping_neg();
            let bits = [
                (Reach::Exact, found(Reach::Exact) & is_whole_host),
                (Reach::AndBelow, found(Reach::AndBelow)),
                (Reach::OnlyBelow, found(Reach::OnlyBelow) & !is_whole_host),
            ];
            if bits.iter().fold(0, |all, (_, bits)| all | bits) != 0 {
                self.add_candidates(keys[probe.owner], probe, bits, candidates);
            }
        }
    }

    /// Adds the key's host and those of its parents that are at the table's depths, and prefetches their words.
    #[inline(always)]
    fn add_probes(&self, key: &[u8], owner: usize, probes: &mut Vec<Probe>) {
        let mut add = |start: usize, end: usize| {
            let hash = self.hash(&key[start..end]);
            prefetch_for_now(&self.words, slot(hash, self.words.len()));
            probes.push(Probe { owner, start, end, hash });
        };
        let Some((end, mut dots)) = short_host(key) else {
            let host = UrlEntry::of(key).host;
            add(0, host.len());
            let parents = memchr::memrchr_iter(b'.', host).zip(1..128);
            let wanted = parents.filter(|(_, labels)| self.depths >> labels & 1 == 1);
            return wanted.for_each(|(dot, _)| add(dot + 1, host.len()));
        };
        add(0, end);
        let mut depths = self.depths >> 1;
        while depths != 0 && dots != 0 {
            let dot = dots.ilog2();
            if depths & 1 == 1 {
                add(dot as usize + 1, end);
            }
            dots ^= 1 << dot;
            depths >>= 1;
        }
    }

    #[inline(always)]
    fn add_candidates(&self, key: &[u8], probe: Probe, bits: [(Reach, u32); 3], candidates: &mut Candidates) {
        let own = UrlEntry { reach: Reach::Exact, host: &key[..probe.end], rest: &key[probe.end..] };
        for (reach, bits) in bits {
            let mut left = widened(bits) & self.levels.paths(reach);
            while left != 0 {
                if let Some(rest) = own.rest_at(PathLevel(left.trailing_zeros())) {
                    candidates.add(probe.owner, |out| {
                        out.extend_from_slice(reach.prefix());
                        out.extend_from_slice(&key[probe.start..probe.end + rest.len()]);
                    });
                }
                left &= left - 1;
            }
        }
    }

    #[inline(always)]
    fn hash(&self, name: &[u8]) -> u64 {
        mix(self.hasher.unreduced(name))
    }
}

/// The length of the key's host, and a bit for each of its dots, if the host ends within a window.
#[inline(always)]
fn short_host(key: &[u8]) -> Option<(usize, u32)> {
    let window = u8x32::from(*key.first_chunk::<WINDOW>()?);
    let [slashes, dots] = [b'/', b'.'].map(|byte| window.simd_eq(u8x32::splat(byte)).to_bitmask());
    (slashes != 0).then(|| (slashes.trailing_zeros() as usize, dots & (slashes - 1) & !slashes))
}

#[inline(always)]
fn slot(hash: u64, words: usize) -> usize {
    scale(hash, words as u64) as usize
}

#[inline(always)]
fn rotation(hash: u64, reach: Reach) -> u32 {
    (hash >> (5 * reach as u32)) as u32 % 32
}

/// From a bit for each [`PathLevel`] to the bits of a word.
fn narrowed(levels: u128) -> u32 {
    let deep = levels & (PathLevel::PAGE.bit() - 1) & u128::MAX << SHARED_DEPTH;
    let shallow = levels as u32 & ((1 << SHARED_DEPTH) - 1);
    shallow | u32::from(deep != 0) << SHARED_DEPTH | ((levels >> PathLevel::PAGE.0) as u32) << 30
}

/// Every [`PathLevel`] that the bits of a word may stand for.
#[inline(always)]
fn widened(bits: u32) -> u128 {
    let deep = if bits >> SHARED_DEPTH & 1 == 1 { PathLevel::PAGE.bit() - (1 << SHARED_DEPTH) } else { 0 };
    u128::from(bits & ((1 << SHARED_DEPTH) - 1)) | deep | u128::from(bits >> 30) << PathLevel::PAGE.0
}
