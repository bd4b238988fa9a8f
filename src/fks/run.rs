//! A share of a table's keys, for a pass over all of them.

use std::borrow::Cow;
use std::ops::Range;

use super::Table;
use super::fsst::Symbols;
use super::layout::{BUCKET_BYTES, Bucket, Records};
use crate::sys::{accelerated, give_way};

const MAX_BUCKETS: usize = 1024;
/// Long keys make for fewer buckets, since a run may be a copy.
const USUAL_BYTES: u64 = 256 << 10;

/// Some keys, borrowed from their table if that is plain and in memory.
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

    /// For a run of codes.
    fn decoded(&self, symbols: &Symbols) -> Run<'static> {
        let mut bytes = Vec::with_capacity(USUAL_BYTES as usize);
        let decode = |codes| {
            let start = bytes.len();
            symbols.decode(codes, &mut bytes);
            start..bytes.len()
        };
        let spans = self.iter().map(decode).collect();
        Run { bytes: bytes.into(), spans }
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

pub(super) fn buckets_per_run(table: &Table) -> usize {
    let bucket_bytes = table.key_bytes() / table.buckets().len() as u64;
    ((USUAL_BYTES / bucket_bytes.max(1)) as usize).clamp(1, MAX_BUCKETS)
}

/// The bytes of those of the buckets `numbers` that exist, and their keys.
pub(super) fn read(table: &Table, numbers: Range<usize>) -> (Cow<'_, [u8]>, Run<'_>) {
    give_way();
    let all = table.buckets();
    let end = numbers.end.min(all.len());
    let buckets = table.backing.read(all[numbers.start.min(end)..end].as_flattened());
    let offset_of = |bucket: &[u8]| bucket.first_chunk().map(|bucket| Bucket::read(bucket).offset());
    let Records { bytes: records, width } = table.records();
    // Records are in the order of their buckets, unless the table is damaged.
    let first = offset_of(&buckets).unwrap_or(records.len());
    let next = all.get(end).and_then(|bucket| offset_of(&table.backing.read(bucket)));
    let bytes = table.backing.read(records.get(first..next.unwrap_or(records.len())).unwrap_or_default());
    let mut spans = Vec::with_capacity(buckets.len() / BUCKET_BYTES * 7);
    accelerated(
        #[inline(always)]
        || {
            let records = Records { bytes: &bytes, width };
            for bucket in buckets.as_chunks().0.iter().map(Bucket::read) {
                if let Some(offset) = bucket.offset().checked_sub(first) {
                    records.for_each_place(bucket.at(offset), |place| spans.push(place));
                }
            }
        },
    );
    let stored = Run { bytes, spans };
    (buckets, table.symbols.as_ref().map(|symbols| stored.decoded(symbols)).unwrap_or(stored))
}
