//! Many lookups at once, as a pipeline.
//!
//! Two bits settle three absent keys in four, so only the keys that pass both bits fetch the rest.
//! The stages work on different groups of keys, so that one group's hashing hides another's cache
//! misses. No branch depends on a bit.

use super::Shape;
use super::probe::Probe;
use crate::sys::{prefetch, prefetch_later_key};

const GROUP: usize = 64;
pub(super) const FIRST_BITS: usize = 2;
/// How many bits a key sets at the default δ.
const USUAL_HASHES: u32 = 7;

#[derive(Clone, Copy)]
struct Bits<'a> {
    words: &'a [[u8; 8]],
    count: u64,
    /// How many bits a key has after its first [`FIRST_BITS`].
    later: usize,
}

impl Bits<'_> {
    /// Fills `positions` with the probe's next positions, and starts loading their bits.
    #[inline(always)]
    fn fetch(self, probe: &mut Probe, positions: &mut [usize]) {
        for position in positions {
            *position = probe.next(self.count);
            prefetch(self.words.as_flattened(), *position / 8);
        }
    }

    #[inline(always)]
    fn are_set(self, positions: &[usize]) -> bool {
        let word = |position: usize| u64::from_le_bytes(self.words[position / 64]);
        positions.iter().fold(1, |all, &position| all & word(position) >> (position % 64)) == 1
    }
}

/// The state of one group of keys as it passes through the stages.
struct Flight {
    hashed: [(Probe, [usize; FIRST_BITS]); GROUP],
    /// The positions in the group of the keys whose first bits are set.
    candidates: [usize; GROUP],
    count: usize,
    /// The other positions of each candidate, end to end.
    later: Vec<usize>,
}

/// Whether the pipeline can serve a filter. The filter must have more than [`FIRST_BITS`] hashes.
/// It must also consist of whole words, as every filter that memberd builds does.
pub(super) fn suits(shape: Shape) -> bool {
    shape.hashes as usize > FIRST_BITS && shape.bits.is_multiple_of(64)
}

#[inline(always)]
pub(super) fn may_contain<K: AsRef<[u8]>>(bits: &[u8], shape: Shape, seed: u64, keys: &[K]) -> Vec<bool> {
    if shape.hashes == USUAL_HASHES {
        pipeline::<true, K>(bits, shape, seed, keys)
    } else {
        pipeline::<false, K>(bits, shape, seed, keys)
    }
}

/// The pipeline. `IS_USUAL` compiles a copy for the usual filter, in which the loops over a key's
/// bits are unrolled.
#[inline(always)]
fn pipeline<const IS_USUAL: bool, K: AsRef<[u8]>>(
    bits: &[u8],
    shape: Shape,
    seed: u64,
    keys: &[K],
) -> Vec<bool> {
    let hashes = if IS_USUAL { USUAL_HASHES } else { shape.hashes };
    let bits = Bits { words: bits.as_chunks().0, count: shape.bits, later: hashes as usize - FIRST_BITS };
    let mut answers = vec![false; keys.len()];
    let mut flights = [(); 2].map(|()| Flight {
        hashed: [Default::default(); GROUP],
        candidates: [0; GROUP],
        count: 0,
        later: vec![0; GROUP.min(keys.len()) * bits.later],
    });
    let groups = keys.len().div_ceil(GROUP);
    let span = |group: usize| group * GROUP..keys.len().min(group * GROUP + GROUP);
    for step in 0..groups + 2 {
        let in_stage = |stage: usize| step.checked_sub(stage).filter(|&group| group < groups);
        // The first and the last stage use different fields, and so can share a flight.
        if let Some(group) = in_stage(0) {
            flights[group % 2].hash(bits, seed, &keys[span(group).start..]);
        }
        if let Some(group) = in_stage(2) {
            flights[group % 2].answer(bits, &mut answers[span(group)]);
        }
        if let Some(group) = in_stage(1) {
            flights[group % 2].sift(bits, span(group).len());
        }
    }
    answers
}

impl Flight {
    /// Hashes the first group of `keys`. Two short loops overlap their keys' work better than one long loop.
    #[inline(always)]
    fn hash<K: AsRef<[u8]>>(&mut self, bits: Bits<'_>, seed: u64, keys: &[K]) {
        for (index, (key, (probe, _))) in keys.iter().zip(&mut self.hashed).enumerate() {
            prefetch_later_key(keys, index);
            *probe = Probe::new(key.as_ref(), seed);
        }
        for (rest, first) in &mut self.hashed[..keys.len().min(GROUP)] {
            let mut probe = *rest;
            bits.fetch(&mut probe, first);
            *rest = probe;
        }
    }

    #[inline(always)]
    fn sift(&mut self, bits: Bits<'_>, keys: usize) {
        let mut count = 0;
        for (position, (_, first)) in self.hashed[..keys].iter().enumerate() {
            self.candidates[count % GROUP] = position;
            count += usize::from(bits.are_set(first));
        }
        self.count = count;
        for (&position, later) in self.candidates[..count].iter().zip(self.later.chunks_exact_mut(bits.later))
        {
            let mut probe = self.hashed[position % GROUP].0;
            bits.fetch(&mut probe, later);
        }
    }

    #[inline(always)]
    fn answer(&self, bits: Bits<'_>, answers: &mut [bool]) {
        for (&position, later) in
            self.candidates[..self.count].iter().zip(self.later.chunks_exact(bits.later))
        {
            answers[position] = bits.are_set(later);
        }
    }
}
