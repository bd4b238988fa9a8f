//! From text to codes, by taking the longest symbol at each place.

use std::hint::select_unpredictable;

use super::{ESCAPE, Symbol, Symbols, first_word};

const SLOT_BITS: u32 = 11;
pub(super) const SLOTS: usize = 1 << SLOT_BITS;
/// Shorter symbols are found by their bytes alone.
pub(super) const LONG_BYTES: usize = 3;

/// A code, and how many bytes of text it takes.
#[derive(Clone, Copy)]
pub(super) struct Match {
    pub(super) code: u8,
    pub(super) len: u8,
}

#[derive(Clone, Copy)]
struct Long {
    word: u64,
    /// How many bits of a word lie beyond it.
    spare_bits: u8,
    found: Match,
}

/// It finds only one of the long symbols that share a [`slot`].
pub(crate) struct Encoder {
    long: Box<[Long; SLOTS]>,
    /// The best for each next two bytes, and for each last byte.
    pairs: Box<[Match; 1 << 16]>,
    singles: [Match; 256],
}

/// Where a long symbol that starts as `word` does is kept.
#[inline(always)]
pub(super) fn slot(word: u64) -> usize {
    ((word << 40).wrapping_mul(0x9e_3779) >> (64 - SLOT_BITS)) as usize
}

impl Encoder {
    pub(crate) fn new(symbols: &Symbols) -> Self {
        let escape = Match { code: ESCAPE, len: 1 };
        let coded = || {
            symbols
                .iter()
                .zip(0..ESCAPE)
                .map(|(symbol, code)| (symbol, Match { code, len: symbol.len as u8 }))
        };
        let mut singles = [escape; 256];
        for (symbol, found) in coded().filter(|(symbol, _)| symbol.len == 1) {
            singles[symbol.word as usize] = found;
        }
        // No word is 1 after its low bits have been shifted out.
        let unused = Long { word: 1, spare_bits: 8, found: escape };
        let mut encoder = Self {
            long: Box::new([unused; SLOTS]),
            pairs: Box::new(std::array::from_fn(|pair| singles[pair % 256])),
            singles,
        };
        for (Symbol { word, len }, found) in coded() {
            let spare_bits = 64 - 8 * len as u8;
            match len {
                2 => encoder.pairs[word as usize] = found,
                LONG_BYTES.. => {
                    encoder.long[slot(word)] = Long { word: word << spare_bits, spare_bits, found }
                }
                _ => {}
            }
        }
        encoder
    }

    /// Writes the codes of `text` at the start of `codes`, which is at least twice as long, and counts them.
    #[inline(always)]
    pub(crate) fn encode(&self, text: &[u8], codes: &mut [u8]) -> usize {
        let mut count = 0;
        self.parse(text, |found, byte| {
            codes[count..count + 2].copy_from_slice(&[found.code, byte]);
            count += 1 + usize::from(found.code == ESCAPE);
        });
        count
    }

    /// Calls `take` with each match, and its first byte.
    #[inline(always)]
    pub(super) fn parse(&self, text: &[u8], mut take: impl FnMut(Match, u8)) {
        let last = text.len().saturating_sub(8);
        let mut at = 0;
        while at < text.len() {
            let word = first_word(&text[at.min(last)..]) >> (8 * at.saturating_sub(last));
            let left = text.len() - at;
            let long = self.long[slot(word)];
            let is_long = (word << long.spare_bits == long.word) & (usize::from(long.found.len) <= left);
            let short = select_unpredictable(
                left > 1,
                self.pairs[word as u16 as usize],
                self.singles[word as u8 as usize],
            );
            let found = select_unpredictable(is_long, long.found, short);
            take(found, word as u8);
            at += usize::from(found.len);
        }
    }
}
