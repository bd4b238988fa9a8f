//! Domain names, alone or as the host of a URL or an e-mail address.

use std::borrow::Cow;

use super::KeyError;

pub(super) const MAX_LABEL_BYTES: usize = 63;
pub(super) const MAX_NAME_BYTES: usize = 253;

/// Which names an entry matches, beside or below its own.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Reach {
    /// `a.example`
    Exact,
    /// `.a.example`
    AndBelow,
    /// `*.a.example`
    OnlyBelow,
}

impl Reach {
    /// The reach that `entry` starts with, and the rest of the entry.
    #[inline]
    pub(crate) fn split(entry: &[u8]) -> (Self, &[u8]) {
        match entry {
            [b'.', name @ ..] => (Self::AndBelow, name),
            [b'*', b'.', name @ ..] => (Self::OnlyBelow, name),
            name => (Self::Exact, name),
        }
    }

    pub(super) fn split_text(text: &str) -> (Self, &str) {
        let (reach, _) = Self::split(text.as_bytes());
        (reach, &text[reach.prefix().len()..])
    }

    #[inline]
    pub(crate) fn prefix(self) -> &'static [u8] {
        match self {
            Self::Exact => b"",
            Self::AndBelow => b".",
            Self::OnlyBelow => b"*.",
        }
    }
}

pub(super) fn count_labels(name: &[u8]) -> usize {
    1 + name.iter().filter(|&&byte| byte == b'.').count()
}

/// `text` in punycode. ASCII skips IDNA, which would refuse the malformed `xn--` labels that real
/// blocklists hold.
pub(super) fn to_ascii(text: &str) -> Option<Cow<'_, str>> {
    if text.is_ascii() {
        return Some(text.into());
    }
    idna::domain_to_ascii_cow(text.as_bytes(), idna::AsciiDenyList::EMPTY).ok()
}

pub(super) fn append_domain(text: &str, out: &mut Vec<u8>) -> Result<(), KeyError> {
    let ascii = to_ascii(text).ok_or(KeyError::Domain)?;
    let name = ascii.strip_suffix('.').unwrap_or(&ascii);
    if !is_host_name(name) {
        let is_wildcard = is_host_name(Reach::split_text(name).1);
        return Err(if is_wildcard { KeyError::Wildcard } else { KeyError::Domain });
    }
    out.extend(name.bytes().map(|byte| byte.to_ascii_lowercase()));
    Ok(())
}

/// Appends a name that may start with `.` or `*.`.
pub(super) fn append_with_reach(text: &str, out: &mut Vec<u8>) -> Result<(), KeyError> {
    let (reach, name) = Reach::split_text(text);
    out.extend_from_slice(reach.prefix());
    append_domain(name, out).map_err(|_| KeyError::Domain)
}

#[inline]
pub(super) fn is_in_label(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_')
}

pub(super) fn is_host_name(name: &str) -> bool {
    let is_label = |label: &[u8]| {
        (1..=MAX_LABEL_BYTES).contains(&label.len()) && label.iter().all(|&byte| is_in_label(byte))
    };
    name.len() <= MAX_NAME_BYTES && name.as_bytes().split(|&byte| byte == b'.').all(is_label)
}
