//! From text to codes, by taking the longest symbol at each place.

use std::hint::select_unpredictable;
use std::ops::Range;

use super::{ESCAPE, Symbol, Symbols, first_word};
use crate::runs::Run;

const GROUP: usize = 128;
const SLOT_BITS: u32 = 11;
pub(super) const SLOTS: usize = 1 << SLOT_BITS;
/// A symbol of at least this length is found by hash. Shorter symbols are indexed directly by their bytes.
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
    /// How many bits of a word lie beyond the symbol.
    spare_bits: u8,
    found: Match,
}

/// Codes text with one table of symbols. If long symbols share a [`slot`], the encoder finds only
/// one of them.
pub(crate) struct Encoder {
    long: Box<[Long; SLOTS]>,
    /// The best short match for each pair of next bytes. `singles` has the match for a text's last byte.
    pairs: Box<[Match; 1 << 16]>,
    singles: [Match; 256],
}

/// The slot of a long symbol that starts with the same bytes as `word`.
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
        // This entry marks an unused slot. It matches nothing, since no word equals 1 after a shift
        // to the left.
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

    /// The codes of each key of `run`.
    ///
    /// A key's next match depends on its previous match, so the keys of a group take turns, one
    /// match at a time.
    #[inline(always)]
    pub(crate) fn encode(&self, run: &Run<'_>) -> Run<'static> {
        let text = &*run.bytes;
        let mut room = 0;
        let start_of = |key: &Range<usize>| {
            let start = room;
            room += 2 * key.len();
            start..start
        };
        let mut spans: Vec<_> = run.spans.iter().map(start_of).collect();
        let mut codes = vec![0; room];
        for (keys, spans) in run.spans.chunks(GROUP).zip(spans.chunks_mut(GROUP)) {
            // For each key that has text left: its position in the group, and the start and end of that text.
            let mut open = [(0, 0, 0); GROUP];
            let mut count = 0;
            for (position, key) in keys.iter().enumerate() {
                open[count] = (position, key.start, key.end);
                count += usize::from(!key.is_empty());
            }
            while count > 0 {
                for turn in 0..std::mem::take(&mut count) {
                    let (position, at, end) = open[turn % GROUP];
                    let word = first_word(&text[at..]);
                    let found = self.find(word, end - at);
                    let span = &mut spans[position];
                    codes[span.end..][..2].copy_from_slice(&[found.code, word as u8]);
                    span.end += 1 + usize::from(found.code == ESCAPE);
                    let at = at + usize::from(found.len);
                    open[count % GROUP] = (position, at, end);
                    count += usize::from(at < end);
                }
            }
        }
        Run { bytes: codes.into(), spans, first: 0 }
    }

    /// Calls `take` with each match of `text`, and its first byte.
    pub(super) fn parse(&self, mut text: &[u8], mut take: impl FnMut(Match, u8)) {
        while let Some(&byte) = text.first() {
            let found = self.find(first_word(text), text.len());
            take(found, byte);
            text = &text[found.len.into()..];
        }
    }

    /// The best match for the start of `word`. Only the first `left` bytes of `word` are text.
    #[inline(always)]
    fn find(&self, word: u64, left: usize) -> Match {
        let long = self.long[slot(word)];
        let is_long = (word << long.spare_bits == long.word) & (usize::from(long.found.len) <= left);
        let short = select_unpredictable(
            left > 1,
            self.pairs[word as u16 as usize],
            self.singles[word as u8 as usize],
        );
        select_unpredictable(is_long, long.found, short)
    }
}
