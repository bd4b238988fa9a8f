//! Building and probing a filter's bytes: a header, then the bits.

use std::sync::Mutex;
use std::{fmt, io};

use bytes::Bytes;
use rayon::prelude::*;
use xxhash_rust::xxh3::xxh3_128_with_seed;

use super::sizing::{Delta, MAX_HASHES, Shape};
use crate::fks::Table;
use crate::hash::scale;
use crate::le;
use crate::sys::{Buffer, accelerated, give_way, prefetch};

const HEADER_BYTES: usize = 64;
/// Names the function of [`Probe`] in a stored filter.
const HASH_ID: u64 = 1;
/// Keys in flight in a batch.
const GROUP: usize = 128;
/// After this many bits, about one absent key in seven is left.
const SINGLE_ROUNDS: usize = 3;
/// How much of a filter a build goes through before it lets lookups in.
const PIECE_BYTES: usize = 1 << 18;

/// A key's sequence of bit positions.
///
/// Each is a full mix: plain double hashing overshoots δ on tiny filters and on sizes that are a
/// power of two. The hash has 128 bits because n keys of 64 alone would err at n/2⁶⁴.
#[derive(Clone, Copy, Default)]
pub(super) struct Probe {
    state: u64,
    step: u64,
}

impl Probe {
    #[inline(always)]
    pub(super) fn new(key: &[u8], seed: u64) -> Self {
        let hash = xxh3_128_with_seed(key, seed);
        Self { state: hash as u64, step: (hash >> 64) as u64 | 1 }
    }

    #[inline(always)]
    pub(super) fn next(&mut self, bits: u64) -> usize {
        // The output function of wyrand: every bit of the state reaches every bit of the result.
        let product = u128::from(self.state) * u128::from(self.state ^ 0xe703_7ed1_a0b4_28db);
        let position = scale(product as u64 ^ (product >> 64) as u64, bits);
        self.state = self.state.wrapping_add(self.step);
        position as usize
    }

    /// The next position, whose bit starts loading.
    #[inline(always)]
    fn fetch(&mut self, bits: &[u8], size: u64) -> usize {
        let position = self.next(size);
        prefetch(bits, position / 8);
        position
    }
}

/// An immutable Bloom filter. Clones share their memory.
#[derive(Clone)]
pub struct Filter {
    bytes: Bytes,
    shape: Shape,
    seed: u64,
    set_bits: u64,
}

/// How many copies of the bits a build fills at once. A copy a thread beats atomic writes to one.
pub(crate) fn build_copies() -> usize {
    rayon::current_num_threads().min(4)
}

impl Filter {
    /// The filter of a table's keys, whose actual false-positive rate is at most `delta`.
    /// It fails only if the system refuses the memory.
    pub fn of_table(table: &Table, delta: Delta, seed: u64) -> io::Result<Self> {
        Self::grow_to_rate(table, Shape::for_rate(table.len(), delta), delta, seed)
    }

    pub(super) fn grow_to_rate(table: &Table, mut shape: Shape, delta: Delta, seed: u64) -> io::Result<Self> {
        loop {
            let filter = Self::with_shape(table, shape, seed)?;
            if filter.expected_rate() <= delta.get() {
                return Ok(filter);
            }
            shape = shape.grown();
        }
    }

    pub(crate) fn with_shape(table: &Table, shape: Shape, seed: u64) -> io::Result<Self> {
        let size = HEADER_BYTES + (shape.bits / 8) as usize;
        let copies: Vec<_> =
            (0..build_copies()).map(|_| Buffer::zeroed(size).map(Mutex::new)).collect::<io::Result<_>>()?;
        table.key_runs().for_each(|keys| {
            let copy = &copies[rayon::current_thread_index().unwrap_or(0) % copies.len()];
            let bits = &mut copy.lock().expect("no holder panics")[HEADER_BYTES..];
            accelerated(
                #[inline(always)]
                || set_bits(bits, &keys, shape, seed),
            );
        });
        let copies = copies.into_iter().map(|copy| copy.into_inner().expect("no holder panics"));
        let mut bytes = copies
            .reduce(|mut all, copy| {
                for (all, copy) in all.chunks_mut(PIECE_BYTES).zip(copy.chunks(PIECE_BYTES)) {
                    give_way();
                    all.iter_mut().zip(copy).for_each(|(all, byte)| *all |= byte);
                }
                all
            })
            .unwrap_or_default();
        let set_bits = bytes.chunks(PIECE_BYTES).inspect(|_| give_way()).map(count_ones).sum();
        le::put_words(&mut bytes, &[HASH_ID, shape.bits, shape.hashes.into(), seed, set_bits]);
        Ok(Self { bytes: bytes.freeze(), shape, seed, set_bits })
    }

    pub(crate) fn from_bytes(bytes: Bytes) -> Option<Self> {
        let [hash_id, bits, hashes, seed, set_bits, ..] = le::words::<8>(&bytes)?;
        let sized = bits > 0 && bits == (bytes.len() - HEADER_BYTES) as u64 * 8 && set_bits <= bits;
        let shape = Shape { bits, hashes: hashes as u32 };
        (hash_id == HASH_ID && sized && (1..=MAX_HASHES.into()).contains(&hashes)).then_some(Self {
            bytes,
            shape,
            seed,
            set_bits,
        })
    }

    pub(crate) fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    /// A copy that shares no memory with this one.
    pub(crate) fn detached(&self) -> io::Result<Self> {
        let mut copy = Buffer::zeroed(self.bytes.len())?;
        copy.copy_from_slice(&self.bytes);
        Ok(Self { bytes: copy.freeze(), ..*self })
    }

    /// The number of bits, m.
    pub fn bits(&self) -> u64 {
        self.shape.bits
    }

    /// The number of bits that a key sets, k.
    pub fn hashes(&self) -> u32 {
        self.shape.hashes
    }

    /// The chance that an absent key passes, from the share of bits actually set.
    pub fn expected_rate(&self) -> f64 {
        self.shape.rate_at_share(self.set_bits as f64 / self.shape.bits as f64)
    }

    /// False if `key` is certainly absent.
    pub fn may_contain(&self, key: &[u8]) -> bool {
        let mut probe = Probe::new(key, self.seed);
        (0..self.shape.hashes).all(|_| is_set(&self.bytes[HEADER_BYTES..], probe.next(self.shape.bits)))
    }

    /// [`may_contain`](Self::may_contain) for each of `keys`, with their cache misses overlapped.
    pub fn may_contain_batch<K: AsRef<[u8]>>(&self, keys: &[K]) -> Vec<bool> {
        accelerated(
            #[inline(always)]
            || self.may_contain_batch_portable(keys),
        )
    }

    /// Memory bandwidth is the limit, so this fetches as few bits as it can: one at a time for every
    /// key still in the running, until few absent ones are left, and then all the rest at once. No
    /// branch depends on a bit.
    #[inline(always)]
    pub(super) fn may_contain_batch_portable<K: AsRef<[u8]>>(&self, keys: &[K]) -> Vec<bool> {
        let (bits, size) = (&self.bytes[HEADER_BYTES..], self.shape.bits);
        let rounds = (self.shape.hashes as usize - 1).min(SINGLE_ROUNDS);
        let rest = self.shape.hashes as usize - rounds;
        let mut answers = vec![false; keys.len()];
        let (mut probes, mut running) = ([Probe::default(); GROUP], [0; GROUP]);
        let mut positions = vec![0; GROUP.min(keys.len()) * rest];
        for (keys, answers) in keys.chunks(GROUP).zip(answers.chunks_mut(GROUP)) {
            let mut count = keys.len();
            for (index, key) in keys.iter().enumerate() {
                (probes[index], running[index]) = (Probe::new(key.as_ref(), self.seed), index);
                if rounds > 0 {
                    positions[index] = probes[index].fetch(bits, size);
                }
            }
            for round in 1..=rounds {
                for (at, &position) in positions[..std::mem::take(&mut count)].iter().enumerate() {
                    running[count % GROUP] = running[at % GROUP];
                    count += usize::from(is_set(bits, position));
                }
                if round < rounds {
                    for (&index, position) in running[..count].iter().zip(&mut positions) {
                        *position = probes[index % GROUP].fetch(bits, size);
                    }
                }
            }
            for (&index, positions) in running[..count].iter().zip(positions.chunks_exact_mut(rest)) {
                let mut probe = probes[index];
                positions.fill_with(|| probe.fetch(bits, size));
            }
            for (&index, positions) in running[..count].iter().zip(positions.chunks_exact(rest)) {
                answers[index] = are_set(bits, positions);
            }
        }
        answers
    }
}

impl fmt::Debug for Filter {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Filter").field("shape", &self.shape).finish_non_exhaustive()
    }
}

#[inline(always)]
fn is_set(bits: &[u8], position: usize) -> bool {
    bits[position / 8] >> (position % 8) & 1 == 1
}

#[inline(always)]
fn are_set(bits: &[u8], positions: &[usize]) -> bool {
    positions.iter().fold(1, |all, &position| all & u32::from(bits[position / 8]) >> (position % 8)) == 1
}

/// Each position is prefetched, and set a ring's length later.
#[inline(always)]
pub(super) fn set_bits(bits: &mut [u8], keys: &[&[u8]], shape: Shape, seed: u64) {
    const RING: usize = 64;
    let (mut ring, mut at) = ([(0, 0u8); RING], 0);
    for key in keys {
        let mut probe = Probe::new(key, seed);
        for _ in 0..shape.hashes {
            let position = probe.next(shape.bits);
            prefetch(bits, position / 8);
            let (byte, mask) = std::mem::replace(&mut ring[at % RING], (position / 8, 1 << (position % 8)));
            bits[byte] |= mask;
            at += 1;
        }
    }
    for (byte, mask) in ring {
        bits[byte] |= mask;
    }
}

fn count_ones(bytes: &[u8]) -> u64 {
    bytes.as_chunks().0.iter().map(|&word| u64::from(u64::from_le_bytes(word).count_ones())).sum()
}
