//! Short strings coded one by one with a shared table of symbols, after Boncz, Neumann and Leis's FSST.
//!
//! A code is one byte. It stands for a symbol of one to eight bytes, or it is the escape, and the next
//! byte stands for itself. So any string can be coded, and each is decoded without its neighbours.

mod encoder;
mod symbols;
#[cfg(test)]
mod tests;
mod training;

pub(super) use encoder::Encoder;
pub(super) use symbols::{Scratch, Symbols};
pub(super) use training::train;

const ESCAPE: u8 = u8::MAX;
const MAX_SYMBOLS: usize = ESCAPE as usize;
const MAX_SYMBOL_BYTES: usize = 8;

/// A symbol's bytes as a little-endian number, and their count.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Symbol {
    word: u64,
    len: usize,
}

impl Symbol {
    fn of_byte(byte: u8) -> Self {
        Self { word: byte.into(), len: 1 }
    }

    /// The bits of a word that the symbol fills.
    #[inline(always)]
    fn mask(self) -> u64 {
        u64::MAX.unbounded_shr(64 - 8 * self.len as u32)
    }
}

/// The first eight of `bytes` as a word, padded with zeros.
#[inline(always)]
fn first_word(bytes: &[u8]) -> u64 {
    match bytes.first_chunk() {
        Some(&word) => u64::from_le_bytes(word),
        None => bytes.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte)),
    }
}
