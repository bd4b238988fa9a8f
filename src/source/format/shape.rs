//! What a piece of text evidently is, whatever the key type.

use std::borrow::Cow;

use crate::key::{KeyType, Pattern};

/// Hex digits for fewer bytes than this could be a word or a number.
pub(super) const MIN_HASH_BYTES: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Shape {
    Domain,
    /// An address, a network or a range.
    Address,
    Hash,
    Uuid,
    Email,
    Url,
}

impl Shape {
    pub(super) fn of(text: &str) -> Option<Self> {
        let text = &*refanged(text);
        let bytes = |key_type: KeyType| key_type.canonical(text, &mut Vec::new()).map(<[u8]>::len).ok();
        let has_letter = text.bytes().any(|byte| byte.is_ascii_alphabetic());
        match text {
            "" => None,
            _ if text.contains(char::is_whitespace) => None,
            _ if text.contains('-') && bytes(KeyType::Uuid).is_some() => Some(Self::Uuid),
            _ if bytes(KeyType::Hex)
                .is_some_and(|bytes| bytes >= MIN_HASH_BYTES && (has_letter || bytes >= 16)) =>
            {
                Some(Self::Hash)
            }
            _ if bytes(KeyType::Ip).is_some() || Pattern::is_valid(text, KeyType::Ip) => Some(Self::Address),
            _ if is_domain(without_wildcard(text)) => Some(Self::Domain),
            _ if text.split_once('@').is_some_and(|(user, host)| !user.contains('/') && is_domain(host)) => {
                Some(Self::Email)
            }
            _ => (text.starts_with("http://") || text.starts_with("https://")).then_some(Self::Url),
        }
    }

    /// The key type that accepts this shape in any spelling.
    pub(super) fn key_type(self) -> Option<KeyType> {
        match self {
            Self::Domain => Some(KeyType::Domain),
            Self::Address => Some(KeyType::Ip),
            Self::Hash => Some(KeyType::Hex),
            Self::Uuid => Some(KeyType::Uuid),
            Self::Email | Self::Url => None,
        }
    }

    /// The shape of `text`, if a set of `key_type` could hold it.
    pub(super) fn suiting(text: &str, key_type: KeyType) -> Option<Self> {
        let text = &*refanged(text);
        let is_valid =
            || key_type.canonical(text, &mut Vec::new()).is_ok() || Pattern::is_valid(text, key_type);
        Self::of(text).filter(|shape| {
            key_type.is_text() || is_valid() && (key_type != KeyType::Domain || *shape == Self::Domain)
        })
    }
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

/// Undoes what threat reports do to keep a name from becoming a link: `shop[.]example`.
pub(super) fn refanged(text: &str) -> Cow<'_, str> {
    const MASKS: [(&str, &str); 6] =
        [("[.]", "."), ("(.)", "."), ("{.}", "."), ("[dot]", "."), ("(dot)", "."), ("[:]", ":")];
    let mut text = Cow::Borrowed(text);
    if text.contains(['[', '(', '{']) {
        for (mask, plain) in MASKS {
            if text.contains(mask) {
                text = text.replace(mask, plain).into();
            }
        }
    }
    text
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
