//! The entries that cover another entry, by matching every key that it matches.
//!
//! Two entries are either disjoint or nested, so the entries that cover any one entry form a chain.

use super::{KeyType, Levels, Network};

/// The first thing that `probe` finds, for `entry` itself and then for each wider entry at `levels`.
#[inline]
pub(crate) fn find_covering<T>(
    entry: &[u8],
    key_type: KeyType,
    levels: &Levels,
    probe: impl Fn(&[u8]) -> Option<T>,
) -> Option<T> {
    probe(entry).or_else(|| wider_entries(entry, key_type, levels).iter().find_map(|wider| probe(wider)))
}

/// The entries at `levels` that cover `entry` and are wider, with the most specific first.
pub(crate) fn wider_entries(entry: &[u8], key_type: KeyType, levels: &Levels) -> Vec<Vec<u8>> {
    let mut wider = Vec::new();
    let masks = levels.masks();
    match key_type {
        _ if !levels.has_patterns() => {}
        KeyType::Ip if let Some(network) = Network::from_bytes(entry) => {
            for length in
                (0..network.length).rev().filter(|length| masks[network.family as usize] >> length & 1 == 1)
            {
                let mut bytes = Vec::new();
                network.widened(length).append_bytes(&mut bytes);
                wider.push(bytes);
            }
        }
        KeyType::Domain => {
            let name = entry.strip_prefix(b"*.").or(entry.strip_prefix(b".")).unwrap_or(entry);
            if !entry.starts_with(b".") {
                wider.push([b".", name].concat());
            }
            for dot in memchr::memchr_iter(b'.', name) {
                wider.extend([[b"*", &name[dot..]].concat(), name[dot..].to_vec()]);
            }
            wider.retain(|pattern| levels.join(Levels::of_entry(pattern, key_type)) == *levels);
        }
        _ => {}
    }
    wider
}
