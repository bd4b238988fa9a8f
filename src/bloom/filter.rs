//! Building and probing a filter's bytes: a header, then the bits.

use std::sync::Mutex;
use std::{fmt, io};

use bytes::Bytes;
use rayon::prelude::*;

use super::batch;
use super::probe::Probe;
use super::sizing::{Delta, MAX_HASHES, Shape};
use crate::le;
use crate::runs::KeyRuns;
use crate::sys::{Backing, Buffer, accelerated, give_way, prefetch, request_pages};

const HEADER_BYTES: usize = 64;
/// Names the function of [`Probe`] in a stored filter.
const HASH_ID: u64 = 1;
/// How much of a filter a build goes through before it lets lookups in.
const PIECE_BYTES: usize = 1 << 18;

/// An immutable Bloom filter. Clones share their memory.
#[derive(Clone)]
pub struct Filter {
    bytes: Bytes,
    backing: Backing,
    shape: Shape,
    seed: u64,
    set_bits: u64,
}

/// How many copies of the bits a build fills at once. A copy for each thread is faster than atomic
/// writes to one copy.
pub(crate) fn build_copies() -> usize {
    rayon::current_num_threads().min(4)
}

impl Filter {
    /// A filter whose actual false-positive rate is at most `delta`.
    pub(crate) fn of_keys(keys: &impl KeyRuns, delta: Delta, seed: u64) -> io::Result<Self> {
        Self::grow_to_rate(keys, Shape::for_rate(keys.key_count(), delta), delta, seed)
    }

    pub(super) fn grow_to_rate(
        keys: &impl KeyRuns,
        mut shape: Shape,
        delta: Delta,
        seed: u64,
    ) -> io::Result<Self> {
        loop {
            let filter = Self::with_shape(keys, shape, seed)?;
            if filter.expected_rate() <= delta.get() {
                return Ok(filter);
            }
            shape = shape.grown();
        }
    }

    pub(crate) fn with_shape(keys: &impl KeyRuns, shape: Shape, seed: u64) -> io::Result<Self> {
        let size = HEADER_BYTES + (shape.bits / 8) as usize;
        let copies: Vec<_> =
            (0..build_copies()).map(|_| Buffer::zeroed(size).map(Mutex::new)).collect::<io::Result<_>>()?;
        keys.par_runs().for_each(|run| {
            let keys = run.keys();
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
        Ok(Self { backing: Backing::of(&bytes), bytes: bytes.freeze(), shape, seed, set_bits })
    }

    pub(crate) fn from_bytes(bytes: Bytes) -> Option<Self> {
        let backing = Backing::of(&bytes);
        let [hash_id, bits, hashes, seed, set_bits, ..] =
            le::words::<8>(&backing.read(bytes.get(..HEADER_BYTES)?))?;
        let sized = bits > 0 && bits == (bytes.len() - HEADER_BYTES) as u64 * 8 && set_bits <= bits;
        let shape = Shape { bits, hashes: hashes as u32 };
        (hash_id == HASH_ID && sized && (1..=MAX_HASHES.into()).contains(&hashes)).then_some(Self {
            bytes,
            backing,
            shape,
            seed,
            set_bits,
        })
    }

    pub(crate) fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    pub(crate) fn seed(&self) -> u64 {
        self.seed
    }

    /// A copy that keeps no other memory from being freed. A filter on disk holds no memory, so it
    /// is only cloned.
    pub(crate) fn detached(&self) -> io::Result<Self> {
        if self.backing.is_file() {
            return Ok(self.clone());
        }
        let mut copy = Buffer::zeroed(self.bytes.len())?;
        copy.copy_from_slice(&self.bytes);
        Ok(Self { bytes: copy.freeze(), ..self.clone() })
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
        let passes = || self.positions(key).all(|position| is_set(&self.bytes[HEADER_BYTES..], position));
        match self.backing.paging() {
            None => passes(),
            Some(paging) => paging.answer(&[key], |_| vec![passes()], |keys| self.request_pages(keys))[0],
        }
    }

    /// [`may_contain`](Self::may_contain) for each of `keys`, with their cache misses overlapped.
    pub fn may_contain_batch<K: AsRef<[u8]>>(&self, keys: &[K]) -> Vec<bool> {
        match self.backing.paging() {
            None => self.probe_batch(keys),
            Some(paging) => {
                paging.answer(keys, |keys| self.probe_batch(keys), |keys| self.request_pages(keys))
            }
        }
    }

    #[inline]
    fn positions<'a>(&'a self, key: &[u8]) -> impl Iterator<Item = usize> + use<'a> {
        let mut probe = Probe::new(key, self.seed);
        (0..self.shape.hashes).map(move |_| probe.next(self.shape.bits))
    }

    /// Requests the pages of every key's first bits before waiting for any. Then requests the other
    /// bits of the keys that pass.
    fn request_pages<K: AsRef<[u8]>>(&self, keys: &[K]) {
        let bits = &self.bytes[HEADER_BYTES..];
        let request = |position: usize| request_pages(&bits[position / 8..][..1]);
        let first = |key: &K| self.positions(key.as_ref()).take(batch::FIRST_BITS);
        keys.iter().flat_map(first).for_each(request);
        for key in keys.iter().filter(|key| first(key).all(|position| is_set(bits, position))) {
            self.positions(key.as_ref()).skip(batch::FIRST_BITS).for_each(request);
        }
    }

    fn probe_batch<K: AsRef<[u8]>>(&self, keys: &[K]) -> Vec<bool> {
        let bits = &self.bytes[HEADER_BYTES..];
        if batch::suits(self.shape) {
            return accelerated(
                #[inline(always)]
                || batch::may_contain(bits, self.shape, self.seed, keys),
            );
        }
        // Every bit is read, so that the processor can overlap the keys' misses by itself.
        let passes = |mut probe: Probe| {
            (0..self.shape.hashes).fold(true, |all, _| all & is_set(bits, probe.next(self.shape.bits)))
        };
        keys.iter().map(|key| passes(Probe::new(key.as_ref(), self.seed))).collect()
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

/// Sets the bits of `keys`. Each position is prefetched, and waits in a ring until it is set.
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
