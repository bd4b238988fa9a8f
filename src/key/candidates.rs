//! The entries that could match some keys: each key, and its parents or networks at a set's levels.

use wide::u8x32;

use super::{KeyType, Levels, Network, find_wider};
use crate::sys::accelerated;

/// How many bytes of a name are searched for dots at once.
const WINDOW: usize = 64;

/// The candidate entries of some keys. One key's candidates are consecutive, with the least specific first.
#[derive(Default)]
pub(crate) struct Candidates {
    bytes: Vec<u8>,
    spans: Vec<Span>,
}

#[derive(Clone, Copy)]
struct Span {
    start: usize,
    end: usize,
    /// The position of the candidate's key.
    owner: usize,
}

impl Candidates {
    /// Replaces the candidates with the candidates of `keys`. The keys must be canonical.
    pub(crate) fn fill(&mut self, keys: &[&[u8]], key_type: KeyType, levels: &Levels) {
        self.clear();
        if key_type == KeyType::Domain {
            return accelerated(
                #[inline(always)]
                || self.add_names(keys, levels),
            );
        }
        for (owner, key) in keys.iter().enumerate().filter(|(_, key)| !key.is_empty()) {
            match key_type {
                KeyType::Ip if let Some(address) = Network::from_bytes(key) => {
                    self.add_networks(address, owner, levels)
                }
                _ => self.add_wider(key, key_type, owner, levels),
            }
            // A URL with no query is itself a pattern.
            if levels.join(Levels::of_entry(key, key_type)) == *levels {
                self.add(owner, |bytes| bytes.extend_from_slice(key));
            }
        }
    }

    pub(crate) fn clear(&mut self) {
        self.bytes.clear();
        self.spans.clear();
    }

    /// The candidates, in canonical bytes.
    pub(crate) fn entries(&self) -> impl DoubleEndedIterator<Item = &[u8]> {
        self.spans.iter().map(|span| &self.bytes[span.start..span.end])
    }

    /// For each entry, the position of its key.
    pub(crate) fn owners(&self) -> impl Iterator<Item = usize> {
        self.spans.iter().map(|span| span.owner)
    }

    /// Adds a candidate of the key at position `owner`.
    #[inline(always)]
    pub(crate) fn add(&mut self, owner: usize, write: impl FnOnce(&mut Vec<u8>)) {
        let start = self.bytes.len();
        write(&mut self.bytes);
        self.spans.push(Span { start, end: self.bytes.len(), owner });
    }

    fn add_wider(&mut self, key: &[u8], key_type: KeyType, owner: usize, levels: &Levels) {
        let first = self.spans.len();
        find_wider(key, key_type, levels, |entry| {
            self.add(owner, |bytes| bytes.extend_from_slice(entry));
            None::<()>
        });
        self.spans[first..].reverse();
    }

    fn add_networks(&mut self, address: Network, owner: usize, levels: &Levels) {
        let mut lengths = levels.masks()[address.family as usize] & u128::MAX >> (128 - address.length);
        while lengths != 0 {
            self.add(owner, |bytes| address.widened(lengths.trailing_zeros()).append_bytes(bytes));
            lengths &= lengths - 1;
        }
    }

    /// One copy of a name, after a dot, holds the name itself and every `.parent`.
    #[inline(always)]
    fn add_names(&mut self, names: &[&[u8]], levels: &Levels) {
        self.bytes.resize(WINDOW, 0);
        for name in names {
            self.bytes.push(b'.');
            self.bytes.extend_from_slice(name);
        }
        let mut end = WINDOW;
        for (owner, name) in names.iter().enumerate() {
            let start = end;
            end += 1 + name.len();
            if !name.is_empty() {
                self.add_parents(Span { start, end, owner }, levels);
            }
            if !name.is_empty() && levels.has_keys() {
                self.spans.push(Span { start: start + 1, end, owner });
            }
        }
    }

    /// Adds a name's parents. The branch predictor cannot guess how many labels a name has. So every name
    /// goes through all of the set's depths, and arithmetic takes back a candidate that the name lacks.
    #[inline(always)]
    fn add_parents(&mut self, name: Span, levels: &Levels) {
        let [mut with_name, mut below_name] = levels.masks().map(|mask| mask >> 1);
        let mut window_end = name.end;
        let mut dots = self.dots(name.start, window_end);
        while with_name | below_name != 0 {
            while window_end - name.start > WINDOW && dots == 0 {
                window_end -= WINDOW;
                dots = self.dots(name.start, window_end);
            }
            let dot = window_end - 1 - (dots | 1).leading_zeros() as usize;
            if with_name & 1 == 1 {
                self.spans.push(Span { start: dot, ..name });
                self.spans.truncate(self.spans.len() - usize::from(dots == 0));
            }
            if below_name & 1 == 1 && dots != 0 && dot > name.start {
                self.add(name.owner, |bytes| {
                    bytes.push(b'*');
                    bytes.extend_from_within(dot..name.end);
                });
            }
            dots &= !(1 << (dots | 1).ilog2());
            with_name >>= 1;
            below_name >>= 1;
        }
    }

    /// A bit for each dot in the window before `end`, and at or after `start`.
    #[inline(always)]
    fn dots(&self, start: usize, end: usize) -> u64 {
        let (halves, _) = self.bytes[end - WINDOW..end].as_chunks();
        let [low, high] =
            [0, 1].map(|half| u8x32::from(halves[half]).simd_eq(u8x32::splat(b'.')).to_bitmask());
        (u64::from(low) | u64::from(high) << 32) & u64::MAX << WINDOW.saturating_sub(end - start)
    }
}
