//! Finding IP addresses quickly. A line of a log has a dozen dots and colons for each address in it.

use crate::window::Window;

/// No sign of an address is longer than this, so windows that overlap by as much miss none.
const LONGEST_SIGN: usize = 16;

/// The place of a dot or a colon in the first word of `text` that may hold an address.
#[inline]
pub(super) fn next_anchor(text: &[u8]) -> Option<usize> {
    let mut start = 0;
    loop {
        let rest = &text[start..];
        let signs = signs(Window::of(rest));
        let at = signs.trailing_zeros() as usize;
        if rest.len() <= Window::BYTES {
            return (signs != 0).then_some(start + at);
        }
        if at < Window::BYTES - LONGEST_SIGN {
            return Some(start + at);
        }
        start += Window::BYTES - LONGEST_SIGN;
    }
}

/// A bit for the start of each sign. The signs are three dots with numbers between them, two colons side by
/// side, four colons that are close together, and a colon that starts `://` and a digit. A false sign costs
/// only time.
#[inline(always)]
fn signs(window: Window) -> u64 {
    let (dots, colons, digits_or_slashes) =
        (window.equal(b'.'), window.equal(b':'), window.between(b'/', b'9'));
    let dots = dots & digits_or_slashes >> 1;
    let before_number = |next: u64| dots & (next >> 2 | next >> 3 | next >> 4);
    let before_group = |next: u64| colons & (next >> 2 | next >> 3 | next >> 4 | next >> 5);
    before_number(before_number(dots))
        | (colons & colons >> 1)
        | before_group(before_group(before_group(colons)))
        | (colons & digits_or_slashes >> 1 & digits_or_slashes >> 2 & digits_or_slashes >> 3)
}
