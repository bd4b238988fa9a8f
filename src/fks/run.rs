//! Reading a table's keys in runs, each of which is the keys of some consecutive buckets.

use std::borrow::Cow;
use std::ops::Range;

use super::fsst::Symbols;
use super::layout::{BUCKET_BYTES, Bucket, Records};
use super::{PARTITIONS, Table};
use crate::runs::{KeyRuns, KeySet, Run};
use crate::sys::{accelerated, give_way};

const MAX_BUCKETS: usize = 1024;
/// The usual size of a run. A run may be a copy, so a table of long keys has fewer buckets in each run.
const USUAL_BYTES: u64 = 256 << 10;

impl KeyRuns for Table {
    fn key_count(&self) -> u64 {
        self.len()
    }

    fn run_count(&self) -> usize {
        self.buckets().len().div_ceil(buckets_per_run(self))
    }

    fn run(&self, index: usize) -> Run<'_> {
        self.run_with_buckets(index).1
    }
}

impl KeySet for Table {
    fn contains_run(&self, run: &Run<'_>) -> Vec<bool> {
        self.contains_batch(&run.keys())
    }
}

impl Table {
    /// The bytes of a run's buckets, and the run.
    pub(super) fn run_with_buckets(&self, index: usize) -> (Cow<'_, [u8]>, Run<'_>) {
        let count = buckets_per_run(self);
        read(self, index.saturating_mul(count)..(index + 1).saturating_mul(count))
    }

    /// The keys that a builder [like](super::Builder::like) this table puts in `partition`, and a few of
    /// the neighbouring partitions' keys.
    pub(crate) fn runs_of_partition(&self, partition: usize) -> impl Iterator<Item = Run<'_>> {
        let buckets = self.buckets().len();
        let count = buckets_per_run(self);
        let end = ((partition + 1) * buckets).div_ceil(PARTITIONS);
        let firsts = (partition * buckets / PARTITIONS..end).step_by(count);
        firsts.map(move |first| read(self, first..end.min(first + count)).1)
    }
}

fn buckets_per_run(table: &Table) -> usize {
    let bucket_bytes = table.key_bytes() / table.buckets().len() as u64;
    ((USUAL_BYTES / bucket_bytes.max(1)) as usize).clamp(1, MAX_BUCKETS)
}

/// The bytes and the keys of the buckets in `numbers`. Numbers past the last bucket are ignored.
fn read(table: &Table, numbers: Range<usize>) -> (Cow<'_, [u8]>, Run<'_>) {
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
    let first = table.ranks.first_position(numbers.start.min(end), all, &table.backing);
    let stored = Run { bytes, spans, first };
    (buckets, table.symbols.as_ref().map(|symbols| decode(&stored, symbols)).unwrap_or(stored))
}

fn decode(coded: &Run<'_>, symbols: &Symbols) -> Run<'static> {
    let mut bytes = Vec::with_capacity(USUAL_BYTES as usize);
    let append = |codes| {
        let start = bytes.len();
        symbols.decode(codes, &mut bytes);
        start..bytes.len()
    };
    let spans = coded.iter().map(append).collect();
    Run { bytes: bytes.into(), spans, first: coded.first }
}
