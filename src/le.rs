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

/// Appends `number` in groups of 7 bits, the lowest first. Every byte but the last has its top bit set.
#[inline(always)]
pub(crate) fn put_varint(out: &mut Vec<u8>, mut number: usize) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

/// Takes a number of [`put_varint`] from the start of `bytes`. Returns `None` if it is cut short.
#[inline(always)]
pub(crate) fn take_varint(bytes: &mut &[u8]) -> Option<usize> {
    let first = *bytes.split_off_first()?;
    if first < 0x80 {
        return Some(first.into());
    }
    let mut number = usize::from(first & 0x7f);
    for shift in (7..usize::BITS).step_by(7) {
        let byte = *bytes.split_off_first()?;
        number |= usize::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(number);
        }
    }
    None
}

/// Appends `string` after its length.
#[inline(always)]
pub(crate) fn put_string(out: &mut Vec<u8>, string: &[u8]) {
    put_varint(out, string.len());
    out.extend_from_slice(string);
}

/// Like [`put_string`], for the string that `write` appends.
#[inline(always)]
pub(crate) fn put_string_by(out: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>)) {
    let at = out.len();
    out.push(0);
    write(out);
    let len = out.len() - at - 1;
    if len < 0x80 {
        out[at] = len as u8;
    } else {
        let mut length = Vec::new();
        put_varint(&mut length, len);
        out.splice(at..=at, length);
    }
}

/// Takes a string of [`put_string`] from the start of `bytes`.
#[inline(always)]
pub(crate) fn take_string<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let len = take_varint(bytes)?;
    bytes.split_off(..len)
}

/// The strings of [`put_string`] that lie end to end in `bytes`.
#[inline(always)]
pub(crate) fn strings(mut bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || take_string(&mut bytes))
}
