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
    if label.len() >= 0x80 {
        let mut staged = [&(key.len() as u16).to_le_bytes(), key].concat();
        le::put_string(&mut staged, label);
        return bytes.append(staged.len()).map(|out| out.copy_from_slice(&staged));
    }
    let (out, label_out) =
        bytes.append(LENGTH_BYTES + key.len() + 1 + label.len())?.split_at_mut(LENGTH_BYTES + key.len());
    out[..LENGTH_BYTES].copy_from_slice(&(key.len() as u16).to_le_bytes());
    out[LENGTH_BYTES..].copy_from_slice(key);
    // Most labels are one byte, which is not worth a call to copy.
    if let (&[byte], [length, only]) = (label, &mut *label_out) {
        (*length, *only) = (1, byte);
    } else {
        label_out[0] = label.len() as u8;
        label_out[1..].copy_from_slice(label);
    }
    Ok(())
}

/// One staged key, in the chain of the keys that equal it.
#[derive(Clone, Copy)]
struct Link<'a> {
    staged: Labelled<'a>,
    /// The index of the next equal key, or 0 at the end of the chain.
    next: u32,
    /// For the first of equal keys, the index of the last. For each other, 0.
    last: u32,
}

/// Merges the equal keys among the `count` keys in `bytes`. Returns no new bytes if there are no such keys.
pub(super) fn merge(
    bytes: &[u8],
    count: usize,
    hashers: &Hashers,
    join: Join,
) -> (KeyStats, Option<Vec<u8>>) {
    let (stats, links) = link_equal_keys(bytes, count, hashers);
    if stats.keys == count {
        return (stats, None);
    }
    let (mut merged, mut labels) = (Vec::with_capacity(bytes.len()), Vec::new());
    // The bytes before `copied` are dealt with. A stretch of keys with no equal is copied in one go.
    let (mut copied, mut end) = (0, 0);
    for link in &links[1..] {
        let start = end;
        end += link.staged.0.len();
        if link.last == 0 {
            if copied < start {
                merged.extend_from_slice(&bytes[copied..start]);
            }
            copied = end;
        } else if link.next != 0 {
            merged.extend_from_slice(&bytes[copied..end - link.staged.stored_label().len()]);
            copied = end;
            labels.clear();
            labels.push(link.staged.label());
            let mut next = link.next;
            while next != 0 {
                labels.push(links[next as usize].staged.label());
                next = links[next as usize].next;
            }
            le::put_string_by(&mut merged, |out| join(&labels, out));
        }
    }
    merged.extend_from_slice(&bytes[copied..]);
    (stats, Some(merged))
}

/// The first link is no key, so that the index 0 can stand for none.
fn link_equal_keys<'a>(bytes: &'a [u8], count: usize, hashers: &Hashers) -> (KeyStats, Vec<Link<'a>>) {
    assert!(count < u32::MAX as usize, "a partition is merged long before it has so many keys");
    let (mut seen, mut stats) = (Seen::for_keys(count), KeyStats::EMPTY);
    let mut links = Vec::with_capacity(count + 1);
    links.push(Link { staged: Labelled::default(), next: 0, last: 0 });
    let (mut rest, mut group) = (bytes, [(0, Labelled::default()); GROUP]);
    for start in (0..count).step_by(GROUP) {
        if start % (GROUP * GROUPS_PER_TURN) == 0 {
            give_way();
        }
        let group = &mut group[..GROUP.min(count - start)];
        for (signature, staged) in &mut *group {
            prefetch(rest, READ_AHEAD_BYTES);
            *staged = Labelled::take(&mut rest);
            *signature = hashers.signature(staged.key());
            seen.prefetch(*signature);
        }
        for &mut (signature, staged) in group {
            let (index, key, mut first) = (links.len() as u32, staged.key(), 0);
            let is_first = seen.insert(signature, index as usize, |other| {
                let other_key = links[other].staged.key();
                let is_same = other_key == key;
                stats.collision |= !is_same && hashers.signature(other_key) == signature;
                first = other;
                is_same
            });
            if is_first {
                stats = stats.plus(KeyStats::of_key(key.len()));
            } else {
                let last = std::mem::replace(&mut links[first].last, index);
                links[last as usize].next = index;
            }
            links.push(Link { staged, next: 0, last: if is_first { index } else { 0 } });
        }
    }
    (stats, links)
}
