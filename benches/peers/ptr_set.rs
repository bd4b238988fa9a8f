//! An exact set made of ptr_hash's fastest variant and the keys, with every miss prefetched.

use std::hash::{BuildHasher, Hash};

use ptr_hash::hash::KeyHasher;
use ptr_hash::{FastPtrHash, PtrHashParams};

const GROUP: usize = 64;

/// ptr_hash's own choice for strings, gxhash, does not compile without special flags.
#[derive(Clone)]
struct Fold;

impl<K: Hash + Send + Sync + ?Sized> KeyHasher<K> for Fold {
    type H = u64;

    #[inline(always)]
    fn hash(key: &K, seed: u64) -> u64 {
        foldhash::quality::FixedState::with_seed(seed).hash_one(key)
    }
}

pub(crate) struct PtrSet<'a> {
    function: FastPtrHash<Fold, &'a [u8]>,
    /// Empty when all keys are `width` bytes long.
    starts: Vec<u32>,
    width: usize,
    bytes: Vec<u8>,
}

impl<'a> PtrSet<'a> {
    pub(crate) fn new(keys: &[&'a [u8]]) -> Self {
        let function = FastPtrHash::<Fold, &[u8]>::new(keys, PtrHashParams::default());
        let width = keys[0].len();
        let is_fixed = keys.iter().all(|key| key.len() == width);
        // A vacant slot of fixed width holds a key that hashes elsewhere, and so never matches.
        let mut slots: Vec<&[u8]> = vec![if is_fixed { keys[0] } else { &[] }; function.max_index()];
        for key in keys {
            slots[function.index(key)] = key;
        }
        let ends = slots.iter().scan(0, |end, key| {
            *end += key.len() as u32;
            Some(*end)
        });
        let starts = if is_fixed { Vec::new() } else { [0].into_iter().chain(ends).collect() };
        Self { function, starts, width, bytes: slots.concat() }
    }

    pub(crate) fn size_bytes(&self) -> usize {
        let (pilots, remap) = self.function.bits_per_element();
        self.bytes.len()
            + 4 * self.starts.len()
            + ((pilots + remap) * self.function.n() as f64 / 8.0) as usize
    }

    #[inline]
    fn place(&self, slot: usize) -> (usize, usize) {
        if self.starts.is_empty() {
            (slot * self.width, self.width)
        } else {
            (self.starts[slot] as usize, (self.starts[slot + 1] - self.starts[slot]) as usize)
        }
    }

    pub(crate) fn contains(&self, key: &'a [u8]) -> bool {
        let (start, len) = self.place(self.function.index(&key));
        &self.bytes[start..start + len] == key
    }

    pub(crate) fn contains_batch(&self, keys: &[&'a [u8]]) -> Vec<bool> {
        let mut slots = Vec::with_capacity(keys.len());
        self.function.index_stream::<32, _>(keys).for_each(|slot| slots.push(slot));
        let mut answers = vec![false; keys.len()];
        let mut candidates = [(0, 0); GROUP];
        for ((keys, slots), answers) in
            keys.chunks(GROUP).zip(slots.chunks(GROUP)).zip(answers.chunks_mut(GROUP))
        {
            if !self.starts.is_empty() {
                slots.iter().for_each(|&slot| prefetch(&self.starts, slot));
            }
            // A key of another length needs no second miss.
            let mut count = 0;
            for (position, (key, &slot)) in keys.iter().zip(slots).enumerate() {
                let (start, len) = self.place(slot);
                candidates[count] = (position, start);
                count += usize::from(len == key.len());
            }
            for &(position, start) in &candidates[..count] {
                prefetch(&self.bytes, start);
                prefetch(&self.bytes, start + keys[position].len() - 1);
            }
            for &(position, start) in &candidates[..count] {
                answers[position] = &self.bytes[start..][..keys[position].len()] == keys[position];
            }
        }
        answers
    }
}

/// The same hint as memberd's batches give, which keeps more misses in flight than the crate's.
#[inline(always)]
#[allow(unsafe_code)]
pub(crate) fn prefetch<T>(items: &[T], index: usize) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch reads nothing and never faults, and SSE is part of x86-64.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
        _mm_prefetch(items.as_ptr().wrapping_add(index).cast(), _MM_HINT_T1);
    }
    #[cfg(not(target_arch = "x86_64"))]
    prefetch_index::prefetch_index(items, index);
}
