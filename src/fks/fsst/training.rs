//! Choosing the symbols for a sample of texts.
//!
//! Each round codes the sample with the previous round's symbols. The candidates for the next table
//! are those symbols, and each pair of them that occurred side by side. Candidates are ranked by
//! the bytes that they would cover.

use std::cmp::Reverse;
use std::collections::HashMap;

use super::encoder::{LONG_BYTES, SLOTS, slot};
use super::{ESCAPE, Encoder, MAX_SYMBOL_BYTES, MAX_SYMBOLS, Symbol, Symbols};
use crate::sys::give_way;

/// The share of the sample that each round sees, in eighths. Early rounds need only the commonest pairs.
const ROUNDS: [usize; 7] = [1, 1, 2, 3, 4, 8, 8];
/// The number of units. A unit is a code, or 256 plus a byte.
const UNITS: usize = 512;
/// Single bytes are favoured. A byte with no symbol costs two bytes, and rules out the fast way of decoding.
const SINGLE_WEIGHT: u64 = 8;

pub(crate) fn train(sample: &[&[u8]]) -> Symbols {
    let mut symbols = Symbols::new([]);
    for (round, eighths) in ROUNDS.into_iter().enumerate() {
        let counts = Counts::of(&sample[..(sample.len() * eighths).div_ceil(8)], &symbols);
        symbols = choose(counts.gains(&symbols, round + 1 < ROUNDS.len()));
    }
    symbols
}

/// How often each unit occurs, and how often each unit follows each other unit.
struct Counts {
    units: [u32; UNITS],
    pairs: Vec<[u32; UNITS]>,
}

impl Counts {
    fn of(sample: &[&[u8]], symbols: &Symbols) -> Self {
        let encoder = Encoder::new(symbols);
        let mut counts = Self { units: [0; UNITS], pairs: vec![[0; UNITS]; UNITS] };
        for text in sample {
            give_way();
            let mut before: Option<usize> = None;
            encoder.parse(text, |found, byte| {
                let first_byte = 256 + usize::from(byte);
                let unit = if found.code == ESCAPE { first_byte } else { found.code.into() };
                // A symbol may also grow by just one byte.
                for unit in [unit].into_iter().chain((found.len > 1).then_some(first_byte)) {
                    counts.units[unit] += 1;
                    before.inspect(|&before| counts.pairs[before][unit] += 1);
                }
                before = Some(unit);
            });
        }
        counts
    }

    /// The gain of each candidate symbol. With `join`, the candidates include each pair of units
    /// joined together.
    fn gains(&self, symbols: &Symbols, join: bool) -> HashMap<Symbol, u64> {
        let symbol =
            |unit: usize| if unit < 256 { symbols.get(unit as u8) } else { Symbol::of_byte(unit as u8) };
        let mut gains = HashMap::new();
        let mut add = |symbol: Symbol, count: u32| {
            let weight = if symbol.len == 1 { SINGLE_WEIGHT } else { symbol.len as u64 };
            *gains.entry(symbol).or_default() += weight * u64::from(count);
        };
        for unit in (0..UNITS).filter(|&unit| self.units[unit] > 0) {
            give_way();
            let first = symbol(unit);
            add(first, self.units[unit]);
            if join && first.len < MAX_SYMBOL_BYTES {
                for (next, &count) in self.pairs[unit].iter().enumerate().filter(|&(_, &count)| count > 1) {
                    let second = symbol(next);
                    let len = MAX_SYMBOL_BYTES.min(first.len + second.len);
                    add(Symbol { word: first.word | second.word << (8 * first.len), len }, count);
                }
            }
        }
        gains
    }
}

/// Picks the symbols with the highest gains, and skips a long symbol whose slot in the encoder is taken.
fn choose(gains: HashMap<Symbol, u64>) -> Symbols {
    let mut ranked: Vec<_> = gains.into_iter().map(|(symbol, gain)| (Reverse(gain), symbol)).collect();
    ranked.sort_unstable();
    let mut is_taken = [false; SLOTS];
    let has_room = |symbol: &Symbol| {
        symbol.len < LONG_BYTES || !std::mem::replace(&mut is_taken[slot(symbol.word)], true)
    };
    Symbols::new(ranked.into_iter().map(|(_, symbol)| symbol).filter(has_room).take(MAX_SYMBOLS))
}
