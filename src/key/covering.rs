//! The entries that cover another entry, by matching every key that it matches.
//!
//! Two entries are either disjoint or nested, so the entries that cover any one entry form a chain.
//! URLs are the exception: `.a.example/x/` and `b.a.example/` *cross*, as each has keys that the other
//! lacks. Of two such entries, the one with the more specific host counts as more specific.

use super::name::{Reach, count_labels};
use super::url::{PathLevel, UrlEntry};
use super::{KeyType, Levels, Network, email};

/// The first thing that `probe` finds, for `entry` itself and then for each wider entry at `levels`.
#[inline]
pub(crate) fn find_covering<T>(
    entry: &[u8],
    key_type: KeyType,
    levels: &Levels,
    mut probe: impl FnMut(&[u8]) -> Option<T>,
) -> Option<T> {
    probe(entry).or_else(|| find_wider(entry, key_type, levels, probe))
}

/// The first thing that `probe` finds among the entries at `levels` that cover `entry` and are wider.
/// The most specific entry is probed first.
pub(crate) fn find_wider<T>(
    entry: &[u8],
    key_type: KeyType,
    levels: &Levels,
    mut probe: impl FnMut(&[u8]) -> Option<T>,
) -> Option<T> {
    if !levels.has_patterns() {
        return None;
    }
    let mut bytes = Vec::with_capacity(entry.len() + 2);
    let mut probe_with = |write: &dyn Fn(&mut Vec<u8>)| {
        bytes.clear();
        write(&mut bytes);
        probe(&bytes)
    };
    let mut probe_name = |mark: &[u8], (reach, name): (Reach, &[u8])| {
        probe_with(&|out| [mark, reach.prefix(), name].iter().for_each(|part| out.extend_from_slice(part)))
    };
    match key_type {
        KeyType::Domain => wider_names(Reach::split(entry), levels).find_map(|name| probe_name(b"", name)),
        KeyType::Email => {
            let (local, domain) = email::split(entry)?;
            let has_own_domain = !local.is_empty() && levels.has_names(Reach::Exact, 0);
            let own_domain = has_own_domain.then_some((Reach::Exact, domain));
            let mut domains = own_domain.into_iter().chain(wider_names(Reach::split(domain), levels));
            domains.find_map(|name| probe_name(b"@", name))
        }
        KeyType::Ip => {
            let network = Network::from_bytes(entry)?;
            let mask = levels.masks()[network.family as usize];
            let mut lengths = (0..network.length).rev().filter(|length| mask >> length & 1 == 1);
            lengths.find_map(|length| probe_with(&|out| network.widened(length).append_bytes(out)))
        }
        KeyType::Url => {
            let url = UrlEntry::of(entry);
            let on_wider_hosts = on_wider_hosts(url, levels).flat_map(|url| covering_paths(url, levels));
            let mut wider = with_wider_paths(url, levels).chain(on_wider_hosts);
            wider.find_map(|url| probe_with(&|out| url.append_bytes(out)))
        }
        _ => None,
    }
}

/// The patterns at `levels` that match every name that the given one does, and more, with the most
/// specific first.
fn wider_names<'a>(
    (reach, name): (Reach, &'a [u8]),
    levels: &Levels,
) -> impl Iterator<Item = (Reach, &'a [u8])> {
    let labels = count_labels(name);
    let own = (reach != Reach::AndBelow).then_some((Reach::AndBelow, name, labels));
    let parents = memchr::memchr_iter(b'.', name).zip((1..labels).rev()).flat_map(move |(dot, labels)| {
        [Reach::OnlyBelow, Reach::AndBelow].map(|reach| (reach, &name[dot + 1..], labels))
    });
    let at_levels =
        own.into_iter().chain(parents).filter(|&(reach, _, labels)| levels.has_names(reach, labels));
    at_levels.map(|(reach, name, _)| (reach, name))
}

/// The same path on each wider pattern of hosts at `levels`.
pub(crate) fn on_wider_hosts<'a>(url: UrlEntry<'a>, levels: &Levels) -> impl Iterator<Item = UrlEntry<'a>> {
    wider_names((url.reach, url.host), levels).map(move |(reach, host)| UrlEntry { reach, host, ..url })
}

/// The same hosts with each wider path at `levels`.
pub(crate) fn with_wider_paths<'a>(
    url: UrlEntry<'a>,
    levels: &Levels,
) -> impl Iterator<Item = UrlEntry<'a>> + use<'a> {
    covering_paths(url, levels).filter(move |wider| wider.rest.len() < url.rest.len())
}

fn covering_paths<'a>(url: UrlEntry<'a>, levels: &Levels) -> impl Iterator<Item = UrlEntry<'a>> + use<'a> {
    let mut left = levels.paths(url.reach);
    let path_levels = std::iter::from_fn(move || {
        let level = PathLevel(left.checked_ilog2()?);
        left ^= level.bit();
        Some(level)
    });
    path_levels.filter_map(move |level| Some(UrlEntry { rest: url.rest_at(level)?, ..url }))
}
