//! Most URLs are canonical as soon as their scheme is cut off. This finds those, with vector instructions.

use wide::{i8x32, u8x32};

use super::path::needs_escape;

/// A host must end within two windows.
const WINDOW: usize = 32;

/// The canonical bytes of `text`, if they are a part of it.
#[inline(always)]
pub(crate) fn as_plain(text: &str) -> Option<&[u8]> {
    let text = text.as_bytes();
    let start = match text.first_chunk::<8>() {
        Some(first) => 8 * usize::from(first == b"https://") + 7 * usize::from(first[..7] == *b"http://"),
        None => 0,
    };
    let url = &text[start..];
    if url.len() > WINDOW {
        return is_canonical(url).then_some(url);
    }
    // The padding cannot end a host, and is harmless in a path.
    let mut padded = [b'a'; WINDOW + 1];
    padded[..url.len()].copy_from_slice(url);
    is_canonical(&padded).then_some(url)
}

/// `url` must be longer than a window. The test is cautious: some canonical URLs fail it.
#[inline(always)]
fn is_canonical(url: &[u8]) -> bool {
    let last = url.len() - 1 - WINDOW;
    let mut has_flaw = has_flaw_at(url, 0) | has_flaw_at(url, last.min(WINDOW)) | has_flaw_at(url, last);
    for at in (2 * WINDOW..last).step_by(WINDOW) {
        has_flaw |= has_flaw_at(url, at);
    }
    let second = (last + 1).min(WINDOW);
    let [(low_labels, low_dots), (high_labels, high_dots)] = [classify(url, 0), classify(url, second)];
    let dots = low_dots | high_dots << second;
    let length = (low_labels | high_labels << second | dots).trailing_ones();
    if has_flaw || url.get(length as usize) != Some(&b'/') {
        return false;
    }
    let dots = u128::from(dots) & ((1 << length) - 1);
    let label_starts = dots << 1 | 1;
    let has_empty_label = label_starts & (dots | 1 << length) != 0;
    // A last label that starts with a digit may be part of an address.
    !has_empty_label && !url[label_starts.ilog2() as usize].is_ascii_digit()
}

/// Whether a window, with the byte after it, has anything to escape, unescape or resolve.
#[inline(always)]
fn has_flaw_at(url: &[u8], at: usize) -> bool {
    let window = &url[at..=at + WINDOW];
    let is_odd = |byte: u8| needs_escape(byte) | (byte == b'\\');
    (0..WINDOW).fold(false, |found, index| {
        let (byte, next) = (window[index], window[index + 1]);
        // Only `.` and `/` give `/` when their lowest bit is set.
        found | is_odd(next) | (byte == b'/') & (next | 1 == b'/')
    })
}

/// A bit for each byte of a window that may stand in a lower-case label, and a bit for each dot.
#[inline(always)]
fn classify(url: &[u8], at: usize) -> (u64, u64) {
    let window: [u8; WINDOW] = url[at..at + WINDOW].try_into().unwrap_or_default();
    let (bytes, signed) = (u8x32::from(window), i8x32::from(window.map(u8::cast_signed)));
    let is = |byte: u8| bytes.simd_eq(u8x32::splat(byte));
    let is_within = |first: u8, last: u8| {
        signed.simd_gt(i8x32::splat(first as i8 - 1)) & i8x32::splat(last as i8 + 1).simd_gt(signed)
    };
    let in_label =
        (is_within(b'a', b'z') | is_within(b'0', b'9')).to_bitmask() | (is(b'-') | is(b'_')).to_bitmask();
    (in_label.into(), is(b'.').to_bitmask().into())
}
