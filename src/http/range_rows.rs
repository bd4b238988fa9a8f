//! The body of a range: `SUFFIX:COUNT` rows in order.
//!
//! Rows are joined by CRLF, with none after the last, and there is always a row. Clients depend on all three.

use rand::{Rng, RngExt};

use crate::key::Prefix;
use crate::set::KeyRange;

const PADDING_ROWS: std::ops::RangeInclusive<usize> = 10..=209;

pub(super) struct Rows {
    /// The real rows, each followed by CRLF.
    text: Vec<u8>,
    /// The length of a padding row's suffix.
    digits: usize,
}

impl Rows {
    /// If the list has no keys, padding rows stand for keys of `usual_width`.
    pub(super) fn of(KeyRange { keys, answers, width }: &KeyRange<'_>, usual_width: usize) -> Self {
        // One key is too short for vector instructions, so all are spelled at once.
        let spelled = const_hex::encode_upper(&keys.bytes).into_bytes();
        let mut text = Vec::with_capacity(spelled.len() + 2 * keys.spans.len());
        for ((span, &is_member), value) in keys.spans.iter().zip(&answers.members).zip(&answers.values) {
            if is_member {
                text.extend_from_slice(&spelled[2 * span.start + Prefix::DIGITS..2 * span.end]);
                append_count(value.unwrap_or_default(), &mut text);
            }
        }
        Self { text, digits: 2 * if *width == 0 { usual_width } else { *width } - Prefix::DIGITS }
    }

    pub(super) fn real(&self) -> &[u8] {
        &self.text
    }

    pub(super) fn plain(self) -> Vec<u8> {
        if self.text.is_empty() {
            [&vec![b'0'; self.digits][..], b":0"].concat()
        } else {
            without_last_end(self.text)
        }
    }

    /// A padding row never has a real row's suffix, since its count of 0 could hide that row from a client.
    pub(super) fn padded(self, rng: &mut impl Rng) -> Vec<u8> {
        let mut random = vec![0; (self.digits * rng.random_range(PADDING_ROWS)).div_ceil(2)];
        rng.fill_bytes(&mut random);
        let random = const_hex::encode_upper(random).into_bytes();
        let mut suffixes: Vec<_> = random.chunks_exact(self.digits).collect();
        suffixes.sort_unstable();
        suffixes.dedup();
        let mut padded = Vec::with_capacity(self.text.len() + suffixes.len() * (self.digits + 4));
        let (mut ends, mut start) = (memchr::memchr_iter(b'\n', &self.text), 0);
        for suffix in suffixes {
            let next_suffix = |start: usize| self.text[start..].split(|&byte| byte == b':').next();
            let first = start;
            while self.text[start..] < *suffix
                && let Some(end) = ends.next()
            {
                start = end + 1;
            }
            padded.extend_from_slice(&self.text[first..start]);
            if next_suffix(start) != Some(suffix) {
                padded.extend_from_slice(suffix);
                padded.extend_from_slice(b":0\r\n");
            }
        }
        padded.extend_from_slice(&self.text[start..]);
        without_last_end(padded)
    }
}

fn without_last_end(mut text: Vec<u8>) -> Vec<u8> {
    text.truncate(text.len().saturating_sub(2));
    text
}

/// Ends a row. A value that is no positive whole number counts 1.
#[inline(always)]
fn append_count(value: &[u8], text: &mut Vec<u8>) {
    if let &[digit @ b'1'..=b'9'] = value {
        return text.extend_from_slice(&[b':', digit, b'\r', b'\n']);
    }
    let digits = &value[value.iter().take_while(|&&byte| byte == b'0').count()..];
    let is_count = !digits.is_empty() && digits.iter().all(u8::is_ascii_digit);
    text.push(b':');
    text.extend_from_slice(if is_count { digits } else { b"1" });
    text.extend_from_slice(b"\r\n");
}
