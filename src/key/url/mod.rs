//! URLs, made canonical by the rules that Google Safe Browsing publishes.
//!
//! The canonical form is the host, the path and any query. The URL is first divided as a browser
//! would divide it, so that an escape cannot move the host or hide a `..` from memberd.

mod entry;
mod host;
mod path;
mod plain;

use std::borrow::Cow;

pub(crate) use entry::{MAX_DEPTH, PathLevel, UrlEntry};
pub(super) use path::unescape_once;
pub(super) use plain::as_plain;

use super::KeyError;
use super::name::Reach;

/// After these schemes, a browser accepts any number of slashes.
const WEB_SCHEMES: [&str; 5] = ["http", "https", "ftp", "ws", "wss"];

/// A URL as it was written, without its scheme, user, port and fragment.
struct Parts<'a> {
    has_scheme: bool,
    host: &'a str,
    /// The path and the query.
    rest: &'a str,
}

pub(super) fn append(text: &str, out: &mut Vec<u8>) -> Result<(), KeyError> {
    let text = cleaned(text);
    let parts = Parts::of(&text).ok_or(KeyError::Url)?;
    match Reach::split_text(parts.host) {
        (Reach::OnlyBelow, _) => Err(KeyError::WildcardUrl),
        (Reach::AndBelow, _) if !parts.has_scheme => Err(KeyError::WildcardUrl),
        // A browser may be sent to a host with leading dots, and Safe Browsing drops them.
        _ => parts.append(out),
    }
}

/// The canonical bytes of a URL whose host starts with `.` or `*.`.
pub(super) fn parse_pattern(text: &str) -> Option<Result<Vec<u8>, KeyError>> {
    if as_plain(text).is_some() {
        return None;
    }
    let text = cleaned(text);
    let parts = Parts::of(&text)?;
    let (reach, host) = Reach::split_text(parts.host);
    if reach == Reach::Exact || host.starts_with('.') {
        return None;
    }
    let mut entry = reach.prefix().to_vec();
    Some(match (Parts { has_scheme: true, host, ..parts }).append(&mut entry) {
        Ok(()) if UrlEntry::of(&entry).is_at_address() => Err(KeyError::Url),
        outcome => outcome.map(|()| entry),
    })
}

/// Appends the canonical host of a URL, with any `.` or `*.` before it. Returns the URL's path and query
/// as they are written, or `None` if `text` is no URL.
pub(super) fn append_host<'a>(text: &'a str, out: &mut Vec<u8>) -> Option<&'a str> {
    let parts = Parts::of(text)?;
    let (reach, host) = Reach::split_text(parts.host);
    out.extend_from_slice(reach.prefix());
    host::append(host, out).map(|()| parts.rest)
}

/// `text` without the white space around it, and without any tab or line end.
fn cleaned(text: &str) -> Cow<'_, str> {
    let text = text.trim_matches(|c| c <= ' ');
    match memchr::memchr3(b'\t', b'\n', b'\r', text.as_bytes()) {
        Some(_) => text.replace(['\t', '\n', '\r'], "").into(),
        None => text.into(),
    }
}

impl<'a> Parts<'a> {
    fn of(text: &'a str) -> Option<Self> {
        let text = text.split_once('#').map_or(text, |(before, _)| before);
        let after_scheme = after_scheme(text);
        let has_scheme = after_scheme.is_some();
        let text = after_scheme.unwrap_or(text);
        let end = memchr::memchr3(b'/', b'\\', b'?', text.as_bytes()).unwrap_or(text.len());
        let (authority, rest) = text.split_at(end);
        let host_and_port = authority.rsplit_once('@').map_or(authority, |(_, after)| after);
        let host = match host_and_port.rsplit_once(':') {
            Some((host, port)) if port.bytes().all(|byte| byte.is_ascii_digit()) => host,
            _ => host_and_port,
        };
        // With no scheme, nearly any text would be a host. A word, a sentence or an e-mail address is none.
        let is_evident =
            !authority.contains([' ', '@']) && (!rest.is_empty() || host.contains(['.', '[', '。']));
        (has_scheme || is_evident).then_some(Self { has_scheme, host, rest })
    }

    fn append(&self, out: &mut Vec<u8>) -> Result<(), KeyError> {
        host::append(self.host, out).ok_or(KeyError::Url)?;
        path::append(self.rest.as_bytes(), out);
        Ok(())
    }
}

fn after_scheme(text: &str) -> Option<&str> {
    const SLASHES: [char; 2] = ['/', '\\'];
    let length =
        text.bytes().take_while(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(byte)).count();
    let (scheme, rest) = text.split_at(length);
    match rest.strip_prefix(':') {
        Some(rest) if WEB_SCHEMES.iter().any(|web| web.eq_ignore_ascii_case(scheme)) => {
            Some(rest.trim_start_matches(SLASHES))
        }
        Some(rest) if length > 0 => rest.strip_prefix("//"),
        _ => text.strip_prefix("//"),
    }
}
