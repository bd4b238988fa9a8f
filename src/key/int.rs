//! Whole numbers, from −2⁶³ to 2⁶⁴ − 1.
//!
//! The range needs 65 bits. A number is stored plus 2⁶⁴, in nine big-endian bytes, so that the bytes
//! sort as the numbers do.

use super::KeyError;

const WIDTH: usize = 9;
const OFFSET: i128 = 1 << 64;
/// From here on, several whole numbers round to the same double.
const FIRST_INEXACT: i128 = 1 << 53;

pub(super) fn append(text: &str, out: &mut Vec<u8>) -> Result<(), KeyError> {
    let number = match text.parse::<u64>() {
        Ok(number) => number.into(),
        Err(_) => text.parse::<i64>().map(i128::from).or_else(|_| whole_float(text))?,
    };
    out.extend(to_bytes(number));
    Ok(())
}

pub(crate) fn to_bytes(number: i128) -> [u8; WIDTH] {
    let [_, _, _, _, _, _, _, bytes @ ..] = (number + OFFSET).to_be_bytes();
    bytes
}

pub(crate) fn from_bytes(key: &[u8]) -> Option<i128> {
    (key.len() == WIDTH).then(|| key.iter().fold(0, |number, &byte| number << 8 | i128::from(byte)) - OFFSET)
}

/// The value of `1001.0` or `1.001e3`. The text must spell out every digit of the number, and the
/// double that it came from must have had room for them.
fn whole_float(text: &str) -> Result<i128, KeyError> {
    let unsigned = text.strip_prefix(['+', '-']).unwrap_or(text);
    let (mantissa, exponent) = unsigned.split_once(['e', 'E']).unwrap_or((unsigned, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let is_digits = |part: &str| part.bytes().all(|byte| byte.is_ascii_digit());
    let is_float = whole.len() < unsigned.len() && !whole.is_empty() && !mantissa.ends_with('.');
    let shift: usize = match exponent.parse() {
        Ok(shift) if is_float && is_digits(whole) && is_digits(fraction) => shift,
        _ => return Err(KeyError::Int),
    };
    let (moved, rest) = fraction.split_at_checked(shift).ok_or(KeyError::LostDigits)?;
    if rest.bytes().any(|digit| digit != b'0') {
        return Err(KeyError::Int);
    }
    let push = |number: i128, digit: u8| (10 * number + i128::from(digit - b'0')).min(FIRST_INEXACT);
    match whole.bytes().chain(moved.bytes()).fold(0, push) {
        FIRST_INEXACT => Err(KeyError::LostDigits),
        number => Ok(if text.starts_with('-') { -number } else { number }),
    }
}
