//! Feeds a list's keys to the table's builder, on a second thread where there is a core to spare.

use std::mem;
use std::sync::mpsc::sync_channel;
use std::time::{Duration, Instant};

use super::Reservation;
use crate::bloom::{Delta, Shape, build_copies};
use crate::fks::{BuildError, Builder};
use crate::source::{ListError, ListReader, Report, Unpacked};
use crate::sys::{enter_background, give_way};

const BATCH_BYTES: usize = 128 << 10;
const BATCHES_IN_FLIGHT: usize = 8;
const KEYS_PER_TURN: usize = 1024;

pub(super) struct Staged {
    pub(super) builder: Builder,
    pub(super) report: Report,
    /// Without the time spent in the builder, or waiting for it.
    pub(super) time_reading: Duration,
}

/// Keys end to end, and where each ends.
#[derive(Default)]
struct KeyBatch {
    bytes: Vec<u8>,
    ends: Vec<u32>,
}

struct Stager<'a> {
    builder: Builder,
    memory: &'a mut Reservation,
    filter_bytes_per_1024_keys: u64,
}

/// Reads all of `input`, and grows `memory` to what the build will need.
pub(super) fn stage(
    reader: &ListReader<'_>,
    input: Unpacked<'_>,
    builder: Builder,
    delta: Delta,
    memory: &mut Reservation,
) -> Result<Staged, ListError> {
    let filter_bytes_per_1024_keys = Shape::for_rate(1024, delta).bits / 8 * build_copies() as u64;
    let mut stager = Stager { builder, memory, filter_bytes_per_1024_keys };
    let (report, time_reading) = if rayon::current_num_threads() >= 2 {
        read_on_two_threads(reader, input, &mut stager)
    } else {
        read_batches(reader, input, |batch| stager.insert(&batch))
    }?;
    Ok(Staged { builder: stager.builder, report, time_reading })
}

fn read_on_two_threads(
    reader: &ListReader<'_>,
    input: Unpacked<'_>,
    stager: &mut Stager<'_>,
) -> Result<(Report, Duration), ListError> {
    let (sender, batches) = sync_channel(BATCHES_IN_FLIGHT);
    std::thread::scope(|scope| {
        let insert_all = move || {
            enter_background();
            batches.into_iter().try_for_each(|batch| stager.insert(&batch))
        };
        let inserter = (std::thread::Builder::new().name("memberd-stage".into()))
            .spawn_scoped(scope, insert_all)
            .map_err(BuildError::Memory)?;
        let read = read_batches(reader, input, move |batch| {
            sender.send(batch).map_err(|_| ListError::invalid("the build stopped"))
        });
        // If the other thread has stopped, its own error is the one reported.
        inserter.join().expect("the staging thread panicked").and(read)
    })
}

/// Also gives the time that was spent outside `deliver`.
fn read_batches(
    reader: &ListReader<'_>,
    input: Unpacked<'_>,
    mut deliver: impl FnMut(KeyBatch) -> Result<(), ListError>,
) -> Result<(Report, Duration), ListError> {
    let started = Instant::now();
    let (mut batch, mut delivering) = (KeyBatch::default(), Duration::ZERO);
    let report = reader.read(input, &mut |key| {
        batch.bytes.extend_from_slice(key);
        batch.ends.push(batch.bytes.len() as u32);
        if batch.bytes.len() + 4 * batch.ends.len() >= BATCH_BYTES {
            let next = KeyBatch {
                bytes: Vec::with_capacity(BATCH_BYTES),
                ends: Vec::with_capacity(batch.ends.len() * 9 / 8),
            };
            let before = Instant::now();
            deliver(mem::replace(&mut batch, next))?;
            delivering += before.elapsed();
        }
        Ok(())
    })?;
    let time_reading = started.elapsed() - delivering;
    deliver(batch)?;
    Ok((report, time_reading))
}

impl Stager<'_> {
    fn insert(&mut self, KeyBatch { bytes, ends }: &KeyBatch) -> Result<(), ListError> {
        let mut start = 0;
        for ends in ends.chunks(KEYS_PER_TURN) {
            give_way();
            for end in ends.iter().map(|&end| end as usize) {
                self.builder.insert(&bytes[mem::replace(&mut start, end)..end])?;
            }
        }
        // Staged keys turn into the table shard by shard, so the two barely overlap.
        let (keys, staged_bytes) = self.builder.staged();
        let table = staged_bytes + staged_bytes / 16 + 2 * keys + 4096;
        let sample = staged_bytes / keys.max(1) * keys.min(17_000);
        self.memory.require(table + sample + keys * self.filter_bytes_per_1024_keys / 1024)
    }
}
