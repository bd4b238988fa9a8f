//! Staged keys that each carry a label: bytes that mean nothing to the table.
//!
//! Equal keys are merged into one, with their labels joined. A build hands the labels back in the order
//! of the keys' positions.

use std::io;

use super::layout::Hashers;
use super::staging::{GROUP, GROUPS_PER_TURN, KeyStats, LENGTH_BYTES, READ_AHEAD_BYTES, Seen};
use crate::le;
use crate::sys::{Buffer, give_way, prefetch};

/// Appends one label that stands for all the labels of one key. They come in the order of their insertion.
pub(crate) type Join = fn(&[&[u8]], &mut Vec<u8>);

/// A key as a partition holds it.
pub(super) trait Staged<'a>: Copy + Default {
    const HAS_LABEL: bool;

    /// Takes the key at the start of `bytes`.
    fn take(bytes: &mut &'a [u8]) -> Self;

    fn key(self) -> &'a [u8];

    /// Bytes that lie around the key, and that can be found without reading any.
    fn extent(self) -> &'a [u8];

    /// The label after its length, or no bytes if the key has no label.
    fn stored_label(self) -> &'a [u8];
}

/// A key with no label.
impl<'a> Staged<'a> for &'a [u8] {
    const HAS_LABEL: bool = false;

    #[inline(always)]
    fn take(bytes: &mut &'a [u8]) -> Self {
        let key;
        (key, *bytes) = bytes[LENGTH_BYTES..].split_at(u16::from_le_bytes([bytes[0], bytes[1]]).into());
        key
    }

    #[inline(always)]
    fn key(self) -> &'a [u8] {
        self
    }

    #[inline(always)]
    fn extent(self) -> &'a [u8] {
        self
    }

    #[inline(always)]
    fn stored_label(self) -> &'a [u8] {
        &[]
    }
}

/// A key after its length, and then a label after its length.
#[derive(Clone, Copy, Default)]
pub(super) struct Labelled<'a>(&'a [u8]);

impl<'a> Labelled<'a> {
    #[inline(always)]
    pub(super) fn label(self) -> &'a [u8] {
        le::take_string(&mut self.stored_label()).unwrap_or_default()
    }
}

impl<'a> Staged<'a> for Labelled<'a> {
    const HAS_LABEL: bool = true;

    #[inline(always)]
    fn take(bytes: &mut &'a [u8]) -> Self {
        let all = *bytes;
        <&[u8]>::take(bytes);
        le::take_string(bytes);
        Self(&all[..all.len() - bytes.len()])
    }

    #[inline(always)]
    fn key(mut self) -> &'a [u8] {
        <&[u8]>::take(&mut self.0)
    }

    #[inline(always)]
    fn extent(self) -> &'a [u8] {
        self.0
    }

    #[inline(always)]
    fn stored_label(mut self) -> &'a [u8] {
        <&[u8]>::take(&mut self.0);
        self.0
    }
}

/// The `count` keys that lie end to end in `bytes`.
#[inline(always)]
pub(super) fn staged<'a, S: Staged<'a>>(mut bytes: &'a [u8], count: usize) -> impl Iterator<Item = S> {
    (0..count).map(
        #[inline(always)]
        move |_| {
            prefetch(bytes, READ_AHEAD_BYTES);
            S::take(&mut bytes)
        },
    )
}

#[inline(always)]
pub(super) fn append(bytes: &mut Buffer, key: &[u8], label: &[u8]) -> io::Result<()> {
    let mut long_length = Vec::new();
    let length: &[u8] = if label.len() < 0x80 {
        &[label.len() as u8]
    } else {
        le::put_varint(&mut long_length, label.len());
        &long_length
    };
    let mut out = bytes.append(LENGTH_BYTES + key.len() + length.len() + label.len())?;
    for part in [&(key.len() as u16).to_le_bytes(), key, length, label] {
        let place;
        (place, out) = out.split_at_mut(part.len());
        place.copy_from_slice(part);
    }
    Ok(())
}

/// One staged key, in the ring of the keys that equal it.
#[derive(Clone, Copy)]
struct Link<'a> {
    staged: Labelled<'a>,
    /// For the first of equal keys, the index of the last. For each other, the index of the one before it.
    before: usize,
    is_first: bool,
}

/// Merges the equal keys among the `count` keys in `bytes`. Returns no new bytes if there are no such keys.
pub(super) fn merge(
    bytes: &[u8],
    count: usize,
    hashers: &Hashers,
    join: Join,
) -> io::Result<(KeyStats, Option<Buffer>)> {
    let (stats, links) = link_equal_keys(bytes, count, hashers);
    if stats.keys == count {
        return Ok((stats, None));
    }
    let (mut merged, mut labels, mut joined) = (Buffer::default(), Vec::new(), Vec::new());
    for (first, link) in links.iter().enumerate().filter(|(_, link)| link.is_first) {
        if link.before == first {
            merged.append(link.staged.0.len())?.copy_from_slice(link.staged.0);
            continue;
        }
        labels.clear();
        let mut index = link.before;
        while index != first {
            labels.push(links[index].staged.label());
            index = links[index].before;
        }
        labels.push(link.staged.label());
        labels.reverse();
        joined.clear();
        join(&labels, &mut joined);
        append(&mut merged, link.staged.key(), &joined)?;
    }
    Ok((stats, Some(merged)))
}

fn link_equal_keys<'a>(bytes: &'a [u8], count: usize, hashers: &Hashers) -> (KeyStats, Vec<Link<'a>>) {
    let (mut seen, mut stats) = (Seen::for_keys(count), KeyStats::EMPTY);
    let mut links: Vec<Link<'a>> = Vec::with_capacity(count);
    let mut keys = staged::<Labelled<'a>>(bytes, count);
    let mut group = Vec::with_capacity(GROUP);
    for turn in 0..count.div_ceil(GROUP) {
        if turn % GROUPS_PER_TURN == 0 {
            give_way();
        }
        group.extend(keys.by_ref().take(GROUP).map(|staged| (hashers.signature(staged.key()), staged)));
        group.iter().for_each(|&(signature, _)| seen.prefetch(signature));
        for (signature, staged) in group.drain(..) {
            let (index, key) = (links.len(), staged.key());
            let mut first = index;
            let is_first = seen.insert(signature, index, |other| {
                let other_key = links[other].staged.key();
                let is_same = other_key == key;
                stats.collision |= !is_same && hashers.signature(other_key) == signature;
                first = other;
                is_same
            });
            let before = if is_first { index } else { std::mem::replace(&mut links[first].before, index) };
            links.push(Link { staged, before, is_first });
            if is_first {
                stats = stats.plus(KeyStats::of_key(key.len()));
            }
        }
    }
    (stats, links)
}
