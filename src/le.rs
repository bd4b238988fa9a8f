//! Little-endian words in plain bytes: the unit of every stored structure.

/// The word at byte `at`, which the caller has checked to be in range.
#[inline(always)]
pub(crate) fn u64_at(bytes: &[u8], at: usize) -> u64 {
    let mut word = [0; 8];
    word.copy_from_slice(&bytes[at..at + 8]);
    u64::from_le_bytes(word)
}

/// The first `N` words, or `None` if `bytes` is too short.
pub(crate) fn words<const N: usize>(bytes: &[u8]) -> Option<[u64; N]> {
    (bytes.len() >= N * 8).then(|| std::array::from_fn(|index| u64_at(bytes, index * 8)))
}

/// Writes `words` at the start of `bytes`.
pub(crate) fn put_words(bytes: &mut [u8], words: &[u64]) {
    for (place, word) in bytes.as_chunks_mut().0.iter_mut().zip(words) {
        *place = word.to_le_bytes();
    }
}

/// A word as it is shown to users: 16 hex digits, the most significant first.
#[inline]
pub(crate) fn hex_digits(word: u64) -> [u8; 16] {
    std::array::from_fn(|index| b"0123456789abcdef"[(word >> (60 - 4 * index)) as usize & 15])
}
