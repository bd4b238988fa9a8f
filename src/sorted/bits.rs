//! Numbers packed from the low bit up, and keys read as numbers.

use crate::le;
use crate::sys::deposit;

/// A field of up to this many bits lies within one word, wherever it starts.
pub(super) const MAX_FIELD_BITS: usize = 57;

/// The field of `count` bits that starts at bit `at`. Beyond the last whole word, it is 0.
#[inline(always)]
pub(super) fn field(bytes: &[u8], at: usize, count: usize) -> u64 {
    let word = bytes.get(at / 8..at / 8 + 8).map_or(0, |word| le::u64_at(word, 0));
    word >> (at % 8) & ((1 << count) - 1)
}

/// Appends `fields`, each a number and its count of bits, and then zeros up to a whole byte.
#[inline(always)]
pub(super) fn pack(fields: impl Iterator<Item = (u64, usize)>, out: &mut Vec<u8>) {
    let (mut pending, mut count) = (0u128, 0);
    fields.for_each(|(number, bits)| {
        pending |= u128::from(number) << count;
        count += bits;
        if count >= 64 {
            out.extend((pending as u64).to_le_bytes());
            (pending, count) = (pending >> 64, count - 64);
        }
    });
    out.extend_from_slice(&pending.to_le_bytes()[..count.div_ceil(8)]);
}

/// The places of the set bits, in ascending order.
#[inline(always)]
pub(super) fn ones(words: &[[u8; 8]]) -> impl Iterator<Item = usize> {
    let (mut next, mut word) = (0, 0u64);
    std::iter::from_fn(
        #[inline(always)]
        move || {
            while word == 0 {
                word = u64::from_le_bytes(*words.get(next)?);
                next += 1;
            }
            let place = 64 * (next - 1) + word.trailing_zeros() as usize;
            word &= word - 1;
            Some(place)
        },
    )
}

/// The place of the set bit that has `rank` set bits below it. Without PDEP, Vigna's broadword selection
/// finds the byte from the bytes' running counts, and then asks a table.
#[inline(always)]
pub(super) fn select_one(word: u64, rank: u64) -> usize {
    const LOWS: u64 = 0x0101_0101_0101_0101;
    const HIGHS: u64 = LOWS << 7;
    static IN_BYTE: [[u8; 8]; 256] = {
        let (mut table, mut byte) = ([[0; 8]; 256], 0);
        while byte < 256 {
            let (mut rest, mut rank) = (byte, 0);
            while rest != 0 {
                table[byte][rank] = rest.trailing_zeros() as u8;
                (rest, rank) = (rest & (rest - 1), rank + 1);
            }
            byte += 1;
        }
        table
    };
    if let Some(bit) = deposit(1 << rank, word) {
        return bit.trailing_zeros() as usize;
    }
    let pairs = word - (word >> 1 & (0x55 * LOWS));
    let nibbles = (pairs & (0x33 * LOWS)) + (pairs >> 2 & (0x33 * LOWS));
    let counts = ((nibbles + (nibbles >> 4)) & (0x0f * LOWS)).wrapping_mul(LOWS);
    let shift = (8 * ((((rank * LOWS) | HIGHS) - counts) & HIGHS).count_ones()) & 63;
    let rank_in_byte = rank.wrapping_sub(counts << 8 >> shift) & 7;
    shift as usize + usize::from(IN_BYTE[(word >> shift & 255) as usize][rank_in_byte as usize])
}

/// A key's *head* is its eight bytes from `depth` on, as a number. A shorter key is all head.
#[inline(always)]
pub(super) fn head(key: &[u8], depth: usize) -> u64 {
    match key.get(depth..).and_then(<[u8]>::first_chunk) {
        Some(&bytes) => u64::from_be_bytes(bytes),
        None => key.iter().fold(0, |number, &byte| number << 8 | u64::from(byte)),
    }
}

/// The depth at which a head ends the key.
#[inline(always)]
pub(super) fn max_depth(width: usize) -> usize {
    width.saturating_sub(8)
}

/// The greatest depth before which two keys of one width are the same.
pub(super) fn common_depth(one: &[u8], other: &[u8]) -> usize {
    one.iter().zip(other).take(max_depth(one.len())).take_while(|(one, other)| one == other).count()
}

/// Whether two keys of one width are the same before `depth`.
#[inline(always)]
pub(super) fn share_prefix(one: &[u8], other: &[u8], depth: usize) -> bool {
    match (one.first_chunk(), other.first_chunk()) {
        (Some(&one), Some(&other)) if depth < 8 => {
            (u64::from_le_bytes(one) ^ u64::from_le_bytes(other)) & ((1 << (8 * depth)) - 1) == 0
        }
        _ => one[..depth] == other[..depth],
    }
}

/// A key's *tail*, which follows its head, as fields of up to seven bytes.
#[inline(always)]
pub(super) fn tail_fields(key: &[u8], depth: usize) -> impl Iterator<Item = (u64, usize)> {
    let mut start = depth + 8;
    std::iter::from_fn(
        #[inline(always)]
        move || {
            let end = key.len().min(start + MAX_FIELD_BITS / 8);
            let bits = 8 * end.checked_sub(start).filter(|&bytes| bytes > 0)?;
            start = end;
            Some((head(key, end - 8) & ((1 << bits) - 1), bits))
        },
    )
}
