//! Feeds a list's keys to the table's builder, on a second thread where there is a core to spare.

use std::mem;
use std::sync::mpsc::sync_channel;
use std::time::{Duration, Instant};

use super::Reservation;
use crate::bloom::{Delta, Shape, build_copies};
use crate::fks::{BuildError, Builder};
use crate::source::{Emit, ListError};
use crate::sys::{enter_background, give_way};

const BATCH_BYTES: usize = 128 << 10;
const BATCHES_IN_FLIGHT: usize = 8;
const KEYS_PER_TURN: usize = 1024;

/// Keys end to end, and where each ends.
#[derive(Default)]
struct KeyBatch {
    bytes: Vec<u8>,
    ends: Vec<u32>,
}

/// The keys that have been read so far, with the memory that their build will need.
pub(super) struct Stager {
    pub(super) builder: Builder,
    pub(super) memory: Reservation,
    /// Without the time spent in the builder, or waiting for it.
    pub(super) time_reading: Duration,
    filter_bytes_per_1024_keys: u64,
}

fn read_on_two_threads<T>(
    read: impl FnOnce(&mut Emit<'_>) -> Result<T, ListError>,
    stager: &mut Stager,
) -> Result<(T, Duration), ListError> {
    let (sender, batches) = sync_channel(BATCHES_IN_FLIGHT);
    std::thread::scope(|scope| {
        let insert_all = move || {
            enter_background();
            batches.into_iter().try_for_each(|batch| stager.insert(&batch))
        };
        let inserter = (std::thread::Builder::new().name("memberd-stage".into()))
            .spawn_scoped(scope, insert_all)
            .map_err(BuildError::Memory)?;
        let read = read_batches(read, move |batch| {
            sender.send(batch).map_err(|_| ListError::Memory("the build stopped".into()))
        });
        // If the other thread has stopped, its own error is the one reported.
        inserter.join().expect("the staging thread panicked").and(read)
    })
}

/// Also gives the time that was spent outside `deliver`.
fn read_batches<T>(
    read: impl FnOnce(&mut Emit<'_>) -> Result<T, ListError>,
    mut deliver: impl FnMut(KeyBatch) -> Result<(), ListError>,
) -> Result<(T, Duration), ListError> {
    let started = Instant::now();
    let (mut batch, mut delivering) = (KeyBatch::default(), Duration::ZERO);
    let report = read(&mut |key| {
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

impl Stager {
    pub(super) fn new(builder: Builder, delta: Delta, memory: Reservation) -> Self {
        let filter_bytes_per_1024_keys = Shape::for_rate(1024, delta).bits / 8 * build_copies() as u64;
        Self { builder, memory, time_reading: Duration::ZERO, filter_bytes_per_1024_keys }
    }

    /// Takes every key that `read` emits.
    pub(super) fn stage<T>(
        &mut self,
        read: impl FnOnce(&mut Emit<'_>) -> Result<T, ListError>,
    ) -> Result<T, ListError> {
        let (outcome, time_reading) = if rayon::current_num_threads() >= 2 {
            read_on_two_threads(read, self)
        } else {
            read_batches(read, |batch| self.insert(&batch))
        }?;
        self.time_reading += time_reading;
        Ok(outcome)
    }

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
