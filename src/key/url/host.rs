//! The host of a URL: a name, or an address in any spelling that a browser accepts.

use std::io::Write;
use std::net::{Ipv4Addr, Ipv6Addr};

use super::path::{append_escaped, unescape_fully};
use crate::key::name::{MAX_NAME_BYTES, is_in_label, to_ascii};

/// The top 96 bits of the addresses by which NAT64 reaches IPv4.
const NAT64: u128 = 0x0064_ff9b << 64;

/// Appends the canonical host. Returns `None` if `text` is no host.
pub(super) fn append(text: &str, out: &mut Vec<u8>) -> Option<()> {
    let mut host = unescape_fully(text.as_bytes());
    if let [b'[', address @ .., b']'] = &host[..] {
        return append_ipv6(str::from_utf8(address).ok()?.parse().ok()?, out);
    }
    // Where IDNA fails, the bytes are escaped. It must not make an escape out of a full-width `％`.
    if !host.is_ascii()
        && let Some(ascii) = str::from_utf8(&host).ok().and_then(to_ascii)
        && !ascii.contains('%')
    {
        host = ascii.into_owned().into_bytes();
    }
    host.make_ascii_lowercase();
    host.dedup_by(|byte, before| *byte == b'.' && *before == b'.');
    let name = host.strip_prefix(b".").unwrap_or(&host);
    let name = name.strip_suffix(b".").unwrap_or(name);
    if let Some(address) = ipv4(name) {
        return write!(out, "{address}").ok();
    }
    let last_label = name.rsplit(|&byte| byte == b'.').next()?;
    let is_valid = (1..=MAX_NAME_BYTES).contains(&name.len())
        && last_label.iter().all(|&byte| is_in_label(byte))
        && !name.iter().any(|byte| b"/\\?@:[]*|<>^".contains(byte));
    is_valid.then(|| append_escaped(name, out))
}

fn append_ipv6(address: Ipv6Addr, out: &mut Vec<u8>) -> Option<()> {
    let bits = address.to_bits();
    let translated = (bits >> 32 == NAT64).then(|| Ipv4Addr::from_bits(bits as u32));
    match address.to_ipv4_mapped().or(translated) {
        Some(address) => write!(out, "{address}").ok(),
        None => write!(out, "[{address}]").ok(),
    }
}

/// Reads one to four numbers, each decimal, octal or hex. The last fills all the bytes that are left.
fn ipv4(name: &[u8]) -> Option<Ipv4Addr> {
    let mut parts = name.split(|&byte| byte == b'.');
    let last = number(parts.next_back()?)?;
    let (mut bits, mut free) = (0, 32);
    for part in parts {
        free = u32::checked_sub(free, 8).filter(|&free| free > 0)?;
        bits |= u32::from(u8::try_from(number(part)?).ok()?) << free;
    }
    (last.unbounded_shr(free) == 0).then(|| Ipv4Addr::from_bits(bits | last))
}

fn number(part: &[u8]) -> Option<u32> {
    let (radix, digits) = match part {
        [b'0', b'x', digits @ ..] => (16, digits),
        [b'0', digits @ ..] => (8, digits),
        [] => return None,
        digits => (10, digits),
    };
    let push =
        |number: u32, &digit| number.checked_mul(radix)?.checked_add(char::from(digit).to_digit(radix)?);
    digits.iter().try_fold(0, push)
}
