//! What a piece of text evidently is, whatever the key type.

use std::borrow::Cow;

use crate::key::{KeyType, Pattern, has_known_ending, is_likely_hash};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Shape {
    Domain,
    /// An address, a network or a range.
    Address,
    Hash,
    Uuid,
    Email,
    Url,
    /// A whole number, which is evident only under the key type `int`.
    Number,
}

impl Shape {
    pub(super) fn of(text: &str) -> Option<Self> {
        let text = &*refanged(text);
        let bytes = |key_type: KeyType| key_type.canonical(text, &mut Vec::new()).map(<[u8]>::len).ok();
        match text {
            "" => None,
            _ if text.contains(char::is_whitespace) => None,
            _ if text.contains('-') && bytes(KeyType::Uuid).is_some() => Some(Self::Uuid),
            _ if bytes(KeyType::Hex).is_some_and(|bytes| is_likely_hash(text, bytes)) => Some(Self::Hash),
            _ if bytes(KeyType::Ip).is_some() || Pattern::is_valid(text, KeyType::Ip) => Some(Self::Address),
            _ if is_domain(without_wildcard(text)) => Some(Self::Domain),
            _ if text.split_once('@').is_some_and(|(user, host)| !user.contains('/') && is_domain(host)) => {
                Some(Self::Email)
            }
            _ => is_link(text).then_some(Self::Url),
        }
    }

    /// The key type that accepts this shape in any spelling.
    pub(super) fn key_type(self) -> KeyType {
        match self {
            Self::Domain => KeyType::Domain,
            Self::Address => KeyType::Ip,
            Self::Hash => KeyType::Hex,
            Self::Uuid => KeyType::Uuid,
            Self::Email => KeyType::Email,
            Self::Url => KeyType::Url,
            Self::Number => KeyType::Int,
        }
    }

    /// The shape of `text`, if a set of `key_type` is evidently meant to hold it.
    pub(super) fn suiting(text: &str, key_type: KeyType) -> Option<Self> {
        match key_type {
            _ if key_type.is_text() => Self::of(text),
            _ if text.is_empty() || !is_valid(text, key_type) => None,
            KeyType::Int => Some(Self::Number),
            KeyType::Email => Some(Self::Email),
            KeyType::Domain | KeyType::Url => Self::of(text).filter(|shape| shape.key_type() == key_type),
            _ => Self::of(text),
        }
    }
}

/// Whether a list of `key_type` may hold `text`.
pub(super) fn is_valid(text: &str, key_type: KeyType) -> bool {
    let text = &*restored(text, key_type);
    key_type.canonical(text, &mut Vec::new()).is_ok() || Pattern::is_valid(text, key_type)
}

/// Whether `text` starts with a web scheme, or with a real name and a slash.
fn is_link(text: &str) -> bool {
    ["http://", "https://", "hxxp://", "hxxps://", "ftp://"].iter().any(|scheme| text.starts_with(scheme))
        || text
            .split_once('/')
            .is_some_and(|(host, _)| has_known_ending(host) && is_domain(without_wildcard(host)))
}

/// Whether `text` is a name of several labels, whose last label could be a top-level domain.
pub(super) fn is_domain(text: &str) -> bool {
    let is_top_level = |label: &str| {
        label.chars().count() >= 2 && label.chars().all(char::is_alphabetic) || label.starts_with("xn--")
    };
    text.trim_end_matches('.').rsplit_once('.').is_some_and(|(_, last)| is_top_level(last))
        && KeyType::Domain.canonical(text, &mut Vec::new()).is_ok()
}

pub(super) fn without_wildcard(text: &str) -> &str {
    text.strip_prefix("*.").or(text.strip_prefix('.')).unwrap_or(text)
}

/// Whether [`refanged`] could change any part of `text`. The fold has no branch, so it suits long text.
pub(crate) fn may_be_defanged(text: &[u8]) -> bool {
    let is_any = |byte: u8, of: &[u8]| of.iter().fold(false, |is_any, &one| is_any | (byte == one));
    let pairs = text.iter().zip(text.get(1..).unwrap_or_default());
    crate::sys::accelerated(
        #[inline(always)]
        || {
            pairs.fold(false, |found, (&first, &second)| {
                found | (is_any(first, b"[({") & is_any(second, b".d:@a"))
            })
        },
    )
}

/// Undoes what threat reports do to keep a name from becoming a link: `shop[.]example`.
pub(crate) fn refanged(text: &str) -> Cow<'_, str> {
    const MASKS: [(&str, &str); 9] = [
        ("[.]", "."),
        ("(.)", "."),
        ("{.}", "."),
        ("[dot]", "."),
        ("(dot)", "."),
        ("[:]", ":"),
        ("[://]", "://"),
        ("[@]", "@"),
        ("[at]", "@"),
    ];
    let mut text = Cow::Borrowed(text);
    let bytes = text.as_bytes();
    let starts_mask = |at: usize| MASKS.iter().any(|(mask, _)| bytes[at..].starts_with(mask.as_bytes()));
    if memchr::memchr3_iter(b'[', b'(', b'{', bytes).any(starts_mask) {
        for (mask, plain) in MASKS {
            debug_assert!(may_be_defanged(mask.as_bytes()));
            if text.contains(mask) {
                text = text.replace(mask, plain).into();
            }
        }
    }
    text
}

/// A key as a list of `key_type` means it. Only a URL can be valid with a mask in it, and is then left alone.
#[inline]
pub(super) fn restored(text: &str, key_type: KeyType) -> Cow<'_, str> {
    if !key_type.has_patterns() {
        return text.into();
    }
    match refanged(text) {
        Cow::Owned(plain) if key_type.canonical(text, &mut Vec::new()).is_err() => plain.into(),
        _ => text.into(),
    }
}

pub(super) fn is_defanged(text: &str) -> bool {
    let is_masked = matches!(refanged(text), Cow::Owned(_)) && Shape::of(text).is_some();
    is_masked || text.starts_with("hxxp") && text.contains("//")
}

/// Whether `text` is like `*.example.com`, or Squid's `.example.com`.
pub(super) fn is_wildcard(text: &str) -> bool {
    match text.strip_prefix('.') {
        Some(rest) => is_domain(rest),
        None => {
            text.contains('*')
                && (text.starts_with("*.") || text.len() > 7)
                && is_domain(&text.replace('*', "x"))
        }
    }
}

/// Whether `rest`, which follows a name, makes the line an ad blocker's rule for parts of pages.
/// Such a rule does not block the name.
pub(super) fn hides_elements(rest: &str) -> bool {
    let selector = ["##", "#@#", "#?#", "#$#"].iter().find_map(|mark| rest.strip_prefix(mark));
    selector.is_some_and(|selector| selector.starts_with(|c: char| !c.is_whitespace() && c != '#'))
}

/// Whether `text` is a line for an ad blocker, dnsmasq, Unbound or a response policy zone.
pub(super) fn is_filter_rule(text: &str) -> bool {
    let blocks = text.trim_start_matches("@@").strip_prefix("||").is_some_and(|rest| rest.contains('.'));
    blocks
        || ["address=/", "server=/", "local=/", "local-zone:"].iter().any(|start| text.starts_with(start))
        || text.find('#').is_some_and(|at| hides_elements(&text[at..]) && is_domain(&text[..at]))
        || text.ends_with('.') && text.contains("CNAME")
}

/// Whether `text` stands for many keys.
pub(super) fn is_pattern(text: &str) -> bool {
    let word = text.split_whitespace().next().unwrap_or_default();
    Pattern::parse(word, KeyType::Ip).is_some()
        || word.contains('*')
        || is_wildcard(word)
        || is_filter_rule(text)
}
