//! A share of a table's keys, for a pass over all of them.

use std::borrow::Cow;
use std::ops::Range;

/// Some keys, borrowed from their table where they lie there as they are.
#[derive(Default)]
pub(crate) struct Run<'a> {
    pub(super) bytes: Cow<'a, [u8]>,
    pub(super) spans: Vec<Range<usize>>,
}

impl Run<'_> {
    pub(crate) fn iter(&self) -> impl ExactSizeIterator<Item = &[u8]> + Clone {
        let bytes = &*self.bytes;
        self.spans.iter().map(move |span| &bytes[span.clone()])
    }

    pub(crate) fn keys(&self) -> Vec<&[u8]> {
        self.iter().collect()
    }

    pub(crate) fn retain(&mut self, mut is_kept: impl FnMut(&[u8]) -> bool) {
        self.spans.retain(|span| is_kept(&self.bytes[span.clone()]));
    }
}

/// Copies the keys.
impl<'k> FromIterator<&'k [u8]> for Run<'_> {
    fn from_iter<I: IntoIterator<Item = &'k [u8]>>(keys: I) -> Self {
        let mut bytes = Vec::new();
        let append = |key: &[u8]| {
            bytes.extend_from_slice(key);
            bytes.len() - key.len()..bytes.len()
        };
        let spans = keys.into_iter().map(append).collect();
        Self { bytes: bytes.into(), spans }
    }
}
