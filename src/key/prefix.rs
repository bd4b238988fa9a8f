//! The five hex digits by which clients of Pwned Passwords ask for a hash.

use std::fmt;
use std::str::FromStr;

/// A key's first 20 bits.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Prefix(u32);

impl Prefix {
    pub(crate) const DIGITS: usize = 5;
    /// How many prefixes there are.
    pub(crate) const COUNT: usize = 1 << 20;

    pub(crate) fn all() -> impl Iterator<Item = Self> {
        (0..Self::COUNT as u32).map(Self)
    }

    pub(crate) fn of(key: &[u8]) -> Option<Self> {
        key.first_chunk()
            .map(|&[first, second, third]| Self(u32::from_be_bytes([0, first, second, third]) >> 4))
    }

    /// How many prefixes there are from this one to `last`, with both.
    pub(crate) fn count_through(self, last: Self) -> usize {
        (last.0 + 1).saturating_sub(self.0) as usize
    }

    /// The key of `width` bytes that has this prefix, and then the bits of `fill`.
    pub(crate) fn filled(self, fill: u8, width: usize) -> Vec<u8> {
        let [_, first, second, third] = (self.0 << 4).to_be_bytes();
        [first, second, third | fill & 15].into_iter().chain(std::iter::repeat(fill)).take(width).collect()
    }
}

impl FromStr for Prefix {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let is_prefix = text.len() == Self::DIGITS && text.bytes().all(|byte| byte.is_ascii_hexdigit());
        if is_prefix { u32::from_str_radix(text, 16).map(Self).map_err(drop) } else { Err(()) }
    }
}

impl fmt::Display for Prefix {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{:05X}", self.0)
    }
}
