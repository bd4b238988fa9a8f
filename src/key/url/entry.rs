//! A canonical URL as an entry: which hosts it matches, and which paths on them.

use super::path::split_query;
use crate::key::name::Reach;

/// The most segments that a directory may have, if it is to be an entry. Levels have no bit for more.
pub(crate) const MAX_DEPTH: u32 = 125;

/// How much of a URL's path an entry fixes. A higher level is more specific.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct PathLevel(pub(crate) u32);

impl PathLevel {
    /// The path `/`. Each further segment of a directory adds one.
    pub(crate) const ROOT: Self = Self(0);
    /// A whole path that does not end in `/`, with any query.
    pub(crate) const PAGE: Self = Self(MAX_DEPTH + 1);
    /// A whole path and a query.
    pub(crate) const QUERY: Self = Self(MAX_DEPTH + 2);

    pub(crate) fn bit(self) -> u128 {
        1 << self.0
    }
}

#[derive(Clone, Copy)]
pub(crate) struct UrlEntry<'a> {
    pub(crate) reach: Reach,
    pub(crate) host: &'a [u8],
    /// The path and the query.
    pub(crate) rest: &'a [u8],
}

impl<'a> UrlEntry<'a> {
    #[inline]
    pub(crate) fn of(entry: &'a [u8]) -> Self {
        let (reach, url) = Reach::split(entry);
        let (host, rest) = url.split_at(memchr::memchr(b'/', url).unwrap_or(url.len()));
        Self { reach, host, rest }
    }

    /// The entry's own level, or `None` for a directory that is too deep.
    #[inline]
    pub(crate) fn level(self) -> Option<PathLevel> {
        match split_query(self.rest) {
            (_, [_, ..]) => Some(PathLevel::QUERY),
            ([directory @ .., b'/'], _) => {
                let depth = directory.iter().filter(|&&byte| byte == b'/').count();
                (depth <= MAX_DEPTH as usize).then_some(PathLevel(depth as u32))
            }
            _ => Some(PathLevel::PAGE),
        }
    }

    /// The path at `level` that covers this entry's path, if there is one.
    #[inline]
    pub(crate) fn rest_at(self, level: PathLevel) -> Option<&'a [u8]> {
        let (path, query) = split_query(self.rest);
        match level {
            PathLevel::QUERY => (!query.is_empty()).then_some(self.rest),
            PathLevel::PAGE => (!path.ends_with(b"/")).then_some(path),
            PathLevel(depth) => memchr::memchr_iter(b'/', path).nth(depth as usize).map(|end| &path[..=end]),
        }
    }

    /// Whether the host is an IP address, which has no subdomains. Every end of an IPv4 address, such as
    /// `2.1`, is an address too, so no pattern of hosts can match an address.
    pub(crate) fn is_at_address(self) -> bool {
        let is_ipv4 =
            || str::from_utf8(self.host).is_ok_and(|host| host.parse::<std::net::Ipv4Addr>().is_ok());
        self.host.starts_with(b"[") || (self.host.last().is_some_and(u8::is_ascii_digit) && is_ipv4())
    }

    #[inline]
    pub(crate) fn append_bytes(self, out: &mut Vec<u8>) {
        [self.reach.prefix(), self.host, self.rest].iter().for_each(|part| out.extend_from_slice(part));
    }
}
