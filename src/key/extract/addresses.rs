//! Finding IP addresses to look up. A line of a log has a dozen dots and colons for each address in it, so
//! the search looks at 64 bytes at a time, and stops only where their spacing is that of an address.

use std::net::Ipv6Addr;
use std::ops::Range;

use crate::key::network::parse_ipv4;
use crate::window::Window;

/// No pattern that [`anchors`] looks for is longer than this, so windows that overlap by as much miss none.
const LONGEST_PATTERN: usize = 16;
/// How far from its anchor an address can reach, with a label before it or a port after it.
const REACH: usize = 56;

/// The place of a dot or a colon in the first run of `text` that may be an address.
#[inline]
pub(super) fn next_anchor(text: &[u8]) -> Option<usize> {
    let mut start = 0;
    loop {
        let rest = &text[start..];
        let anchors = anchors(Window::of(rest));
        let at = anchors.trailing_zeros() as usize;
        if rest.len() <= Window::BYTES {
            return (anchors != 0).then_some(start + at);
        }
        if at < Window::BYTES - LONGEST_PATTERN {
            return Some(start + at);
        }
        start += Window::BYTES - LONGEST_PATTERN;
    }
}

/// A bit for the start of each of these patterns: three dots with numbers between them, two colons side by
/// side, four colons that are close together, and `://` before a digit. A bit too many costs only time.
#[inline(always)]
fn anchors(window: Window) -> u64 {
    let (colons, digits_or_slashes) = (window.equal(b':'), window.between(b'/', b'9'));
    let dots = window.equal(b'.') & digits_or_slashes >> 1;
    let before_number = |next: u64| dots & (next >> 2 | next >> 3 | next >> 4);
    let before_group = |next: u64| colons & (next >> 2 | next >> 3 | next >> 4 | next >> 5);
    before_number(before_number(dots))
        | (colons & colons >> 1)
        | before_group(before_group(before_group(colons)))
        | (colons & digits_or_slashes >> 1 & digits_or_slashes >> 2 & digits_or_slashes >> 3)
}

/// The IPv4 address whose first dot is at `anchor`. It is never a part of a longer number or name.
#[inline]
pub(super) fn ipv4_at(text: &[u8], anchor: usize) -> Option<Range<usize>> {
    let run = run_around(text, anchor, u8::is_ascii_digit, |byte| byte.is_ascii_digit() || *byte == b'.');
    let end = run.end - text[run.clone()].iter().rev().take_while(|&&byte| byte == b'.').count();
    let address = parse_ipv4(&text[run.start..end])?;
    // Browsers give their versions as `Chrome/120.0.0.0`.
    let is_after_name = matches!(text[..run.start], [.., name, b'/'] if name.is_ascii_alphabetic());
    let is_version = is_after_name && address.octets().ends_with(&[0, 0]);
    (is_apart(text, run.start..end) && !is_version).then_some(run.start..end)
}

/// The IPv6 address that has a colon at `anchor`. A label may come before it, and a port after it.
pub(super) fn ipv6_at(text: &str, anchor: usize) -> Option<Range<usize>> {
    let is_in_group = |byte: &u8| byte.is_ascii_hexdigit() || *byte == b':';
    let run = run_around(text.as_bytes(), anchor, is_in_group, |byte| is_in_group(byte) || *byte == b'.');
    let written = text[run.clone()].trim_end_matches('.');
    let written = written.strip_suffix(':').filter(|rest| !rest.ends_with(':')).unwrap_or(written);
    let starts = [Some(0), written.find(':').map(|colon| colon + 1)];
    let ends = [Some(written.len()), written.rfind(':')];
    let spans =
        starts.into_iter().flatten().flat_map(|start| ends.into_iter().flatten().map(move |end| start..end));
    // `a::b` and `std::fmt` are code, and no addresses.
    let is_address =
        |text: &str| text.parse::<Ipv6Addr>().is_ok() && text.bytes().any(|byte| byte.is_ascii_digit());
    spans
        .filter(|span| written.get(span.clone()).is_some_and(is_address))
        .map(|span| run.start + span.start..run.start + span.end)
        .find(|span| is_apart(text.as_bytes(), span.clone()))
}

#[inline(always)]
fn run_around(
    text: &[u8],
    anchor: usize,
    before: impl Fn(&u8) -> bool,
    after: impl Fn(&u8) -> bool,
) -> Range<usize> {
    let start = anchor - text[..anchor].iter().rev().take(REACH).take_while(|byte| before(byte)).count();
    start..anchor + text[anchor..].iter().take(REACH).take_while(|byte| after(byte)).count()
}

/// Whether no letter or digit touches `span`, directly or through a dot.
#[inline]
fn is_apart(text: &[u8], span: Range<usize>) -> bool {
    let (before, after) = (&text[..span.start], &text[span.end..]);
    let neighbours = [
        before.strip_suffix(b".").unwrap_or(before).last(),
        after.strip_prefix(b".").unwrap_or(after).first(),
    ];
    !neighbours.into_iter().flatten().any(u8::is_ascii_alphanumeric)
}
