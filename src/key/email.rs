//! E-mail addresses, and the entries that cover a domain's addresses.

use std::borrow::Cow;

use super::name::{append_domain, append_with_reach};
use super::url::unescape_once;
use super::{KeyError, strip_prefix_in_any_case};
use crate::window::Window;

#[inline]
pub(super) fn append(text: &str, out: &mut Vec<u8>) -> Result<(), KeyError> {
    let window = Window::of(text.as_bytes()).to_ascii_lowercase();
    if !is_plain(window, text.len()) {
        return append_any(text, out);
    }
    window.append_to(out, text.len());
    Ok(())
}

/// Appends `texts` end to end. Returns `false`, with `out` unchanged, unless each is a plain address.
pub(super) fn append_plain<T: AsRef<str>>(texts: &[T], out: &mut Vec<u8>) -> bool {
    let start = out.len();
    texts.iter().for_each(|text| out.extend_from_slice(text.as_ref().as_bytes()));
    out[start..].make_ascii_lowercase();
    let mut end = start;
    let are_plain = texts.iter().map(|text| text.as_ref().len()).all(|length| {
        end += length;
        is_plain(Window::of(&out[end - length..]), length)
    });
    if !are_plain {
        out.truncate(start);
    }
    are_plain
}

/// Whether the first `length` bytes of `window` are a short address in its canonical form, as nearly all
/// addresses are once they are in lower case.
#[inline(always)]
fn is_plain(window: Window, length: usize) -> bool {
    let own = 1u64.unbounded_shl(length.min(Window::BYTES) as u32).wrapping_sub(1);
    let in_labels = window.between(b'a', b'z') | window.between(b'0', b'9') | window.any_of(*b"-_");
    let [at, dots, pluses, in_labels] =
        [window.equal(b'@'), window.equal(b'.'), window.equal(b'+'), in_labels].map(|mask| mask & own);
    let in_domain = !(at | at.wrapping_sub(1));
    let has_local_part = at > 1 && at.is_power_of_two();
    let has_empty_label = (at | dots) << 1 & !in_labels & in_domain != 0;
    let has_only_plain_bytes = (at | dots | (pluses & !in_domain) | in_labels) == own;
    length < Window::BYTES && has_only_plain_bytes && has_local_part && !has_empty_label
}

pub(super) fn append_any(text: &str, out: &mut Vec<u8>) -> Result<(), KeyError> {
    let address = unwrapped(text).ok_or(KeyError::Email)?;
    let (local, domain) = address.rsplit_once('@').ok_or(KeyError::Email)?;
    if matches!(local, "" | "*") {
        return Err(KeyError::WholeDomain);
    }
    if !is_local_part(local) {
        return Err(KeyError::Email);
    }
    if local.is_ascii() {
        out.extend(local.bytes().map(|byte| byte.to_ascii_lowercase()));
    } else {
        // Only İ has a lower case of two characters, and the first of them is its simple lower case.
        out.extend(local.chars().flat_map(|c| c.to_lowercase().take(1)).collect::<String>().bytes());
    }
    out.push(b'@');
    append_domain(domain, out).map_err(|_| KeyError::Email)
}

/// The canonical bytes of `@a.example`, `@.a.example` or `@*.a.example`. A `*` may stand before the `@`.
pub(super) fn parse_pattern(text: &str) -> Option<Result<Vec<u8>, KeyError>> {
    let domain = text.strip_prefix('*').unwrap_or(text).strip_prefix('@')?;
    let mut entry = vec![b'@'];
    Some(append_with_reach(domain, &mut entry).map(|()| entry))
}

/// A canonical address or entry, as its local part and its domain.
pub(crate) fn split(entry: &[u8]) -> Option<(&[u8], &[u8])> {
    memchr::memrchr(b'@', entry).map(|at| (&entry[..at], &entry[at + 1..]))
}

/// The address within `Ann <ann@a.example>` or `mailto:ann@a.example?subject=x`.
fn unwrapped(text: &str) -> Option<Cow<'_, str>> {
    let address = match text.strip_suffix('>') {
        Some(opened) => opened.rsplit_once('<').filter(|(name, address)| is_name_of(name, address))?.1.trim(),
        None => text,
    };
    let Some(link) = strip_prefix_in_any_case(address, "mailto:") else { return Some(address.into()) };
    let target = link.split_once('?').map_or(link, |(target, _)| target);
    String::from_utf8(unescape_once(target.as_bytes())).ok().map(Cow::Owned)
}

/// Whether `name` could be the name that goes with `address`. It must hold no other address.
fn is_name_of(name: &str, address: &str) -> bool {
    let mut unquoted = name.split('"').step_by(2);
    !unquoted.any(|part| part.contains(['<', '>', '@'])) || name.trim().eq_ignore_ascii_case(address.trim())
}

/// Dots may stand anywhere, since some providers have issued addresses like `a..b@` and `a.@`.
fn is_local_part(local: &str) -> bool {
    match local.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) {
        Some(quoted) => !quoted.replace("\\\"", "").contains(|c: char| c.is_control() || c == '"'),
        None => local.chars().all(is_in_local_part),
    }
}

#[inline]
pub(super) fn is_in_local_part(c: char) -> bool {
    let is_special = matches!(c, '(' | ')' | '<' | '>' | '[' | ']' | ':' | ';' | '@' | '\\' | ',' | '"');
    !is_special && !c.is_whitespace() && !c.is_control() && c != '\u{feff}'
}
