//! The canonical bytes of many keys at once.

use std::ops::Range;

use super::name::{MAX_LABEL_BYTES, is_host_name};
use super::{KeyError, KeyType, append_digits, email, url};
use crate::sys::{accelerated, prefetch_for_now};

/// A group has few enough keys that their joined text stays in the first-level cache.
const GROUP: usize = 64;

impl KeyType {
    /// What [`Self::canonical`] gives for each of `texts`. An invalid text gets the empty key, and `refuse` is
    /// called with its position, in ascending order.
    pub(crate) fn canonical_batch<'a, T: AsRef<str>>(
        self,
        texts: &'a [T],
        scratch: &'a mut Vec<u8>,
        mut refuse: impl FnMut(usize, KeyError),
    ) -> Vec<&'a [u8]> {
        if self == Self::Text {
            return texts.iter().map(|text| text.as_ref().as_bytes()).collect();
        }
        scratch.clear();
        if self == Self::Url {
            return canonical_urls(texts, scratch, refuse);
        }
        scratch.reserve(texts.iter().map(|text| text.as_ref().len() + 2).sum());
        let mut spans = Vec::with_capacity(texts.len());
        let mut digits = Vec::new();
        for group in texts.chunks(GROUP) {
            let mut end = scratch.len();
            let mut next_span = |gap: usize, length: usize| {
                end += gap + length;
                end - length..end
            };
            // A single key is too short for vector instructions, so a group of plain keys is
            // converted as one run.
            if self == Self::Hex && join_pairs(group, &mut digits) && append_digits(&digits, scratch) {
                spans.extend(group.iter().map(|text| next_span(0, text.as_ref().len() / 2)));
            } else if self == Self::Domain && append_plain_names(group, scratch) {
                spans.extend(group.iter().map(|text| next_span(1, text.as_ref().len())));
            } else if self == Self::Email && email::append_plain(group, scratch) {
                spans.extend(group.iter().map(|text| next_span(0, text.as_ref().len())));
            } else {
                for text in group {
                    spans.push(
                        self.append_or_refuse(text.as_ref(), scratch, |error| refuse(spans.len(), error)),
                    );
                }
            }
        }
        spans.into_iter().map(|span| &scratch[span]).collect()
    }

    /// Returns where in `out` the key is.
    #[inline]
    fn append_or_refuse(self, text: &str, out: &mut Vec<u8>, refuse: impl FnOnce(KeyError)) -> Range<usize> {
        let start = out.len();
        if let Err(error) = self.append_canonical(text, out) {
            out.truncate(start);
            refuse(error);
        }
        start..out.len()
    }
}

/// Most URLs hold their canonical bytes, and need no copy.
fn canonical_urls<'a, T: AsRef<str>>(
    texts: &'a [T],
    scratch: &'a mut Vec<u8>,
    mut refuse: impl FnMut(usize, KeyError),
) -> Vec<&'a [u8]> {
    const AHEAD: usize = 8;
    let mut keys: Vec<&[u8]> = Vec::with_capacity(texts.len());
    accelerated(
        #[inline(always)]
        || {
            for (position, text) in texts.iter().enumerate() {
                if let Some(later) = texts.get(position + AHEAD) {
                    prefetch_for_now(later.as_ref().as_bytes(), 0);
                }
                keys.push(url::as_plain(text.as_ref()).unwrap_or_default());
            }
        },
    );
    let mut converted = Vec::new();
    for position in (0..keys.len()).filter(|&position| keys[position].is_empty()) {
        let text = texts[position].as_ref();
        converted
            .push((position, KeyType::Url.append_or_refuse(text, scratch, |error| refuse(position, error))));
    }
    converted.into_iter().for_each(|(position, span)| keys[position] = &scratch[span]);
    keys
}

/// Appends each name after a dot, in lower case. Returns `false`, with `out` unchanged, if any name
/// is invalid or needs more than a change of case.
fn append_plain_names<T: AsRef<str>>(names: &[T], out: &mut Vec<u8>) -> bool {
    let start = out.len();
    let mut is_plain = true;
    for name in names.iter().map(AsRef::as_ref) {
        is_plain &= name.len() <= MAX_LABEL_BYTES || is_host_name(name);
        out.push(b'.');
        out.extend_from_slice(name.as_bytes());
    }
    out.push(b'.');
    let joined = &mut out[start..];
    // These loops have no early exit, so they compile to vector instructions.
    is_plain &= accelerated(
        #[inline(always)]
        || {
            joined.make_ascii_lowercase();
            joined.iter().zip(&joined[1..]).fold(true, |is_plain, (&before, &byte)| {
                let is_in_label =
                    byte.is_ascii_lowercase() | byte.is_ascii_digit() | (byte == b'-') | (byte == b'_');
                is_plain & (is_in_label | (byte == b'.') & (before != b'.'))
            })
        },
    );
    if !is_plain {
        out.truncate(start);
    }
    is_plain
}

/// Puts `texts` end to end. Returns `false` if a text has an odd length, and so would borrow a
/// digit from the next.
fn join_pairs<T: AsRef<str>>(texts: &[T], joined: &mut Vec<u8>) -> bool {
    joined.clear();
    texts.iter().for_each(|text| joined.extend_from_slice(text.as_ref().as_bytes()));
    texts.iter().all(|text| text.as_ref().len().is_multiple_of(2))
}
