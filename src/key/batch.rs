//! The canonical bytes of many keys at once.

use super::{KeyError, KeyType, append_digits};

/// Few enough that their joined digits stay in the first-level cache.
const GROUP: usize = 64;

impl KeyType {
    /// What [`Self::canonical`] gives for each of `texts`, or the first error and its position.
    pub(crate) fn canonical_batch<'a, T: AsRef<str>>(
        self,
        texts: &'a [T],
        scratch: &'a mut Vec<u8>,
    ) -> Result<Vec<&'a [u8]>, (usize, KeyError)> {
        if self == Self::Text {
            return Ok(texts.iter().map(|text| text.as_ref().as_bytes()).collect());
        }
        scratch.clear();
        scratch.reserve(texts.iter().map(|text| text.as_ref().len()).sum());
        let (mut lengths, mut digits) = (Vec::with_capacity(texts.len()), Vec::new());
        for group in texts.chunks(GROUP) {
            // A single hash is too short for the decoder's vectors, so plain digits go as one run.
            if self == Self::Hex && join_pairs(group, &mut digits) && append_digits(&digits, scratch) {
                lengths.extend(group.iter().map(|text| text.as_ref().len() / 2));
                continue;
            }
            for text in group {
                let start = scratch.len();
                self.append_canonical(text.as_ref(), scratch).map_err(|error| (lengths.len(), error))?;
                lengths.push(scratch.len() - start);
            }
        }
        let mut rest = scratch.as_slice();
        Ok(lengths.iter().map(|&length| rest.split_off(..length).expect("it was appended")).collect())
    }
}

/// Puts `texts` end to end. `false` if one has an odd length, and so would borrow a digit from the next.
fn join_pairs<T: AsRef<str>>(texts: &[T], joined: &mut Vec<u8>) -> bool {
    joined.clear();
    texts.iter().for_each(|text| joined.extend_from_slice(text.as_ref().as_bytes()));
    texts.iter().all(|text| text.as_ref().len().is_multiple_of(2))
}
