//! Feeds a list's keys to the table's builder on a second thread, while the first goes on parsing.

use std::mem;
use std::sync::mpsc::{Receiver, sync_channel};
use std::time::{Duration, Instant};

use super::Reservation;
use super::error::build_failure;
use crate::bloom::{Delta, Shape, build_copies};
use crate::fks::Builder;
use crate::source::{ListError, ListReader, Report, Unpacked};
use crate::sys::{enter_background, give_way};

const PARCEL_BYTES: usize = 128 << 10;
const PARCELS_IN_FLIGHT: usize = 8;

pub(super) struct Staged {
    pub(super) builder: Builder,
    pub(super) report: Report,
    /// Without the time spent waiting for the builder.
    pub(super) time_reading: Duration,
}

/// Keys end to end, and where each ends.
#[derive(Default)]
struct Parcel {
    bytes: Vec<u8>,
    ends: Vec<u32>,
}

/// Reads all of `input`, and grows `memory` to what the build will need.
pub(super) fn stage(
    reader: &ListReader<'_>,
    input: Unpacked<'_>,
    delta: Delta,
    memory: &mut Reservation,
) -> Result<Staged, ListError> {
    let started = Instant::now();
    let (sender, parcels) = sync_channel(PARCELS_IN_FLIGHT);
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().name("memberd-stage".into());
        let stager = thread
            .spawn_scoped(scope, move || insert_all(&parcels, delta, memory))
            .map_err(|error| build_failure(error.into()))?;
        let (mut parcel, mut waited) = (Parcel::default(), Duration::ZERO);
        let read = reader.read(input, &mut |key| {
            parcel.bytes.extend_from_slice(key);
            parcel.ends.push(parcel.bytes.len() as u32);
            if parcel.bytes.len() + 4 * parcel.ends.len() >= PARCEL_BYTES {
                let next = Parcel {
                    bytes: Vec::with_capacity(PARCEL_BYTES),
                    ends: Vec::with_capacity(parcel.ends.len() * 9 / 8),
                };
                let before = Instant::now();
                // If the other thread has stopped, its own error is the one reported.
                sender
                    .send(mem::replace(&mut parcel, next))
                    .map_err(|_| ListError::invalid("the build stopped"))?;
                waited += before.elapsed();
            }
            Ok(())
        });
        let time_reading = started.elapsed() - waited;
        let _ = sender.send(parcel);
        drop(sender);
        let builder = stager.join().expect("the staging thread panicked")?;
        Ok(Staged { builder, report: read?, time_reading })
    })
}

fn insert_all(
    parcels: &Receiver<Parcel>,
    delta: Delta,
    memory: &mut Reservation,
) -> Result<Builder, ListError> {
    enter_background();
    let filter_bytes_per_1024_keys = Shape::for_rate(1024, delta).bits / 8 * build_copies() as u64;
    let mut builder = Builder::new();
    for Parcel { bytes, ends } in parcels {
        give_way();
        let mut start = 0;
        for end in ends.into_iter().map(|end| end as usize) {
            builder.insert(&bytes[mem::replace(&mut start, end)..end]).map_err(build_failure)?;
        }
        // Staged keys turn into the table shard by shard, so the two barely overlap.
        let (keys, staged_bytes) = builder.staged();
        let table = staged_bytes + staged_bytes / 16 + 2 * keys + 4096;
        let sample = staged_bytes / keys.max(1) * keys.min(17_000);
        memory.require(table + sample + keys * filter_bytes_per_1024_keys / 1024)?;
    }
    Ok(builder)
}
