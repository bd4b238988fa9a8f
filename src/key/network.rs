//! Blocks of addresses: as a list writes them, and as a table stores them.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

/// The top 96 bits of an IPv4-mapped IPv6 address.
const MAPPED: u128 = 0xffff;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Family {
    V4,
    V6,
}

impl Family {
    pub(crate) fn bits(self) -> u32 {
        if self == Self::V4 { 32 } else { 128 }
    }

    /// The bits that a prefix of `length` bits leaves free.
    fn host_mask(self, length: u32) -> u128 {
        u128::MAX.unbounded_shr(128 - self.bits() + length)
    }
}

/// What the standard library's parser gives, and faster.
#[inline]
pub(super) fn parse_ipv4(text: &[u8]) -> Option<Ipv4Addr> {
    // The text is held in a register, since the lengths of the numbers cannot be predicted.
    let (mut rest, mut unread) = (short_text(text)?, text.len() + 1);
    let (mut bits, mut is_valid) = (0, true);
    for end in [b'.', b'.', b'.', 0] {
        let digits = rest as u32 ^ 0x3030_3030;
        let others = (digits.wrapping_add(0x7676_7676) | digits) & 0x8080_8080;
        let count = (others | 1 << 31).trailing_zeros() / 8;
        let [hundreds, tens, ones, _] = (digits << (24 - 8 * count)).to_le_bytes().map(u32::from);
        let octet = 100 * hundreds + 10 * tens + ones;
        let has_leading_zero = (count > 1) & (digits & 0xff == 0);
        is_valid &= (count > 0) & !has_leading_zero & (octet < 256) & ((rest >> (8 * count)) as u8 == end);
        (bits, rest) = (bits << 8 | octet, rest >> (8 * count + 8));
        unread = unread.wrapping_sub(count as usize + 1);
    }
    (is_valid && unread == 0).then(|| Ipv4Addr::from_bits(bits))
}

/// Text that is as long as an IPv4 address can be, with its first byte lowest.
#[inline(always)]
fn short_text(text: &[u8]) -> Option<u128> {
    match (text.len(), text.first_chunk().zip(text.last_chunk())) {
        (length @ 8..=15, Some((&first, &last))) => Some(
            u128::from(u64::from_le_bytes(first))
                | u128::from(u64::from_le_bytes(last)) << (8 * (length - 8)),
        ),
        (7, _) => Some(text.iter().rfold(0, |bits, &byte| bits << 8 | u128::from(byte))),
        _ => None,
    }
}

/// A CIDR block with no host bits set. A single address is a block of full length.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Network {
    pub(crate) family: Family,
    pub(crate) first: u128,
    pub(crate) length: u32,
}

impl Network {
    pub(super) fn of_address(address: IpAddr) -> Self {
        match address {
            IpAddr::V4(address) => Self { family: Family::V4, first: address.to_bits().into(), length: 32 },
            IpAddr::V6(address) => Self { family: Family::V6, first: address.to_bits(), length: 128 },
        }
    }

    /// Reads an entry's canonical bytes: an address, and then a prefix length unless the entry is a
    /// single address.
    #[inline]
    pub(crate) fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (whole, rest) = match bytes.split_first_chunk::<16>() {
            Some((&octets, rest)) => (Self::of_address(octets.into()), rest),
            None => bytes
                .split_first_chunk::<4>()
                .map(|(&octets, rest)| (Self::of_address(octets.into()), rest))?,
        };
        match *rest {
            [] => Some(whole),
            [length] if u32::from(length) < whole.length => Some(whole.widened(length.into())),
            _ => None,
        }
    }

    pub(crate) fn append_bytes(self, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.first.to_be_bytes()[16 - self.family.bits() as usize / 8..]);
        out.extend((!self.is_address()).then_some(self.length as u8));
    }

    pub(crate) fn is_address(self) -> bool {
        self.length == self.family.bits()
    }

    pub(crate) fn last(self) -> u128 {
        self.first | self.family.host_mask(self.length)
    }

    #[cfg(feature = "service")]
    pub(crate) fn holds(self, other: Self) -> bool {
        self.family == other.family && self.length <= other.length && other.widened(self.length) == self
    }

    /// The network with a prefix of `length` bits that holds this network.
    pub(super) fn widened(self, length: u32) -> Self {
        Self { first: self.first & !self.family.host_mask(length), length, ..self }
    }

    /// Converts a network of IPv4-mapped addresses to IPv4, and leaves any other network unchanged.
    fn unmapped(self) -> Self {
        if self.family == Family::V6 && self.length >= 96 && self.first >> 32 == MAPPED {
            Self { family: Family::V4, first: (self.first as u32).into(), length: self.length - 96 }
        } else {
            self
        }
    }
}

impl fmt::Display for Network {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.family {
            Family::V4 => Ipv4Addr::from_bits(self.first as u32).fmt(out),
            Family::V6 => Ipv6Addr::from_bits(self.first).fmt(out),
        }?;
        if self.is_address() { Ok(()) } else { write!(out, "/{}", self.length) }
    }
}

/// The addresses from `first` to `last`, both included.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct AddressRange {
    pub(super) family: Family,
    pub(super) first: u128,
    pub(super) last: u128,
}

impl AddressRange {
    pub(crate) fn new(family: Family, first: u128, last: u128) -> Self {
        Self { family, first, last }
    }

    /// Appends this range, as a part of the last of `ranges` if it continues that.
    pub(crate) fn append_to(self, ranges: &mut Vec<Self>) {
        match ranges.last_mut() {
            Some(last) if last.family == self.family && last.last.checked_add(1) == Some(self.first) => {
                last.last = self.last
            }
            _ => ranges.push(self),
        }
    }

    /// The [`networks`](Self::networks) of its own family. A mapped address is looked up as IPv4, so the part of
    /// an IPv6 range that has only those matches nothing.
    pub(crate) fn own_networks(self) -> impl Iterator<Item = Network> {
        self.networks().filter(move |network| network.family == self.family)
    }

    /// From the start of `first` to the end of `last`. A range of IPv6 can start or end among the mapped addresses.
    pub(crate) fn spanning(first: Network, last: Network) -> Self {
        if first.family == last.family {
            return Self { family: first.family, first: first.first, last: last.last() };
        }
        let prefix = |network: Network| if network.family == Family::V4 { MAPPED << 32 } else { 0 };
        Self { family: Family::V6, first: prefix(first) | first.first, last: prefix(last) | last.last() }
    }

    /// The fewest networks that make up the range, in order.
    pub(crate) fn networks(self) -> impl Iterator<Item = Network> {
        let Self { family, first, last } = self;
        let largest_at = move |first: u128| {
            let fitting = (last - first).checked_add(1).map_or(128, u128::ilog2);
            Network { family, first, length: family.bits() - fitting.min(first.trailing_zeros()) }
        };
        let next = move |network: &Network| (network.last() < last).then(|| largest_at(network.last() + 1));
        std::iter::successors(Some(largest_at(first)), next).map(Network::unmapped)
    }

    /// Whether the range holds more addresses than a prefix of `length` bits. A range of
    /// IPv4-mapped addresses counts as IPv4.
    pub(crate) fn is_wider_than(self, length: u32) -> bool {
        let is_mapped = self.first >> 32 == MAPPED && self.last >> 32 == MAPPED;
        self.last - self.first > if is_mapped { Family::V4 } else { self.family }.host_mask(length)
    }
}

impl fmt::Display for AddressRange {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let address = |first| Network { family: self.family, first, length: self.family.bits() };
        write!(out, "{}-{}", address(self.first), address(self.last))
    }
}

impl From<Network> for AddressRange {
    fn from(network: Network) -> Self {
        Self { family: network.family, first: network.first, last: network.last() }
    }
}
