//! Copying a table with its keys coded, or plain again.
//!
//! A key is always hashed in its plain form, so the copy has the same buckets, and only its records differ.

use std::io;

use rayon::prelude::*;

use super::assembly::{Assembly, Piece};
use super::fsst::{Encoder, Symbols, train};
use super::layout::{BUCKET_BYTES, Bucket, Header, PADDING_BYTES, length_bytes, write_record};
use super::{MAX_KEY_BYTES, Table};
use crate::output::Output;
use crate::runs::{KeyRuns, Run};
use crate::sys::accelerated;

/// The size of the training sample. Each key counts as its length plus one byte.
const SAMPLE_BYTES: usize = 400 << 10;
/// Only the start of a long key is sampled, so that the sample has many keys.
const SAMPLED_KEY_BYTES: usize = 1024;
/// The coded table may be at most this share of the plain table. A smaller saving is not worth
/// slower lookups.
const MOST_KEPT_PERCENT: usize = 90;
const RUNS_PER_THREAD: usize = 4;
/// Bounds the memory of the pieces that wait to be written.
const MAX_RUNS_AT_ONCE: usize = 16;

pub(crate) struct Recoding<'a> {
    table: &'a Table,
    /// The symbols that code the copy's keys, or `None` for a plain copy.
    symbols: Option<Symbols>,
    /// The copy's approximate size.
    pub(crate) expected_bytes: usize,
    /// A copy that would be larger than this size is abandoned.
    pub(crate) most_bytes: usize,
}

impl<'a> Recoding<'a> {
    /// Plans a coded copy of a plain table. Returns `None` if a sample of the keys does not compress.
    pub(crate) fn compressing(table: &'a Table) -> Option<Self> {
        let sample = sample(table);
        let symbols = train(&sample.keys());
        let coded: usize = Encoder::new(&symbols).encode(&sample).iter().map(<[u8]>::len).sum();
        let share = coded as f64 / sample.bytes.len().max(1) as f64;
        let header = table.header();
        let expected_bytes = header.records_at() + header.keys + (share * header.key_bytes as f64) as usize;
        let most_bytes =
            (table.bytes().len() * MOST_KEPT_PERCENT / 100).checked_sub(symbols.to_bytes().len())?;
        (expected_bytes <= most_bytes).then_some(Self {
            table,
            symbols: Some(symbols),
            expected_bytes,
            most_bytes,
        })
    }

    /// Plans a plain copy of a coded table.
    pub(crate) fn expanding(table: &'a Table) -> Self {
        let header = table.header();
        let expected_bytes = header.records_at() + header.keys + table.key_bytes() as usize + PADDING_BYTES;
        Self { table, symbols: None, expected_bytes, most_bytes: expected_bytes + header.keys }
    }

    /// Writes the copy. Returns `None` if the copy, or any one coded key, turns out too large.
    /// `report` is called with the share that is done.
    pub(crate) fn write(self, output: impl Output, report: impl Fn(f64)) -> io::Result<Option<Table>> {
        let Self { table, symbols, most_bytes, .. } = self;
        let encoder = symbols.as_ref().map(Encoder::new);
        let mut assembly = Assembly::new(Header { width: 0, ..table.header() }, output);
        let runs = table.run_count();
        let at_once = MAX_RUNS_AT_ONCE.min(RUNS_PER_THREAD * rayon::current_num_threads());
        for first in (0..runs).step_by(at_once) {
            let recode = |index| {
                let (buckets, run) = table.run_with_buckets(index);
                accelerated(
                    #[inline(always)]
                    || recode(buckets.as_chunks().0, &run, encoder.as_ref()),
                )
            };
            for piece in (first..runs.min(first + at_once)).into_par_iter().map(recode).collect::<Vec<_>>() {
                match piece.filter(|piece| assembly.size_bytes() + piece.records.len() <= most_bytes) {
                    Some(piece) => assembly.append(piece)?,
                    None => return Ok(None),
                }
            }
            report(first as f64 / runs as f64);
        }
        let mut copy = assembly.finish()?;
        copy.ranks = table.ranks.clone();
        Ok(Some(match symbols {
            Some(symbols) => copy.coded_by(symbols, table.key_bytes()),
            None => copy,
        }))
    }
}

/// Takes the table's first keys. Keys lie in the order of a random hash, so the first keys are a fair sample.
fn sample(table: &Table) -> Run<'static> {
    let mut keys: Vec<Vec<u8>> = Vec::new();
    let mut room = SAMPLE_BYTES;
    let _is_whole = table.try_for_each(|key| {
        let start = &key[..key.len().min(SAMPLED_KEY_BYTES)];
        room = room.checked_sub(start.len() + 1).ok_or(())?;
        keys.push(start.to_vec());
        Ok::<_, ()>(())
    });
    keys.iter().map(Vec::as_slice).collect()
}

/// Makes the copy's piece for `buckets`, whose keys are in `run`.
#[inline(always)]
fn recode(buckets: &[[u8; BUCKET_BYTES]], run: &Run<'_>, encoder: Option<&Encoder>) -> Option<Piece> {
    let coded = encoder.map(
        #[inline(always)]
        |encoder| encoder.encode(run),
    );
    let keys = coded.as_ref().unwrap_or(run).keys();
    let key_bytes =
        keys.iter().map(|key| (key.len() <= MAX_KEY_BYTES).then_some(key.len())).sum::<Option<usize>>()?;
    let mut piece =
        Piece { buckets: buckets.to_vec(), records: vec![0; key_bytes + 2 * keys.len()], key_bytes };
    let mut rest = &keys[..];
    let mut at = 0;
    for bytes in &mut piece.buckets {
        let bucket = Bucket::read(bytes);
        let keys = rest.split_off(..bucket.len())?;
        let length_bytes = length_bytes(keys.iter().copied(), 0);
        Bucket::new(bucket.slots, at, bucket.function(), length_bytes == 2).write(bytes);
        at += write_record(keys, length_bytes, &mut piece.records[at..]);
    }
    piece.records.truncate(at);
    Some(piece)
}
