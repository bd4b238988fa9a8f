//! The keys under comparison, the universe that they come from, and keys that are not among them.

use rand::RngExt;
use rand::rngs::StdRng;
use rayon::prelude::*;

use crate::index::{Index, Layout};
use crate::key::{KeyType, int};
use crate::runs::{KeyRuns, Run};
use crate::sorted;

/// How keys stand for integers.
#[derive(Clone, Copy)]
pub(super) enum Numbering {
    Decimal,
    Ipv4,
    /// The canonical bytes of the key type `int`. Negative numbers do not count.
    Int,
}

impl Numbering {
    /// Only an integer's one plain spelling counts: `007` and `7` are different keys.
    pub(super) fn value(self, key: &[u8]) -> Option<u64> {
        match (self, key) {
            (Self::Decimal, [b'0'] | [b'1'..=b'9', ..]) => str::from_utf8(key).ok()?.parse().ok(),
            (Self::Decimal, _) => None,
            (Self::Ipv4, _) => Some(u32::from_be_bytes(key.try_into().ok()?).into()),
            (Self::Int, _) => int::from_bytes(key)?.try_into().ok(),
        }
    }

    fn key(self, value: u64) -> Vec<u8> {
        match self {
            Self::Decimal => value.to_string().into_bytes(),
            Self::Ipv4 => (value as u32).to_be_bytes().to_vec(),
            Self::Int => int::to_bytes(value.into()).to_vec(),
        }
    }
}

#[derive(Clone, Copy)]
pub(super) struct Integers {
    pub(super) numbering: Numbering,
    pub(super) least: u64,
    pub(super) greatest: u64,
}

pub(super) struct Keys<'a> {
    pub(super) index: &'a Index,
    /// Every key, or an even selection of them if there are too many to hold.
    pub(super) list: Vec<&'a [u8]>,
    pub(super) integers: Option<Integers>,
    pub(super) key_type: KeyType,
}

/// Every key, or an even selection of about `most`.
pub(super) fn select(keys: &impl KeyRuns, most: u64) -> Vec<Run<'static>> {
    let stride = keys.key_count().div_ceil(most).max(1) as usize;
    keys.par_runs().map(|run| run.iter().step_by(stride).collect()).collect()
}

impl<'a> Keys<'a> {
    /// Describes the keys of `index`. `selection` must be what [`select`] gave for them.
    pub(super) fn new(index: &'a Index, selection: &'a [Run<'_>], key_type: KeyType) -> Self {
        let list = selection.iter().flat_map(Run::iter).collect();
        let numbering = match key_type {
            KeyType::Ip => Numbering::Ipv4,
            KeyType::Int => Numbering::Int,
            _ => Numbering::Decimal,
        };
        let widen = |a: (u64, u64), b: (u64, u64)| Some((a.0.min(b.0), a.1.max(b.1)));
        let values = index.par_runs().flat_map_iter(|run| {
            run.iter().map(|key| numbering.value(key).map(|value| (value, value))).collect::<Vec<_>>()
        });
        let range = values.try_reduce_with(widen).flatten();
        let integers = range.map(|(least, greatest)| Integers { numbering, least, greatest });
        Self { index, list, integers, key_type }
    }

    pub(super) fn count(&self) -> f64 {
        self.index.len() as f64
    }

    pub(super) fn is_whole(&self) -> bool {
        self.list.len() as u64 == self.index.len()
    }

    /// Whether the sorted layout can hold the keys, if need be under the key type `int`.
    pub(super) fn have_one_width(&self) -> bool {
        let width = self.list.first().map_or(0, |key| key.len());
        let is_one_width = width <= sorted::MAX_KEY_BYTES && self.list.iter().all(|key| key.len() == width);
        (Layout::Sorted.check(self.key_type).is_ok() && is_one_width)
            || (self.key_type.is_text() && self.integers.is_some())
    }

    pub(super) fn mean_bits(&self) -> f64 {
        self.index.key_bytes() as f64 * 8.0 / self.count()
    }

    /// The size of the universe, as log₂. For integer keys, the universe runs from the least key to
    /// the greatest. For other keys, it is the byte strings of the mean length.
    pub(super) fn log2_universe(&self) -> f64 {
        let log2 = self
            .integers
            .map_or(self.mean_bits(), |range| ((range.greatest - range.least) as f64 + 1.0).log2());
        log2.max(self.count().log2())
    }

    /// Distinct near misses: integers in the gaps, keys of one width with another last byte, and real keys with a suffix.
    pub(super) fn absent(&self, count: usize, rng: &mut StdRng) -> Vec<Vec<u8>> {
        let mut absent: Vec<Vec<u8>> = Vec::new();
        if let Some(Integers { numbering, least, greatest }) = self.integers {
            absent.extend((0..count / 2).map(|_| numbering.key(rng.random_range(least..=greatest))));
        } else if self.have_one_width() {
            let changed = |key: &&[u8]| [&key[..key.len() - 1], &[rng.random()]].concat();
            absent.extend(self.list.iter().take(count).map(changed));
        }
        absent.sort();
        absent.dedup();
        let stems = self.list.iter().map(|key| &key[..key.len().min(64)]).cycle();
        absent.extend(
            stems
                .zip(absent.len()..count)
                .map(|(stem, serial)| [stem, format!("~{serial}").as_bytes()].concat()),
        );
        absent.retain(|key| !self.index.contains(key));
        rand::seq::SliceRandom::shuffle(&mut absent[..], rng);
        absent
    }
}
