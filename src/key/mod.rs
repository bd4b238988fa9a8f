//! Key types: when two spellings are the same key.
//!
//! One function runs at load and at query, so the two cannot disagree. Stored sets depend on its
//! output, so a type's canonical bytes never change.

mod batch;
mod candidates;
mod covering;
mod email;
mod entries;
#[cfg(feature = "service")]
mod extract;
pub(crate) mod int;
mod levels;
mod name;
mod network;
mod pattern;
mod prefix;
#[cfg(test)]
mod tests;
mod url;

use std::fmt;
use std::net::IpAddr;

use caseless::Caseless;
use serde::{Deserialize, Serialize};
use unicode_normalization::{UnicodeNormalization, is_nfc};
use uuid::Uuid;

pub(crate) use candidates::Candidates;
pub(crate) use covering::{find_covering, find_wider, on_wider_hosts, with_wider_paths};
#[cfg(feature = "service")]
pub(crate) use extract::{
    Extractor, Found, MIN_HASH_BYTES, QueryFinder, Within, has_known_ending, is_likely_hash, length_of_mask,
};
pub(crate) use levels::Levels;
pub(crate) use name::Reach;
pub(crate) use network::{AddressRange, Family, Network};
pub(crate) use pattern::Pattern;
pub(crate) use prefix::Prefix;
pub(crate) use url::{PathLevel, UrlEntry};

/// When two spellings are the same key. A set has one key type, for its list and for its queries.
// The discriminants are stored in snapshots, and the variants' comments are the command's help.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "service", derive(clap::ValueEnum))]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum KeyType {
    /// Exactly the same code points
    #[default]
    Text = 0,
    /// The same after Unicode NFC
    Nfc = 1,
    /// The same after NFC and case folding
    Nocase = 2,
    /// Hex digits in either case, with or without 0x, stored as bytes
    Hex = 3,
    /// A UUID in either case, with or without hyphens
    Uuid = 4,
    /// A domain name in any case, in Unicode or punycode
    Domain = 5,
    /// An IPv4 or IPv6 address in any spelling
    Ip = 6,
    /// A whole number, as 1001, +1001, 01001 or 1001.0
    Int = 7,
    /// An e-mail address in any case, with or without a name around it
    Email = 8,
    /// A URL, made canonical as Google Safe Browsing does
    Url = 9,
}

/// Why text is no key of a type. Messages reach logs, so they never quote the key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum KeyError {
    #[error("not a hex key: give an even number of the digits 0-9 and a-f, and nothing else")]
    Hex,
    #[error("not a UUID: give 32 hex digits, with or without the four hyphens")]
    Uuid,
    #[error(
        "not a domain name: give labels of 1 to 63 letters, digits, '-' or '_', with no scheme, port or path"
    )]
    Domain,
    #[error(
        "not an IP address: give one such as 192.0.2.1 or 2001:db8::1, with no port, zone or leading zeros"
    )]
    Ip,
    #[error("a wildcard, but a query is one name: ask about a name that it covers")]
    Wildcard,
    #[error("a network or a range, but a query is one address: ask about an address inside it")]
    Network,
    #[error(
        "not a network: after the / give a prefix length of 0 to 32, to 128 for IPv6, and at least 96 after ::ffff:"
    )]
    BadNetwork,
    #[error("not a range: give two whole addresses of one family, the lower first")]
    BadRange,
    #[error("a /0, and would match every address: if that is meant, give its two halves")]
    EveryAddress,
    #[error("not a whole number from -2^63 to 2^64 - 1: give its digits, with no separators")]
    Int,
    #[error("a float that may have lost digits: export the numbers as integers or as text")]
    LostDigits,
    #[error(
        "not an e-mail address: give one such as ann@a.example; in a list, a whole domain is written @a.example"
    )]
    Email,
    #[error("a whole domain, but a query is one e-mail address: ask about an address in it")]
    WholeDomain,
    #[error("not a URL: give one with a host, such as https://a.example/page")]
    Url,
    #[error("a wildcard, but a query is one URL: ask about a URL that it covers")]
    WildcardUrl,
    #[error("a directory that is over {} segments deep: give a directory above it", url::MAX_DEPTH)]
    DeepUrl,
}

impl KeyType {
    const ALL: [Self; 10] = [
        Self::Text,
        Self::Nfc,
        Self::Nocase,
        Self::Hex,
        Self::Uuid,
        Self::Domain,
        Self::Ip,
        Self::Int,
        Self::Email,
        Self::Url,
    ];

    pub(crate) fn from_code(code: u64) -> Option<Self> {
        Self::ALL.into_iter().find(|&kind| kind as u64 == code)
    }

    /// Whether every text is a valid key of this type.
    pub(crate) fn is_text(self) -> bool {
        matches!(self, Self::Text | Self::Nfc | Self::Nocase)
    }

    pub(crate) fn has_patterns(self) -> bool {
        matches!(self, Self::Domain | Self::Ip | Self::Email | Self::Url)
    }

    /// Whether an entry may have a name that stands for the names below it.
    pub(crate) fn has_names(self) -> bool {
        matches!(self, Self::Domain | Self::Email | Self::Url)
    }

    /// Whether this type came with format 3 of snapshots and of the log. Readers of earlier formats
    /// would take the type for damage.
    pub(crate) fn needs_format_3(self) -> bool {
        matches!(self, Self::Int | Self::Email | Self::Url)
    }

    /// The canonical bytes of `text`: the text itself, or bytes written to `scratch`.
    /// The empty key is valid for every type, and is never stored.
    #[inline]
    pub(crate) fn canonical<'a>(self, text: &'a str, scratch: &'a mut Vec<u8>) -> Result<&'a [u8], KeyError> {
        if self == Self::Text {
            return Ok(text.as_bytes());
        }
        scratch.clear();
        self.append_canonical(text, scratch)?;
        Ok(scratch)
    }

    /// Appends the canonical bytes of `text` to `out`.
    pub(crate) fn append_canonical(self, text: &str, out: &mut Vec<u8>) -> Result<(), KeyError> {
        match self {
            _ if text.is_empty() => {}
            Self::Nfc if !text.is_ascii() && !is_nfc(text) => {
                out.extend(text.nfc().collect::<String>().bytes())
            }
            Self::Text | Self::Nfc => out.extend_from_slice(text.as_bytes()),
            Self::Nocase if text.is_ascii() => out.extend(text.bytes().map(|byte| byte.to_ascii_lowercase())),
            Self::Nocase => out.extend(text.nfd().default_case_fold().nfc().collect::<String>().bytes()),
            Self::Hex => append_hex(text, out)?,
            Self::Uuid => out.extend(Uuid::try_parse(text).map_err(|_| KeyError::Uuid)?.as_bytes()),
            Self::Domain => name::append_domain(text, out)?,
            Self::Int => int::append(text, out)?,
            Self::Email => email::append(text, out)?,
            Self::Url if let Some(url) = url::as_plain(text) => out.extend_from_slice(url),
            Self::Url => url::append(text, out)?,
            Self::Ip => match parse_ip(text)? {
                IpAddr::V4(address) => out.extend(address.octets()),
                IpAddr::V6(address) => out.extend(address.octets()),
            },
        }
        Ok(())
    }

    /// The usual spelling of the key that `text` is. Text that is no key stays as it is.
    ///
    /// ```
    /// assert_eq!(memberd::KeyType::Email.respell("Ann <ANN@a.example>"), "ann@a.example");
    /// ```
    pub fn respell(self, text: &str) -> String {
        self.canonical(text, &mut Vec::new()).map_or_else(|_| text.to_owned(), |key| self.spell(key))
    }

    /// The usual spelling of a key or a pattern.
    pub(crate) fn spell(self, key: &[u8]) -> String {
        match self {
            Self::Ip if let Some(network) = Network::from_bytes(key) => network.to_string(),
            Self::Uuid if let Ok(uuid) = Uuid::from_slice(key) => uuid.to_string(),
            Self::Int if let Some(number) = int::from_bytes(key) => number.to_string(),
            Self::Hex | Self::Uuid | Self::Ip | Self::Int => const_hex::encode(key),
            _ => String::from_utf8_lossy(key).into_owned(),
        }
    }
}

impl fmt::Display for KeyType {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(out)
    }
}

fn append_hex(text: &str, out: &mut Vec<u8>) -> Result<(), KeyError> {
    let digits = strip_prefix_in_any_case(text, "0x").filter(|digits| !digits.is_empty()).unwrap_or(text);
    if !append_digits(digits.as_bytes(), out) && !append_fingerprint(text, out) {
        out.extend(Uuid::try_parse(text).map_err(|_| KeyError::Hex)?.as_bytes());
    }
    Ok(())
}

/// Decodes `AB:CD:EF`, as certificates' fingerprints are written.
fn append_fingerprint(text: &str, out: &mut Vec<u8>) -> bool {
    text.split(':').all(|pair| pair.len() == 2) && append_digits(text.replace(':', "").as_bytes(), out)
}

/// Decodes pairs of hex digits. Returns `false`, with `out` unchanged, if `digits` holds anything else.
fn append_digits(digits: &[u8], out: &mut Vec<u8>) -> bool {
    let start = out.len();
    // The decoder skips a leading `0x`. The remaining digits are then too few to fill the output,
    // so the decoder refuses them.
    out.resize(start + digits.len() / 2, 0);
    const_hex::decode_to_slice(digits, &mut out[start..]).inspect_err(|_| out.truncate(start)).is_ok()
}

fn strip_prefix_in_any_case<'a>(text: &'a str, prefix: &str) -> Option<&'a str> {
    let (start, rest) = text.split_at_checked(prefix.len())?;
    start.eq_ignore_ascii_case(prefix).then_some(rest)
}

fn parse_ip(text: &str) -> Result<IpAddr, KeyError> {
    match parse_address(text) {
        Some(address) => Ok(address.to_canonical()),
        None if Pattern::parse(text, KeyType::Ip).is_some() => Err(KeyError::Network),
        None => Err(KeyError::Ip),
    }
}

#[inline]
fn parse_address(text: &str) -> Option<IpAddr> {
    if let Some(address) = network::parse_ipv4(text.as_bytes()) {
        return Some(address.into());
    }
    text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(text).parse().ok()
}
