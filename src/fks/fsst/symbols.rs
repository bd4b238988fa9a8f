//! A table of symbols: its stored form, and decoding with it.
//!
//! Every byte indexes the table, and no length in it is above eight. So no code, however damaged, leads
//! outside the table or the text.

use super::{ESCAPE, MAX_SYMBOL_BYTES, MAX_SYMBOLS, Symbol, first_word};

/// The most codes that [`Symbols::decode_short`] takes.
const SHORT_CODES: usize = 24;

/// Room for a short code's text. A word can be written at any offset that fits a byte.
pub(crate) struct Scratch([u8; 256 + MAX_SYMBOL_BYTES]);

impl Default for Scratch {
    #[inline(always)]
    fn default() -> Self {
        Self([0; _])
    }
}

/// The symbol of each code. The escape and the unused codes have the length 0.
pub(crate) struct Symbols {
    words: [u64; 256],
    lengths: [u8; 256],
}

impl Symbols {
    /// Makes a table of at most [`MAX_SYMBOLS`] symbols.
    pub(super) fn new(symbols: impl IntoIterator<Item = Symbol>) -> Self {
        let mut table = Self { words: [0; 256], lengths: [0; 256] };
        for (code, symbol) in symbols.into_iter().enumerate() {
            table.words[code] = symbol.word;
            table.lengths[code] = symbol.len as u8;
        }
        table
    }

    /// `bytes` are the symbols' words, and then their lengths.
    pub(crate) fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let count = bytes.len() / (MAX_SYMBOL_BYTES + 1);
        let (words, lengths) = bytes.split_at(count * MAX_SYMBOL_BYTES);
        let symbols = (words.as_chunks().0.iter().zip(lengths))
            .map(|(&word, &len)| Symbol { word: u64::from_le_bytes(word), len: len.into() });
        let is_valid = |symbol: Symbol| {
            (1..=MAX_SYMBOL_BYTES).contains(&symbol.len) && symbol.word & !symbol.mask() == 0
        };
        (count <= MAX_SYMBOLS && lengths.len() == count && symbols.clone().all(is_valid))
            .then(|| Self::new(symbols))
    }

    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        let words = self.iter().flat_map(|symbol| symbol.word.to_le_bytes());
        words.chain(self.iter().map(|symbol| symbol.len as u8)).collect()
    }

    /// The symbols, in the order of their codes.
    pub(super) fn iter(&self) -> impl Iterator<Item = Symbol> {
        (0..ESCAPE).map(|code| self.get(code)).take_while(|symbol| symbol.len > 0)
    }

    /// Appends the text of `codes`.
    #[inline]
    pub(crate) fn decode(&self, codes: &[u8], text: &mut Vec<u8>) {
        for symbol in self.read(codes) {
            text.extend_from_slice(&symbol.word.to_le_bytes());
            text.truncate(text.len() - MAX_SYMBOL_BYTES + symbol.len);
        }
    }

    /// Whether `text` is the text of `codes`. It stops at the first difference.
    pub(crate) fn spells(&self, codes: &[u8], mut text: &[u8]) -> bool {
        let mut is_next = |symbol: Symbol| {
            first_word(text) & symbol.mask() == symbol.word && text.split_off(..symbol.len).is_some()
        };
        self.read(codes).all(&mut is_next) && text.is_empty()
    }

    /// Decodes the first `count` of `codes`, eight at a time, with no branch on any code. Returns
    /// `None` if the codes are too many, include an escape, or lie too near the end of `codes`.
    #[inline(always)]
    pub(crate) fn decode_short<'a>(
        &self,
        codes: &[u8],
        count: usize,
        text: &'a mut Scratch,
    ) -> Option<&'a [u8]> {
        const ONES: u64 = u64::MAX / 255;
        if count > SHORT_CODES {
            return None;
        }
        let mut len = 0u8;
        for (index, &word) in codes.as_chunks().0.get(..count.div_ceil(8))?.iter().enumerate() {
            let beyond = u64::MAX.unbounded_shl(8 * (count - 8 * index) as u32);
            let word = u64::from_le_bytes(word) & !beyond;
            if (!word).wrapping_sub(ONES) & word & ONES << 7 != 0 {
                return None;
            }
            for code in (word | beyond).to_le_bytes().map(usize::from) {
                text.0[len.into()..][..8].copy_from_slice(&self.words[code].to_le_bytes());
                len += self.lengths[code];
            }
        }
        Some(&text.0[..len.into()])
    }

    #[inline(always)]
    fn read(&self, codes: &[u8]) -> impl Iterator<Item = Symbol> {
        let mut codes = codes.iter().copied();
        std::iter::from_fn(move || match codes.next()? {
            ESCAPE => codes.next().map(Symbol::of_byte),
            code => Some(self.get(code)),
        })
    }

    #[inline(always)]
    pub(super) fn get(&self, code: u8) -> Symbol {
        Symbol { word: self.words[usize::from(code)], len: self.lengths[usize::from(code)].into() }
    }
}
