//! The entries that stand for many keys: names with all below them, networks and ranges.
//!
//! A pattern with a name is stored as it is usually spelled: `.a.example`, `@a.example` or `*.a.example/x/`.
//! A network is its first address and then a byte for its length. No key has any of these forms.

use std::net::{IpAddr, Ipv4Addr};

use super::name::{Reach, append_with_reach};
use super::network::{AddressRange, Family, Network};
use super::{KeyError, KeyType, UrlEntry, email, parse_address, url};

#[derive(Debug, PartialEq)]
pub(crate) enum Pattern {
    /// The pattern's canonical bytes.
    Names(Vec<u8>),
    Addresses {
        range: AddressRange,
        /// The network was written with host bits set, like `192.0.2.7/24`.
        has_host_bits: bool,
    },
}

impl Pattern {
    /// Parses a pattern. Returns `None` if `text` is not written as a pattern.
    pub(crate) fn parse(text: &str, key_type: KeyType) -> Option<Result<Self, KeyError>> {
        match key_type {
            KeyType::Domain if Reach::split_text(text).0 != Reach::Exact => {
                let mut entry = Vec::new();
                Some(append_with_reach(text, &mut entry).map(|()| Self::Names(entry)))
            }
            KeyType::Email => Some(email::parse_pattern(text)?.map(Self::Names)),
            KeyType::Url => Some(match url::parse_pattern(text)? {
                Ok(entry) if UrlEntry::of(&entry).level().is_none() => Err(KeyError::DeepUrl),
                outcome => outcome.map(Self::Names),
            }),
            KeyType::Ip => match text.split_once('/') {
                Some((address, length)) => {
                    Some(network(parse_address(address)?, length).ok_or(KeyError::BadNetwork))
                }
                None => {
                    let (first, last) = text.split_once(['-', '–'])?;
                    Some(range(parse_address(first.trim_end())?, last.trim_start()).ok_or(KeyError::BadRange))
                }
            },
            _ => None,
        }
    }

    /// The canonical bytes of each entry that the pattern makes.
    pub(crate) fn entries(self) -> Vec<Vec<u8>> {
        let bytes = |network: Network| {
            let mut entry = Vec::new();
            network.append_bytes(&mut entry);
            entry
        };
        match self {
            Self::Names(entry) => vec![entry],
            Self::Addresses { range, .. } => range.networks().map(bytes).collect(),
        }
    }

    pub(crate) fn is_valid(text: &str, key_type: KeyType) -> bool {
        matches!(Self::parse(text, key_type), Some(Ok(_)))
    }
}

/// A mask of zeros has no length, since it could also be a Cisco wildcard mask, which means the opposite.
pub(super) fn length_of_netmask(mask: Ipv4Addr) -> Option<u32> {
    let bits = mask.to_bits();
    (bits > 0 && bits.leading_ones() == bits.count_ones()).then(|| bits.count_ones())
}

fn network(address: IpAddr, length: &str) -> Option<Pattern> {
    // `::ffff:192.0.2.0/24` would be `::/24`, which nobody means.
    let shortest = if address.is_ipv6() && address.to_canonical().is_ipv4() { 96 } else { 0 };
    let address = Network::of_address(address);
    let length = match length.parse().ok().and_then(length_of_netmask) {
        Some(length) if address.family == Family::V4 => length,
        _ => length
            .parse()
            .ok()
            .filter(|bits| (shortest..=address.length).contains(bits) && !length.starts_with('+'))?,
    };
    let network = address.widened(length);
    Some(Pattern::Addresses { range: network.into(), has_host_bits: network.first != address.first })
}

fn range(first: IpAddr, last: &str) -> Option<Pattern> {
    let ends = [first, parse_address(last)?];
    let is_ipv4 = ends.iter().all(|end| end.to_canonical().is_ipv4());
    let [first, last] = ends.map(|end| Network::of_address(if is_ipv4 { end.to_canonical() } else { end }));
    let range = AddressRange { family: first.family, first: first.first, last: last.first };
    (first.family == last.family && first.first <= last.first)
        .then_some(Pattern::Addresses { range, has_host_bits: false })
}
