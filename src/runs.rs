//! Passes over all the keys of a set, whichever structure holds them.
//!
//! A structure hands out its keys in runs, which threads can share out. A pass holds one run a thread,
//! so it takes little memory even if the keys are compressed or on disk.

use std::borrow::Cow;
use std::ops::Range;

use rayon::prelude::*;

/// Some of a set's keys. They are borrowed if the set holds them in memory, uncompressed.
#[derive(Default)]
pub(crate) struct Run<'a> {
    pub(crate) bytes: Cow<'a, [u8]>,
    /// Where each key is in `bytes`.
    pub(crate) spans: Vec<Range<usize>>,
    /// The position of the first key, if the set numbers its keys. The other keys' positions follow it.
    pub(crate) first: u64,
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
        Self { bytes: bytes.into(), spans, first: 0 }
    }
}

/// Keys that can be read more than once, in runs and in no useful order.
pub(crate) trait KeyRuns: Sync {
    /// The number of distinct keys.
    fn key_count(&self) -> u64;

    fn run_count(&self) -> usize;

    /// The run with that number, which is below [`run_count`](Self::run_count). It may be empty.
    fn run(&self, index: usize) -> Run<'_>;

    fn runs(&self) -> impl Iterator<Item = Run<'_>> {
        (0..self.run_count()).map(|index| self.run(index))
    }

    fn par_runs(&self) -> impl IndexedParallelIterator<Item = Run<'_>> {
        (0..self.run_count()).into_par_iter().map(|index| self.run(index))
    }

    /// Calls `visit` with each key, on one thread, until it fails.
    fn try_for_each<E>(&self, mut visit: impl FnMut(&[u8]) -> Result<(), E>) -> Result<(), E> {
        self.runs().try_for_each(|run| run.iter().try_for_each(&mut visit))
    }

    /// Counts the keys that `is_wanted` accepts, on one thread.
    fn count_where(&self, is_wanted: impl Fn(&[u8]) -> bool) -> u64 {
        self.runs().map(|run| run.iter().filter(|key| is_wanted(key)).count() as u64).sum()
    }
}

/// Keys that can also be looked up, so that another set's runs can be compared with them.
pub(crate) trait KeySet: KeyRuns {
    /// Whether the set has each key of `run`.
    fn contains_run(&self, run: &Run<'_>) -> Vec<bool>;

    /// Counts the keys that both sets have. It reads all of `other`, and looks each key up in `self`.
    fn count_shared(&self, other: &impl KeyRuns) -> u64 {
        other.par_runs().map(|run| self.contains_run(&run).into_iter().map(u64::from).sum::<u64>()).sum()
    }
}
