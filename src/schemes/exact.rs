//! The schemes that never err. A scheme that keeps keys refers to them by 32-bit index into one list.

use rand::RngExt;
use rand::rngs::StdRng;

use super::keys::Integers;
use super::{Bits, Scheme, StringHash};
use crate::fks::Table;
use crate::hash::{MultiplyModPrime, expand};
use crate::key::int;
use crate::sorted::{self, Sequence};

/// Each draw succeeds with probability at least ½.
const MAX_DRAWS: u64 = 64;
const VACANT: u32 = u32::MAX;

/// The keys end to end, and where each ends.
pub(super) struct List {
    bytes: Vec<u8>,
    ends: Vec<u32>,
}

impl List {
    pub(super) fn new(keys: &[&[u8]]) -> Self {
        let ends = keys.iter().scan(0, |end, key| {
            *end += key.len() as u32;
            Some(*end)
        });
        Self { bytes: keys.concat(), ends: ends.collect() }
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &[u8]> + Clone {
        (0..self.ends.len()).filter_map(|index| self.get(index))
    }

    fn get(&self, index: usize) -> Option<&[u8]> {
        let end = *self.ends.get(index)? as usize;
        Some(&self.bytes[index.checked_sub(1).map_or(0, |before| self.ends[before] as usize)..end])
    }

    fn is_at(&self, index: u32, key: &[u8]) -> bool {
        self.get(index as usize) == Some(key)
    }
}

impl Scheme for List {
    fn contains(&self, key: &[u8]) -> bool {
        (0..self.ends.len() as u32).any(|index| self.is_at(index, key))
    }

    fn size_bits(&self) -> u64 {
        (self.bytes.len() * 8 + self.ends.len() * 32) as u64
    }

    fn worst_probes(&self) -> u64 {
        self.ends.len() as u64
    }
}

/// A bit for every integer in the range.
pub(super) struct Bitmap {
    range: Integers,
    bits: Bits,
}

impl Bitmap {
    pub(super) fn new(keys: &[&[u8]], range: Integers) -> Self {
        let ones = keys
            .iter()
            .filter_map(|key| range.numbering.value(key))
            .map(|value| (value - range.least) as usize);
        Self { range, bits: Bits::new(range.greatest - range.least + 1, ones) }
    }
}

impl Scheme for Bitmap {
    fn contains(&self, key: &[u8]) -> bool {
        let offset = self.range.numbering.value(key).and_then(|value| value.checked_sub(self.range.least));
        offset.is_some_and(|offset| self.bits.get(offset as usize))
    }

    fn size_bits(&self) -> u64 {
        self.bits.size_bits()
    }

    fn worst_probes(&self) -> u64 {
        1
    }
}

/// A hash table of n linked chains.
pub(super) struct Chaining {
    list: List,
    hash: StringHash,
    heads: Vec<u32>,
    next: Vec<u32>,
}

impl Chaining {
    pub(super) fn new(keys: &[&[u8]], rng: &mut StdRng) -> Self {
        let hash = StringHash::draw(rng, keys.len() as u64);
        let mut heads = vec![VACANT; keys.len().max(1)];
        let next = keys
            .iter()
            .zip(0..)
            .map(|(key, index)| std::mem::replace(&mut heads[hash.hash(key)], index))
            .collect();
        Self { list: List::new(keys), hash, heads, next }
    }

    pub(super) fn chain_of(&self, key: &[u8]) -> impl Iterator<Item = u32> {
        self.chain(self.heads[self.hash.hash(key)])
    }

    fn chain(&self, head: u32) -> impl Iterator<Item = u32> {
        std::iter::successors(Some(head), |&index| self.next.get(index as usize).copied())
            .take_while(|&index| index != VACANT)
    }
}

impl Scheme for Chaining {
    fn contains(&self, key: &[u8]) -> bool {
        self.chain_of(key).any(|index| self.list.is_at(index, key))
    }

    fn size_bits(&self) -> u64 {
        self.list.size_bits() + 32 * (self.heads.len() + self.next.len()) as u64
    }

    fn worst_probes(&self) -> u64 {
        self.heads.iter().map(|&head| self.chain(head).count() as u64).max().unwrap_or(0)
    }
}

/// A table with so many slots that a draw has no collision at all, with probability 1 − η.
pub(super) struct Quadratic {
    list: List,
    hash: StringHash,
    slots: Vec<u32>,
}

impl Quadratic {
    pub(super) fn slots(keys: f64, eta: f64) -> f64 {
        (keys * (keys - 1.0) / 2.0 / eta).ceil().max(1.0)
    }

    pub(super) fn new(keys: &[&[u8]], eta: f64, rng: &mut StdRng) -> Option<Self> {
        (0..MAX_DRAWS).find_map(|_| Self::draw(keys, eta, rng))
    }

    /// Draws one hash function. Returns `None` if two keys collide.
    pub(super) fn draw(keys: &[&[u8]], eta: f64, rng: &mut StdRng) -> Option<Self> {
        let mut slots = vec![VACANT; Self::slots(keys.len() as f64, eta) as usize];
        let hash = StringHash::draw(rng, slots.len() as u64);
        place(keys.iter().map(|key| hash.hash(key)).zip(0..), &mut slots).then(|| Self {
            list: List::new(keys),
            hash,
            slots,
        })
    }
}

impl Scheme for Quadratic {
    fn contains(&self, key: &[u8]) -> bool {
        self.list.is_at(self.slots[self.hash.hash(key)], key)
    }

    fn size_bits(&self) -> u64 {
        self.list.size_bits() + 32 * self.slots.len() as u64
    }

    fn worst_probes(&self) -> u64 {
        1
    }
}

/// Puts each index in its slot. On a collision it leaves the slots vacant, and returns false.
fn place(mut entries: impl Iterator<Item = (usize, u32)>, slots: &mut [u32]) -> bool {
    let separated = entries.all(|(slot, index)| std::mem::replace(&mut slots[slot], index) == VACANT);
    if !separated {
        slots.fill(VACANT);
    }
    separated
}

/// Fredman, Komlós and Szemerédi's table as published: n buckets, and s² slots for s keys.
pub(super) struct TextbookFks {
    list: List,
    first_level: StringHash,
    seed: u64,
    /// Where each bucket's slots start, and where the last bucket's slots end.
    starts: Vec<u32>,
    /// The number of the draw that separated each bucket, or 0 for an empty bucket.
    pub(super) draws: Vec<u8>,
    pub(super) slots: Vec<u32>,
}

impl TextbookFks {
    pub(super) fn new(keys: &[&[u8]], rng: &mut StdRng) -> Option<Self> {
        (0..MAX_DRAWS).find_map(|_| Self::draw(keys, rng))
    }

    /// Draws one first level. Returns `None` if Σs² is over 4n, or if a bucket cannot be separated.
    pub(super) fn draw(keys: &[&[u8]], rng: &mut StdRng) -> Option<Self> {
        let Chaining { list, hash, heads, next } = Chaining::new(keys, rng);
        let mut table = Self {
            list,
            first_level: hash,
            seed: rng.random(),
            starts: vec![0],
            draws: Vec::new(),
            slots: Vec::new(),
        };
        let mut members = Vec::new();
        for (bucket, mut index) in heads.into_iter().enumerate() {
            members.clear();
            while index != VACANT {
                members.push((hash.string.hash(keys[index as usize]), index));
                index = next[index as usize];
            }
            let (start, size) = (table.slots.len(), members.len() * members.len());
            if start + size > 4 * keys.len() {
                return None;
            }
            table.slots.resize(start + size, VACANT);
            let draw = (u64::from(size > 0)..MAX_DRAWS).find(|&draw| {
                let second_level = table.second_level(bucket, draw, size);
                place(
                    members.iter().map(|&(signature, index)| (second_level.hash(signature) as usize, index)),
                    &mut table.slots[start..],
                )
            })?;
            table.draws.push(draw as u8);
            table.starts.push((start + size) as u32);
        }
        Some(table)
    }

    fn second_level(&self, bucket: usize, draw: u64, size: usize) -> MultiplyModPrime {
        let index = 2 * (bucket as u64 * MAX_DRAWS + draw);
        MultiplyModPrime::of_words(expand(self.seed, index), expand(self.seed, index + 1), size as u64)
    }
}

impl Scheme for TextbookFks {
    fn contains(&self, key: &[u8]) -> bool {
        let signature = self.first_level.string.hash(key);
        let bucket = self.first_level.word.hash(signature) as usize;
        let slots = &self.slots[self.starts[bucket] as usize..self.starts[bucket + 1] as usize];
        let slot = self.second_level(bucket, self.draws[bucket].into(), slots.len()).hash(signature);
        slots.get(slot as usize).is_some_and(|&index| self.list.is_at(index, key))
    }

    fn size_bits(&self) -> u64 {
        self.list.size_bits() + (32 * (self.starts.len() + self.slots.len()) + 8 * self.draws.len()) as u64
    }

    fn worst_probes(&self) -> u64 {
        2
    }
}

impl Scheme for Table {
    fn contains(&self, key: &[u8]) -> bool {
        self.contains(key)
    }

    fn size_bits(&self) -> u64 {
        self.size_bytes() * 8
    }

    fn worst_probes(&self) -> u64 {
        2
    }
}

/// The sorted layout. Keys that stand for integers are stored as those.
pub(super) struct Sorted {
    sequence: Sequence,
    integers: Option<Integers>,
}

impl Sorted {
    pub(super) fn new(keys: &[&[u8]], integers: Option<Integers>) -> Option<Self> {
        let mut builder = sorted::Builder::new();
        for key in keys {
            Self::with_stored(key, integers, |key| builder.insert(key))?.ok()?;
        }
        Some(Self { sequence: builder.build().ok()?, integers })
    }

    #[inline]
    fn with_stored<T>(key: &[u8], integers: Option<Integers>, work: impl FnOnce(&[u8]) -> T) -> Option<T> {
        match integers {
            Some(Integers { numbering, .. }) => Some(work(&int::to_bytes(numbering.value(key)?.into()))),
            None => Some(work(key)),
        }
    }

    /// A cell, a binary search of the blocks, a block's start, and a binary search of its items.
    pub(super) fn most_probes(keys: u64) -> u64 {
        let steps = |items: u64| u64::from(items.max(1).ilog2()) + 1;
        2 + steps(keys.div_ceil(256)) + steps(keys.min(256))
    }
}

impl Scheme for Sorted {
    fn contains(&self, key: &[u8]) -> bool {
        Self::with_stored(key, self.integers, |key| self.sequence.contains(key)) == Some(true)
    }

    fn size_bits(&self) -> u64 {
        self.sequence.size_bytes() * 8
    }

    fn worst_probes(&self) -> u64 {
        Self::most_probes(self.sequence.len())
    }
}
